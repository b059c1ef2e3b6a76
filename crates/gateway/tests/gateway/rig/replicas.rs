//! Layouts in which every slot has the same replicas, and a look at what each replica holds.

use memdeck_model::routing::{self, Replica, SLOTS, SlotMap, SlotRun, Snapshot};
use memdeck_protocol::keys::{self, KeyPrefix};

use super::{Rig, SHOP, id};

fn epoch(node: usize) -> u32 {
    100 + node as u32
}

/// Puts every slot on `replicas` and `backfilling`.
pub fn on(replicas: &[usize], backfilling: &[usize]) -> impl FnOnce(&mut Snapshot) + use<> {
    let list = |nodes: &[usize]| {
        nodes.iter().map(|node| Replica { node: id(*node), epoch: epoch(*node) }).collect()
    };
    let (replicas, backfilling) = (list(replicas), list(backfilling));
    let run = SlotRun { first: 0, last: SLOTS as u16 - 1, replicas, backfilling };
    |snapshot| {
        let copies = snapshot.buckets[SHOP].copies;
        snapshot.clusters[0].maps = vec![SlotMap { copies, runs: vec![run] }];
    }
}

impl Rig {
    /// Starts in the layout of [`on`].
    pub fn placed(self, replicas: &[usize], backfilling: &[usize]) -> Self {
        self.console.change(on(replicas, backfilling));
        self
    }

    /// Makes every node a replica of every slot, node 0 the primary, and notes their incarnations.
    pub fn replicated(self) -> Self {
        self.console.change(on(&(0..self.nodes.len()).collect::<Vec<_>>(), &[]));
        (0..self.nodes.len()).for_each(|node| self.note_incarnation(node));
        self
    }

    pub fn note_incarnation(&self, node: usize) {
        let stats = self.direct(node).stats("stats");
        let [pid, time, uptime] =
            ["pid", "time", "uptime"].map(|name| stats[name].parse().unwrap());
        let name = routing::incarnation(pid, time, uptime);
        self.console.change(|snapshot| snapshot.clusters[0].nodes[node].incarnation = Some(name));
    }

    /// What the shop's `key` is called on `node`, in a layout made by [`on`].
    pub fn stored_key(&self, node: usize, key: &str) -> String {
        let bucket = &self.console.snapshot().buckets[SHOP];
        let slot = keys::slot(bucket.id.0, key.as_bytes());
        let mut stored = Vec::new();
        KeyPrefix { namespace: bucket.namespace, slot, epoch: epoch(node) }
            .write_key(key.as_bytes(), &mut stored);
        String::from_utf8(stored).unwrap()
    }

    /// The value that `node` itself holds for the shop's `key`.
    pub fn held_by(&self, node: usize, key: &str) -> Option<String> {
        self.direct(node).get(&self.stored_key(node, key))
    }

    /// Stores a value on one replica alone, so that a test can tell which replica answers.
    pub fn plant(&self, node: usize, key: &str, value: &str) {
        self.direct(node).set(&self.stored_key(node, key), value);
    }
}
