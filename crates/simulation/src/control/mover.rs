//! Lists the primaries' keys, and runs the shipped batches of syncs over the simulated network.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    pin::pin,
    time::Duration,
};

use futures::future::{Either, select, try_join_all};
use memdeck_model::names::NodeId;
use memdeck_node_io::{
    admin::{NODE_WAIT, NodeError},
    batch::{BatchStep, SyncBatch},
    catalog::Catalog,
    dump::{DUMP_COMMAND, DumpParser, DumpProgress},
    error::ScanError,
    pipeline::take_replies,
};
use memdeck_planner::{cluster::CopyOutcome, operation::OperationRecord};
use memdeck_protocol::sync::SyncCommands;

use super::{database::StoredCluster, process::ControlProcess};
use crate::world::ByteStream;

/// Keys are copied in so many groups side by side. A finished one is stored, and not copied again.
const STRIPES: usize = 3;
const CHECK_PAUSE: Duration = Duration::from_millis(250);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
const MAX_STRIKES: u32 = 3;

struct SimulatedMover<'a> {
    control: &'a ControlProcess,
    operation: &'a OperationRecord,
    catalog: Catalog,
    incarnations: BTreeMap<NodeId, Option<String>>,
}

/// None if the attempt is no longer wanted, or its progress could not be stored.
pub async fn copy(control: &ControlProcess, operation: &OperationRecord) -> Option<CopyOutcome> {
    let done: Vec<usize> = operation.progress.checkpoint.clone().unwrap_or_default().stripes;
    if done.len() == STRIPES {
        return Some(CopyOutcome::Copied);
    }
    control.database.round_trip().await?;
    let mover = SimulatedMover::new(control, operation);
    // As the real one, it goes on for a moment after it has been superseded.
    let superseded = async {
        while mover.stored(&mut control.database.stored.borrow_mut()).is_some() {
            control.clock.sleep(CHECK_PAUSE).await;
        }
    };
    match select(pin!(mover.work(&done)), pin!(superseded)).await {
        Either::Left((Ok(()), _)) => Some(CopyOutcome::Copied),
        Either::Left((Err(error), _)) => Some(CopyOutcome::Failed(error.cause())),
        Either::Right(_) => None,
    }
}

impl<'a> SimulatedMover<'a> {
    fn new(control: &'a ControlProcess, operation: &'a OperationRecord) -> Self {
        let StoredCluster { cluster, buckets, .. } = &*control.database.stored.borrow();
        let mut catalog = Catalog::new(operation.cluster_id, cluster.layout.clone());
        for bucket in buckets {
            catalog.add_bucket(bucket.id, bucket.copies, bucket.quota_mb, [bucket.namespace]);
        }
        let nodes = cluster.topology.nodes.iter();
        let incarnations = nodes.map(|node| (node.id, node.incarnation.clone())).collect();
        Self { control, operation, catalog, incarnations }
    }

    /// Its operation, while this attempt is the wanted one.
    fn stored<'s>(&self, stored: &'s mut StoredCluster) -> Option<&'s mut OperationRecord> {
        let attempt = |operation: &OperationRecord| (operation.id, operation.progress.attempt);
        stored
            .cluster
            .topology
            .running
            .first_mut()
            .filter(|it| attempt(it) == attempt(self.operation))
    }

    async fn work(&self, done: &[usize]) -> Result<(), ScanError> {
        let list = async |source: NodeId| self.persist(async || self.list(source).await).await;
        let lists = try_join_all(self.catalog.sources().into_iter().map(list)).await?;
        let mut stripes: [Vec<Vec<u8>>; STRIPES] = Default::default();
        for (slot, key) in lists.into_iter().flatten() {
            stripes[usize::from(slot) % STRIPES].push(key);
        }
        let due = stripes.iter().enumerate().filter(|(number, _)| !done.contains(number));
        try_join_all(due.map(|(number, keys)| self.copy_stripe(number, keys))).await.map(drop)
    }

    /// Failures of a node that the collector cannot reach either are not counted.
    async fn persist<T>(
        &self,
        mut work: impl AsyncFnMut() -> Result<T, ScanError>,
    ) -> Result<T, ScanError> {
        let mut strikes: u32 = 0;
        loop {
            match work().await {
                Err(ScanError::Transient(node, _)) if strikes + 1 < MAX_STRIKES => {
                    self.control.clock.sleep(RETRY_PAUSE).await;
                    strikes += u32::from(self.control.failures(node) == 0);
                }
                outcome => return outcome,
            }
        }
    }

    async fn connect(&self, node: NodeId) -> Result<ByteStream, ScanError> {
        match self.control.clock.within(NODE_WAIT, self.control.probe(node)).await.flatten() {
            Some((stream, run)) if self.incarnations[&node].as_ref() == Some(&run) => Ok(stream),
            Some(_) => Err(ScanError::Transient(node, "It has restarted.".to_owned())),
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
    async fn list(&self, source: NodeId) -> Result<Vec<(u16, Vec<u8>)>, ScanError> {
        let (stream, mut parser) = (self.connect(source).await?, DumpParser::new(source, ""));
        stream.write(DUMP_COMMAND.as_ref());
        let (catalog, mut input, mut keys) = (&self.catalog, Vec::new(), Vec::new());
        let mut keep = |key: &[u8], _| {
            keys.extend(catalog.copies_wanted(source, key).map(|(slot, _)| (slot, key.to_vec())));
            Ok(())
        };
        while parser.parse(&mut input, &mut keep)? != DumpProgress::Complete {
            self.read(source, &stream, &mut input).await?;
        }
        Ok(keys)
    }

    async fn copy_stripe(&self, number: usize, keys: &[Vec<u8>]) -> Result<(), ScanError> {
        let ControlProcess { clock, database, .. } = self.control;
        let mut streams: BTreeMap<NodeId, ByteStream> = BTreeMap::new();
        for keys in keys.chunks(1 + clock.below(8)) {
            if let Some(limit) = self.operation.order.keys_per_second {
                let each = Duration::from_secs(STRIPES as u64) / limit.cast_unsigned();
                clock.sleep(each * keys.len() as u32).await;
            }
            self.persist(async || self.copy_batch(keys, &mut streams).await).await?;
        }
        if database.round_trip().await.is_some()
            && let Some(operation) = self.stored(&mut database.stored.borrow_mut())
        {
            operation.progress.checkpoint.get_or_insert_default().stripes.push(number);
        }
        Ok(())
    }

    async fn copy_batch(
        &self,
        keys: &[Vec<u8>],
        streams: &mut BTreeMap<NodeId, ByteStream>,
    ) -> Result<(), ScanError> {
        let mut batch = SyncBatch::new(&self.catalog, keys, false);
        loop {
            let (node, commands, mut due) = match batch.next_step(self.control.clock.unix_time())? {
                BatchStep::Send { node, commands, replies } => (node, commands, replies),
                BatchStep::Done(copied) => {
                    self.control.database.count("keys copied", copied.keys_done);
                    return Ok(());
                }
            };
            // A connection that fails is not put back, as it may be out of step.
            let stream: ByteStream = match streams.entry(node) {
                Entry::Occupied(open) => open.remove(),
                Entry::Vacant(_) => self.connect(node).await?,
            };
            stream.write(&commands);
            let mut input: Vec<u8> = Vec::new();
            while due > 0 {
                self.read(node, &stream, &mut input).await?;
                let taken = take_replies(&mut input, due, |reply| {
                    batch.take_reply(reply, &mut SyncCommands::default());
                    due -= 1;
                });
                taken.map_err(ScanError::of(node))?;
            }
            streams.insert(node, stream);
        }
    }
}
