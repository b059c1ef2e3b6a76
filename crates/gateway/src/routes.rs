//! A snapshot, compiled for look-ups. Whatever in it makes no sense serves nothing.

use std::{
    collections::{BTreeMap, HashMap, btree_map::Entry},
    net::IpAddr,
    sync::{Arc, atomic::AtomicUsize},
    time::SystemTime,
};

use ipnet::IpNet;
use memdeck_model::{
    limits::{BucketMode, Limits},
    names::{BucketId, ClusterId, NodeId},
    routing::{
        self, ALL_COPIES, BucketRoute, NodeEndpoint, NodeRoute, SLOTS, SecretHash, SlotMap,
        SlotRun, Snapshot,
    },
};

use crate::{
    discovery::Discovery,
    greeting::Incarnation,
    meters::{CopyMeters, Meters, NodeMeters},
    node_info::NodeInfo,
};

/// Everything that the workers look up. The default is the state before any snapshot.
#[derive(Default)]
pub struct Routes {
    pub installation: String,
    pub version: u64,
    /// Whether they come from the saved snapshot, so that no release is worth waiting for.
    pub is_overdue: bool,
    /// The version before, if its requests in flight can end under these routes as they would have.
    pub continues: Option<u64>,
    pub nodes: Vec<Arc<Node>>,
    /// The run of memcached that the console knows each of `nodes` as.
    pub incarnations: Vec<Option<Incarnation>>,
    maps: Vec<Arc<Map>>,
    pub buckets: HashMap<BucketId, Arc<Bucket>>,
    pub logins: HashMap<Box<[u8]>, Arc<Bucket>>,
    pub anonymous: Option<Arc<Bucket>>,
    pub doors: BTreeMap<u16, Door>,
    /// What the snapshot asks for that cannot be done.
    pub problems: Vec<String>,
}

/// A node. One whose endpoint changes becomes another `Node`.
pub struct Node {
    pub id: NodeId,
    pub endpoint: NodeEndpoint,
    /// How many threads have sent it writes that timed out, and that it may yet apply.
    pub doubts: AtomicUsize,
    pub copying: CopyMeters,
    pub meters: NodeMeters,
    pub info: NodeInfo,
}

/// What a port other than the shared one leads to.
pub enum Door {
    Bucket(Arc<Bucket>),
    Discovery(Discovery),
}

pub struct Bucket {
    pub id: BucketId,
    pub name: String,
    pub cluster: ClusterId,
    pub quota_mb: u64,
    pub limits: Limits,
    pub mode: BucketMode,
    /// Whether its limits or its mode bear on a request.
    pub is_limited: bool,
    pub notifications: bool,
    pub namespace: u64,
    scheduled_flush: Option<(SystemTime, u64)>,
    pub secrets: Vec<Login>,
    networks: Vec<IpNet>,
    map: Arc<Map>,
    pub meters: Arc<Meters>,
}

/// A secret's hash, and when it stops working.
#[derive(Clone, Copy)]
pub struct Login {
    pub sha256: [u8; 32],
    pub expires_at: Option<SystemTime>,
}

/// The replicas of every slot.
struct Map {
    /// For each slot, an index into `runs`.
    run_of: Box<[u16]>,
    /// The first is empty, for the slots without a replica.
    runs: Vec<Run>,
}

/// Names a [`Run`] within one [`Routes`].
#[derive(Clone, Copy, Default)]
pub struct RunId {
    map: u32,
    run: u16,
}

/// The replicas that some slots have in common.
#[derive(Default)]
pub struct Run {
    pub id: RunId,
    /// Those that take writes: the primary, the other replicas, then those that are backfilling.
    pub all: Vec<Replica>,
    readable: usize,
    /// The position of the replica that plain reads go to.
    pub nearest: usize,
}

impl Run {
    /// Those that may be read, primary first.
    pub fn replicas(&self) -> &[Replica] {
        &self.all[..self.readable]
    }
}

/// Every node of a snapshot, with its position in [`Routes::nodes`].
type Listed<'a> = HashMap<NodeId, (usize, &'a NodeRoute)>;

pub struct Replica {
    pub node: Arc<Node>,
    /// The node's position in [`Routes::nodes`].
    pub index: usize,
    pub epoch: u32,
    /// The run of memcached that the node must still be. None where there is no other replica: an
    /// empty node is then the best there is.
    pub incarnation: Option<Incarnation>,
}

