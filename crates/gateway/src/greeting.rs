//! The first exchange on a node connection. The kernel accepts connections for a node that hangs,
//! so only an answer shows that it works. The answer also shows whether it has restarted, and
//! whether it is too old for some commands.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use memdeck_dial::{DialError, Stream};
use memdeck_model::routing;
use memdeck_protocol::{
    admin::{StatsLine, is_connection_limit},
    dialect::{Dialect, PROBE},
    node::NOOP_REPLY,
};
use socket2::SockRef;
use tokio::{
    io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    time::timeout,
};

use crate::{node_info::NodeInfo, routes::Node};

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

/// Why there is no connection.
pub enum Failure {
    Dial(DialError),
    TurnedAway,
    Silent,
}

/// [`open`], with a sentence for the log as its error.
pub async fn dial(node: &Node, patience: Duration) -> Result<Greeted, String> {
    open(node, patience).await.map_err(|failure| match failure {
        Failure::Dial(error) => error.to_string(),
        Failure::TurnedAway => "It turned the gateway away.".to_owned(),
        Failure::Silent => "It accepted the connection, and then was silent.".to_owned(),
    })
}

/// Connects and greets, with `patience` for each.
pub async fn open(node: &Node, patience: Duration) -> Result<Greeted, Failure> {
    let connected = memdeck_dial::connect_with_socket(&node.endpoint, patience).await;
    let (stream, socket) = connected.map_err(Failure::Dial)?;
    // Otherwise the kernel would go on sending writes for minutes after this gateway has given up
    // on them, or has died.
    SockRef::from(&socket).set_linger(Some(Duration::ZERO)).ok();
    if let Some(peer) = SockRef::from(&socket).peer_addr().ok().and_then(|peer| peer.as_socket()) {
        node.info.set_ip(peer.ip());
    }
    drop(socket);
    timeout(patience, greet(stream, &node.info)).await.unwrap_or(Err(Failure::Silent))
}

async fn greet(mut stream: Box<dyn Stream>, info: &NodeInfo) -> Result<Greeted, Failure> {
    // A node that has hung up may have said why first. If not, the read fails too.
    let _ = stream.write_all(&[b"stats\r\nmn\r\n", PROBE].concat()).await;
    let _ = stream.flush().await;
    let mut lines = BufReader::new((&mut stream).take(MAX_BYTES));
    let (mut pid, mut time, mut uptime, mut version) = (None, None, None, None);
    loop {
        let line = read_line(&mut lines).await?;
        let number = |value: &[u8]| str::from_utf8(value).ok()?.parse::<u64>().ok();
        match StatsLine::parse(&line) {
            _ if line == NOOP_REPLY => break,
            StatsLine::Stat { name: b"pid", value } => pid = number(value),
            StatsLine::Stat { name: b"time", value } => {
                time = number(value).inspect(|time| info.set_time(*time));
            }
            StatsLine::Stat { name: b"uptime", value } => uptime = number(value),
            StatsLine::Stat { name: b"version", value } => {
                version = String::from_utf8(value.to_vec()).ok();
            }
            StatsLine::Stat { .. } | StatsLine::End | StatsLine::Refused => {}
            StatsLine::Unauthenticated | StatsLine::Web | StatsLine::Foreign => {
                return Err(Failure::TurnedAway);
            }
        }
    }
    read_line(&mut lines).await?;
    let meta_set = read_line(&mut lines).await? == NOOP_REPLY;
    if !meta_set && read_line(&mut lines).await? != NOOP_REPLY {
        return Err(Failure::TurnedAway);
    }
    let stream = memdeck_dial::speaking(Dialect::new(version.as_deref(), meta_set), stream);
    let name = || Some(routing::incarnation(pid?, time?, uptime?));
    Ok(Greeted { stream, incarnation: name().as_deref().map(Incarnation::named) })
}

async fn read_line(lines: &mut (impl AsyncBufRead + Unpin)) -> Result<Vec<u8>, Failure> {
    let mut line: Vec<u8> = Vec::new();
    match lines.read_until(b'\n', &mut line).await {
        Ok(0) | Err(_) => Err(Failure::TurnedAway),
        Ok(_) if is_connection_limit(&line) => Err(Failure::Dial(DialError::ConnectionLimit)),
        Ok(_) => Ok(line),
    }
}
