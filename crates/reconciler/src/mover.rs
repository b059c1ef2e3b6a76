//! Does an operation's [`KeyWork`], with progress, a throttle and checkpoints.
//!
//! The nodes' keys are listed into files, and copied from there in batches, so that memory does
//! not grow with their number.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
    vec::IntoIter,
};

use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use memdeck_model::{
    names::NodeId,
    operations::{Copied, OperationKind},
};
use memdeck_node_io::{
    board::NodeBoard,
    catalog::Catalog,
    error::ScanError,
    pipeline::Pipelines,
    rate_limit::KeyRateLimiter,
    spool::{KeySpool, STRIPES, Stripe},
};
use memdeck_planner::{
    cluster::CopyOutcome,
    operation::{CopyCheckpoint, OperationProgress, OperationRecord},
};
use memdeck_protocol::admin::ListedItem;
use memdeck_store::{Result, Store, losses, operations};
use memdeck_supervisor::lock;
use tokio::time::{Instant, sleep};

use crate::{
    catalogs::Catalogs,
    key_work::{KeyWork, evictions},
    loans::LoanBoard,
    losses::sample::{KeySample, NODES_AT_ONCE, read_counters},
};

/// How many nodes are listed, and how many stripes copied, at a time.
const AT_ONCE: usize = 4;
const REPORT_EVERY: Duration = Duration::from_millis(250);
/// The rate is that of the last two seconds.
const REPORTS_IN_RATE: usize = 8;
/// Long enough for the collector to have tried each node again.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// How often a piece of work may fail while its node is otherwise well.
const MAX_FAILURES: u32 = 3;

#[derive(Default)]
struct CopyProgress {
    copied: Copied,
    checkpoint: CopyCheckpoint,
    problem: Option<String>,
    /// What was last shown before a pause, a restart or a change of leader.
    earlier: Copied,
    has_listed: bool,
}

impl CopyProgress {
    /// Keys are listed again, and unfinished stripes copied again, without the figures going back.
    fn shown(&self) -> Copied {
        let Self { copied, earlier, .. } = self;
        let keys_done = copied.keys_done.max(earlier.keys_done);
        let least_total = if self.has_listed { keys_done } else { earlier.keys_total };
        Copied {
            keys_total: copied.keys_total.max(least_total),
            keys_done,
            keys_skipped: copied.keys_skipped.max(earlier.keys_skipped),
            bytes_done: copied.bytes_done.max(earlier.bytes_done),
        }
    }
}

/// One attempt at an operation's copying.
struct CopyAttempt<'a> {
    mover: &'a Mover,
    operation: &'a OperationRecord,
    catalog: Catalog,
    work: &'a KeyWork,
    limiter: KeyRateLimiter,
    progress: Mutex<CopyProgress>,
    /// What the cluster holds, to tell later what was lost. None if an earlier attempt has stored
    /// that, or the work is on one bucket.
    sample: Option<Mutex<KeySample>>,
}

#[derive(Clone)]
pub(crate) struct Mover {
    pub store: Store,
    pub board: Arc<NodeBoard>,
    pub catalogs: Arc<Catalogs>,
    pub loans: Arc<LoanBoard>,
}

impl Mover {
    /// Brings every backfilling replica of the operation's cluster into line. None if the operation
    /// has been cancelled, paused or sent back to the queue.
    pub async fn copy(&self, operation: &OperationRecord) -> Result<Option<CopyOutcome>> {
        // A repair must restore the other keys, and no operator is there to choose.
        let work = KeyWork::Backfill { skips_large: !operation.is_planned() };
        self.run(operation, &work, self.catalogs.load(operation.cluster_id)).await
    }

    /// Likewise for any work. The `catalog` is loaded only if some is left.
    pub async fn run(
        &self,
        operation: &OperationRecord,
        work: &KeyWork,
        catalog: impl Future<Output = Result<Catalog>>,
    ) -> Result<Option<CopyOutcome>> {
        let checkpoint = operation.progress.checkpoint.clone().unwrap_or_default();
        if checkpoint.stripes.len() == STRIPES {
            return Ok(Some(CopyOutcome::Copied));
        }
        // A bucket's own loan is in the cluster that it leaves.
        let is_of_bucket: bool = operation.order.bucket.is_some();
        self.loans.make_room(|cluster| is_of_bucket || cluster == operation.cluster_id).await?;
        let earlier = operation.progress.copied.unwrap_or_default();
        let copied: Copied = checkpoint.copied;
        let progress = CopyProgress { copied, checkpoint, earlier, ..CopyProgress::default() };
        let attempt = CopyAttempt {
            mover: self,
            operation,
            catalog: catalog.await?,
            work,
            limiter: KeyRateLimiter::new(operation.order.keys_per_second),
            progress: Mutex::new(progress),
            sample: (!operation.progress.has_sample && operation.order.bucket.is_none())
                .then(Mutex::default),
        };
        let outcome = tokio::select! {
            worked = attempt.work() => match worked {
                Ok(()) => CopyOutcome::Copied,
                Err(error) => CopyOutcome::Failed(attempt.explain(&error)),
            },
            () = attempt.report_while_wanted() => return Ok(None),
        };
        Ok(attempt.report(None).await?.then_some(outcome))
    }
}

