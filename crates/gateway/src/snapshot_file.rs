//! The last snapshot, on disk: a whole one, and behind it a line for each delta and each release.
//!
//! While the file has only the whole snapshot, an empty file stands beside it until that has been
//! released. Gateways that know no deltas read that form, and take any other for damaged. So they
//! never serve a snapshot that a later line has flushed.

use std::{
    fs::{self, File, Metadata, OpenOptions},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use memdeck_delta::DigestedSnapshot;
use memdeck_gateway_core::engine::SavedSnapshot;
use memdeck_model::routing::{Snapshot, SnapshotDelta};

/// The line that says that all before it has been released.
const RELEASED: &[u8] = b"\"released\"\n";
/// The lines may grow as long as the whole snapshot, or this long, before it is written anew.
const MIN_LINES_BYTES: u64 = 64 << 10;

pub struct SnapshotFile {
    path: PathBuf,
    /// None before the first save, and after one that failed.
    written: Option<WrittenFile>,
}

/// The file as this gateway has left it.
struct WrittenFile {
    file: File,
    whole_bytes: u64,
    bytes: u64,
    newest: DigestedSnapshot,
    is_released: bool,
}

impl SnapshotFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, written: None }
    }

    /// None if there is no usable file: the control server has the snapshot too.
    pub fn load(&self) -> Option<SavedSnapshot> {
        let is_marked: bool = !matches!(unreleased_mark(&self.path).try_exists(), Ok(false));
        let reason = match fs::read(&self.path).map(|bytes| parse(&bytes, is_marked)) {
            Ok(Ok(saved)) => return Some(saved),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
            Err(error) => error.to_string(),
            // The parser's message can quote the file, which holds node logins.
            Ok(Err(byte)) => format!("damaged at byte {byte}"),
        };
        tracing::warn!(path = %self.path.display(), reason, "The saved snapshot is ignored");
        None
    }

    /// Returns once `snapshot` is on the disk, as unreleased.
    pub fn save(&mut self, snapshot: Arc<Snapshot>) -> Result<(), String> {
        if let Some(mut written) = self.take_written()
            && written.add_delta(Arc::clone(&snapshot)).is_some()
        {
            self.written = Some(written);
            return Ok(());
        }
        let file: File = save_whole(&self.path, &snapshot)?;
        self.written = file.metadata().ok().map(|it| {
            let newest = DigestedSnapshot::new(snapshot);
            WrittenFile { file, whole_bytes: it.len(), bytes: it.len(), newest, is_released: false }
        });
        Ok(())
    }

    /// If this is lost, the gateway is only more careful than it need be after a restart.
    pub fn mark_released(&mut self) -> Option<()> {
        if let Some(written) = &mut self.written {
            if std::mem::replace(&mut written.is_released, true) || !written.is_at(&self.path) {
                return None;
            } else if written.has_lines() {
                return written.append(RELEASED).ok();
            }
        }
        fs::remove_file(unreleased_mark(&self.path)).ok()
    }

    /// Leaves a whole snapshot alone in the file, which a gateway of any version can start from.
    pub fn compact(&mut self) -> Result<(), String> {
        let is_inherited: bool = self.written.is_none();
        let saved: Option<SavedSnapshot> = match self.take_written().filter(WrittenFile::has_lines)
        {
            Some(WrittenFile { newest, is_released, .. }) => {
                Some(SavedSnapshot { snapshot: Arc::clone(newest.snapshot()), is_released })
            }
            // An earlier process may have left lines.
            None => is_inherited.then(|| self.load()).flatten(),
        };
        let Some(SavedSnapshot { snapshot, is_released }) = saved else { return Ok(()) };
        save_whole(&self.path, &snapshot)?;
        if is_released {
            self.mark_released();
        }
        Ok(())
    }

    /// None if the file has been deleted or replaced, as by a process that has taken over.
    fn take_written(&mut self) -> Option<WrittenFile> {
        self.written.take().filter(|written| written.is_at(&self.path))
    }
}

