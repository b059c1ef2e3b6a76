//! One gateway process gives its listeners and its clients to the next.
//!
//! The two have one identity, so they never serve at once. The old one comes to rest, with nothing
//! at any node and its snapshot held still, and sends what it has. The new one puts that same
//! snapshot in force without a word to the control server. Until the old one's `Commit`, the old
//! one can therefore go on as if nothing had happened. After it, only the new one acknowledges.

mod incoming;
mod outgoing;
mod relay;
mod wire;

pub use self::{
    incoming::Predecessor,
    outgoing::{HandoverServer, listen_for_successors},
    relay::TlsRelays,
};
