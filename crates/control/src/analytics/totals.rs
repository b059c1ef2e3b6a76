//! What gateways have reported since this console started, for Prometheus' counters.

use std::{
    collections::{HashMap, HashSet},
    sync::{Mutex, MutexGuard},
};

use memdeck_model::names::{BucketId, NodeId};

use super::Sums;
use crate::{Control, lock};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Counted {
    Node(NodeId),
    Bucket(BucketId),
    /// All its buckets together.
    Gateway(String),
}

#[derive(Default)]
pub(super) struct Totals(Mutex<HashMap<Counted, Sums>>);

impl Totals {
    fn lock(&self) -> MutexGuard<'_, HashMap<Counted, Sums>> {
        lock(&self.0)
    }

    pub fn add(&self, more: HashMap<Counted, Sums>) {
        let mut totals = self.lock();
        more.into_iter().for_each(|(whose, sums)| *totals.entry(whose).or_default() += &sums);
    }
}

impl Control {
    pub(crate) fn totals(&self) -> HashMap<Counted, Sums> {
        self.0.collector.totals.lock().clone()
    }

    pub(super) fn forget_totals_of_the_gone(&self) {
        let snapshot = self.0.hub.snapshot();
        let nodes = snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes);
        let gateways = self.0.hub.contacts().into_iter();
        let present: HashSet<Counted> = (nodes.map(|node| Counted::Node(node.id)))
            .chain(snapshot.buckets.iter().map(|bucket| Counted::Bucket(bucket.id)))
            .chain(gateways.map(|contact| Counted::Gateway(contact.identity.id)))
            .collect();
        self.0.collector.totals.lock().retain(|whose, _| present.contains(whose));
    }
}
