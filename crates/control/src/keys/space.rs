//! Whose keys a call is about, and the errors that the key browser shares.

use memdeck_model::{
    keys::{KeySpace, key_bytes},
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
pub(crate) struct KeyScope {
    /// As it was asked for.
    pub named: KeySpace,
    pub holder: KeyHolder,
    pub cluster: ClusterId,
    /// What its events have in common.
    pub event: NewEvent,
    /// As sentences name it.
    pub title: String,
}

impl KeyScope {
    pub fn is(&self, other: &Self) -> bool {
        (self.holder, self.cluster) == (other.holder, other.cluster)
    }

    pub fn entry(&self, kind: &'static str, message: String) -> NewEvent {
        self.event.clone().with(kind, message)
    }
}

/// The bytes of a key or a prefix as it was typed.
pub(crate) fn parse_key(field: &str, text: &str, shortest: usize) -> Result<Vec<u8>> {
    let key = key_bytes(text);
    let message = match key.len() {
        length if length < shortest => format!("Enter a {field}."),
        length if length > MAX_KEY => {
            format!("That is {length} bytes long, and a key has at most {MAX_KEY}.")
        }
        _ => return Ok(key),
    };
    Err(Problem::invalid(field, message))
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