impl Replica {
    /// As the snapshot names it.
    pub fn id(&self) -> routing::Replica {
        routing::Replica { node: self.node.id, epoch: self.epoch }
    }
}

impl PartialEq for Replica {
    fn eq(&self, other: &Self) -> bool {
        self.epoch == other.epoch && Arc::ptr_eq(&self.node, &other.node)
    }
}

impl Bucket {
    #[inline]
    pub fn namespace_at(&self, time: SystemTime) -> u64 {
        self.scheduled_flush
            .filter(|(at, _)| *at <= time)
            .map_or(self.namespace, |(_, namespace)| namespace)
    }

    #[inline]
    pub fn run(&self, slot: u16) -> &Run {
        &self.map.runs[usize::from(self.map.run_of[usize::from(slot)])]
    }

    /// Whether `peer` may use the bucket's own port.
    pub fn admits(&self, peer: IpAddr) -> bool {
        self.networks.is_empty() || self.networks.iter().any(|network| network.contains(&peer))
    }

    fn new(route: &BucketRoute, map: Arc<Map>, meters: Arc<Meters>) -> Self {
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
            namespace: route.namespace,
            scheduled_flush: route.scheduled_flush.map(|flush| (flush.at.into(), flush.namespace)),
            secrets: route.secrets.iter().filter_map(Login::new).collect(),
            networks: route.networks.clone(),
            map,
            meters,
        }
    }
}

impl Login {
    fn new(secret: &SecretHash) -> Option<Self> {
        let mut sha256 = [0; 32];
        for (index, byte) in sha256.iter_mut().enumerate() {
            *byte = u8::from_str_radix(secret.sha256.get(2 * index..2 * index + 2)?, 16).ok()?;
        }
        Some(Self { sha256, expires_at: secret.expires_at.map(SystemTime::from) })
    }
}

impl Routes {
    /// Whether these come from a snapshot.
    pub fn is_known(&self) -> bool {
        self.version > 0
    }

    pub fn run(&self, id: RunId) -> Option<&Run> {
        self.maps.get(id.map as usize)?.runs.get(usize::from(id.run))
    }

    /// Compiles `snapshot` for a gateway in `zone`. Nodes and meters carry over from `self`.
    pub fn succeeded_by(&self, snapshot: &Snapshot, threads: usize, zone: Option<&str>) -> Self {
        let none = Self::default();
        let before = if self.installation == snapshot.installation { self } else { &none };
        let mut routes = Self {
            installation: snapshot.installation.clone(),
            version: snapshot.version,
            ..Self::default()
        };

        let known: HashMap<NodeId, &Arc<Node>> =
            before.nodes.iter().map(|node| (node.id, node)).collect();
        let mut listed = Listed::new();
        for route in snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes) {
            listed.entry(route.id).or_insert_with(|| {
                routes.nodes.push(match known.get(&route.id) {
                    Some(node) if node.endpoint == route.endpoint => Arc::clone(node),
                    _ => Arc::new(Node {
                        id: route.id,
                        endpoint: route.endpoint.clone(),
                        doubts: AtomicUsize::new(0),
                        copying: CopyMeters::default(),
                        meters: NodeMeters::new(threads),
                        info: NodeInfo::default(),
                    }),
                });
                routes.incarnations.push(route.incarnation.as_deref().map(Incarnation::named));
                (routes.nodes.len() - 1, route)
            });
        }

        let mut maps: HashMap<(ClusterId, u8), Arc<Map>> = HashMap::new();
        for cluster in &snapshot.clusters {
            for map in &cluster.maps {
                let compiled = Arc::new(routes.compile(map, &listed, zone));
                routes.maps.push(Arc::clone(&compiled));
                maps.insert((cluster.id, map.copies), compiled);
            }
            let indexes = cluster.nodes.iter().filter_map(|node| Some(listed.get(&node.id)?.0));
            let nodes = indexes.map(|index| Arc::clone(&routes.nodes[index])).collect();
            let discovery = Discovery { version: cluster.nodes_version, nodes };
            routes.add_door(cluster.discovery_port, || Door::Discovery(discovery));
        }

