//! Which keys a bucket adopts, and the old server of each.

use memdeck_protocol::keys::{StoredKey, is_unsafe};

use crate::selector::ServerSelector;

/// Whether a bucket that adopts the keys under `prefix` adopts `key`. It never adopts one that a
/// text command cannot name, or that could be another bucket's stored key.
pub fn is_adopted(prefix: &[u8], key: &[u8]) -> bool {
    key.starts_with(prefix)
        && !key.is_empty()
        && !key.iter().copied().any(is_unsafe)
        && StoredKey::parse(key).is_none()
}

/// The keys that a bucket shares with the clients of its old servers.
#[derive(Clone, Debug)]
pub struct AdoptedKeys {
    prefix: Box<[u8]>,
    selector: ServerSelector,
}

impl AdoptedKeys {
    /// `servers` has each one's label and weight, in the clients' order.
    pub fn new(hashing: &str, prefix: &str, servers: &[(&str, u32)]) -> Result<Self, String> {
        let selector = ServerSelector::new(&hashing.parse()?, servers)?;
        Ok(Self { prefix: prefix.as_bytes().into(), selector })
    }

    /// The index of the key's server, or None if the key is not adopted. Allocates nothing.
    pub fn server_of(&self, key: &[u8]) -> Option<usize> {
        is_adopted(&self.prefix, key).then(|| self.selector.server_of(key))
    }
}
