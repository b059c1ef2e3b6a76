//! The file that takes a node's output, and whose lock shows that the node runs.
//!
//! memcached inherits the locked file as its standard error, so the lock lasts exactly as long as
//! the process. Whenever an agent is killed, the next cannot start that node a second time.

use std::{
    fs::{File, TryLockError},
    io::{self, Write},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::PathBuf,
};

use memdeck_model::agent_link::MAX_OUTPUT_BYTES;

/// A file that has grown beyond this is cut to its end.
const MAX_FILE_BYTES: u64 = 64 << 10;

pub struct OutputFile(pub PathBuf);

impl OutputFile {
    pub fn open(&self) -> io::Result<File> {
        File::options().create(true).read(true).append(true).mode(0o600).open(&self.0)
    }

    /// The file with its lock, unless a process has that.
    pub fn claim(&self) -> io::Result<Option<File>> {
        let file: File = self.open()?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// The end of the output, as plain text. It also keeps the file within its bound.
    pub fn tail(&self) -> String {
        let bytes: Vec<u8> = self.read_and_trim().unwrap_or_default();
        let plain = |byte: &u8| match byte {
            b'\n' | b' '..=b'~' => char::from(*byte),
            _ => ' ',
        };
        bytes.iter().map(plain).collect()
    }

    fn read_and_trim(&self) -> io::Result<Vec<u8>> {
        let mut file: File = File::options().read(true).append(true).open(&self.0)?;
        let length: u64 = file.metadata()?.len();
        let mut tail: Vec<u8> = vec![0; length.min(MAX_OUTPUT_BYTES as u64) as usize];
        let from: u64 = length - tail.len() as u64;
        file.read_exact_at(&mut tail, from)?;
        if length > MAX_FILE_BYTES {
            let _ = file.set_len(0).and_then(|()| file.write_all(&tail));
        }
        Ok(tail)
    }
}
