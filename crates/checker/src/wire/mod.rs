//! A client that makes the checker's calls in any of memcached's protocols. It shares no code with
//! the gateway, so that the two cannot agree on a mistake.

mod binary;
mod text;

use std::{
    io::{self, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use crate::record::{Answer, Command, Key, Protocol};

/// A value from this number up is stored as [`LARGE_BYTES`].
pub const LARGE: u64 = 1_000_000_000_000;
/// More than a socket's buffers take at once, so a node reads it in many turns.
const LARGE_BYTES: usize = 600_000;
/// A reply that announces more is garbled.
const MAX_BODY: usize = 1 << 20;

type Input = BufReader<TcpStream>;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub key: Key,
    pub command: Command,
    /// For a `cas`, the CAS value. For a get, any value asks for one.
    pub cas: Option<u64>,
}

impl Request {
    pub fn new(key: Key, command: Command) -> Self {
        Self { key, command, cas: None }
    }
}

pub struct Reply {
    pub answer: Answer,
    pub cas: Option<u64>,
}

impl From<Answer> for Reply {
    fn from(answer: Answer) -> Self {
        Self { answer, cas: None }
    }
}

pub struct Connection {
    input: Input,
    protocol: Protocol,
}

impl Connection {
    /// Logs in to `bucket`. No read or write on it waits for longer than `limit`.
    pub fn open(
        address: SocketAddr,
        protocol: Protocol,
        (bucket, secret): (&str, &str),
        limit: Duration,
    ) -> io::Result<Self> {
        let stream: TcpStream = TcpStream::connect_timeout(&address, limit)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(limit))?;
        stream.set_write_timeout(Some(limit))?;
        let mut input: Input = BufReader::with_capacity(64 << 10, stream);
        let is_admitted: bool = match protocol {
            Protocol::Text | Protocol::Meta => text::log_in(&mut input, bucket, secret)?,
            Protocol::Binary => binary::log_in(&mut input, bucket, secret)?,
        };
        is_admitted.then_some(Self { input, protocol }).ok_or(io::Error::other("no login"))
    }

    /// Sends `requests` as one pipeline.
    pub fn send(&mut self, requests: &[Request]) -> io::Result<()> {
        let mut bytes: Vec<u8> = Vec::new();
        for request in requests {
            match self.protocol {
                Protocol::Text => text::write_classic(request, &mut bytes)?,
                Protocol::Meta => text::write_meta(request, &mut bytes)?,
                Protocol::Binary => binary::write(request, &mut bytes),
            }
        }
        self.input.get_mut().write_all(&bytes)
    }

    /// Reads the reply to `request`, which is the oldest that has none.
    pub fn receive(&mut self, request: &Request) -> io::Result<Reply> {
        match self.protocol {
            Protocol::Text => text::read_classic(request, &mut self.input),
            Protocol::Meta => text::read_meta(request, &mut self.input),
            Protocol::Binary => binary::read(request, &mut self.input),
        }
    }
}

/// The flags and the bytes that stand for `value`. Any mix-up or cut of them shows.
fn item(key: Key, value: u64) -> (u32, Vec<u8>) {
    if let Key::Counter(_) = key {
        return (0, value.to_string().into_bytes());
    }
    let unit: String = format!("{value}/{key}/");
    let times: usize = if value >= LARGE { LARGE_BYTES / unit.len() } else { value as usize % 20 };
    (u32::from(value as u16), unit.repeat(1 + times).into_bytes())
}

/// The value that an item stands for, if it is whole and is the one of `key`.
fn value_of(key: Key, echoed_key: &[u8], flags: u32, bytes: &[u8]) -> Answer {
    let digits: &[u8] = bytes.split(|byte| *byte == b'/').next().unwrap_or_default();
    let value: Option<u64> = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    let is_whole = |value: &u64| {
        let (expected_flags, expected) = item(key, *value);
        echoed_key == key.to_string().as_bytes() && flags == expected_flags && bytes == expected
    };
    value.filter(is_whole).map(Answer::Value).unwrap_or_else(|| {
        let (key, start) = (echoed_key.escape_ascii(), bytes[..bytes.len().min(80)].escape_ascii());
        Answer::Garbled(format!("{key} with flags {flags} and {} bytes: {start}", bytes.len()))
    })
}

fn read_bytes(input: &mut Input, length: usize) -> io::Result<Vec<u8>> {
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
        let key: Key = Key::Register(1);
        for value in [7, LARGE + 7] {
            let (flags, bytes) = item(key, value);
            assert_eq!(bytes.len() > LARGE_BYTES, value >= LARGE);
            assert_eq!(value_of(key, b"register:1", flags, &bytes), Answer::Value(value));
            for answer in [
                value_of(key, b"register:2", flags, &bytes),
                value_of(key, b"register:1", flags + 1, &bytes),
                value_of(key, b"register:1", flags, &bytes[..bytes.len() - 1]),
                value_of(key, b"register:1", flags, &item(Key::Register(2), value).1),
            ] {
                assert!(matches!(answer, Answer::Garbled(_)), "{answer:?}");
            }
        }
    }
}
