//! Listed keys, kept in nameless files, which vanish with the process.
//!
//! The reads and writes block, but are 8 KB each and go to the page cache.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write},
    path::Path,
    sync::{Mutex, PoisonError},
};

use memdeck_protocol::admin::ListedItem;
use memdeck_supervisor::lock;

/// Slots are dealt into this many files. A restart repeats only those that were unfinished.
pub const STRIPES: usize = 32;
const BUFFER: usize = 8 * 1024;
/// A batch ends with the item that takes it past this size.
const BATCH_BYTES: u64 = 1024 * 1024;

pub struct SpooledKey {
    pub key: Vec<u8>,
    /// Unix time, as it was listed. None is never.
    pub expires: Option<u32>,
}

impl AsRef<[u8]> for SpooledKey {
    fn as_ref(&self) -> &[u8] {
        &self.key
    }
}

pub struct KeySpool {
    /// None is a stripe that is done.
    stripes: Vec<Option<Mutex<BufWriter<File>>>>,
}

impl KeySpool {
    pub fn new(folder: &Path, done: &[usize]) -> io::Result<Self> {
        let open =
            || Ok(Mutex::new(BufWriter::with_capacity(BUFFER, tempfile::tempfile_in(folder)?)));
        let stripe = |number: usize| (!done.contains(&number)).then(open).transpose();
        Ok(Self { stripes: (0..STRIPES).map(stripe).collect::<io::Result<_>>()? })
    }

    /// False if the key's stripe is done. A stored key has at most 250 bytes.
    pub fn add(&self, slot: u16, key: &[u8], item: ListedItem) -> io::Result<bool> {
        let (Some(file), Ok(length)) =
            (&self.stripes[usize::from(slot) % STRIPES], u8::try_from(key.len()))
        else {
            return Ok(false);
        };
        let mut file = lock(file);
        let [a, b, c, d] = item.size.to_le_bytes();
        let [e, f, g, h] = item.expires.unwrap_or(0).to_le_bytes();
        file.write_all(&[length, a, b, c, d, e, f, g, h])?;
        file.write_all(key).map(|()| true)
    }

    pub fn into_stripes(self) -> io::Result<Vec<Stripe>> {
        let rewind = |(number, file): (usize, Mutex<BufWriter<File>>)| {
            let mut file =
                file.into_inner().unwrap_or_else(PoisonError::into_inner).into_inner()?;
            file.rewind()?;
            Ok(Stripe { number, file: BufReader::with_capacity(BUFFER, file) })
        };
        let unfinished =
            self.stripes.into_iter().enumerate().filter_map(|(number, file)| Some((number, file?)));
        unfinished.map(rewind).collect()
    }
}

pub struct Stripe {
    pub number: usize,
    file: BufReader<File>,
}

impl Stripe {
    /// Empty at the end.
    pub fn next_batch(&mut self, max_keys: usize) -> io::Result<Vec<SpooledKey>> {
        let mut keys: Vec<SpooledKey> = Vec::new();
        let mut bytes: u64 = 0;
        while keys.len() < max_keys && bytes < BATCH_BYTES && !self.file.fill_buf()?.is_empty() {
            let mut head = [0; 9];
            self.file.read_exact(&mut head)?;
            let [length, a, b, c, d, expires @ ..] = head;
            let mut key = vec![0; length.into()];
            self.file.read_exact(&mut key)?;
            bytes += u64::from(u32::from_le_bytes([a, b, c, d]));
            let expires: Option<u32> = Some(u32::from_le_bytes(expires)).filter(|at| *at != 0);
            keys.push(SpooledKey { key, expires });
        }
        Ok(keys)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_are_bounded_by_keys_and_by_bytes_and_skip_stripes_that_are_done() {
        let spool = KeySpool::new(&std::env::temp_dir(), &[1]).unwrap();
        assert!(!spool.add(STRIPES as u16 + 1, b"done", ListedItem::default()).unwrap());
        for (key, size) in [("a", 1), ("b", 1), ("c", 2_000_000), ("d", 1)] {
            let item =
                ListedItem { size, expires: (size > 1).then_some(7), ..ListedItem::default() };
            assert!(spool.add(0, key.as_bytes(), item).unwrap());
        }
        let mut stripes = spool.into_stripes().unwrap();
        assert_eq!(stripes.len(), STRIPES - 1);
        let batches = [2, 9, 9, 9].map(|max| stripes[0].next_batch(max).unwrap());
        let keys =
            batches.each_ref().map(|keys| keys.iter().map(|it| it.key[0]).collect::<Vec<_>>());
        assert_eq!(keys, [&b"ab"[..], b"c", b"d", b""]);
        assert_eq!((batches[0][0].expires, batches[1][0].expires), (None, Some(7)));
    }
}
