//! The first exchange on a node connection. The kernel accepts connections for a node that hangs,
//! so only an answer shows that it works. The answer also shows whether it has restarted.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use memdeck_dial::Stream;
use memdeck_model::routing::{self, NodeEndpoint};
use memdeck_protocol::{admin::StatsLine, node::NOOP_REPLY};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    time::timeout,
};

/// Many times what memcached's `stats` come to.
const MAX_BYTES: u64 = 256 << 10;

/// One run of a memcached: the hash of its [`routing::incarnation`].
#[derive(Clone, Copy, PartialEq)]
pub struct Incarnation(u64);

impl Incarnation {
    pub fn named(name: &str) -> Self {
        let mut hasher = DefaultHasher::new();
        name.hash(&mut hasher);
        Self(hasher.finish())
    }
}

/// A connection on which the node has answered.
pub struct Greeted {
    pub stream: Box<dyn Stream>,
    /// None if the node does not tell.
    pub incarnation: Option<Incarnation>,
}

/// Connects and greets, with `patience` for each. The error is a sentence for the log.
pub async fn dial(endpoint: &NodeEndpoint, patience: Duration) -> Result<Greeted, String> {
    let connected = memdeck_dial::connect(endpoint, patience).await;
    let stream = connected.map_err(|error| error.to_string())?;
    match timeout(patience, greet(stream)).await {
        Ok(Some(greeted)) => Ok(greeted),
        Ok(None) => Err("It turned the gateway away.".to_owned()),
        Err(_) => Err("It accepted the connection, and then was silent.".to_owned()),
    }
}

async fn greet(mut stream: Box<dyn Stream>) -> Option<Greeted> {
    stream.write_all(b"stats\r\nmn\r\n").await.ok()?;
    stream.flush().await.ok()?;
    let mut lines = BufReader::new((&mut stream).take(MAX_BYTES));
    let (mut line, mut pid, mut time, mut uptime) = (Vec::new(), None, None, None);
    loop {
        line.clear();
        lines.read_until(b'\n', &mut line).await.ok()?;
        let number = |value: &[u8]| str::from_utf8(value).ok()?.parse::<u64>().ok();
        match StatsLine::parse(&line) {
            _ if line == NOOP_REPLY => break,
            StatsLine::Stat { name: b"pid", value } => pid = number(value),
            StatsLine::Stat { name: b"time", value } => time = number(value),
            StatsLine::Stat { name: b"uptime", value } => uptime = number(value),
            StatsLine::Stat { .. } | StatsLine::End | StatsLine::Refused => {}
            StatsLine::Unauthenticated | StatsLine::Web | StatsLine::Foreign => return None,
        }
    }
    let name = || Some(routing::incarnation(pid?, time?, uptime?));
    Some(Greeted { stream, incarnation: name().as_deref().map(Incarnation::named) })
}
