//! The last snapshot, on disk. An empty file stands beside it until it has been released.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use memdeck_gateway_core::engine::SavedSnapshot;
use memdeck_model::routing::Snapshot;

/// None if there is no usable file: the control server has the snapshot too.
pub fn load(path: &Path) -> Option<SavedSnapshot> {
    let reason = match fs::read(path).map(|bytes| serde_json::from_slice(&bytes)) {
        Ok(Ok(snapshot)) => {
            let is_released = matches!(unreleased_mark(path).try_exists(), Ok(false));
            return Some(SavedSnapshot { snapshot, is_released });
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
        Err(error) => error.to_string(),
        // The parser's message can quote the file, which holds node logins.
        Ok(Err(error)) => format!("damaged at byte {}", error.column()),
    };
    tracing::warn!(path = %path.display(), reason, "The saved snapshot is ignored");
    None
}

/// If this is lost, the gateway is only more careful than it need be after a restart.
pub fn mark_released(path: &Path) -> Option<()> {
    fs::remove_file(unreleased_mark(path)).ok()
}

fn unreleased_mark(path: &Path) -> PathBuf {
    path.with_added_extension("unreleased")
}

/// Replaces the file at one stroke. If that fails the old one goes, as it would serve stale data.
pub fn save(path: &Path, snapshot: &Snapshot) -> Result<(), String> {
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

fn replace(path: &Path, draft: &Path, snapshot: &Snapshot) -> io::Result<()> {
    File::create(unreleased_mark(path))?;
    // Only a new file is sure to get the mode.
    fs::remove_file(draft).ok();
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(draft)?;
    file.write_all(&serde_json::to_vec(snapshot)?)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
}
