//! Stores the counters that gateways report, each second exactly once.

use std::collections::HashMap;

use memdeck_model::{
    link::{BucketCounters, CopyCounters, NodeCounters, ReportedSecond},
    names::{ClusterId, NodeId},
    routing::Snapshot,
};
use memdeck_store::{
    Result,
    history::{Figure::*, HistoryWriter, SampleKey, SampleKind, Sums},
};

use super::totals::{ReportedTotals, TotalOf};

fn of_bucket(counters: &BucketCounters) -> Sums {
    let mut sums = Sums::of_counts([
        (Hits, counters.hits),
        (Misses, counters.misses),
        (CoalescedGets, counters.coalesced_gets),
        (Sets, counters.sets),
        (Updates, counters.updates),
        (Deletes, counters.deletes),
        (Errors, counters.errors),
        (Timeouts, counters.timeouts),
        (BytesIn, counters.bytes_in),
        (BytesOut, counters.bytes_out),
        (Connections, counters.connections),
        (RefusedRate, counters.refused.rate),
        (RefusedConnections, counters.refused.connections),
        (RefusedSize, counters.refused.size),
        (RefusedMode, counters.refused.mode),
        (RefusedQuota, counters.refused.quota),
    ]);
    sums.latency = counters.latency.clone();
    sums
}

fn of_node(counters: &NodeCounters) -> (NodeId, Sums) {
    let mut sums = Sums::of_counts([(Errors, counters.errors), (Timeouts, counters.timeouts)]);
    sums.latency = counters.latency.clone();
    (counters.node, sums)
}

fn of_copying(counters: &CopyCounters) -> (NodeId, Sums) {
    let CopyCounters { node, hits, misses, sets, deletes } = *counters;
    let counts = [(OwnHits, hits), (OwnMisses, misses), (OwnSets, sets), (OwnDeletes, deletes)];
    (node, Sums::of_counts(counts))
}

/// Gives what they add to the totals. Buckets and nodes that are gone are passed over.
pub async fn write_seconds(
    snapshot: &Snapshot,
    writer: &mut HistoryWriter,
    gateway: &str,
    seconds: &[&ReportedSecond],
    time: impl Fn(&ReportedSecond) -> i64,
) -> Result<ReportedTotals> {
    let buckets: Vec<i64> =
        seconds.iter().flat_map(|second| &second.buckets).map(|each| each.bucket.0).collect();
    let subjects = writer.subjects_of(&buckets).await?;
    let clusters: HashMap<NodeId, ClusterId> = (snapshot.clusters.iter())
        .flat_map(|cluster| cluster.nodes.iter().map(|node| (node.id, cluster.id)))
        .collect();
    let (mut totals, mut served) = (ReportedTotals::new(), Sums::default());
    // Says that a subject with no time-outs or evictions by nodes had none, which older history cannot.
    let mut timed = Sums::default();
    timed.add(Timeouts, 0);
    timed.add(NodeEvictions, 0);

    for second in seconds {
        let at = time(second);
        let reported = SampleKey { at, kind: SampleKind::Gateways, subject: 0 };
        writer.measure(reported);
        writer.add(reported, &timed);
        for counters in &second.buckets {
            let Some(subjects) = subjects.get(&counters.bucket.0) else { continue };
            let sums = of_bucket(counters);
            for &(kind, subject) in subjects {
                writer.add(SampleKey { at, kind, subject }, &sums);
            }
            *totals.entry(TotalOf::Bucket(counters.bucket)).or_default() += &sums;
            served += &sums;
        }
        let copying = second.copying.iter().map(of_copying);
        for (node, sums) in second.nodes.iter().map(of_node).chain(copying) {
            let Some(cluster) = clusters.get(&node) else { continue };
            writer.add(SampleKey { at, kind: SampleKind::Node, subject: node.0 }, &sums);
            writer.add(SampleKey { at, kind: SampleKind::Cluster, subject: cluster.0 }, &sums);
            *totals.entry(TotalOf::Node(node)).or_default() += &sums;
        }
    }
    totals.insert(TotalOf::Gateway(gateway.to_owned()), served);
    Ok(totals)
}
