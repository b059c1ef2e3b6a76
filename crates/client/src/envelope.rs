//! What an item holds. Items outlive releases, so another format needs other `wire::FLAGS`.
//!
//! ```text
//! holder: u64   count: u8   count × (length: u8, marker, stamp: u64)   body
//! body = nothing | 1, MessagePack | 2, length: u32, LZ4 block of MessagePack
//! ```
//!
//! Numbers are little-endian.

use bytes::{Buf, BufMut, Bytes};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Error, Result, wire::MAX_VALUE};

/// The most markers on one item.
pub const MAX_MARKERS: usize = 64;
const PLAIN: u8 = 1;
const COMPRESSED: u8 = 2;

/// What can be cached. A local hit is a clone, so put a large value in an `Arc`.
pub trait Value: Serialize + DeserializeOwned + Clone + Send + Sync + 'static {}
impl<T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> Value for T {}

/// The keys of a region's and of tags' markers, each with the random number that it held.
pub type Stamps = Vec<(String, u64)>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Envelope {
    /// Names the load or the lock that may write next, or is 0.
    pub holder: u64,
    /// The item counts only while every one of these markers is as it was.
    pub stamps: Stamps,
    /// Empty while there is no value.
    pub body: Bytes,
}

impl Envelope {
    pub fn seal(&self) -> Vec<u8> {
        let mut bytes: Vec<u8> = Vec::with_capacity(self.body.len() + 128);
        bytes.put_u64_le(self.holder);
        bytes.put_u8(self.stamps.len() as u8);
        for (marker, stamp) in &self.stamps {
            bytes.put_u8(marker.len() as u8);
            bytes.put_slice(marker.as_bytes());
            bytes.put_u64_le(*stamp);
        }
        bytes.put_slice(&self.body);
        bytes
    }

    pub fn open(mut bytes: Bytes) -> Option<Self> {
        let holder = bytes.try_get_u64_le().ok()?;
        let count = bytes.try_get_u8().ok().filter(|count| usize::from(*count) <= MAX_MARKERS)?;
        let mut stamps = Stamps::with_capacity(count.into());
        for _ in 0..count {
            let length = bytes.try_get_u8().ok().filter(|length| (1..=250).contains(length))?;
            // It will be sent in a command.
            let marker = bytes.get(..length.into()).filter(|key| key.iter().all(|b| *b > b' '))?;
            let marker = str::from_utf8(marker).ok()?.to_owned();
            bytes.advance(length.into());
            stamps.push((marker, bytes.try_get_u64_le().ok()?));
        }
        Some(Self { holder, stamps, body: bytes })
    }

    pub fn markers(&self) -> Vec<String> {
        self.stamps.iter().map(|(marker, _)| marker.clone()).collect()
    }

    pub fn value<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        let damaged = || Error::Decode("it is damaged".to_owned());
        let unpacked: Vec<u8>;
        let packed = match self.body.split_first() {
            None => return Ok(None),
            Some((&PLAIN, packed)) => packed,
            Some((&COMPRESSED, block)) => {
                let sized = lz4_flex::block::uncompressed_size(block).ok();
                let (size, block) = sized.filter(|(n, _)| *n <= MAX_VALUE).ok_or_else(damaged)?;
                unpacked = lz4_flex::block::decompress(block, size).map_err(|_| damaged())?;
                &unpacked
            }
            Some(_) => return Err(damaged()),
        };
        rmp_serde::from_slice(packed).map(Some).map_err(|cause| Error::Decode(cause.to_string()))
    }
}

/// The body for `value`. Fields go by name, so a type can gain an optional one or reorder them.
pub fn pack<T: Serialize + ?Sized>(value: &T, compress_above: usize) -> Result<Bytes> {
    let mut body: Vec<u8> = vec![PLAIN];
    rmp_serde::encode::write_named(&mut body, value).map_err(|e| Error::Encode(e.to_string()))?;
    if body.len() > MAX_VALUE {
        return Err(Error::Encode(format!("it takes more than {} MB", MAX_VALUE >> 20)));
    } else if body.len() - 1 > compress_above {
        let block = lz4_flex::block::compress_prepend_size(&body[1..]);
        if block.len() + 1 < body.len() {
            body = [&[COMPRESSED], &block[..]].concat();
        }
    }
    Ok(body.into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_envelope_opens_as_it_was_sealed_and_damage_causes_no_panic(
            stamps in prop::collection::vec(("[!-~]{1,30}", any::<u64>()), 0..4),
            text in "[ab]{0,200}",
            (holder, at, byte) in any::<(u64, prop::sample::Index, u8)>(),
        ) {
            let envelope = Envelope { holder, stamps, body: pack(&text, 50).unwrap() };
            let mut bytes = envelope.seal();
            assert_eq!(Envelope::open(bytes.clone().into()).as_ref(), Some(&envelope));
            assert_eq!(envelope.value(), Ok(Some(text)));
            *at.get_mut(&mut bytes) = byte;
            if let Some(damaged) = Envelope::open(bytes.into()) {
                assert!(!damaged.markers().concat().contains([' ', '\n']));
                damaged.value::<String>().ok();
            }
        }
    }
}
