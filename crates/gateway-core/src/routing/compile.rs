//! Compiles a snapshot into routes. Whatever in it makes no sense serves nothing.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock, atomic::AtomicUsize},
    time::SystemTime,
};

use memdeck_delta::DigestedSnapshot;
use memdeck_hashing::AdoptedKeys;
use memdeck_model::{
    limits::{BucketMode, Limits},
    names::{ClusterId, NodeId},
    routing::{
        ALL_COPIES, BucketRoute, NodeRoute, OldServersRoute, Replica, SLOTS, SecretHash, SlotMap,
        SlotRun, Snapshot,
    },
};

use super::{
    discovery::DiscoveryList,
    node::{Incarnation, NodeInfo, RoutedNode},
    routes::{
        BucketMove, BucketSecret, PortRoute, ReplicaSet, ReplicaSetId, RoutedBucket,
        RoutedOldServers, RoutedReplica, Routes, SlotTable,
    },
};
use crate::metrics::{BucketMetrics, NodeMetrics};

/// Every node of a snapshot, with its position in [`Routes::nodes`].
pub(super) type NodeIndex<'a> = BTreeMap<NodeId, (usize, &'a NodeRoute)>;

/// The map of a bucket whose cluster has none for it.
static UNASSIGNED: LazyLock<Arc<SlotTable>> = LazyLock::new(|| {
    Arc::new(Routes::default().compile(&SlotMap::default(), &NodeIndex::new(), None))
});

impl Routes {
    /// Compiles all of `source` for a gateway in `zone`. Nodes and metrics carry over from `self`.
    pub(super) fn recompiled(
        &self,
        source: &DigestedSnapshot,
        threads: usize,
        zone: Option<&str>,
    ) -> Self {
        let (none, snapshot): (Self, &Snapshot) = (Self::default(), source.snapshot());
        let before = if self.installation == snapshot.installation { self } else { &none };
        let mut routes = Self {
            installation: snapshot.installation.clone(),
            version: snapshot.version,
            source: source.clone(),
            ..Self::default()
        };

        let known: BTreeMap<NodeId, &Arc<RoutedNode>> =
            before.nodes.iter().map(|node| (node.id, node)).collect();
        let mut listed = NodeIndex::new();
        let adoptions = snapshot.buckets.iter().filter_map(|route| route.old_servers.as_ref());
        let old_servers = adoptions.flat_map(|old| &old.servers).map(|server| &server.node);
        for route in snapshot.clusters.iter().flat_map(|it| &it.nodes).chain(old_servers) {
            listed.entry(route.id).or_insert_with(|| {
                routes.nodes.push(match known.get(&route.id) {
                    Some(node) if node.endpoint == route.endpoint => Arc::clone(node),
                    _ => Arc::new(RoutedNode {
                        id: route.id,
                        endpoint: route.endpoint.clone(),
                        write_fences: AtomicUsize::new(0),
                        metrics: NodeMetrics::new(threads),
                        info: NodeInfo::default(),
                    }),
                });
                routes.incarnations.push(route.incarnation.as_deref().map(Incarnation::named));
                routes.restarting.extend(route.restarting.then_some(routes.nodes.len() - 1));
                (routes.nodes.len() - 1, route)
            });
        }

        for cluster in &snapshot.clusters {
            for map in &cluster.maps {
                let compiled = Arc::new(routes.compile(map, &listed, zone));
                routes.maps.push(Arc::clone(&compiled));
                routes.cluster_maps.insert((cluster.id, map.copies), compiled);
            }
            let indexes = cluster.nodes.iter().filter_map(|node| Some(listed.get(&node.id)?.0));
            let nodes = indexes.map(|index| Arc::clone(&routes.nodes[index])).collect();
            let discovery = DiscoveryList { version: cluster.nodes_version, nodes };
            routes.add_port(cluster.discovery_port, || PortRoute::Discovery(discovery));
        }

        for route in &snapshot.buckets {
            routes.add_bucket(route, before, &listed, threads);
        }
        routes.continues = routes.keeps_every_place_of(before).then_some(before.version);
        routes
    }

