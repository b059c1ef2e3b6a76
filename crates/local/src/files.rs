//! The private files and the lock of a data folder, whether a server's or an agent's.

use std::{
    fs::{File, OpenOptions, TryLockError},
    os::unix::fs::OpenOptionsExt,
    path::Path,
    thread,
    time::Duration,
};

use anyhow::{Result, bail};

/// A process that was killed a moment ago may still hold the lock, so it is tried for two seconds.
const LOCK_TRIES: u32 = 100;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// Opens an empty file for writing, which only this user can read.
pub fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.create(true).write(true).truncate(true).mode(0o600);
    options
}

/// Takes the `lock` file of `folder`. `program` is what the error calls another that has it.
pub fn lock_folder(lock: &File, folder: &Path, program: &str) -> Result<()> {
    let folder = folder.display();
    for _ in 0..LOCK_TRIES {
        match lock.try_lock() {
            Ok(()) => return Ok(()),
            Err(TryLockError::WouldBlock) => thread::sleep(LOCK_PAUSE),
            Err(TryLockError::Error(error)) => bail!("cannot lock {folder}: {error}"),
        }
    }
    bail!("another {program} is using {folder}. Stop it, or give this one its own --data-dir")
}
