//! Random runs of changes, which gateways follow by deltas at their own pace.

use std::sync::Arc;

use memdeck_delta::{DigestedSnapshot, SnapshotHistory};
use memdeck_model::{
    address::NodeAddress,
    adoption::KeyListing,
    limits::BucketMode,
    link::Position,
    names::{BucketId, ClusterId, NodeId},
    routing::{
        BucketRoute, ClusterRoute, Mirror, NodeRoute, OldServerRoute, OldServersRoute, Replica,
        SecretHash, SlotMap, SlotRun, Snapshot,
    },
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::routes::{PortRoute, RoutedBucket, Routes, SlotTable};

const BUCKETS: i64 = 200;

fn node(id: i64) -> NodeRoute {
    let address: NodeAddress = format!("node{}", id.abs()).parse().unwrap();
    NodeRoute::new(NodeId(id), address.into())
}

fn cluster(id: i64, dice: &mut SmallRng) -> ClusterRoute {
    let nodes: Vec<_> = (0..dice.random_range(1..4)).map(|n| node(id * 10 + n)).collect();
    let replicas = vec![Replica { node: nodes[0].id, epoch: dice.random_range(1..3) }];
    let runs = vec![SlotRun { first: 0, last: 9000, replicas, backfilling: Vec::new() }];
    let maps = (1..=dice.random_range(1..3)).map(|copies| SlotMap { copies, runs: runs.clone() });
    let (maps, discovery_port) = (maps.collect(), dice.random_bool(0.3).then_some(900 + id as u16));
    ClusterRoute { id: ClusterId(id), nodes, maps, discovery_port, ..ClusterRoute::default() }
}

/// A few take the name or the port of another.
fn bucket(id: i64, dice: &mut SmallRng) -> BucketRoute {
    let [name, port] = [0, 1].map(|_| if dice.random_bool(0.01) { id / 2 } else { id });
    let mirror = Mirror { cluster: ClusterId(2), copies: 1, salt: dice.random() };
    let (label, listing) = ("old".to_owned(), KeyListing::Complete);
    let old_servers = OldServersRoute {
        servers: vec![OldServerRoute { node: node(-id - 1), label, weight: 1, listing }],
        hashing: "unknown".into(),
        prefix: String::new(),
        decides: dice.random(),
        unknown_ttl_seconds: 1,
    };
    BucketRoute {
        id: BucketId(id),
        name: format!("bucket{name}"),
        cluster: ClusterId(dice.random_range(1..4)),
        copies: dice.random_range(1..3),
        quota_mb: dice.random_range(1..99),
        namespace: dice.random(),
        secrets: vec![SecretHash { sha256: format!("{:064x}", id), expires_at: None }],
        port: dice.random_bool(0.3).then_some(port as u16),
        anonymous: dice.random_bool(if id == 7 { 0.7 } else { 0.003 }),
        mode: if dice.random_bool(0.1) { BucketMode::Suspended } else { BucketMode::ReadWrite },
        notifications: dice.random_bool(0.2),
        mirror: dice.random_bool(0.1).then_some(mirror),
        old_servers: dice.random_bool(0.02).then(|| old_servers.into()),
        ..BucketRoute::default()
    }
}

fn change(snapshot: &mut Snapshot, dice: &mut SmallRng) {
    // Most changes fall on a few, so that they undo and overtake each other.
    let among: i64 = if dice.random() { 10 } else { BUCKETS };
    let (id, other) = (dice.random_range(0..among), dice.random_range(0..among));
    let known = snapshot.buckets.get(BucketId(id)).cloned();
    match (dice.random_range(0..40), known) {
        (0, _) => snapshot.clusters.insert(cluster(1 + id % 3, dice)),
        (1, _) => snapshot.clusters.remove(ClusterId(1 + id % 3)),
        (2..8, _) => snapshot.buckets.remove(BucketId(id)),
        (8..14, Some(it)) => {
            snapshot.buckets.insert(BucketRoute { namespace: dice.random(), ..it })
        }
        (14..26, Some(it)) => {
            snapshot.buckets.insert(BucketRoute { quota_mb: dice.random(), ..it })
        }
        (26..29, Some(mut it)) => {
            if let Some(other) = snapshot.buckets.get_mut(BucketId(other)) {
                std::mem::swap(&mut it.port, &mut other.port);
                std::mem::swap(&mut it.anonymous, &mut other.anonymous);
            }
            snapshot.buckets.insert(it);
        }
        _ => snapshot.buckets.insert(bucket(id, dice)),
    }
}

/// All that a request can find in `routes`.
fn describe(routes: &Routes) -> Vec<String> {
    let table = |table: &SlotTable| {
        let sets = table.sets.iter().map(|set| {
            let replicas: Vec<_> = set.all.iter().map(|it| (it.id(), it.index)).collect();
            (set.id.map, set.id.set, replicas)
        });
        format!("{:?} {:?}", table.set_of.get(9000..9002), sets.collect::<Vec<_>>())
    };
    let bucket = |it: &Arc<RoutedBucket>| {
        assert!(routes.buckets.get(&it.id).is_some_and(|listed| Arc::ptr_eq(listed, it)));
        it.id
    };
    let port = |route: &PortRoute| match route {
        PortRoute::Bucket(it) => bucket(it).to_string(),
        PortRoute::Discovery(list) => list.listing(),
    };
    let whole = |it: &Arc<RoutedBucket>| {
        let mirror = it.mirror().map(|(mirror, map)| (*mirror, table(map)));
        let old = it.old_servers().map(|old| (old.route.decides, table(&old.table)));
        let settings = (it.id, &it.name, it.quota_mb, it.namespace, it.mode, it.secrets.len());
        format!("{settings:?} {} {mirror:?} {old:?}", table(&it.map))
    };
    let nodes: Vec<NodeId> = routes.nodes.iter().map(|it| it.id).collect();
    let anonymous = routes.anonymous.as_ref().map(bucket);
    let mut lines =
        vec![format!("{} {nodes:?} {anonymous:?} {:?}", routes.version, routes.problems)];
    lines.extend(routes.maps.iter().map(|it| table(it)));
    lines.extend(routes.buckets.values().map(whole));
    lines.extend(routes.notifying.values().map(|it| format!("notifies {}", bucket(it))));
    lines.extend(routes.logins.iter().map(|(name, it)| format!("{name:?} {}", bucket(it))));
    lines.extend(routes.ports.iter().map(|(number, it)| format!("port {number} {}", port(it))));
    lines
}

#[test]
fn deltas_give_the_whole_snapshot_and_patched_routes_equal_those_compiled_afresh() {
    let (mut patches, mut continued, mut conflicts) = (0, 0, 0);
    for seed in 0..12 {
        let dice = &mut SmallRng::seed_from_u64(seed);
        let mut whole = Snapshot { installation: "one".into(), version: 1, ..Snapshot::default() };
        whole.clusters = (1..3).map(|id| cluster(id, dice)).collect();
        whole.buckets = (0..[5, BUCKETS][seed as usize % 2]).map(|id| bucket(id, dice)).collect();
        let mut history = SnapshotHistory::default();
        history.push(Arc::new(whole.clone()));
        let first = DigestedSnapshot::new(Arc::clone(history.newest()));
        let mut gateways =
            [0.9, 0.15].map(|pace| (pace, Routes::default().succeeded_by(&first, 1, None)));
        for _ in 0..60 {
            whole.version += dice.random_range(1..3);
            (0..dice.random_range(0..3)).for_each(|_| change(&mut whole, dice));
            history.push(Arc::new(whole.clone()));
            for (_, routes) in gateways.iter_mut().filter(|(pace, _)| dice.random_bool(*pace)) {
                let (received, digest) = (routes.version, Some(routes.source.digest()));
                let position = Position {
                    installation: "one".into(),
                    received,
                    digest,
                    ..Position::default()
                };
                let source = routes.source.patched(&history.delta_for(&position).unwrap()).unwrap();
                assert_eq!(**source.snapshot(), whole, "seed {seed}");

                let next = routes.succeeded_by(&source, 1, None);
                let afresh = Routes::default().recompiled(&source, 1, None);
                assert_eq!(describe(&next), describe(&afresh), "seed {seed}");
                assert_eq!(next.continues, routes.recompiled(&source, 1, None).continues);
                for (old, new) in next.changes_since(routes) {
                    assert!(old.zip(new).is_none_or(|(a, b)| Arc::ptr_eq(&a.metrics, &b.metrics)));
                }
                let is_patch: bool = routes.patched(&source, 1).is_some();
                patches += usize::from(is_patch);
                continued += usize::from(is_patch && next.continues.is_some());
                conflicts += usize::from(next.has_conflicts);
                *routes = next;
            }
        }
        for (_, routes) in gateways {
            let afresh = DigestedSnapshot::new(Arc::clone(routes.source.snapshot()));
            assert_eq!(routes.source.digest(), afresh.digest());
        }
    }
    let counts = [patches, continued, patches - continued, conflicts];
    assert!(counts.iter().all(|count| *count > 50), "{counts:?}");
}

#[test]
fn a_delta_that_leaves_a_change_out_or_is_for_another_snapshot_is_refused() {
    let dice = &mut SmallRng::seed_from_u64(1);
    let buckets = (0..3).map(|id| bucket(id, dice)).collect();
    let mut snapshot = Snapshot { version: 1, buckets, ..Snapshot::default() };
    let first = DigestedSnapshot::new(Arc::new(snapshot.clone()));
    snapshot.version = 2;
    snapshot.buckets[0].namespace ^= 1;
    snapshot.buckets.remove(BucketId(1));
    let (_, delta) = first.delta_to(Arc::new(snapshot.clone()));
    assert_eq!(**first.patched(&delta).unwrap().snapshot(), snapshot);
    for fault in 0..5 {
        let mut delta = delta.clone();
        match fault {
            0 => delta.buckets.clear(),
            1 => delta.removed_buckets.clear(),
            2 => delta.from = 0,
            3 => delta.version = 1,
            _ => delta.installation = "restored".into(),
        }
        assert!(first.patched(&delta).is_none(), "{fault}");
    }
}