    /// Its metrics carry over from `before`. `listed` is only for its old servers.
    pub(super) fn add_bucket(
        &mut self,
        route: &BucketRoute,
        before: &Self,
        listed: &NodeIndex<'_>,
        threads: usize,
    ) {
        let map_of =
            |key: (ClusterId, u8)| Arc::clone(self.cluster_maps.get(&key).unwrap_or(&UNASSIGNED));
        let known: Option<&Arc<RoutedBucket>> = before.buckets.get(&route.id);
        let metrics = match known {
            Some(bucket) => {
                if bucket.limits.ops_per_second != route.limits.ops_per_second {
                    bucket.metrics.rate_limiter.reset();
                }
                Arc::clone(&bucket.metrics)
            }
            None => Arc::new(BucketMetrics::new(threads)),
        };
        let mut bucket = RoutedBucket::new(route, map_of((route.cluster, route.copies)), metrics);
        let mirror = route.mirror.map(|it| (it, map_of((it.cluster, it.copies))));
        let old_servers = route.old_servers.as_deref().map(|old| {
            let known = known.and_then(|it| it.old_servers());
            self.compile_old_servers(&route.name, old, known, listed)
        });
        if mirror.is_some() || old_servers.is_some() {
            bucket.moving = Some(Box::new(BucketMove { mirror, old_servers }));
        }
        let bucket = Arc::new(bucket);
        self.add_port(route.port, || PortRoute::Bucket(Arc::clone(&bucket)));
        if route.anonymous {
            self.has_conflicts |= self.anonymous.replace(Arc::clone(&bucket)).is_some();
        }
        if route.notifications {
            self.notifying.insert(route.id, Arc::clone(&bucket));
        }
        let name: Arc<[u8]> = route.name.as_bytes().into();
        self.has_conflicts |= self.logins.insert(name, Arc::clone(&bucket)).is_some();
        self.buckets.insert(route.id, bucket);
    }

    /// Whether every key, replica set and node is where `before` has it, and writes are taken as
    /// there.
    fn keeps_every_place_of(&self, before: &Self) -> bool {
        let same_set =
            |(a, b): (&ReplicaSet, &ReplicaSet)| a.all == b.all && a.readable == b.readable;
        let same_map = |(a, b): (&Arc<SlotTable>, &Arc<SlotTable>)| {
            a.set_of == b.set_of
                && a.sets.len() == b.sets.len()
                && a.sets.iter().zip(&b.sets).all(same_set)
        };
        self.has_nodes_of(before)
            && self.incarnations == before.incarnations
            && self.restarting == before.restarting
            && self.maps.len() >= before.maps.len()
            && self.maps.iter().zip(&before.maps).all(same_map)
            && self.keeps_every_bucket_of(before)
    }

    /// The part of [`Self::keeps_every_place_of`] that rests on buckets.
    pub(super) fn keeps_every_bucket_of(&self, before: &Self) -> bool {
        let position = |routes: &Self, bucket: &RoutedBucket| {
            let of = |own: &Arc<SlotTable>| routes.maps.iter().position(|it| Arc::ptr_eq(it, own));
            let old = bucket.old_servers().map(|old| (old.route.decides, of(&old.table)));
            (of(&bucket.map), bucket.mirror().map(|(mirror, map)| (*mirror, of(map))), old)
        };
        let terms =
            |it: &RoutedBucket| (it.namespace, it.scheduled_flush, it.mode, it.notifications);
        self.changes_since(before).into_iter().all(|change| match change {
            (Some(old), Some(new)) => {
                terms(new) == terms(old) && position(self, new) == position(before, old)
            }
            (old, _) => old.is_none(),
        })
    }

    /// The next of `self.maps`.
    fn compile(&self, map: &SlotMap, listed: &NodeIndex<'_>, zone: Option<&str>) -> SlotTable {
        let mut compiled =
            SlotTable { set_of: vec![0; SLOTS].into(), sets: vec![ReplicaSet::default()] };
        let zone = zone.filter(|_| map.copies == ALL_COPIES);
        for run in map.runs.iter().take(SLOTS) {
            let id = ReplicaSetId { map: self.maps.len() as u32, set: compiled.sets.len() as u16 };
            let slots = compiled.set_of.get_mut(usize::from(run.first)..=usize::from(run.last));
            if let (Some(slots), Some(run)) = (slots, self.compile_run(id, run, listed, zone)) {
                slots.fill(id.set);
                compiled.sets.push(run);
            }
        }
        compiled
    }