impl WrittenFile {
    fn has_lines(&self) -> bool {
        self.bytes > self.whole_bytes
    }

    fn is_at(&self, path: &Path) -> bool {
        let (Ok(own), Ok(found)) = (self.file.metadata(), fs::metadata(path)) else { return false };
        let identity = |it: &Metadata| (it.dev(), it.ino());
        identity(&own) == identity(&found) && found.len() == self.bytes
    }

    /// None if `snapshot` must be written whole.
    fn add_delta(&mut self, snapshot: Arc<Snapshot>) -> Option<()> {
        let last: &Snapshot = self.newest.snapshot();
        if last.installation != snapshot.installation || last.version >= snapshot.version {
            return None;
        }
        let (newest, delta) = self.newest.delta_to(snapshot);
        let mut line: Vec<u8> = if self.has_lines() { Vec::new() } else { b"\n".to_vec() };
        serde_json::to_writer(&mut line, &delta).ok()?;
        line.push(b'\n');
        let lines_bytes: u64 = self.bytes - self.whole_bytes + line.len() as u64;
        if lines_bytes > self.whole_bytes.max(MIN_LINES_BYTES) {
            return None;
        }
        self.append(&line).and_then(|()| self.file.sync_data()).ok()?;
        (self.newest, self.is_released) = (newest, false);
        Some(())
    }

    fn append(&mut self, line: &[u8]) -> io::Result<()> {
        self.bytes += line.len() as u64;
        self.file.write_all(line)
    }
}

/// The error is the offset of the damage.
fn parse(bytes: &[u8], is_marked: bool) -> Result<SavedSnapshot, usize> {
    let mut values = serde_json::Deserializer::from_slice(bytes).into_iter::<Arc<Snapshot>>();
    let snapshot: Arc<Snapshot> = values.next().ok_or(0_usize)?.map_err(|it| it.column())?;
    let mut offset: usize = values.byte_offset();
    let mut saved = SavedSnapshot { snapshot, is_released: !is_marked };
    let mut newest: Option<DigestedSnapshot> = None;
    for line in bytes[offset..].split_inclusive(|byte| *byte == b'\n') {
        if line == RELEASED {
            saved.is_released = true;
        } else if !line.ends_with(b"\n") {
            // The gateway died as it wrote this, and so has not acknowledged it.
            saved.is_released = false;
        } else if !line.trim_ascii().is_empty() {
            let delta: SnapshotDelta = serde_json::from_slice(line).map_err(|_| offset)?;
            let last = newest.unwrap_or_else(|| DigestedSnapshot::new(saved.snapshot));
            let next: DigestedSnapshot = last.patched(&delta).ok_or(offset)?;
            saved = SavedSnapshot { snapshot: Arc::clone(next.snapshot()), is_released: false };
            newest = Some(next);
        }
        offset += line.len();
    }
    Ok(saved)
}

fn unreleased_mark(path: &Path) -> PathBuf {
    path.with_added_extension("unreleased")
}

/// Replaces the file at one stroke. If that fails the old one goes, as it would serve stale data.
fn save_whole(path: &Path, snapshot: &Snapshot) -> Result<File, String> {
    let draft = path.with_added_extension("new");
    let saved = replace(path, &draft, snapshot).or_else(|error| match error.kind() {
        // The old one would have to go anyway, and its room may do for the new.
        io::ErrorKind::StorageFull => {
            fs::remove_file(path).and_then(|()| replace(path, &draft, snapshot)).map_err(|_| error)
        }
        _ => Err(error),
    });
    saved.map_err(|error| {
        fs::remove_file(&draft).ok();
        fs::remove_file(path).ok();
        format!("The snapshot cannot be saved to {}: {error}.", path.display())
    })
}

