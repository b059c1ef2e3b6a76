//! The keys that a move loses though it copies: those that the nodes it fills evict or refuse.
//!
//! A sample of the keys is stored before the first is copied. If those nodes have dropped anything
//! by the end, they are listed again. A key that is missing may also have been deleted by a client,
//! so no more count as lost than the nodes dropped.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Mutex,
};

use chrono::Utc;
use memdeck_model::{
    names::{ClusterId, NodeId, OperationId},
    operations::BucketLoss,
};
use memdeck_node_io::catalog::Catalog;
use memdeck_planner::losses::{Losses, ReceiverCounters};
use memdeck_store::{
    Author, Result,
    catalog::{self, ClusterBucket},
    losses::{self, StoredSample},
};
use memdeck_supervisor::lock;

use super::{
    sample::{DropsByNode, KeySample, LossCounter, read_counters},
    slots::slot_number,
};

const RECHECKS_AT_ONCE: usize = 4;
/// Nodes' clocks tick in whole seconds, each at its own moment.
const EXPIRY_SLACK_SECONDS: i64 = 3;

/// What the nodes that were filled have dropped meanwhile.
struct DroppedItems {
    /// Those that have, or may have.
    nodes: BTreeSet<NodeId>,
    /// None if one does not tell.
    items: Option<u64>,
    /// Whether they were also told to delete keys.
    deleted: bool,
}

impl DroppedItems {
    fn between(before: &ReceiverCounters, now: &DropsByNode, skipped: u64) -> Self {
        let mut dropped = Self { nodes: BTreeSet::new(), items: Some(skipped), deleted: false };
        for (node, before) in before {
            let evicted = now.get(node).zip(before.as_ref()).and_then(|(now, before)| {
                dropped.deleted |= now.deleted != before.deleted;
                let restarted = now.incarnation != before.incarnation;
                now.evicted.checked_sub(if restarted { 0 } else { before.evicted })
            });
            if evicted != Some(0) || skipped > 0 {
                dropped.nodes.insert(*node);
            }
            dropped.items = dropped.items.zip(evicted).map(|(sum, more)| sum.saturating_add(more));
        }
        dropped
    }

    fn cause(&self, catalog: &Catalog) -> String {
        let nodes = match self.nodes.first() {
            Some(node) if self.nodes.len() == 1 => format!("The node {}", catalog.name(*node)),
            _ => "The nodes that it copied to".to_owned(),
        };
        match self.items {
            Some(0) => "The copies that took over had been evicted earlier.".to_owned(),
            Some(_) => format!("{nodes} evicted or refused items during the move."),
            None => format!("{nodes} may have evicted items during the move, and did not tell."),
        }
    }
}

/// A bucket's keys in the sample.
#[derive(Default)]
struct MissingKeys {
    held: u64,
    /// Those missing on a node that has dropped items.
    dropped: u64,
    /// Those missing that lacked a copy from the start.
    gaps: u64,
}

impl KeySample {
    /// What is stored before keys are copied. The sample's memory is free for sending that.
    pub fn into_stored(
        mut self,
        catalog: &Catalog,
        counters: &DropsByNode,
    ) -> (StoredSample, Vec<u8>) {
        self.seal(catalog, counters);
        let receivers = catalog.receivers().into_iter();
        let stored = StoredSample {
            level: self.hashed.level as i32,
            is_complete: catalog.holders().is_subset(&self.listed),
            has_gaps: self.hashed.keys().any(|(_, key)| key.lacks_a_copy()),
            receivers: receivers.map(|node| (node, counters.get(&node).cloned())).collect(),
        };
        (stored, self.encode())
    }
}

