//! Whose keys a call is about, and the errors that the key browser shares.

use memdeck_model::{
    keys::key_bytes,
    names::{BucketId, ClusterId, NodeId},
    problem::{Problem, ProblemKind},
};
use memdeck_node_io::{catalog::Catalog, error::ScanError};
use memdeck_protocol::keys::MAX_KEY;
use memdeck_store::{NewEvent, Result};

use super::redaction;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum KeyHolder {
    Bucket(BucketId),
    Node(NodeId),
    /// The unmanaged keys of all nodes of the cluster.
    Cluster,
}

/// A [`KeySpace`] that its caller may use.
#[derive(Clone)]
pub(crate) struct AuthorizedSpace {
    pub holder: KeyHolder,
    pub cluster: ClusterId,
    pub cluster_name: String,
    pub tenant: Option<String>,
    /// As events name it.
    pub subject: String,
    /// As sentences name it.
    pub title: String,
}

impl AuthorizedSpace {
    pub fn is(&self, other: &Self) -> bool {
        (self.holder, self.cluster) == (other.holder, other.cluster)
    }

    pub fn entry(&self, kind: &'static str, message: String) -> NewEvent {
        let entry = NewEvent::new(kind, &self.subject, message).cluster(&self.cluster_name);
        match (self.holder, &self.tenant) {
            (KeyHolder::Bucket(id), Some(tenant)) => entry.tenant(tenant).buckets(&[id.0]),
            _ => entry,
        }
    }
}

/// The bytes of a key or a prefix as it was typed.
pub(crate) fn parse_key(field: &str, text: &str, shortest: usize) -> Result<Vec<u8>> {
    let key = key_bytes(text);
    match key.len() {
        length if length < shortest => Err(Problem::invalid(field, format!("Enter a {field}."))),
        length if length > MAX_KEY => Err(Problem::invalid(
            field,
            format!("That is {length} bytes long, and a key has at most {MAX_KEY}."),
        )),
        _ => Ok(key),
    }
}

pub(crate) fn unavailable(message: impl Into<String>) -> Problem {
    Problem::new(ProblemKind::Unavailable, message)
}

pub(crate) fn scan_problem(catalog: &Catalog, error: &ScanError) -> Problem {
    unavailable(match error.node() {
        Some(node) => {
            let rest = format!("cannot be read. {}", error.cause());
            redaction::about_node(catalog.name(node), &rest)
        }
        None => error.cause(),
    })
}
