//! Lists keys, and runs the shipped batches of syncs over the simulated network.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    pin::pin,
    time::Duration,
};

use futures::future::{Either, select, try_join_all};
use memdeck_model::{
    adoption::KeyListing,
    names::{ClusterId, NodeId},
    routing::NodeRoute,
};
use memdeck_node_io::{
    admin::{NODE_WAIT, NodeError},
    batch::{BatchStep, SyncBatch},
    catalog::Catalog,
    dump::{DUMP_COMMAND, DumpParser, DumpProgress},
    error::ScanError,
    mirror::MirrorPlan,
    old_keys::OldKeys,
    pipeline::take_replies,
    spool::SpooledKey,
};
use memdeck_planner::{cluster::CopyOutcome, operation::OperationRecord};
use memdeck_protocol::{admin::ListedItem, node::StatusLine, sync::SyncCommands};

use super::{process::ControlProcess, stored::StoredCluster};
use crate::world::{ByteStream, host_at};

/// Keys are copied in so many groups side by side. A finished one is stored, and not copied again.
const STRIPES: usize = 3;
const CHECK_PAUSE: Duration = Duration::from_millis(250);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
const MAX_STRIKES: u32 = 3;
/// How often a server whose listing is partial leaves a key out.
const OMISSION_CHANCE: f64 = 0.4;

pub enum SimulatedWork {
    Backfill(Box<Catalog>),
    FillMirror(Box<MirrorPlan>),
    DeleteOldKeys(OldKeys),
}

impl SimulatedWork {
    pub fn backfill(stored: &StoredCluster, cluster: ClusterId) -> Self {
        let mut catalog = Catalog::new(cluster, stored.cluster(cluster).layout.clone());
        for bucket in &stored.buckets {
            if bucket.cluster == cluster {
                catalog.add_bucket(bucket.id, bucket.copies, bucket.quota_mb, [bucket.namespace]);
            }
            if let Some(mirror) = bucket.mirror.filter(|mirror| mirror.cluster == cluster) {
                catalog.add_mirror(mirror.copies, [bucket.namespace ^ mirror.salt]);
            }
        }
        Self::Backfill(Box::new(catalog))
    }

    fn sources(&self) -> BTreeSet<NodeId> {
        match self {
            Self::Backfill(catalog) => catalog.sources(),
            Self::FillMirror(plan) => plan.sources(),
            Self::DeleteOldKeys(old) => old.listing().collect(),
        }
    }

    /// The slot of a key of `source` that is to be worked on.
    fn wants(&self, source: NodeId, key: &[u8]) -> Option<u16> {
        match self {
            Self::Backfill(catalog) => Some(catalog.copies_wanted(source, key)?.0),
            Self::FillMirror(plan) => Some(plan.copies_wanted(source, key)?.0),
            Self::DeleteOldKeys(old) => old.stripe_of(source, key),
        }
    }
}

type OpenStreams = BTreeMap<NodeId, ByteStream>;

pub struct SimulatedMover<'a> {
    control: &'a ControlProcess,
    work: SimulatedWork,
    /// Nodes and old servers.
    hosts: BTreeMap<NodeId, (NodeRoute, KeyListing)>,
}

impl<'a> SimulatedMover<'a> {
    pub fn new(control: &'a ControlProcess, work: SimulatedWork) -> Self {
        let stored = control.database.stored.borrow();
        let clusters = stored.snapshot().clusters;
        let nodes = clusters.iter().flat_map(|cluster| cluster.nodes.clone());
        let old = stored.adoption.iter().flat_map(|old| &old.servers);
        let all = nodes.map(|node| (node, KeyListing::Complete));
        let all = all.chain(old.map(|server| (server.node.clone(), server.listing)));
        Self { control, work, hosts: all.map(|host| (host.0.id, host)).collect() }
    }