impl LossCounter {
    /// Once the slots are where the operation leaves them. `skipped` keys were not copied.
    pub(crate) async fn measure_losses(
        &self,
        cluster: ClusterId,
        operation: OperationId,
        skipped: u64,
    ) -> Result<()> {
        let row = losses::sample(&mut *self.store.connect().await?, operation).await?;
        let Some(mut row) = row else { return Ok(()) };
        let catalog = self.catalogs.load(cluster).await?;
        let holders = catalog.holders();
        row.receivers.retain(|node, _| holders.contains(node));
        let now =
            read_counters(&catalog, self.board.answering(row.receivers.keys().copied())).await;
        let dropped = DroppedItems::between(&row.receivers, &now, skipped);
        let losses = match dropped.nodes.is_empty() && !row.has_gaps {
            true => Losses::default(),
            false => self.count_missing(operation, &catalog, &row, &dropped).await?,
        };
        let mut change = self.store.change(Author::MEMDECK).await?;
        if losses::delete_sample(change.db(), operation).await? {
            losses::record(change.db(), cluster, Some(operation), losses).await?;
        }
        change.commit().await
    }

    async fn count_missing(
        &self,
        operation: OperationId,
        catalog: &Catalog,
        row: &StoredSample,
        dropped: &DroppedItems,
    ) -> Result<Losses> {
        let bytes = losses::sampled_keys(&mut *self.store.connect().await?, operation).await?;
        let sample = KeySample::decode(row.level.unsigned_abs(), &bytes);
        drop(bytes);
        let mut found: HashMap<u64, MissingKeys> = HashMap::new();
        for (_, key) in sample.hashed.keys() {
            found.entry(key.namespace).or_default().held += 1;
        }
        let suspects = if row.has_gaps { catalog.holders() } else { dropped.nodes.clone() };
        // What is left of the sample without the keys that the suspects have as primaries.
        let missing = Mutex::new(sample);
        let nodes = self.board.answering(suspects.clone());
        KeySample::list(&missing, catalog, nodes, RECHECKS_AT_ONCE, KeySample::mark_found).await;
        let missing = std::mem::take(&mut *lock(&missing));

        let mut db = self.store.connect().await?;
        let emptied: HashSet<i32> =
            losses::emptied(&mut db, operation).await?.into_iter().collect();
        let buckets = catalog::buckets(&mut db, catalog.cluster).await?;
        let copies: HashMap<u64, u8> = buckets.iter().map(|it| (it.namespace, it.copies)).collect();

        let expired_by = Utc::now().timestamp() + EXPIRY_SLACK_SECONDS;
        for (_, key) in missing.hashed.keys().filter(|(_, it)| i64::from(it.expires) > expired_by) {
            let primary =
                catalog.run_of(key.namespace, key.slot).and_then(|run| run.replicas.first());
            let Some((primary, copies)) = primary.zip(copies.get(&key.namespace)) else { continue };
            if emptied.contains(&slot_number(*copies, key.slot)) {
                continue;
            }
            let found = found.entry(key.namespace).or_default();
            let is_listed = missing.listed.contains(&primary.node);
            if is_listed && key.lacks_a_copy() {
                found.gaps += 1;
            } else if dropped.nodes.contains(&primary.node)
                && (is_listed || dropped.items.is_some())
            {
                // Any key of a node that lists none may be among those that it dropped.
                found.dropped += 1;
            }
        }

        let weight = missing.hashed.weight() as f64;
        let all_missing = found.values().map(|found| found.dropped as f64 * weight).sum::<f64>();
        let part =
            dropped.items.map_or(1.0, |items| (items as f64 / all_missing.max(1.0)).min(1.0));
        let loss = |ClusterBucket { namespace, name: bucket, .. }| {
            let found = found.get(&namespace)?;
            let lost = found.dropped as f64 * part + found.gaps as f64;
            let (keys, share) = (Some((lost * weight).ceil() as u64), lost / found.held as f64);
            (lost > 0.0).then_some(BucketLoss { bucket, keys, share })
        };
        let lost: Vec<BucketLoss> = buckets.into_iter().filter_map(loss).collect();
        let saw_every_key =
            row.level == 0 && row.is_complete && suspects.is_subset(&missing.listed);
        let estimated = !saw_every_key || part < 1.0 || dropped.deleted || row.has_gaps;
        let unknown = lost.is_empty() && !saw_every_key && !dropped.nodes.is_empty();
        Ok(Losses::new(lost, estimated, dropped.cause(catalog)).or_unknown(unknown))
    }
}
