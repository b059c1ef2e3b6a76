//! What gateways have reported since this control server began to lead, for Prometheus' counters.

use std::{
    collections::{HashMap, HashSet},
    sync::Mutex,
};

use memdeck_distribution::Hub;
use memdeck_model::names::{BucketId, NodeId};
use memdeck_store::history::sums::Sums;
use memdeck_supervisor::lock;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum TotalOf {
    Node(NodeId),
    Bucket(BucketId),
    /// All its buckets together.
    Gateway(String),
}

pub(crate) type ReportedTotals = HashMap<TotalOf, Sums>;

pub(crate) fn forget_the_gone(totals: &Mutex<ReportedTotals>, hub: &Hub) {
    let snapshot = hub.snapshot();
    let nodes = snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes);
    let present: HashSet<TotalOf> = (nodes.map(|node| TotalOf::Node(node.id)))
        .chain(snapshot.buckets.iter().map(|bucket| TotalOf::Bucket(bucket.id)))
        .chain(hub.contacts().into_iter().map(|contact| TotalOf::Gateway(contact.identity.id)))
        .collect();
    lock(totals).retain(|whose, _| present.contains(whose));
}
