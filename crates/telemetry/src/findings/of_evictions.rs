//! The finding that nodes evict a bucket's items by their own LRU, and why they are full.

use memdeck_model::{
    MB,
    events::Severity,
    findings::{Finding, FindingKind},
    format::{bytes, count, percent},
    names::ClusterId,
    routing::Snapshot,
    usage::UsageSplit,
};
use memdeck_node_io::{board::NodeBoard, evictions::MINUTES};
use memdeck_planner::{forecast::slabs::FILLABLE_PERCENT, node::NodeRecord};
use memdeck_store::history::subjects::SweptBucket;

use super::ranking::{Ranked, finding};

/// A bucket suffers from this share of its items.
const LOST_SHARE: f64 = 0.01;

/// Why a node with `limit` bytes has no room, and what to do. The cluster has `memory` for `quotas`.
fn cause(node: &str, split: UsageSplit, limit: u64, [quotas, memory]: [u64; 2]) -> [String; 2] {
    let UsageSplit { buckets, garbage, outside } = split;
    let used = buckets.bytes.saturating_add(garbage.bytes).saturating_add(outside.bytes);
    let of_limit = |part: u64| format!("{} of the {} of {node}", bytes(part), bytes(limit));
    let (cause, next_step) = if outside.bytes >= limit / 4 {
        (
            format!("Unmanaged keys hold {}.", of_limit(outside.bytes)),
            "Delete the unmanaged keys, give their clients a bucket, or add memory.",
        )
    } else if quotas > memory / 100 * FILLABLE_PERCENT {
        (
            format!("Quotas add up to {}, on nodes with {}.", bytes(quotas), bytes(memory)),
            "Lower quotas to 70% of the memory, or add more. Memory sharing lends out what is left.",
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
pub(crate) fn merge(found: &mut Vec<Ranked>, mut evicted: Vec<Ranked>) {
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

/// A cluster's quotas and its memory, in bytes.
pub fn allocation(snapshot: &Snapshot, board: &NodeBoard, cluster: ClusterId) -> [u64; 2] {
    let buckets = snapshot.buckets.iter().filter(|bucket| bucket.cluster == cluster);
    let nodes = snapshot.clusters.get(cluster).into_iter().flat_map(|it| &it.nodes);
    let limits = nodes.filter_map(|node| board.facts(node.id)?.capacity_bytes());
    let quotas = buckets.map(|bucket| bucket.quota_mb.saturating_mul(MB));
    [quotas.fold(0, u64::saturating_add), limits.fold(0, u64::saturating_add)]
}

/// For a bucket that has `lost` items, most of them on `node`. `memory` is what fills that, and
/// its limit.
pub fn evicted(
    bucket: &SweptBucket,
    lost: u64,
    node: &NodeRecord,
    memory: Option<(UsageSplit, u64)>,
    allocation: [u64; 2],
) -> Option<Ranked> {
    let share =
        Some(lost as f64 / (lost as f64 + bucket.items as f64)).filter(|it| *it >= LOST_SHARE)?;
    let [cause, next_step] = match memory {
        Some((split, limit)) => cause(&node.name, split, limit, allocation),
        None => [
            format!("What fills {} is not known, as it cannot be swept now.", node.name),
            "See the node.".to_owned(),
        ],
    };
    let words = [
        format!("Full nodes are evicting the items of {}", bucket.name),
        format!(
            "In the last {MINUTES} minutes it lost about {} items, {} of those it had, to the \
             nodes' own LRU and not to its quota. {cause}",
            count(lost),
            percent(share)
        ),
        next_step,
    ];
    let found = finding(FindingKind::EvictedByNodes, Severity::Warning, words);
    Some((share, Finding { node: Some(node.id), bucket: Some(bucket.name.clone()), ..found }))
}

#[cfg(test)]
mod tests {
    use memdeck_model::usage::Amount;

    use super::*;

    #[test]
    fn each_cause_is_told_from_the_others() {
        for ([buckets, outside, quotas], words) in [
            ([10, 50, 20], "Unmanaged keys hold 50 MB of the 64 MB of one."),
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