    /// Adds their table to `self.maps`. `known` are the bucket's in the routes before.
    fn compile_old_servers(
        &mut self,
        bucket: &str,
        route: &OldServersRoute,
        known: Option<&RoutedOldServers>,
        listed: &NodeIndex<'_>,
    ) -> RoutedOldServers {
        let mut sets: Vec<ReplicaSet> = vec![ReplicaSet::default()];
        for server in &route.servers {
            let id = ReplicaSetId { map: self.maps.len() as u32, set: sets.len() as u16 };
            // Epoch 0 shifts no CAS value, so direct clients and the gateway's see the same.
            let replicas: Vec<Replica> = vec![Replica { node: server.node.id, epoch: 0 }];
            let run = SlotRun { replicas, ..SlotRun::default() };
            sets.push(self.compile_run(id, &run, listed, None).unwrap_or_default());
        }
        let table = Arc::new(SlotTable { set_of: Box::default(), sets });
        self.maps.push(Arc::clone(&table));
        let same = known.filter(|known| known.route == *route).and_then(|known| known.keys.clone());
        let keys = same.or_else(|| {
            let servers: Vec<(&str, u32)> =
                route.servers.iter().map(|server| (server.label.as_str(), server.weight)).collect();
            let keys = AdoptedKeys::new(&route.hashing, &route.prefix, &servers);
            let tell =
                |cause: String| self.problems.push(format!("It cannot serve {bucket}. {cause}"));
            keys.map(Arc::new).map_err(tell).ok()
        });
        RoutedOldServers { route: route.clone(), keys, table }
    }

    fn compile_run(
        &self,
        id: ReplicaSetId,
        run: &SlotRun,
        listed: &NodeIndex<'_>,
        zone: Option<&str>,
    ) -> Option<ReplicaSet> {
        let readable = run.replicas.len();
        let mut compiled = ReplicaSet { id, all: Vec::new(), readable, nearest: 0 };
        let mut nearest: Option<usize> = None;
        for (position, replica) in run.replicas.iter().chain(&run.backfilling).enumerate() {
            let (index, route) = *listed.get(&replica.node)?;
            let name = route.incarnation.as_deref().filter(|_| readable > 1 || position > 0);
            if position < readable && zone.is_some() && route.zone.as_deref() == zone {
                nearest.get_or_insert(position);
            }
            let (node, incarnation) =
                (Arc::clone(&self.nodes[index]), name.map(Incarnation::named));
            compiled.all.push(RoutedReplica { node, index, epoch: replica.epoch, incarnation });
        }
        compiled.nearest = nearest.unwrap_or(0);
        (readable > 0).then_some(compiled)
    }

    fn add_port(&mut self, port: Option<u16>, purpose: impl FnOnce() -> PortRoute) {
        let Some(port) = port.filter(|port| *port != 0) else { return };
        if self.ports.contains_key(&port) {
            self.has_conflicts = true;
            self.problems.push(format!("Port {port} is assigned twice. Change one of the two."));
        } else {
            self.ports.insert(port, purpose());
        }
    }
}

impl RoutedBucket {
    fn new(route: &BucketRoute, map: Arc<SlotTable>, metrics: Arc<BucketMetrics>) -> Self {
        Self {
            id: route.id,
            name: route.name.clone(),
            cluster: route.cluster,
            quota_mb: route.quota_mb,
            limits: route.limits,
            mode: route.mode,
            is_limited: route.mode != BucketMode::ReadWrite
                || Limits { connections: None, ..route.limits } != Limits::default(),
            notifications: route.notifications,
            coalesces_gets: route.coalesce_gets,
            namespace: route.namespace,
            scheduled_flush: route.scheduled_flush.map(|flush| (flush.at.into(), flush.namespace)),
            secrets: route.secrets.iter().filter_map(BucketSecret::new).collect(),
            networks: route.networks.clone(),
            map,
            slot_seed: route.slot_seed(),
            moving: None,
            metrics,
        }
    }
}

impl BucketSecret {
    fn new(secret: &SecretHash) -> Option<Self> {
        let mut sha256 = [0; 32];
        for (index, byte) in sha256.iter_mut().enumerate() {
            *byte = u8::from_str_radix(secret.sha256.get(2 * index..2 * index + 2)?, 16).ok()?;
        }
        Some(Self { sha256, expires_at: secret.expires_at.map(SystemTime::from) })
    }
}