fn replace(path: &Path, draft: &Path, snapshot: &Snapshot) -> io::Result<File> {
    File::create(unreleased_mark(path))?;
    // Only a new file is sure to get the mode.
    fs::remove_file(draft).ok();
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(draft)?;
    file.write_all(&serde_json::to_vec(snapshot)?)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use memdeck_model::{names::BucketId, routing::BucketRoute};
    use tempfile::TempDir;

    use super::*;

    /// Its first bucket is flushed in each version.
    fn snapshot(version: u64) -> Arc<Snapshot> {
        let bucket = |id| {
            let namespace = if id == 0 { version } else { 7 };
            BucketRoute { id: BucketId(id), namespace, ..BucketRoute::default() }
        };
        Arc::new(Snapshot {
            version,
            buckets: (0..20).map(bucket).collect(),
            ..Snapshot::default()
        })
    }

    fn saved_up_to(version: u64) -> (TempDir, SnapshotFile) {
        let folder = TempDir::new().unwrap();
        let mut file = SnapshotFile::new(folder.path().join("snapshot.json"));
        for version in 1..=version {
            file.mark_released();
            file.save(snapshot(version)).unwrap();
        }
        (folder, file)
    }

    /// The version, and whether it is released.
    fn after_restart(file: &SnapshotFile) -> Option<(u64, bool)> {
        let saved = SnapshotFile::new(file.path.clone()).load()?;
        assert_eq!(saved.snapshot, snapshot(saved.snapshot.version));
        Some((saved.snapshot.version, saved.is_released))
    }

    fn without_deltas(file: &SnapshotFile) -> Option<Arc<Snapshot>> {
        serde_json::from_slice(&fs::read(&file.path).unwrap()).ok()
    }

    #[test]
    fn a_restart_finds_each_version_and_whether_it_was_released() {
        let (_folder, mut file) = saved_up_to(0);
        for version in 1..5 {
            file.save(snapshot(version)).unwrap();
            assert_eq!(after_restart(&file), Some((version, false)));
            file.mark_released();
            assert_eq!(after_restart(&file), Some((version, true)));
        }
        let written = file.written.unwrap();
        assert!(written.has_lines() && written.bytes < written.whole_bytes * 3 / 2);
    }

    #[test]
    fn a_gateway_without_deltas_reads_the_newest_snapshot_or_none() {
        for (is_released, is_inherited) in [(false, false), (true, false), (true, true)] {
            let (_folder, mut file) = saved_up_to(3);
            is_released.then(|| file.mark_released());
            assert_eq!(without_deltas(&file), None);
            is_inherited.then(|| file.written.take());
            file.compact().unwrap();
            assert_eq!(without_deltas(&file), Some(snapshot(3)));
            assert_eq!(after_restart(&file), Some((3, is_released)));
        }
    }

    #[test]
    fn a_line_that_was_cut_off_is_dropped_and_one_that_is_damaged_spoils_the_file() {
        let (_folder, file) = saved_up_to(3);
        let text = fs::read_to_string(&file.path).unwrap();
        fs::write(&file.path, &text[..text.len() - 9]).unwrap();
        assert_eq!(after_restart(&file), Some((2, false)));
        for (right, wrong) in
            [("\"token\":3", "\"token\":1"), ("\"token\":7", "\"token\":8"), ("\"from\"", "?")]
        {
            fs::write(&file.path, text.replacen(right, wrong, 1)).unwrap();
            assert_eq!(after_restart(&file), None, "{wrong}");
        }
    }

    #[test]
    fn the_file_is_written_anew_when_it_is_long_gone_or_another_process_has_replaced_it() {
        let (_folder, mut file) = saved_up_to(2);
        let mut long = Snapshot::clone(&snapshot(3));
        long.buckets[0].name = "n".repeat(MIN_LINES_BYTES as usize);
        file.save(Arc::new(long.clone())).unwrap();
        assert_eq!(without_deltas(&file).as_deref(), Some(&long));

        fs::remove_file(&file.path).unwrap();
        file.save(snapshot(4)).unwrap();
        assert_eq!(after_restart(&file), Some((4, false)));

        file.save(snapshot(5)).unwrap();
        SnapshotFile::new(file.path.clone()).save(snapshot(6)).unwrap();
        file.mark_released();
        file.compact().unwrap();
        assert_eq!(after_restart(&file), Some((6, false)));
    }
}
