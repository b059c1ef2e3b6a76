//! Cuts snapshots and usage reports down to what a routing client of one bucket may know.

use memdeck_model::{
    link::{SweepUsage, UsageReport},
    names::BucketId,
    routing::{BucketRoute, ClusterRoute, Snapshot},
};

/// The bucket, and the slot maps and nodes that it has keys on. What only a gateway's ports need is
/// left out, so a change of that is none for a client.
pub fn snapshot_of_bucket(whole: &Snapshot, id: BucketId) -> Snapshot {
    let (installation, version) = (whole.installation.clone(), whole.version);
    let Some(bucket) = whole.bucket(id) else {
        return Snapshot { installation, version, ..Snapshot::default() };
    };
    let clusters = whole.clusters.iter().filter_map(|cluster| {
        let mut places = bucket.maps().filter(|(id, _)| *id == cluster.id).peekable();
        places.peek()?;
        let copies: Vec<u8> = places.map(|(_, copies)| copies).collect();
        Some(ClusterRoute {
            id: cluster.id,
            nodes: cluster.nodes.clone(),
            maps: cluster.maps.iter().filter(|map| copies.contains(&map.copies)).cloned().collect(),
            ..ClusterRoute::default()
        })
    });
    let (secrets, port, networks, anonymous) = Default::default();
    let own = BucketRoute { secrets, port, networks, anonymous, ..bucket.clone() };
    Snapshot { installation, version, clusters: clusters.collect(), buckets: vec![own].into() }
}

fn rows_of<T: Clone>(rows: &[(BucketId, T)], bucket: BucketId) -> Vec<(BucketId, T)> {
    rows.iter().filter(|(id, _)| *id == bucket).cloned().collect()
}

pub fn sweep_of_bucket(whole: &SweepUsage, bucket: BucketId) -> SweepUsage {
    SweepUsage {
        used: rows_of(&whole.used, bucket),
        lent: rows_of(&whole.lent, bucket),
        expiries: rows_of(&whole.expiries, bucket),
        clients: rows_of(&whole.clients, bucket),
        ..*whole
    }
}

pub fn usage_of_bucket(whole: &UsageReport, bucket: BucketId) -> UsageReport {
    UsageReport { buckets: rows_of(&whole.buckets, bucket), ..*whole }
}