impl CopyAttempt<'_> {
    fn progress(&self) -> MutexGuard<'_, CopyProgress> {
        lock(&self.progress)
    }

    fn explain(&self, error: &ScanError) -> String {
        let Some(node) = error.node() else { return error.cause() };
        let way_out =
            matches!(error, ScanError::Unlisted(..)).then_some(" Make the change without copying.");
        let (name, cause) = (self.catalog.name(node), error.cause());
        if node.is_old_server() {
            return format!("The old server {name}: {cause}");
        }
        format!("The node {name}: {cause}{}", way_out.unwrap_or_default())
    }

    async fn work(&self) -> Result<(), ScanError> {
        let CopyCheckpoint { stripes: done, evictions: known, .. } =
            self.progress().checkpoint.clone();
        if let (KeyWork::FillMirror(plan), None) = (self.work, known) {
            let count: Option<u64> = evictions(plan, &self.catalog).await;
            self.progress().checkpoint.evictions = count;
        }
        let spool =
            KeySpool::new(&self.mover.catalogs.scratch_folder, &done).map_err(ScanError::Disk)?;
        let sources = stream::iter(self.work.sources(&self.catalog)).map(Ok);
        sources.try_for_each_concurrent(AT_ONCE, |source| self.list(source, &spool)).await?;
        self.progress().has_listed = true;
        if self.operation.order.bucket.is_none() {
            self.store_sample().await;
        }
        let stripes = Mutex::new(spool.into_stripes().map_err(ScanError::Disk)?.into_iter());
        try_join_all((0..AT_ONCE).map(|_| self.copy_stripes(&stripes))).await.map(drop)
    }

    /// Takes one stripe after another, on the same connections.
    async fn copy_stripes(&self, stripes: &Mutex<IntoIter<Stripe>>) -> Result<(), ScanError> {
        let mut pipelines = Pipelines::new(&self.catalog, &self.mover.catalogs.meters);
        loop {
            let Some(stripe) = lock(stripes).next() else { return Ok(()) };
            self.copy_stripe(stripe, &mut pipelines).await?;
        }
    }

    /// Completes the sample with the nodes that hand nothing over.
    async fn store_sample(&self) {
        let Self { mover, catalog, operation, .. } = self;
        let mut sample = KeySample::default();
        if let Some(partial) = &self.sample {
            let others = mover.board.answering(&catalog.holders() - &catalog.sources());
            KeySample::list(partial, catalog, others, NODES_AT_ONCE, KeySample::add).await;
            sample = std::mem::take(&mut *lock(partial));
        }
        let counters = read_counters(catalog, mover.board.answering(catalog.replicas())).await;
        let (sample, keys) = sample.into_stored(catalog, &counters);
        while losses::store_sample(&mover.store, operation.id, &sample, &keys).await.is_err() {
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Pauses before another try, or gives the error back as final. Failures of a node that the
    /// collector cannot reach either are not counted: the health worker decides on that node. A
    /// take-over waits for an old server likewise, but the deleting of old keys does not.
    async fn pause_or_fail(&self, error: ScanError, failures: &mut u32) -> Result<(), ScanError> {
        let ScanError::Transient(node, _) = error else { return Err(error) };
        self.progress().problem = Some(format!("Trying again. {}", self.explain(&error)));
        sleep(RETRY_PAUSE).await;
        let answers = self.mover.board.latest(node).is_some_and(|seen| seen.failures == 0);
        *failures += u32::from(answers || matches!(self.work, KeyWork::DeleteOldKeys(_)));
        if *failures < MAX_FAILURES { Ok(()) } else { Err(error) }
    }

    /// Whether the work goes on if `source` does not list its keys.
    fn does_without(&self, source: NodeId) -> bool {
        match self.work {
            // Better a cold node than none: no operator is there to choose.
            KeyWork::Backfill { .. } => {
                self.operation.kind == OperationKind::Rejoin && !self.catalog.has_copies()
            }
            // An adopting bucket has only its odd keys on its own nodes.
            KeyWork::FillMirror(plan) => {
                plan.route().old_servers.is_some() && !source.is_old_server()
            }
            KeyWork::DeleteOldKeys(_) => false,
        }
    }

    async fn list(&self, source: NodeId, spool: &KeySpool) -> Result<(), ScanError> {
        let mut failures: u32 = 0;
        let mut keep = |key: &[u8], item: ListedItem| {
            if let Some(sample) = &self.sample {
                lock(sample).add(&self.catalog, source, key, item);
            }
            if let Some((slot, copies)) = self.work.wants(&self.catalog, source, key)
                && spool.add(slot, key, item)?
            {
                self.progress().copied.keys_total += copies as u64;
            }
            Ok(())
        };
        let waiting = |busy: bool| {
            let name = self.catalog.name(source);
            self.progress().problem = busy.then(|| {
                format!("Waiting for the node {name}, which is listing its keys for someone else.")
            });
        };
        while let Err(error) = self.catalog.dump(source, &mut keep, &waiting).await {
            match self.pause_or_fail(error, &mut failures).await {
                Ok(()) => {}
                Err(error) if self.does_without(source) => {
                    let warning = format!("Some keys were not copied. {}", self.explain(&error));
                    let mut progress = self.progress();
                    progress.checkpoint.warning = Some(warning);
                    progress.checkpoint.uncopied.push(source);
                    progress.problem = None;
                    return Ok(());
                }
                Err(error) => return Err(error),
            }
        }
        if let Some(sample) = &self.sample {
            lock(sample).mark_listed(source);
        }
        self.progress().problem = None;
        Ok(())
    }

    async fn copy_stripe(
        &self,
        mut stripe: Stripe,
        pipelines: &mut Pipelines<'_>,
    ) -> Result<(), ScanError> {
        let mut whole = Copied::default();
        loop {
            let keys = stripe.next_batch(self.limiter.batch_size()).map_err(ScanError::Disk)?;
            if keys.is_empty() {
                break;
            }
            let mut failures: u32 = 0;
            let copied = loop {
                match self.work.run(&self.catalog, &keys, &self.limiter, pipelines).await {
                    Ok(copied) => break copied,
                    Err(error) => self.pause_or_fail(error, &mut failures).await?,
                }
            };
            add(&mut whole, &copied);
            let mut progress = self.progress();
            add(&mut progress.copied, &copied);
            progress.problem = None;
        }
        whole.keys_total = whole.keys_done;
        let checkpoint = &mut self.progress().checkpoint;
        checkpoint.stripes.push(stripe.number);
        add(&mut checkpoint.copied, &whole);
        if whole.keys_skipped > 0 && checkpoint.warning.is_none() {
            let warning = "Some keys were not copied. Their new node is out of memory, or they are \
                           above its item size limit.";
            checkpoint.warning = Some(warning.to_owned());
        }
        Ok(())
    }

    /// Stores the progress and takes up the throttle. False if the attempt is no longer wanted.
    async fn report(&self, rate: Option<f64>) -> Result<bool> {
        let attempt: i32 = self.operation.progress.attempt;
        let mut report = OperationProgress { attempt, rate, ..Default::default() };
        {
            let progress = self.progress();
            (report.copied, report.problem) = (Some(progress.shown()), progress.problem.clone());
            report.checkpoint = Some(progress.checkpoint.clone());
        }
        let mut db = self.mover.store.connect().await?;
        let throttle = operations::report(&mut db, self.operation.id, report).await?;
        Ok(throttle.map(|limit| self.limiter.limit_to(limit)).is_some())
    }

    async fn report_while_wanted(&self) {
        let mut recent: VecDeque<(Instant, u64)> = VecDeque::new();
        loop {
            let done = self.progress().copied.keys_done;
            let rate = recent
                .front()
                .map(|(then, before)| (done - before) as f64 / then.elapsed().as_secs_f64());
            if recent.len() == REPORTS_IN_RATE {
                recent.pop_front();
            }
            recent.push_back((Instant::now(), done));
            // Copying goes on while Postgres is away.
            if self.report(rate).await == Ok(false) {
                return;
            }
            sleep(REPORT_EVERY).await;
        }
    }
}

fn add(sum: &mut Copied, more: &Copied) {
    sum.keys_total += more.keys_total;
    sum.keys_done += more.keys_done;
    sum.keys_skipped += more.keys_skipped;
    sum.bytes_done += more.bytes_done;
}