        routes.buckets.reserve(snapshot.buckets.len());
        routes.logins.reserve(snapshot.buckets.len());
        let unassigned = Arc::new(routes.compile(&SlotMap::default(), &listed, None));
        for route in &snapshot.buckets {
            let map = maps.get(&(route.cluster, route.copies)).unwrap_or(&unassigned);
            let meters = match before.buckets.get(&route.id) {
                Some(bucket) => {
                    if bucket.limits.ops_per_second != route.limits.ops_per_second {
                        bucket.meters.pace.reset();
                    }
                    Arc::clone(&bucket.meters)
                }
                None => Arc::new(Meters::new(threads)),
            };
            let bucket = Arc::new(Bucket::new(route, Arc::clone(map), meters));
            routes.add_door(route.port, || Door::Bucket(Arc::clone(&bucket)));
            if route.anonymous {
                routes.anonymous = Some(Arc::clone(&bucket));
            }
            routes.logins.insert(route.name.as_bytes().into(), Arc::clone(&bucket));
            routes.buckets.insert(route.id, bucket);
        }
        routes.continues = routes.keeps_every_place_of(before).then_some(before.version);
        routes
    }

    /// Whether every key, run and node is where `before` has it, and writes are taken as there.
    fn keeps_every_place_of(&self, before: &Self) -> bool {
        let same_run = |(a, b): (&Run, &Run)| a.all == b.all && a.readable == b.readable;
        let same_map = |(a, b): (&Arc<Map>, &Arc<Map>)| {
            a.run_of == b.run_of
                && a.runs.len() == b.runs.len()
                && a.runs.iter().zip(&b.runs).all(same_run)
        };
        let position = |routes: &Self, bucket: &Bucket| {
            routes.maps.iter().position(|map| Arc::ptr_eq(map, &bucket.map))
        };
        let terms = |it: &Bucket| (it.namespace, it.scheduled_flush, it.mode, it.notifications);
        let stays = |old: &Arc<Bucket>| {
            self.buckets.get(&old.id).is_some_and(|new| {
                terms(new) == terms(old) && position(self, new) == position(before, old)
            })
        };
        self.nodes.iter().map(Arc::as_ptr).eq(before.nodes.iter().map(Arc::as_ptr))
            && self.incarnations == before.incarnations
            && self.maps.len() >= before.maps.len()
            && self.maps.iter().zip(&before.maps).all(same_map)
            && before.buckets.values().all(stays)
    }

    /// The next of `self.maps`.
    fn compile(&self, map: &SlotMap, listed: &Listed<'_>, zone: Option<&str>) -> Map {
        let mut compiled = Map { run_of: vec![0; SLOTS].into(), runs: vec![Run::default()] };
        let zone = zone.filter(|_| map.copies == ALL_COPIES);
        for run in map.runs.iter().take(SLOTS) {
            let id = RunId { map: self.maps.len() as u32, run: compiled.runs.len() as u16 };
            let slots = compiled.run_of.get_mut(usize::from(run.first)..=usize::from(run.last));
            if let (Some(slots), Some(run)) = (slots, self.compile_run(id, run, listed, zone)) {
                slots.fill(id.run);
                compiled.runs.push(run);
            }
        }
        compiled
    }

    fn compile_run(
        &self,
        id: RunId,
        run: &SlotRun,
        listed: &Listed<'_>,
        zone: Option<&str>,
    ) -> Option<Run> {
        let readable = run.replicas.len();
        let mut compiled = Run { id, all: Vec::new(), readable, nearest: 0 };
        let mut nearest: Option<usize> = None;
        for (position, replica) in run.replicas.iter().chain(&run.backfilling).enumerate() {
            let (index, route) = *listed.get(&replica.node)?;
            let name = route.incarnation.as_deref().filter(|_| readable > 1 || position > 0);
            if position < readable && zone.is_some() && route.zone.as_deref() == zone {
                nearest.get_or_insert(position);
            }
            let (node, incarnation) =
                (Arc::clone(&self.nodes[index]), name.map(Incarnation::named));
            compiled.all.push(Replica { node, index, epoch: replica.epoch, incarnation });
        }
        compiled.nearest = nearest.unwrap_or(0);
        (readable > 0).then_some(compiled)
    }

    fn add_door(&mut self, port: Option<u16>, door: impl FnOnce() -> Door) {
        let Some(port) = port.filter(|port| *port != 0) else { return };
        if let Entry::Vacant(entry) = self.doors.entry(port) {
            entry.insert(door());
        } else {
            self.problems.push(format!("Port {port} is assigned twice. Change one of the two."));
        }
    }
}
