//! Operations: changes of topology, stored with their progress.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{
    names::{NodeId, OperationId},
    restarts::RestartProgress,
};

/// The throttles that can be set.
pub const KEYS_PER_SECOND: std::ops::RangeInclusive<u32> = 1..=10_000_000;

crate::word_enum! {
    /// Whether an operation has ended, and how. One that waits its turn is running too.
    OperationState {
        Running = "running",
        Done = "done",
        Failed = "failed",
        Cancelled = "cancelled",
    }
}

crate::word_enum! {
    /// Why an operation exists.
    OperationKind {
        /// Someone changed or restarts the nodes, or has a bucket's keys moved.
        Rebalance = "rebalance",
        /// A node went down or restarted, and takes its share back.
        Rejoin = "rejoin",
        /// Copies are missing.
        Refill = "refill",
    }
}

crate::word_enum! {
    /// What an operation does to one bucket.
    BucketAction {
        /// Gives it another cluster or another number of copies.
        Move = "move",
        /// Copies its keys into a new bucket.
        Copy = "copy",
        /// Moves its adopted keys from their old servers to its own nodes.
        TakeOver = "take_over",
        /// Has the old servers decide again.
        GoBack = "go_back",
        /// Ends the link to the old servers.
        Finish = "finish",
    }
}

crate::word_enum! {
    /// How far an operation has come.
    OperationPhase {
        /// It waits for another operation, a gateway or a node.
        Queued = "queued",
        /// Gateways are starting to send writes to the new replicas too.
        Preparing = "preparing",
        Copying = "copying",
        /// Gateways are turning to the new replicas.
        Switching = "switching",
        /// Gateways are letting go of the old replicas.
        Finishing = "finishing",
    }
}

/// A change of a cluster's topology.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Operation {
    pub id: OperationId,
    pub cluster: String,
    pub kind: OperationKind,
    /// Null unless it is about one bucket.
    #[serde(default)]
    pub bucket_action: Option<BucketAction>,
    /// Null unless it restarts managed nodes. Its `phase` is then `queued` or `preparing`.
    #[serde(default)]
    pub restart: Option<RestartProgress>,
    /// What it does, in words.
    pub summary: String,
    pub state: OperationState,
    /// Null once it has ended.
    pub phase: Option<OperationPhase>,
    /// From 0 to 1.
    pub progress: f64,
    /// What holds it up, or why it failed.
    pub problem: Option<String>,
    /// Whether it can be cancelled, and so paused.
    pub cancellable: bool,
    /// A paused operation is still `running`.
    #[serde(default)]
    pub paused: bool,
    /// The throttle.
    pub keys_per_second: Option<u32>,
    #[serde(flatten)]
    pub copied: Copied,
    /// Keys a second just now, and the time that the rest takes at that rate. Null unless copying.
    pub rate: Option<f64>,
    pub seconds_left: Option<u64>,
    /// The keys that could be read before it, and not after. Null while that is unknown, as it is
    /// until the operation has ended or has lost some.
    pub keys_lost: Option<u64>,
    /// Whether the figures of its losses are estimates.
    #[serde(default)]
    pub losses_estimated: bool,
    /// The 50 buckets that lost the largest shares.
    #[serde(default)]
    pub losses: Vec<BucketLoss>,
    /// What was lost, or may have been, and why, in words. Null if nothing is known to be.
    pub loss_summary: Option<String>,
    /// Where data goes from and to.
    pub flows: Vec<Flow>,
    pub created_at: DateTime<Utc>,
    /// When it left the queue.
    pub started_at: Option<DateTime<Utc>>,
    pub finished_at: Option<DateTime<Utc>>,
}

/// An operation that has been accepted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct AcceptedOperation {
    pub operation_id: OperationId,
}

/// What one bucket has lost.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BucketLoss {
    pub bucket: String,
    /// Null if its keys had not been counted.
    pub keys: Option<u64>,
    /// The part of its keys, from 0 to 1.
    pub share: f64,
}

/// How much has been copied. A key that goes to two nodes counts twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct Copied {
    /// An estimate, until every node's keys have been listed.
    pub keys_total: u64,
    pub keys_done: u64,
    /// Those of `keys_done` that their new node had no room for.
    pub keys_skipped: u64,
    /// The size of the values written.
    pub bytes_done: u64,
}

/// Slots that are copied from one node to another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Flow {
    pub from: NodeId,
    pub to: NodeId,
    /// Their names when the move began, as a node may be gone by now. Null in old operations.
    pub from_name: Option<String>,
    pub to_name: Option<String>,
    /// Their part of the cluster's data, from 0 to 1.
    pub share: f64,
}

/// A running operation's new throttle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Throttle {
    /// Null lifts it.
    pub keys_per_second: Option<i64>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flow_that_was_stored_without_names_is_read() {
        let flow: Flow = serde_json::from_str(r#"{"from": 1, "to": 2, "share": 0.5}"#).unwrap();
        assert_eq!((flow.from, flow.from_name, flow.to_name), (NodeId(1), None, None));
    }
}
