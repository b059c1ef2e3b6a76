//! Opens a connection to a node, the same way for the gateway and the control plane: resolve the
//! name afresh, check the address, connect, shake hands, log in.

mod error;
mod pinning;
mod tls;
mod translating;

use std::{
    io,
    net::SocketAddr,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    time::Duration,
};

use memdeck_model::{
    address::{NodeAddress, check_ip},
    routing::{NodeEndpoint, NodeLogin},
};
use memdeck_protocol::{
    admin::is_connection_limit,
    node::{NOOP, NOOP_REPLY, login_command},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UnixStream, lookup_host},
    time::{Instant, timeout, timeout_at},
};

pub use self::{error::DialError, tls::check_certificates, translating::speaking};
use crate::Stream;

/// How long a node that is sent nothing gets to say that it is at its connection limit.
const REJECTION_WAIT: Duration = Duration::from_millis(200);

/// Connects to `endpoint`, taking at most `limit` in all.
pub async fn connect(
    endpoint: &NodeEndpoint,
    limit: Duration,
) -> Result<Box<dyn Stream>, DialError> {
    establish(endpoint, limit, &mut |_| ()).await
}

/// [`connect`], with a second handle on the socket, by which the connection can be ended.
pub async fn connect_with_socket(
    endpoint: &NodeEndpoint,
    limit: Duration,
) -> Result<(Box<dyn Stream>, OwnedFd), DialError> {
    let mut socket: io::Result<OwnedFd> = Err(io::ErrorKind::NotConnected.into());
    let stream = establish(endpoint, limit, &mut |own| socket = own.try_clone_to_owned()).await?;
    Ok((stream, socket?))
}

type OnSocket<'a> = &'a mut (dyn FnMut(BorrowedFd<'_>) + Send);

async fn establish(
    endpoint: &NodeEndpoint,
    limit: Duration,
    on_socket: OnSocket<'_>,
) -> Result<Box<dyn Stream>, DialError> {
    let deadline = Instant::now() + limit;
    let steps = async {
        let (mut stream, host) = open(&endpoint.address, deadline, on_socket).await?;
        if let Some(settings) = &endpoint.tls {
            stream = match tls::handshake(stream, host, settings).await {
                Err(DialError::Tls(tls::HANDSHAKE_FAILED))
                    if rejects_connections(&endpoint.address, deadline).await =>
                {
                    return Err(DialError::ConnectionLimit);
                }
                outcome => outcome?,
            };
        }
        if let Some(login) = &endpoint.login {
            log_in(&mut stream, login).await?;
        }
        Ok(stream)
    };
    timeout_at(deadline, steps).await.unwrap_or(Err(DialError::TimedOut))
}

/// Also gives the name that a certificate must be for.
async fn open<'a>(
    address: &'a NodeAddress,
    deadline: Instant,
    on_socket: OnSocket<'_>,
) -> Result<(Box<dyn Stream>, &'a str), DialError> {
    match address {
        NodeAddress::Tcp { host, port } => {
            let stream = tcp(host, *port, deadline).await?;
            on_socket(stream.as_fd());
            Ok((Box::new(stream), host))
        }
        NodeAddress::Unix { path } => {
            let stream = UnixStream::connect(path).await.map_err(refusal)?;
            on_socket(stream.as_fd());
            Ok((Box::new(stream), "localhost"))
        }
    }
}

/// A node at its limit says so in plain text even on a TLS port, where that only breaks the
/// handshake. This listens for it on a connection of its own.
async fn rejects_connections(address: &NodeAddress, deadline: Instant) -> bool {
    let listen = async {
        let (mut stream, _) = open(address, deadline, &mut |_| ()).await?;
        exchange(&mut stream, b"").await
    };
    matches!(timeout(REJECTION_WAIT, listen).await, Ok(Err(DialError::ConnectionLimit)))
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
        failure = match timeout(share, TcpStream::connect(address)).await {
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

async fn log_in(stream: &mut Box<dyn Stream>, login: &NodeLogin) -> Result<(), DialError> {
    // A node without logins would store the password as a value, so ask first.
    if exchange(stream, NOOP).await? == NOOP_REPLY {
        return Err(DialError::LoginUnwanted);
    }
    let command = login_command(&login.username, login.password.expose());
    let reply: Vec<u8> = exchange(stream, &command).await?;
    if reply == b"STORED\r\n" { Ok(()) } else { Err(DialError::LoginRefused) }
}

/// Sends `request` and reads one short line, and no byte beyond it.
async fn exchange(stream: &mut Box<dyn Stream>, request: &[u8]) -> Result<Vec<u8>, DialError> {
    const MAX_LINE: usize = 128;
    // A node that has hung up may have said why first. If not, the read fails too.
    let _ = stream.write_all(request).await;
    let _ = stream.flush().await;
    let mut line: Vec<u8> = Vec::new();
    while line.len() < MAX_LINE && !line.ends_with(b"\n") {
        line.push(stream.read_u8().await?);
    }
    if is_connection_limit(&line) { Err(DialError::ConnectionLimit) } else { Ok(line) }
}
