//! The finding that nodes evict a bucket's items by their own LRU, and why they are full.

use std::collections::HashMap;

use memdeck_model::{
    MB,
    events::Severity,
    findings::{Finding, FindingKind},
    format::{bytes, count, percent},
    names::{BucketId, ClusterId},
    routing::Snapshot,
    usage::UsageSplit,
};
use memdeck_node_io::evictions::{EvictionLoss, MINUTES};
use memdeck_planner::forecast::slabs::FILLABLE_PERCENT;
use memdeck_store::{Result, sql};

use super::{Weighed, finding};
use crate::insight::Insight;

/// A bucket suffers from this share of its items.
const LOST_SHARE: f64 = 0.01;

/// Why a node with `limit` bytes has no room, and what to do. The cluster has `memory` for `quotas`.
fn cause(node: &str, split: UsageSplit, limit: u64, [quotas, memory]: [u64; 2]) -> [String; 2] {
    let UsageSplit { buckets, garbage, outside } = split;
    let used = buckets.bytes.saturating_add(garbage.bytes).saturating_add(outside.bytes);
    let of_limit = |part: u64| format!("{} of the {} of {node}", bytes(part), bytes(limit));
    let (cause, next_step) = if outside.bytes >= limit / 4 {
        (
            format!("Keys outside any bucket hold {}.", of_limit(outside.bytes)),
            "Delete the keys outside buckets, give their clients a bucket, or add memory.",
        )
    } else if quotas > memory / 100 * FILLABLE_PERCENT {
        (
            format!("Quotas add up to {}, on nodes with {}.", bytes(quotas), bytes(memory)),
            "Lower quotas or add memory, until about 30% of it is unallocated.",
        )
    } else if used < limit / 2 {
        (
            format!("Items hold {}; the rest is kept for other item sizes.", of_limit(used)),
            "See its slab classes. Give it more memory, or restart it to share its pages out anew.",
        )
    } else {
        (format!("Items hold {}.", of_limit(used)), "Give it more memory, or add a node.")
    };
    [cause, next_step.to_owned()]
}

/// Has the findings of a cluster agree with `evicted`, and adds those. A bucket that cannot keep
/// its items is not helped by another quota, and a node's young evictions get their victim.
pub(crate) fn merge(found: &mut Vec<Weighed>, mut evicted: Vec<Weighed>) {
    evicted.sort_by(|(a, _), (b, _)| b.total_cmp(a));
    found.retain(|(_, it)| {
        !matches!(it.kind, FindingKind::BucketTooSmall | FindingKind::BucketTooLarge)
            || evicted.iter().all(|(_, victim)| victim.bucket != it.bucket)
    });
    for (_, young) in found.iter_mut().filter(|(_, it)| it.kind == FindingKind::YoungEvictions) {
        let victim = evicted.iter().map(|(_, victim)| victim).find(|it| it.node == young.node);
        if let Some(Finding { bucket: Some(name), next_step, .. }) = victim {
            young.evidence += &format!(" The bucket {name} loses items to it.");
            (young.bucket, young.next_step) = (Some(name.clone()), next_step.clone());
        }
    }
    found.extend(evicted);
}

impl Insight {
    /// A cluster's quotas and its memory, in bytes.
    fn allocation(&self, snapshot: &Snapshot, cluster: ClusterId) -> [u64; 2] {
        let buckets = snapshot.buckets.iter().filter(|bucket| bucket.cluster == cluster);
        let nodes = snapshot.clusters.iter().filter(|it| it.id == cluster).flat_map(|it| &it.nodes);
        let limits = nodes.filter_map(|node| self.board.facts(node.id)?.capacity_bytes());
        [
            buckets.map(|bucket| bucket.quota_mb.saturating_mul(MB)).fold(0, u64::saturating_add),
            limits.fold(0, u64::saturating_add),
        ]
    }

    pub(super) async fn findings_of_evictions(&self) -> Result<HashMap<ClusterId, Vec<Weighed>>> {
        let losses = self.evictions.totals();
        let mut found: HashMap<ClusterId, Vec<Weighed>> = HashMap::new();
        if losses.is_empty() {
            return Ok(found);
        }
        type Row = (i64, String, i64, i64, Option<String>);
        let (buckets, nodes): (Vec<i64>, Vec<i64>) =
            losses.iter().map(|(bucket, loss)| (bucket.0, loss.worst.1.0)).unzip();
        let rows: Vec<Row> = sql!(
            "select b.id, b.name, b.cluster_id, coalesce(items, 0), n.name
                 from unnest($1::bigint[], $2::bigint[]) as lost (bucket_id, node_id)
                 join buckets b on b.id = bucket_id
                 left join bucket_usage using (bucket_id)
                 left join nodes n on n.id = node_id",
            buckets,
            nodes
        )
        .all(&mut *self.store.connect().await?)
        .await?;
        let snapshot = self.hub.snapshot();
        let mut allocations: HashMap<ClusterId, [u64; 2]> = HashMap::new();
        for (id, name, cluster, held, node_name) in rows {
            let (EvictionLoss { items, worst: (_, node) }, cluster) =
                (losses[&BucketId(id)], ClusterId(cluster));
            let share = items as f64 / (items as f64 + held as f64);
            // With the node gone, so is the cause.
            let Some(node_name) = node_name.filter(|_| share >= LOST_SHARE) else { continue };
            let allocation =
                *allocations.entry(cluster).or_insert_with(|| self.allocation(&snapshot, cluster));
            let limit = self.board.facts(node).and_then(|facts| facts.capacity_bytes());
            let split = self.evictions.split(node);
            let [cause, next_step] = match split.zip(limit) {
                Some((split, limit)) => cause(&node_name, split, limit, allocation),
                None => [
                    format!("What fills {node_name} is not known, as it cannot be swept now."),
                    "See the node.".to_owned(),
                ],
            };
            let words = [
                format!("Full nodes are evicting the items of {name}"),
                format!(
                    "In the last {MINUTES} minutes it lost about {} items, {} of those it had, to the \
                     nodes' own LRU and not to its quota. {cause}",
                    count(items),
                    percent(share)
                ),
                next_step,
            ];
            let named = Finding {
                node: Some(node),
                bucket: Some(name),
                ..finding(FindingKind::EvictedByNodes, Severity::Warning, words)
            };
            found.entry(cluster).or_default().push((share, named));
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::usage::Amount;

    use super::*;

    #[test]
    fn each_cause_is_told_from_the_others() {
        for ([buckets, outside, quotas], words) in [
            ([10, 50, 20], "Keys outside any bucket hold 50 MB of the 64 MB of one."),
            ([55, 0, 120], "Quotas add up to 120 MB, on nodes with 128 MB."),
            ([10, 0, 20], "kept for other item sizes"),
            ([55, 0, 80], "Items hold 55 MB of the 64 MB of one."),
        ] {
            let [buckets, outside] =
                [buckets, outside].map(|mb| Amount { items: 1, bytes: mb * MB });
            let split = UsageSplit { buckets, outside, ..UsageSplit::default() };
            let [found, _] = cause("one", split, 64 * MB, [quotas * MB, 128 * MB]);
            assert!(found.contains(words), "{found}");
        }
    }
}
