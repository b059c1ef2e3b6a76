//! The checker's calls in each of memcached's protocols. It shares no code with the gateway, so
//! that the two cannot agree on a mistake.

mod binary;
mod item;
mod text;

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

pub use self::item::{LARGE, OpReply, OpRequest};
use crate::record::Protocol;

/// A read fails with `UnexpectedEof` if its input ends before the reply does.
impl Protocol {
    pub fn login(self, bucket: &str, secret: &str) -> Vec<u8> {
        let write = if self == Self::Binary { binary::login } else { text::login };
        write(bucket, secret)
    }

    /// Whether the reply to [`Self::login`] admits the client.
    pub fn read_login(self, input: &mut impl BufRead) -> io::Result<bool> {
        if self == Self::Binary { binary::read_login(input) } else { text::read_login(input) }
    }

    /// `requests` as one pipeline.
    pub fn pipeline(self, requests: &[OpRequest]) -> io::Result<Vec<u8>> {
        let mut bytes: Vec<u8> = Vec::new();
        for request in requests {
            match self {
                Self::Text => text::write_classic(request, &mut bytes)?,
                Self::Meta => text::write_meta(request, &mut bytes)?,
                Self::Binary => binary::write(request, &mut bytes),
            }
        }
        Ok(bytes)
    }

    /// Reads the reply to `request`, which is the oldest that has none.
    pub fn read(self, request: &OpRequest, input: &mut impl BufRead) -> io::Result<OpReply> {
        match self {
            Self::Text => text::read_classic(request, input),
            Self::Meta => text::read_meta(request, input),
            Self::Binary => binary::read(request, input),
        }
    }
}

pub struct TestClient {
    input: BufReader<TcpStream>,
    protocol: Protocol,
}

impl TestClient {
    /// No read or write on it waits for longer than `limit`.
    pub fn connect(address: SocketAddr, protocol: Protocol, limit: Duration) -> io::Result<Self> {
        let stream: TcpStream = TcpStream::connect_timeout(&address, limit)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(limit))?;
        stream.set_write_timeout(Some(limit))?;
        Ok(Self { input: BufReader::with_capacity(64 << 10, stream), protocol })
    }

    /// Also logs in to `bucket`.
    pub fn open(
        address: SocketAddr,
        protocol: Protocol,
        (bucket, secret): (&str, &str),
        limit: Duration,
    ) -> io::Result<Self> {
        let Self { mut input, .. } = Self::connect(address, protocol, limit)?;
        input.get_mut().write_all(&protocol.login(bucket, secret))?;
        let is_admitted: bool = protocol.read_login(&mut input)?;
        is_admitted.then_some(Self { input, protocol }).ok_or(io::Error::other("no login"))
    }

    pub fn send(&mut self, requests: &[OpRequest]) -> io::Result<()> {
        self.input.get_mut().write_all(&self.protocol.pipeline(requests)?)
    }

    pub fn receive(&mut self, request: &OpRequest) -> io::Result<OpReply> {
        self.protocol.read(request, &mut self.input)
    }
}
