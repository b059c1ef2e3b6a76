//! A connection to one node for administrative commands. Callers bound its waits with [`within`].

use std::{collections::BTreeMap, io, time::Duration};

use memdeck_dial::{DialError, Stream};
use memdeck_model::{nodes::NodeSetting, routing::NodeEndpoint};
use memdeck_protocol::{
    admin::{StatsLine, is_connection_limit, is_gateway_refusal},
    dialect::{Dialect, PROBE},
    node::NOOP_REPLY,
};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::stats::{StatsReading, text};

/// The longest that a node may stay silent during work on its keys.
pub const NODE_WAIT: Duration = Duration::from_secs(5);
const MAX_LINE: u64 = 4096;
/// `stats items` has some 30 lines for each of 63 classes.
const MAX_STATS: usize = 4096;

/// Why a node gave no usable answer. No message repeats what the peer sent.
#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error(transparent)]
    Dial(#[from] DialError),
    #[error("It accepts connections but stays silent. It may be hung, or not be memcached.")]
    Silent,
    #[error("It closed the connection without an answer. Check that memcached runs there.")]
    Closed,
    #[error("It requires TLS. Turn TLS on for this node.")]
    NeedsTls,
    #[error(
        "It speaks only the binary protocol, and Memdeck needs the text protocol. Restart it without -B binary."
    )]
    BinaryOnly,
    #[error(
        "It requires SASL, with which memcached speaks only the binary protocol, and Memdeck needs the text protocol. Restart it without -S. For a login, use --auth-file."
    )]
    Sasl,
    #[error("That is a Memdeck gateway, not memcached. Check the port.")]
    Gateway,
    #[error("That is a web server, not memcached. Check the port.")]
    WebServer,
    #[error("What answers there is not memcached. Check the port.")]
    Foreign,
    #[error("The node asks for a login. Give its user name and password.")]
    NeedsLogin,
    #[error("The node refused the command.")]
    Refused,
}

impl From<io::Error> for NodeError {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

/// Gives `work` until `limit` to finish.
pub async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, NodeError>>,
) -> Result<T, NodeError> {
    tokio::time::timeout(limit, work).await.unwrap_or(Err(NodeError::Silent))
}

/// Connects and reads `stats`, both within `limit`.
pub async fn read_stats(
    endpoint: &NodeEndpoint,
    limit: Duration,
) -> Result<StatsReading, NodeError> {
    within(limit, async { AdminConnection::connect(endpoint, limit).await?.stats().await }).await
}

pub struct AdminConnection {
    stream: BufReader<Box<dyn Stream>>,
    line: Vec<u8>,
}

impl AdminConnection {
    pub async fn connect(endpoint: &NodeEndpoint, limit: Duration) -> Result<Self, NodeError> {
        Ok(Self::over(memdeck_dial::connect(endpoint, limit).await?))
    }

    pub fn over(stream: Box<dyn Stream>) -> Self {
        Self { stream: BufReader::with_capacity(32 * 1024, stream), line: Vec::new() }
    }

    /// Tries the node's meta commands. `version` is what its `stats` say.
    pub async fn dialect(&mut self, version: Option<&str>) -> Result<Dialect, NodeError> {
        self.send(PROBE).await?;
        self.read_line().await?;
        let meta_set = self.read_line().await? == NOOP_REPLY;
        if !meta_set {
            self.read_line().await?;
        }
        Ok(Dialect::new(version, meta_set))
    }

    pub async fn stats(&mut self) -> Result<StatsReading, NodeError> {
        let mut reading = StatsReading::default();
        self.each_stat(b"stats\r\n", |name, value| reading.take(name, value)).await?;
        Ok(reading)
    }

