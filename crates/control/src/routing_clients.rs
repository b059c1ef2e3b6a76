//! Holds the calls of a routing client to the bucket of its token.

use std::collections::HashSet;

use memdeck_model::{
    link::{FenceRequest, Report, ReportedSecond},
    names::{BucketId, NodeId},
    routing::Snapshot,
};

/// Every bucket that a report speaks of.
pub(crate) fn reported_buckets(report: &Report) -> impl Iterator<Item = BucketId> {
    report.seconds.iter().flat_map(|second| {
        // Without `..`, so that a new field is not overlooked here.
        let ReportedSecond {
            buckets,
            top_keys,
            cached,
            key_samples,
            sequence: _,
            at: _,
            load: _,
            copying: _,
            nodes: _,
            unknown_logins: _,
        } = second;
        (buckets.iter().map(|it| it.bucket))
            .chain(top_keys.iter().flatten().map(|it| it.bucket))
            .chain(cached.iter().map(|it| it.bucket))
            .chain(key_samples.iter().flatten().map(|it| it.bucket))
    })
}

fn own_nodes(snapshot: &Snapshot, bucket: BucketId) -> HashSet<NodeId> {
    snapshot.bucket(bucket).into_iter().flat_map(|route| snapshot.nodes_of(route)).collect()
}

/// Other nodes are passed over and not refused: the bucket may have just left them.
pub(crate) fn keep_report_to_own_nodes(report: &mut Report, snapshot: &Snapshot, bucket: BucketId) {
    let own: HashSet<NodeId> = own_nodes(snapshot, bucket);
    for second in &mut report.seconds {
        second.nodes.retain(|it| own.contains(&it.node));
        second.copying.retain(|it| own.contains(&it.node));
        second.top_keys.iter_mut().for_each(|keys| keys.retain(|it| own.contains(&it.node)));
        second.unknown_logins = 0;
    }
}

pub(crate) fn keep_fence_to_own_nodes(
    request: &mut FenceRequest,
    snapshot: &Snapshot,
    bucket: BucketId,
) {
    let own: HashSet<NodeId> = own_nodes(snapshot, bucket);
    request.failed_nodes.retain(|node| own.contains(node));
}