    /// None if the attempt is no longer wanted, or its progress could not be stored.
    pub async fn run(&self, operation: &OperationRecord) -> Option<CopyOutcome> {
        let done: Vec<usize> = operation.progress.checkpoint.clone().unwrap_or_default().stripes;
        if done.len() == STRIPES {
            return Some(CopyOutcome::Copied);
        }
        let ControlProcess { clock, database, .. } = self.control;
        database.round_trip().await?;
        // As the real one, it goes on for a moment after it has been superseded.
        let superseded = async {
            while wanted(operation, &mut database.stored.borrow_mut()).is_some() {
                clock.sleep(CHECK_PAUSE).await;
            }
        };
        match select(pin!(self.work(operation, &done)), pin!(superseded)).await {
            Either::Left((Ok(()), _)) => Some(CopyOutcome::Copied),
            Either::Left((Err(error), _)) => Some(CopyOutcome::Failed(error.cause())),
            Either::Right(_) => None,
        }
    }

    /// With no operation, and so with no second try.
    pub async fn run_once(&self) -> Result<(), ScanError> {
        let work = async |source: NodeId| {
            let keys = self.list(source).await?.into_iter().map(|(_, key)| key);
            self.run_batch(&keys.collect::<Vec<SpooledKey>>(), &mut OpenStreams::new()).await
        };
        try_join_all(self.work.sources().into_iter().map(work)).await.map(drop)
    }

    async fn work(&self, operation: &OperationRecord, done: &[usize]) -> Result<(), ScanError> {
        let list = async |source: NodeId| self.persist(async || self.list(source).await).await;
        let lists = try_join_all(self.work.sources().into_iter().map(list)).await?;
        let mut stripes: [Vec<SpooledKey>; STRIPES] = Default::default();
        for (slot, key) in lists.into_iter().flatten() {
            stripes[usize::from(slot) % STRIPES].push(key);
        }
        let due = stripes.iter().enumerate().filter(|(number, _)| !done.contains(number));
        let runs = due.map(|(number, keys)| self.run_stripe(operation, number, keys));
        try_join_all(runs).await.map(drop)
    }

    /// Only failures of a node that the collector reaches are counted. It probes no old server.
    async fn persist<T>(
        &self,
        mut work: impl AsyncFnMut() -> Result<T, ScanError>,
    ) -> Result<T, ScanError> {
        let mut strikes: u32 = 0;
        loop {
            match work().await {
                Err(ScanError::Transient(node, _)) if strikes + 1 < MAX_STRIKES => {
                    self.control.clock.sleep(RETRY_PAUSE).await;
                    strikes += u32::from(!node.is_old_server() && self.control.failures(node) == 0);
                }
                outcome => return outcome,
            }
        }
    }

    async fn connect(&self, node: NodeId) -> Result<ByteStream, ScanError> {
        let transient = |cause: &str| ScanError::Transient(node, cause.to_owned());
        let (route, _) = self.hosts.get(&node).ok_or_else(|| transient("It has left."))?;
        let probe = self.control.probe(host_at(&route.endpoint.address));
        match self.control.clock.within(NODE_WAIT, probe).await.flatten() {
            Some((stream, run)) if route.incarnation.as_ref().is_none_or(|it| *it == run) => {
                Ok(stream)
            }
            Some(_) => Err(transient("It has restarted.")),
            None => Err(ScanError::of(node)(NodeError::Silent)),
        }
    }

    async fn read(
        &self,
        node: NodeId,
        stream: &ByteStream,
        input: &mut Vec<u8>,
    ) -> Result<(), ScanError> {
        let read = self.control.clock.within(NODE_WAIT, stream.read(input)).await;
        read.flatten().ok_or_else(|| ScanError::of(node)(NodeError::Silent))
    }

    /// The keys that `source` has to hand over, with their slots.
    async fn list(&self, source: NodeId) -> Result<Vec<(u16, SpooledKey)>, ScanError> {
        let (stream, mut parser) = (self.connect(source).await?, DumpParser::new(source, ""));
        stream.write(DUMP_COMMAND.as_ref());
        let (work, mut input, mut keys) = (&self.work, Vec::new(), Vec::new());
        let mut keep = |key: &[u8], ListedItem { expires, .. }: ListedItem| {
            let slot: Option<u16> = work.wants(source, key);
            keys.extend(slot.map(|slot| (slot, SpooledKey { key: key.to_vec(), expires })));
            Ok(())
        };
        while parser.parse(&mut input, &mut keep)? != DumpProgress::Complete {
            self.read(source, &stream, &mut input).await?;
        }
        if self.hosts[&source].1 != KeyListing::Complete {
            keys.retain(|_| !self.control.clock.chance(OMISSION_CHANCE));
        }
        Ok(keys)
    }

