//! What is known of one gateway or routing client.

use std::time::Instant;

use chrono::{DateTime, Utc};
use memdeck_model::{
    gateways::GatewayLoad,
    link::GatewayIdentity,
    names::{BucketId, NodeId},
    routing_clients::bucket_of_client,
};

#[derive(Clone, Default)]
pub struct GatewayContact {
    pub identity: GatewayIdentity,
    pub acknowledged: u64,
    /// Changes wait for it until then.
    pub awaited_until: Option<Instant>,
    /// Since when a routing client has lacked its newest view, and has come no nearer.
    pub behind_since: Option<Instant>,
    /// False for one that is only remembered from before this control server started.
    pub heard: bool,
    pub stopped: bool,
    /// Whether it has called, and is too old to move a bucket.
    pub is_outdated: bool,
    /// Whether its snapshot, at its last call, was one that a delta can follow.
    pub follows_by_deltas: bool,
    pub last_contact_at: DateTime<Utc>,
    pub problems: Vec<String>,
    /// The nodes that answer it. Old servers are left out: they say nothing of its way to a cluster.
    pub reaches: Vec<NodeId>,
    pub load: Option<GatewayLoad>,
}

impl GatewayContact {
    /// Whether changes wait for it.
    pub fn is_awaited(&self, now: Instant) -> bool {
        self.awaited_until.is_some_and(|until| now < until)
    }

    /// The one bucket of a routing client. None for a gateway.
    pub fn bucket(&self) -> Option<BucketId> {
        bucket_of_client(&self.identity.id)
    }

    /// Whether it is out of contact, and may still be serving. A routing client never is.
    pub fn is_lost(&self, now: Instant) -> bool {
        !self.stopped && !self.is_awaited(now) && self.bucket().is_none()
    }
}
