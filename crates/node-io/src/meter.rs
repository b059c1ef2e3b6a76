//! Counts the control server's own commands to each node, so that the collector can leave them out.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use memdeck_model::names::NodeId;
use memdeck_protocol::sync::SyncCommands;
use memdeck_supervisor::lock;
use tokio::{
    sync::{RwLock, RwLockReadGuard, RwLockWriteGuard},
    time::timeout,
};

/// How long a reading waits for commands in flight. If they take longer, they are left out of the
/// next second's figures in place of this one's.
const QUIET_WAIT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct CommandMeter {
    gate: RwLock<()>,
    total: Mutex<SyncCommands>,
}

impl CommandMeter {
    /// To be held from the sending of commands until they have been counted.
    pub async fn in_flight(&self) -> RwLockReadGuard<'_, ()> {
        self.gate.read().await
    }

    pub fn count(&self, more: &SyncCommands) {
        let mut total = lock(&self.total);
        total.hits += more.hits;
        total.misses += more.misses;
        total.sets += more.sets;
        total.deletes += more.deletes;
    }

    /// While this is held, the node's counters and [`Self::total`] agree.
    pub async fn quiet(&self) -> Option<RwLockWriteGuard<'_, ()>> {
        timeout(QUIET_WAIT, self.gate.write()).await.ok()
    }

    pub fn total(&self) -> SyncCommands {
        *lock(&self.total)
    }
}

#[derive(Default)]
pub struct CommandMeters(Mutex<HashMap<NodeId, Arc<CommandMeter>>>);

impl CommandMeters {
    /// A meter lasts as long as someone holds it, as the collector does for each node.
    pub fn of(&self, node: NodeId) -> Arc<CommandMeter> {
        let mut meters = lock(&self.0);
        meters.retain(|_, meter| Arc::strong_count(meter) > 1);
        Arc::clone(meters.entry(node).or_default())
    }
}