    async fn run_stripe(
        &self,
        operation: &OperationRecord,
        number: usize,
        keys: &[SpooledKey],
    ) -> Result<(), ScanError> {
        let ControlProcess { clock, database, .. } = self.control;
        let mut streams = OpenStreams::new();
        for keys in keys.chunks(1 + clock.below(8)) {
            if let Some(limit) = operation.order.keys_per_second {
                let each = Duration::from_secs(STRIPES as u64) / limit.cast_unsigned();
                clock.sleep(each * keys.len() as u32).await;
            }
            if let Some(watcher) = self.control.watcher.get() {
                keys.iter().for_each(|it| watcher(&it.key));
                clock.sleep(clock.micros(0..1000)).await;
            }
            self.persist(async || self.run_batch(keys, &mut streams).await).await?;
        }
        if database.round_trip().await.is_some()
            && let Some(operation) = wanted(operation, &mut database.stored.borrow_mut())
        {
            operation.progress.checkpoint.get_or_insert_default().stripes.push(number);
        }
        Ok(())
    }

    async fn run_batch(
        &self,
        keys: &[SpooledKey],
        streams: &mut OpenStreams,
    ) -> Result<(), ScanError> {
        let ControlProcess { clock, database, .. } = self.control;
        let (mut batch, what) = match &self.work {
            SimulatedWork::Backfill(catalog) => {
                (SyncBatch::new(catalog, keys, false), "keys copied")
            }
            SimulatedWork::FillMirror(plan) => {
                (plan.batch(keys, clock.unix_time()), "keys mirrored")
            }
            SimulatedWork::DeleteOldKeys(old) => {
                for SpooledKey { key, .. } in keys {
                    let Some(server) = old.server_of(key) else { continue };
                    let command: Vec<u8> = [b"md ", &key[..], b"\r\n"].concat();
                    self.exchange(server, &command, 1, streams, |_| ()).await?;
                    database.count("old keys deleted", 1);
                }
                return Ok(());
            }
        };
        loop {
            match batch.next_step(clock.unix_time())? {
                BatchStep::Send { node, commands, replies } => {
                    let take =
                        |it: &StatusLine<'_>| batch.take_reply(it, &mut SyncCommands::default());
                    self.exchange(node, &commands, replies, streams, take).await?;
                }
                BatchStep::Done(copied) => {
                    database.count(what, copied.keys_done);
                    return Ok(());
                }
            }
        }
    }

    async fn exchange(
        &self,
        node: NodeId,
        commands: &[u8],
        mut due: usize,
        streams: &mut OpenStreams,
        mut take: impl FnMut(&StatusLine<'_>),
    ) -> Result<(), ScanError> {
        // A connection that fails is not put back, as it may be out of step.
        let stream: ByteStream = match streams.entry(node) {
            Entry::Occupied(open) => open.remove(),
            Entry::Vacant(_) => self.connect(node).await?,
        };
        stream.write(commands);
        let mut input: Vec<u8> = Vec::new();
        while due > 0 {
            self.read(node, &stream, &mut input).await?;
            let taken = take_replies(&mut input, due, |reply| {
                take(reply);
                due -= 1;
            });
            taken.map_err(ScanError::of(node))?;
        }
        streams.insert(node, stream);
        Ok(())
    }
}

/// The stored operation, while the attempt of `seen` is the wanted one.
fn wanted<'s>(
    seen: &OperationRecord,
    stored: &'s mut StoredCluster,
) -> Option<&'s mut OperationRecord> {
    let attempt = |operation: &OperationRecord| (operation.id, operation.progress.attempt);
    stored.edit_operations().find(|it| attempt(it) == attempt(seen))
}
