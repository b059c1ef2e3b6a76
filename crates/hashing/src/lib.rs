//! Picks a key's server as memcached's clients and proxies do. No I/O.

mod adopted;
mod functions;
mod rendezvous;
mod ring;
mod scheme;
mod selector;

pub use adopted::{AdoptedKeys, is_adopted};
pub use scheme::Hashing;
pub use selector::MAX_OLD_SERVERS;
