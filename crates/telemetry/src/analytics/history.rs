//! The stored samples, as the rest of telemetry reaches them.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
};

use memdeck_distribution::Hub;
use memdeck_model::names::{BucketId, NodeId};
use memdeck_store::{
    Result, Store,
    disk::DataDisk,
    history::{reader::Reader, sums::Sums, tiers::Retention, writer::Writer},
};
use memdeck_supervisor::lock;

pub struct History {
    pub store: Store,
    pub retention: Retention,
    pub(crate) hub: Arc<Hub>,
    pub(crate) disk: Arc<DataDisk>,
    pub(crate) totals: Mutex<HashMap<Counted, Sums>>,
}

impl History {
    pub async fn reader(&self) -> Result<Reader> {
        Reader::open(&self.store).await
    }

    pub(crate) async fn writer(&self) -> Result<Writer> {
        Writer::begin(&self.store, self.retention).await
    }

    pub(crate) fn add_totals(&self, more: HashMap<Counted, Sums>) {
        let mut totals = lock(&self.totals);
        more.into_iter().for_each(|(whose, sums)| *totals.entry(whose).or_default() += &sums);
    }

    pub(crate) fn totals(&self) -> HashMap<Counted, Sums> {
        lock(&self.totals).clone()
    }

    pub(super) fn forget_totals_of_the_gone(&self) {
        let snapshot = self.hub.snapshot();
        let nodes = snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes);
        let gateways = self.hub.contacts().into_iter();
        let present: HashSet<Counted> = (nodes.map(|node| Counted::Node(node.id)))
            .chain(snapshot.buckets.iter().map(|bucket| Counted::Bucket(bucket.id)))
            .chain(gateways.map(|contact| Counted::Gateway(contact.identity.id)))
            .collect();
        lock(&self.totals).retain(|whose, _| present.contains(whose));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Counted {
    Node(NodeId),
    Bucket(BucketId),
    /// All its buckets together.
    Gateway(String),
}
