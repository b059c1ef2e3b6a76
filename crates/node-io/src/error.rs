//! Why work on the keys of a node stopped.

use memdeck_model::names::NodeId;

use crate::admin::NodeError;

#[derive(Debug)]
pub enum ScanError {
    /// It may go better next time.
    Transient(NodeId, String),
    Permanent(NodeId, String),
    /// The node will not list its keys, for this cause.
    Unlisted(NodeId, &'static str),
    Disk(std::io::Error),
}

impl ScanError {
    pub fn of(node: NodeId) -> impl Fn(NodeError) -> Self {
        move |error| Self::Transient(node, error.to_string())
    }

    pub fn node(&self) -> Option<NodeId> {
        match self {
            Self::Transient(node, _) | Self::Permanent(node, _) | Self::Unlisted(node, _) => {
                Some(*node)
            }
            Self::Disk(_) => None,
        }
    }

    /// In a sentence that calls the node "it".
    pub fn cause(&self) -> String {
        match self {
            Self::Transient(_, cause) | Self::Permanent(_, cause) => cause.clone(),
            Self::Unlisted(_, cause) => format!("It refuses to list its keys. {cause}"),
            Self::Disk(error) => {
                format!("The list of keys cannot be kept in the data folder: {error}.")
            }
        }
    }
}
