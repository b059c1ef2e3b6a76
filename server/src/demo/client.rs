//! The little of a memcached client that the demo's applications need: pipelined text commands.

use std::{io, net::SocketAddr, time::Duration};

use memdeck_model::names::Secret;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time,
};

const REPLY_LIMIT: Duration = Duration::from_secs(10);
const LONGEST_LINE: u64 = 1024;

type DemoResult<T> = Result<T, DemoClientError>;

#[derive(Debug)]
pub enum DemoClientError {
    /// The gateway does not accept the secret.
    Refused,
    Broken,
}

impl From<io::Error> for DemoClientError {
    fn from(_: io::Error) -> Self {
        Self::Broken
    }
}

/// The reply to one command.
pub struct DemoReply {
    /// The keys that a `get` found.
    pub hits: Vec<String>,
    /// The last line, such as `END`, `STORED` or `NOT_FOUND`.
    pub verdict: String,
}

pub struct DemoClient(BufReader<TcpStream>);

impl DemoClient {
    pub async fn log_in(gateway: SocketAddr, bucket: &str, secret: &Secret) -> DemoResult<Self> {
        let stream = TcpStream::connect(gateway).await?;
        stream.set_nodelay(true)?;
        let mut client = Self(BufReader::with_capacity(64 << 10, stream));
        let login = format!("{bucket} {}", secret.expose());
        let command = format!("set login 0 0 {}\r\n{login}\r\n", login.len());
        match client.send(&[command]).await?.pop() {
            Some(reply) if reply.verdict == "STORED" => Ok(client),
            Some(reply) if reply.verdict.starts_with("CLIENT_ERROR") => {
                Err(DemoClientError::Refused)
            }
            _ => Err(DemoClientError::Broken),
        }
    }

    /// Sends `commands` together, and reads one reply for each.
    pub async fn send(&mut self, commands: &[String]) -> DemoResult<Vec<DemoReply>> {
        let exchange = async {
            self.0.write_all(commands.concat().as_bytes()).await?;
            let mut replies = Vec::with_capacity(commands.len());
            for _ in commands {
                replies.push(self.reply().await?);
            }
            Ok(replies)
        };
        time::timeout(REPLY_LIMIT, exchange).await.unwrap_or(Err(DemoClientError::Broken))
    }

    async fn reply(&mut self) -> DemoResult<DemoReply> {
        let mut hits = Vec::new();
        loop {
            let mut line = String::new();
            (&mut self.0).take(LONGEST_LINE).read_line(&mut line).await?;
            let line = line.strip_suffix("\r\n").ok_or(DemoClientError::Broken)?;
            let ["VALUE", key, _flags, length] = line.split(' ').collect::<Vec<_>>()[..] else {
                return Ok(DemoReply { hits, verdict: line.to_owned() });
            };
            let length: u32 = length.parse().map_err(|_| DemoClientError::Broken)?;
            let mut value = (&mut self.0).take(u64::from(length) + 2);
            tokio::io::copy_buf(&mut value, &mut tokio::io::sink()).await?;
            hits.push(key.to_owned());
        }
    }
}
