//! One node's keys that a sweep may delete, kept in a nameless file.
//!
//! The reads and writes block, but are 64 KB each and go to the page cache.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write},
    path::Path,
};

use memdeck_protocol::admin::ListedItem;

const BUFFER: usize = 64 * 1024;
const GARBAGE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CandidateKey {
    /// An index into the catalog's buckets. None is garbage.
    pub bucket: Option<usize>,
    pub item: ListedItem,
}

pub(crate) struct CandidateWriter(BufWriter<File>);

impl CandidateWriter {
    pub fn new(folder: &Path) -> io::Result<Self> {
        Ok(Self(BufWriter::with_capacity(BUFFER, tempfile::tempfile_in(folder)?)))
    }

    pub fn add(&mut self, candidate: CandidateKey, key: &[u8]) -> io::Result<()> {
        let CandidateKey { bucket, item } = candidate;
        let length = u8::try_from(key.len()).map_err(io::Error::other)?;
        for number in [bucket.map_or(GARBAGE, |index| index as u32), item.size, item.last_access] {
            self.0.write_all(&number.to_le_bytes())?;
        }
        self.0.write_all(&item.cas.to_le_bytes())?;
        self.0.write_all(&[item.fetched.into(), length])?;
        self.0.write_all(key)
    }

    pub fn finish(self) -> io::Result<CandidateReader> {
        let mut candidates =
            CandidateReader(BufReader::with_capacity(BUFFER, self.0.into_inner()?));
        candidates.rewind().map(|()| candidates)
    }
}

pub(crate) struct CandidateReader(BufReader<File>);

impl CandidateReader {
    pub fn rewind(&mut self) -> io::Result<()> {
        self.0.rewind()
    }

    fn bytes<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Reads the next entry, and its key into `key`.
    pub fn next(&mut self, key: &mut Vec<u8>) -> io::Result<Option<CandidateKey>> {
        if self.0.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let [bucket, size, last_access] =
            [self.bytes()?, self.bytes()?, self.bytes()?].map(u32::from_le_bytes);
        let cas = u64::from_le_bytes(self.bytes()?);
        let [fetched, length] = self.bytes()?;
        key.resize(length.into(), 0);
        self.0.read_exact(key)?;
        let item =
            ListedItem { size, last_access, cas, fetched: fetched != 0, ..ListedItem::default() };
        Ok(Some(CandidateKey { bucket: (bucket != GARBAGE).then_some(bucket as usize), item }))
    }
}
