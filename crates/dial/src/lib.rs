//! Opens a connection to a node, the same way for the gateway and the control plane: resolve the
//! name afresh, check the address, connect, shake hands, log in.

mod tls;

use std::{io, net::SocketAddr, time::Duration};

use memdeck_model::{
    address::{NodeAddress, check_ip},
    routing::{NodeEndpoint, NodeLogin},
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpStream, UnixStream, lookup_host},
    time::{Instant, timeout_at},
};

pub use tls::{check_certificates, crypto_provider};

/// A byte stream to a node. Flush after writing: TLS buffers.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// Why a node could not be reached. No message repeats what the peer sent.
#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error("The host name does not resolve. Check its spelling.")]
    Unresolved,
    #[error("{0}")]
    Forbidden(String),
    #[error(
        "The connection was refused: nothing listens there. Check the port, and that memcached runs."
    )]
    Refused,
    #[error("The connection timed out. Check the address and any firewall on the way.")]
    TimedOut,
    #[error("The connection failed: {}.", .0.kind())]
    Io(#[from] io::Error),
    #[error("{0}")]
    Tls(&'static str),
    #[error("The node refused the login. Check the user name and password.")]
    LoginRefused,
    #[error("The node asks for no login. Leave the user name and password empty.")]
    LoginUnwanted,
}

/// Connects to `endpoint`, taking at most `limit` in all.
pub async fn connect(
    endpoint: &NodeEndpoint,
    limit: Duration,
) -> Result<Box<dyn Stream>, DialError> {
    let deadline = Instant::now() + limit;
    let steps = async {
        let (mut stream, host): (Box<dyn Stream>, &str) = match &endpoint.address {
            NodeAddress::Tcp { host, port } => (Box::new(tcp(host, *port, deadline).await?), host),
            NodeAddress::Unix { path } => {
                (Box::new(UnixStream::connect(path).await.map_err(refusal)?), "localhost")
            }
        };
        if let Some(settings) = &endpoint.tls {
            stream = tls::shake_hands(stream, host, settings).await?;
        }
        if let Some(login) = &endpoint.login {
            log_in(&mut stream, login).await?;
        }
        Ok(stream)
    };
    timeout_at(deadline, steps).await.unwrap_or(Err(DialError::TimedOut))
}

/// Resolves `host` to addresses that may be dialled. One forbidden address refuses the name.
pub async fn resolve(host: &str, port: u16) -> Result<Vec<SocketAddr>, DialError> {
    let found = lookup_host((host, port)).await.map_err(|_| DialError::Unresolved)?;
    found.map(|to| check_ip(to.ip()).map(|()| to).map_err(DialError::Forbidden)).collect()
}

async fn tcp(host: &str, port: u16, deadline: Instant) -> Result<TcpStream, DialError> {
    let addresses = resolve(host, port).await?;
    let mut failure = DialError::Unresolved;
    for (tried, address) in addresses.iter().enumerate() {
        // An address that swallows packets must leave time for the others.
        let left = u32::try_from(addresses.len() - tried).unwrap_or(u32::MAX);
        let share = deadline.saturating_duration_since(Instant::now()) / left;
        failure = match tokio::time::timeout(share, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => {
                stream.set_nodelay(true)?;
                return Ok(stream);
            }
            Ok(Err(error)) => refusal(error),
            Err(_) => DialError::TimedOut,
        };
    }
    Err(failure)
}

fn refusal(error: io::Error) -> DialError {
    match error.kind() {
        io::ErrorKind::ConnectionRefused | io::ErrorKind::NotFound => DialError::Refused,
        _ => DialError::Io(error),
    }
}

/// memcached's text login is a `set` whose value is the user name and password.
async fn log_in(stream: &mut Box<dyn Stream>, login: &NodeLogin) -> Result<(), DialError> {
    // A node without logins would store the password as a value, so ask first.
    if exchange(stream, b"mn\r\n").await? == b"MN\r\n" {
        return Err(DialError::LoginUnwanted);
    }
    let value = format!("{} {}", login.username, login.password.expose());
    let request = format!("set auth 0 0 {}\r\n{value}\r\n", value.len());
    match exchange(stream, request.as_bytes()).await?.as_slice() {
        b"STORED\r\n" => Ok(()),
        _ => Err(DialError::LoginRefused),
    }
}

/// Sends `request` and reads one short line, and no byte beyond it.
async fn exchange(stream: &mut Box<dyn Stream>, request: &[u8]) -> io::Result<Vec<u8>> {
    const MAX_LINE: usize = 128;
    stream.write_all(request).await?;
    stream.flush().await?;
    let mut line: Vec<u8> = Vec::new();
    while line.len() < MAX_LINE && !line.ends_with(b"\n") {
        line.push(stream.read_u8().await?);
    }
    Ok(line)
}
