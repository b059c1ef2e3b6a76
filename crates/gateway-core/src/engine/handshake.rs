//! The first exchange on a node connection. The kernel accepts connections for a node that hangs,
//! so only an answer shows that it works. The answer also shows whether it has restarted, and
//! whether it is too old for some commands.

use std::{mem, time::SystemTime};

use memdeck_model::routing::incarnation;
use memdeck_protocol::{
    admin::{StatsLine, is_connection_limit},
    dialect::{Dialect, PROBE},
    node::NOOP_REPLY,
};

use crate::routing::{Incarnation, RoutedNode};

/// Many times what memcached's `stats` come to.
const MAX_BYTES: usize = 256 << 10;

/// What a node has told of itself.
pub struct NodeHello {
    pub dialect: Dialect,
    /// None if the node does not tell.
    pub incarnation: Option<Incarnation>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum HandshakeError {
    #[error("It is at its connection limit.")]
    ConnectionLimit,
    #[error("It turned the gateway away.")]
    Rejected,
    #[error("It accepted the connection, and then was silent.")]
    Silent,
}

#[derive(Default)]
pub struct Handshake {
    received: usize,
    line: Vec<u8>,
    /// How many lines have come for the [`PROBE`]. None until the `stats` have ended.
    probe_lines: Option<u8>,
    pid: Option<u64>,
    time: Option<u64>,
    uptime: Option<u64>,
    version: Option<String>,
}

impl Handshake {
    /// An old server may have no meta commands, so it is asked for its `stats` alone.
    pub fn request(node: &RoutedNode) -> Vec<u8> {
        if node.id.is_old_server() {
            return b"stats\r\n".to_vec();
        }
        [b"stats\r\nmn\r\n", PROBE].concat()
    }

    /// Takes the node's answer in pieces of any size. None until it is whole.
    pub fn receive(
        &mut self,
        bytes: &[u8],
        node: &RoutedNode,
        wall: SystemTime,
    ) -> Result<Option<NodeHello>, HandshakeError> {
        self.received += bytes.len();
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.line.extend_from_slice(piece);
            if piece.ends_with(b"\n")
                && let Some(dialect) = self.take_line(node, wall)?
            {
                let name = || Some(incarnation(self.pid?, self.time?, self.uptime?));
                let incarnation = name().as_deref().map(Incarnation::named);
                return Ok(Some(NodeHello { dialect, incarnation }));
            }
        }
        if self.received < MAX_BYTES { Ok(None) } else { Err(HandshakeError::Rejected) }
    }

    /// After the last line, gives what to speak to the node.
    fn take_line(
        &mut self,
        node: &RoutedNode,
        wall: SystemTime,
    ) -> Result<Option<Dialect>, HandshakeError> {
        let line: Vec<u8> = mem::take(&mut self.line);
        let number = |value: &[u8]| str::from_utf8(value).ok()?.parse::<u64>().ok();
        match (self.probe_lines, StatsLine::parse(&line)) {
            _ if is_connection_limit(&line) => return Err(HandshakeError::ConnectionLimit),
            (Some(lines @ 1..), _) if line == NOOP_REPLY => {
                return Ok(Some(Dialect::new(self.version.as_deref(), lines == 1)));
            }
            (Some(lines @ (0 | 1)), _) => self.probe_lines = Some(lines + 1),
            (None, _) if line == NOOP_REPLY => self.probe_lines = Some(0),
            (None, StatsLine::Stat { name, value }) => match name {
                b"pid" => self.pid = number(value),
                b"time" => {
                    self.time = number(value).inspect(|time| node.info.set_time(*time, wall))
                }
                b"uptime" => self.uptime = number(value),
                b"version" => self.version = String::from_utf8(value.to_vec()).ok(),
                _ => {}
            },
            (None, StatsLine::End | StatsLine::Refused) if node.id.is_old_server() => {
                return Ok(Some(Dialect::of_old_server(self.version.as_deref())));
            }
            (None, StatsLine::End | StatsLine::Refused) => {}
            _ => return Err(HandshakeError::Rejected),
        }
        Ok(None)
    }
}
