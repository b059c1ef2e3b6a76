//! The disk of the data folder: how much is free, and the reserve for the private Postgres.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, OnceLock},
    time::{Duration, Instant},
};

use memdeck_model::{
    MB,
    format::bytes,
    system::{Disk, DiskState},
};
use memdeck_supervisor::lock;
use nix::sys::statvfs::statvfs;

const RESERVE_FILE: &str = "reserve";
/// Room for four segments of Postgres's log.
const RESERVE_BYTES: u64 = 64 * MB;
/// With less free, Postgres's next two segments may not fit.
const FULL_BYTES: u64 = 32 * MB;
/// With less free, old history is dropped.
const TRIM_BYTES: u64 = 192 * MB;
/// The warning comes at a tenth of the disk, within these bounds.
const LOW_BYTES: (u64, u64) = (256 * MB, 5120 * MB);
/// A quota can refuse the reserve on a disk that has room, and each try fills the quota again.
const RETRY_RESERVE: Duration = Duration::from_secs(30);

/// The disk that this process's private Postgres lies on, to explain that server's errors.
static OF_POSTGRES: OnceLock<Arc<DataDisk>> = OnceLock::new();

/// The disk that a data folder lies on.
pub struct DataDisk {
    folder: PathBuf,
    holds_postgres: bool,
    last: Mutex<Option<Disk>>,
    /// Held while the reserve is made or released. It says when making it last failed.
    reserve_failed_at: Mutex<Option<Instant>>,
}

impl DataDisk {
    /// Keeps a reserve only if it `holds_postgres`.
    pub fn new(folder: &Path, holds_postgres: bool) -> Arc<Self> {
        let (last, reserve_failed_at) = Default::default();
        let disk =
            Arc::new(Self { folder: folder.to_owned(), holds_postgres, last, reserve_failed_at });
        if holds_postgres {
            let _ = OF_POSTGRES.set(disk.clone());
        }
        disk
    }

    /// As [`Self::check`] last found it.
    pub fn last(&self) -> Option<Disk> {
        *lock(&self.last)
    }

    pub fn is_full(&self) -> bool {
        self.last().is_some_and(|disk| disk.state == DiskState::Full)
    }

    /// Whether it is full, with the private Postgres on it.
    pub fn holds_up_postgres(&self) -> bool {
        self.holds_postgres && self.is_full()
    }

    /// Measures the disk, and makes or releases the reserve. It blocks.
    pub fn check(&self) -> io::Result<Disk> {
        let mut failed_at = lock(&self.reserve_failed_at);
        let (free, _) = self.measure()?;
        let is_full: bool = match self.holds_postgres {
            true => !self.keep_reserve(free, &mut failed_at)?,
            false => free < FULL_BYTES,
        };
        let (free_bytes, total_bytes) = self.measure()?;
        let before: DiskState = self.last().map_or(DiskState::Ok, |disk| disk.state);
        let state: DiskState =
            if is_full { DiskState::Full } else { room(free_bytes, total_bytes, before) };
        let disk = Disk { state, free_bytes, total_bytes };
        *lock(&self.last) = Some(disk);
        let (folder, free) = (self.folder.display(), bytes(free_bytes));
        match state {
            _ if state == before => {}
            DiskState::Ok => tracing::info!(%folder, free, "the data folder's disk has room again"),
            DiskState::Low => {
                tracing::warn!(%folder, free, "the data folder's disk is nearly full")
            }
            DiskState::Full => tracing::error!(%folder, free, "the data folder's disk is full"),
        }
        Ok(disk)
    }

    /// Bytes free, for a user who is not root, and bytes in all.
    #[allow(clippy::useless_conversion, reason = "the types differ from system to system")]
    fn measure(&self) -> io::Result<(u64, u64)> {
        let found = statvfs(&self.folder)?;
        let size = |blocks: u64| blocks.saturating_mul(found.fragment_size().into());
        Ok((size(found.blocks_available().into()), size(found.blocks().into())))
    }

    /// Whether the reserve is there afterwards.
    fn keep_reserve(&self, free: u64, failed_at: &mut Option<Instant>) -> io::Result<bool> {
        let file: PathBuf = self.folder.join(RESERVE_FILE);
        if free < FULL_BYTES {
            if fs::remove_file(&file).is_ok() {
                let size: String = bytes(RESERVE_BYTES);
                tracing::warn!(size, "the disk is full, so the reserve is released for Postgres");
            }
            return Ok(false);
        }
        if fs::metadata(&file).is_ok_and(|found| found.len() == RESERVE_BYTES) {
            return Ok(true);
        }
        let too_soon: bool = failed_at.is_some_and(|at| at.elapsed() < RETRY_RESERVE);
        // With a margin, so that making it does not at once release it again.
        if too_soon || free < RESERVE_BYTES + 2 * FULL_BYTES {
            return Ok(false);
        }
        let Err(error) = write_reserve(&file) else { return Ok(true) };
        let _ = fs::remove_file(&file);
        if !matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) {
            return Err(error);
        }
        *failed_at = Some(Instant::now());
        Ok(false)
    }

    /// Whether dropping old history would give Postgres room that it needs.
    pub fn wants_history_dropped(&self) -> bool {
        let is_short = |disk: Disk| disk.free_bytes < TRIM_BYTES || disk.state == DiskState::Full;
        self.holds_postgres && self.last().is_some_and(is_short)
    }
}

/// Random bytes, which a file system that compresses cannot make smaller.
fn write_reserve(path: &Path) -> io::Result<()> {
    let block: Vec<u8> = (0..MB / 8).flat_map(|_| rand::random::<u64>().to_le_bytes()).collect();
    let mut file = File::create(path)?;
    (0..RESERVE_BYTES / MB).try_for_each(|_| file.write_all(&block))
}

/// A warning ends only with a tenth more free than began it, so that it does not come and go.
fn room(free: u64, total: u64, before: DiskState) -> DiskState {
    let low: u64 = (total / 10).clamp(LOW_BYTES.0, LOW_BYTES.1);
    let needed: u64 = if before == DiskState::Ok { low } else { low + low / 10 };
    if free < needed { DiskState::Low } else { DiskState::Ok }
}

/// Whether the private Postgres's disk is full. It is measured afresh, as Postgres may have found
/// that out before the last check did.
pub fn postgres_disk_is_full() -> bool {
    OF_POSTGRES.get().is_some_and(|disk| {
        disk.is_full() || disk.measure().is_ok_and(|(free, _)| free < FULL_BYTES)
    })
}

#[cfg(test)]
mod tests {
    use super::{DiskState::*, *};

    #[test]
    fn the_warning_comes_at_a_tenth_within_bounds_and_ends_a_little_later() {
        for (free_mb, total_mb, before, after) in [
            (255, 1000, Ok, Low),
            (256, 1000, Ok, Ok),
            (1999, 20_000, Ok, Low),
            (2100, 20_000, Ok, Ok),
            (2100, 20_000, Low, Low),
            (2200, 20_000, Low, Ok),
            (5119, 1_000_000, Ok, Low),
            (5120, 1_000_000, Ok, Ok),
        ] {
            assert_eq!(room(free_mb * MB, total_mb * MB, before), after, "{free_mb} of {total_mb}");
        }
    }
}
