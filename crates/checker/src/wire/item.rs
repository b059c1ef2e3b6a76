//! Requests and replies in any protocol, and the items that stand for the checker's values.

use std::io::{self, Read};

use crate::record::{Op, OpKey, OpResult};

/// A value from this number up is stored as [`LARGE_BYTES`].
pub const LARGE: u64 = 1_000_000_000_000;
/// More than a socket's buffers take at once, so a node reads it in many turns.
const LARGE_BYTES: usize = 600_000;
/// A reply that announces more is garbled.
const MAX_BODY: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct OpRequest {
    pub key: OpKey,
    pub command: Op,
    /// For a `cas`, the CAS value. For a get, any value asks for one.
    pub cas: Option<u64>,
}

impl OpRequest {
    pub fn new(key: OpKey, command: Op) -> Self {
        Self { key, command, cas: None }
    }
}

pub struct OpReply {
    pub answer: OpResult,
    pub cas: Option<u64>,
}

impl From<OpResult> for OpReply {
    fn from(answer: OpResult) -> Self {
        Self { answer, cas: None }
    }
}

/// The flags and the bytes that stand for `value`. Any mix-up or cut of them shows.
pub fn item(key: OpKey, value: u64) -> (u32, Vec<u8>) {
    if let OpKey::Counter(_) = key {
        return (0, value.to_string().into_bytes());
    }
    let unit: String = format!("{value}/{key}/");
    let times: usize = if value >= LARGE { LARGE_BYTES / unit.len() } else { value as usize % 20 };
    (u32::from(value as u16), unit.repeat(1 + times).into_bytes())
}

/// The value that an item stands for, if it is whole and is the one of `key`.
pub fn value_of(key: OpKey, echoed_key: &[u8], flags: u32, bytes: &[u8]) -> OpResult {
    let digits: &[u8] = bytes.split(|byte| *byte == b'/').next().unwrap_or_default();
    let value: Option<u64> = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    let is_whole = |value: &u64| {
        let (expected_flags, expected) = item(key, *value);
        echoed_key == key.to_string().as_bytes() && flags == expected_flags && bytes == expected
    };
    value.filter(is_whole).map(OpResult::Value).unwrap_or_else(|| {
        let (key, start) = (echoed_key.escape_ascii(), bytes[..bytes.len().min(80)].escape_ascii());
        OpResult::Garbled(format!("{key} with flags {flags} and {} bytes: {start}", bytes.len()))
    })
}

pub fn read_bytes(input: &mut impl Read, length: usize) -> io::Result<Vec<u8>> {
    if length > MAX_BODY {
        return Err(io::Error::other(format!("a reply announces {length} bytes")));
    }
    let mut bytes: Vec<u8> = vec![0; length];
    input.read_exact(&mut bytes).map(|()| bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_that_is_cut_or_belongs_elsewhere_is_garbled() {
        let key: OpKey = OpKey::Register(1);
        for value in [7, LARGE + 7] {
            let (flags, bytes) = item(key, value);
            assert_eq!(bytes.len() > LARGE_BYTES, value >= LARGE);
            assert_eq!(value_of(key, b"register:1", flags, &bytes), OpResult::Value(value));
            for answer in [
                value_of(key, b"register:2", flags, &bytes),
                value_of(key, b"register:1", flags + 1, &bytes),
                value_of(key, b"register:1", flags, &bytes[..bytes.len() - 1]),
                value_of(key, b"register:1", flags, &item(OpKey::Register(2), value).1),
            ] {
                assert!(matches!(answer, OpResult::Garbled(_)), "{answer:?}");
            }
        }
    }
}
