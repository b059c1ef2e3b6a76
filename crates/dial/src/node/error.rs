//! Why a connection to a node could not be opened.

use std::io;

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
    #[error(
        "It is at its connection limit, and answers new connections with “ERROR Too many open connections”. Close some, or restart it with a higher -c."
    )]
    ConnectionLimit,
    #[error("The connection failed: {}.", .0.kind())]
    Io(#[from] io::Error),
    #[error("{0}")]
    Tls(&'static str),
    /// It speaks TLS, and its certificate is refused.
    #[error("{0}")]
    Certificate(&'static str),
    #[error("The node refused the login. Check the user name and password.")]
    LoginRefused,
    #[error("The node asks for no login. Leave the user name and password empty.")]
    LoginUnwanted,
}