    /// None if the node refuses the command, as some hosted ones do.
    pub async fn settings(&mut self) -> Result<Option<Vec<NodeSetting>>, NodeError> {
        let mut settings: Vec<NodeSetting> = Vec::new();
        let keep = |name: &[u8], value: &[u8]| {
            settings.push(NodeSetting { name: text(name), value: text(value) });
        };
        match self.each_stat(b"stats settings\r\n", keep).await {
            Ok(()) => Ok(Some(settings)),
            Err(NodeError::Refused) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The numbers in `stats`, `stats slabs` and `stats settings`.
    pub async fn slab_figures(&mut self) -> Result<BTreeMap<String, f64>, NodeError> {
        let mut figures: BTreeMap<String, f64> = BTreeMap::new();
        let mut take = |name: &[u8], value: &[u8]| {
            let value = str::from_utf8(value).ok().and_then(|text| text.parse::<f64>().ok());
            figures.extend(value.map(|it| (String::from_utf8_lossy(name).into_owned(), it)));
        };
        self.each_stat(b"stats\r\n", &mut take).await?;
        self.each_stat(b"stats slabs\r\n", &mut take).await?;
        match self.each_stat(b"stats settings\r\n", &mut take).await {
            // A hosted node refuses. Its classes tell whether it has the usual settings.
            Ok(()) | Err(NodeError::Refused) => Ok(figures),
            Err(error) => Err(error),
        }
    }

    /// One figure of `stats items` for each slab class, from lines such as `items:5:evicted 7`.
    pub async fn class_figures(&mut self, figure: &str) -> Result<Vec<(u8, u64)>, NodeError> {
        let parse = |name: &[u8], value: &[u8]| {
            let (class, name) =
                str::from_utf8(name).ok()?.strip_prefix("items:")?.split_once(':')?;
            let value: &str = str::from_utf8(value).ok().filter(|_| name == figure)?;
            Some((class.parse().ok()?, value.parse().ok()?))
        };
        let mut classes: Vec<(u8, u64)> = Vec::new();
        self.each_stat(b"stats items\r\n", |name, value| classes.extend(parse(name, value)))
            .await?;
        Ok(classes)
    }

    pub async fn set_memory_limit(&mut self, megabytes: u64) -> Result<(), NodeError> {
        match self.ask(&format!("cache_memlimit {megabytes}\r\n")).await? {
            b"OK" => Ok(()),
            _ => Err(NodeError::Refused),
        }
    }

    /// Sends a command whose reply is one line, and gives that line without its ending.
    pub async fn ask(&mut self, command: &str) -> Result<&[u8], NodeError> {
        self.send(command.as_bytes()).await?;
        Ok(self.read_line().await?.trim_ascii_end())
    }

    pub async fn each_stat(
        &mut self,
        command: &[u8],
        mut take: impl FnMut(&[u8], &[u8]),
    ) -> Result<(), NodeError> {
        // A node that has hung up may have said why first. If not, the read fails too.
        let _ = self.send(command).await;
        for _ in 0..MAX_STATS {
            match StatsLine::parse(self.read_line().await?) {
                StatsLine::Stat { name, value } => take(name, value),
                StatsLine::End => return Ok(()),
                StatsLine::Unauthenticated => return Err(NodeError::NeedsLogin),
                StatsLine::Refused => return Err(NodeError::Refused),
                StatsLine::Web => return Err(NodeError::WebServer),
                StatsLine::Foreign => break,
            }
        }
        Err(NodeError::Foreign)
    }

    /// Between commands, when nothing is left to read.
    pub fn into_stream(self) -> Box<dyn Stream> {
        self.stream.into_inner()
    }

    pub async fn send(&mut self, command: &[u8]) -> io::Result<()> {
        self.stream.write_all(command).await?;
        self.stream.flush().await
    }

    /// If this is cancelled, the next call goes on with the same line.
    pub async fn read_line(&mut self) -> Result<&[u8], NodeError> {
        if self.line.ends_with(b"\n") {
            self.line.clear();
        }
        let room = MAX_LINE.saturating_sub(self.line.len() as u64);
        (&mut self.stream).take(room).read_until(b'\n', &mut self.line).await?;
        match self.line.last() {
            _ if is_connection_limit(&self.line) => Err(DialError::ConnectionLimit.into()),
            _ if is_gateway_refusal(&self.line) => Err(NodeError::Gateway),
            Some(b'\n') => Ok(&self.line),
            _ if self.line.len() as u64 == MAX_LINE => Err(NodeError::Foreign),
            _ => Err(NodeError::Closed),
        }
    }
}
