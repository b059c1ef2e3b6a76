//! The part of a key dump that has been read from the node, and not looked at yet.
//!
//! It is kept in memory while it is small, and else in a nameless file. The reads and writes block,
//! but are 64 KB each and go to the page cache.

use std::{
    io::{self, Read, Seek, SeekFrom, Write},
    path::Path,
    sync::Mutex,
};

use memdeck_supervisor::lock;
use tempfile::SpooledTempFile;
use tokio::sync::Notify;

use crate::error::ScanError;

pub(super) const CHUNK: usize = 64 * 1024;
const IN_MEMORY: usize = 4 * CHUNK;

pub(super) struct DumpBuffer {
    state: Mutex<DumpRing>,
    arrived: Notify,
    limit: u64,
}

struct DumpRing {
    file: SpooledTempFile,
    /// Counts of bytes. The file is a ring of the limit's size.
    taken: u64,
    written: u64,
    /// Why no more will come.
    end: Option<ScanError>,
}

impl DumpBuffer {
    /// It never holds more than `limit` bytes.
    pub fn new(folder: &Path, limit: u64) -> Self {
        let file = tempfile::spooled_tempfile_in(IN_MEMORY, folder);
        let state = Mutex::new(DumpRing { file, taken: 0, written: 0, end: None });
        Self { state, arrived: Notify::new(), limit }
    }

    /// Never waits for the taker. False if there is no room.
    pub fn add(&self, bytes: &[u8]) -> io::Result<bool> {
        let state = &mut *lock(&self.state);
        if state.taken == state.written {
            (state.taken, state.written) = (0, 0);
        }
        if state.written - state.taken + bytes.len() as u64 > self.limit {
            return Ok(false);
        }
        let until_end: u64 = self.limit - state.written % self.limit;
        let (head, tail) = bytes.split_at(until_end.min(bytes.len() as u64) as usize);
        for part in [head, tail] {
            state.file.seek(SeekFrom::Start(state.written % self.limit))?;
            state.file.write_all(part)?;
            state.written += part.len() as u64;
        }
        self.arrived.notify_one();
        Ok(true)
    }

    pub fn end(&self, cause: ScanError) {
        lock(&self.state).end = Some(cause);
        self.arrived.notify_one();
    }

    /// Appends the next bytes to `out`. The cause of the end comes after the last of them.
    pub async fn take(&self, out: &mut Vec<u8>) -> Result<(), ScanError> {
        while !self.try_take(out)? {
            self.arrived.notified().await;
        }
        Ok(())
    }

    fn try_take(&self, out: &mut Vec<u8>) -> Result<bool, ScanError> {
        let state = &mut *lock(&self.state);
        let at: u64 = state.taken % self.limit;
        let length = (state.written - state.taken).min(CHUNK as u64).min(self.limit - at);
        if length == 0 {
            return state.end.take().map_or(Ok(false), Err);
        }
        let start = out.len();
        out.resize(start + length as usize, 0);
        state.file.seek(SeekFrom::Start(at)).map_err(ScanError::Disk)?;
        state.file.read_exact(&mut out[start..]).map_err(ScanError::Disk)?;
        state.taken += length;
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::names::NodeId;

    use super::*;

    #[tokio::test]
    async fn it_fills_without_a_taker_up_to_its_limit_and_gives_all_back_before_its_end() {
        let backlog = DumpBuffer::new(&std::env::temp_dir(), 3_000_000);
        let pieces = [1, 2, 3].map(|byte: u8| vec![byte; 1_000_000]);
        assert!(pieces.iter().all(|piece| backlog.add(piece).unwrap()));
        assert!(!backlog.add(b"x").unwrap());
        backlog.end(ScanError::Transient(NodeId(1), String::new()));

        let mut out: Vec<u8> = Vec::new();
        while backlog.take(&mut out).await.is_ok() {}
        assert!(out == pieces.concat());
        assert!(backlog.add(b"x").unwrap(), "the room is used again");
    }

    #[tokio::test]
    async fn a_taker_that_stays_a_little_behind_never_meets_the_limit() {
        let backlog = DumpBuffer::new(&std::env::temp_dir(), 5 * CHUNK as u64 + 7);
        let (mut sent, mut out): (Vec<u8>, Vec<u8>) = Default::default();
        for round in 0..100_u8 {
            let piece = vec![round; CHUNK - 100];
            assert!(backlog.add(&piece).unwrap(), "round {round}");
            sent.extend(piece);
            while sent.len() - out.len() > 3 * CHUNK {
                assert!(backlog.take(&mut out).await.is_ok());
            }
        }
        assert!(sent.starts_with(&out) && out.len() > 90 * CHUNK);
    }
}
