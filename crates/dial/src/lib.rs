//! Opens connections. [`transport`] is what every caller needs, the client library too. The feature
//! `nodes` adds the address check and the way to a memcached node.

#[cfg(feature = "nodes")]
mod node;
pub mod transport;

#[cfg(feature = "nodes")]
pub use node::{DialError, check_certificates, connect, connect_with_socket, resolve, speaking};
pub use transport::{Stream, crypto_provider};
