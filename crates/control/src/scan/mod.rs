//! What the mover, the sweeper and the key browser share: listing a node's keys, telling whose each
//! is, and sending commands in bulk.

mod backlog;
pub(crate) mod catalog;
mod dump;
pub(crate) mod link;
pub(crate) mod meter;
pub(crate) mod pacer;
mod reader;
pub(crate) mod spool;
pub(crate) mod watchdog;

use memdeck_model::names::NodeId;

use crate::nodes::admin::NodeError;

/// Why work on a node stopped.
#[derive(Debug)]
pub(crate) enum Setback {
    /// It may go better next time.
    Passing(NodeId, String),
    Lasting(NodeId, String),
    /// The node will not list its keys.
    Unlisted(Unlisted),
    Disk(std::io::Error),
}

#[derive(Debug)]
pub(crate) struct Unlisted {
    node: NodeId,
    cause: &'static str,
}

impl Setback {
    fn of(node: NodeId) -> impl Fn(NodeError) -> Self {
        move |error| Self::Passing(node, error.to_string())
    }

    pub fn node(&self) -> Option<NodeId> {
        match self {
            Self::Passing(node, _) | Self::Lasting(node, _) => Some(*node),
            Self::Unlisted(unlisted) => Some(unlisted.node),
            Self::Disk(_) => None,
        }
    }

    /// In a sentence that calls the node "it".
    pub fn cause(&self) -> String {
        match self {
            Self::Passing(_, cause) | Self::Lasting(_, cause) => cause.clone(),
            Self::Unlisted(Unlisted { cause, .. }) => {
                format!("It refuses to list its keys. {cause}")
            }
            Self::Disk(error) => {
                format!("The list of keys cannot be kept in the data folder: {error}.")
            }
        }
    }
}
