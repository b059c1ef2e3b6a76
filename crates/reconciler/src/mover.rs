//! Copies keys from their primaries to the backfilling replicas.
//!
//! The nodes' keys are listed into files, and copied from there in batches, so that memory does
//! not grow with their number.

use std::{
    collections::VecDeque,
    sync::{Mutex, MutexGuard},
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream};
use memdeck_model::{
    names::NodeId,
    operations::{Copied, OperationKind},
};
use memdeck_node_io::{
    batch::{self, SyncBatch},
    catalog::Catalog,
    error::ScanError,
    pipeline::Pipelines,
    rate_limit::KeyRateLimiter,
    spool::{KeySpool, STRIPES, Stripe},
};
use memdeck_protocol::admin::ListedItem;
use memdeck_store::{
    Result,
    operations::{Checkpoint, OperationRow},
    sql,
};
use memdeck_supervisor::lock;
use sqlx::types::Json;
use tokio::time::{Instant, sleep};

use crate::{
    driver::Driver,
    losses::sample::{KeySample, read_counters},
};

/// How many nodes are listed, and how many stripes copied, at a time.
const AT_ONCE: usize = 4;
const REPORT_EVERY: Duration = Duration::from_millis(250);
/// The rate is that of the last two seconds.
const REPORTS_IN_RATE: usize = 8;
/// Long enough for the collector to have tried each node again.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// How often a piece of work may fail while its node is otherwise well.
const MAX_STRIKES: u32 = 3;

pub(crate) enum Outcome {
    Copied,
    /// The operation was cancelled, or went back to the queue.
    Superseded,
    Failed(String),
}

#[derive(Default)]
struct Progress {
    copied: Copied,
    checkpoint: Checkpoint,
    problem: Option<String>,
    /// What was last shown before a pause, a restart or a change of leader.
    earlier: Copied,
    has_listed: bool,
}

impl Progress {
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
struct Mover<'a> {
    driver: &'a Driver,
    operation: &'a OperationRow,
    catalog: Catalog,
    pacer: KeyRateLimiter,
    progress: Mutex<Progress>,
    /// What the cluster holds, to tell later what was lost. None if an earlier attempt has stored that.
    sample: Option<Mutex<KeySample>>,
}

impl Driver {
    /// Brings every backfilling replica of the operation's cluster into line.
    pub(crate) async fn copy(&self, operation: &OperationRow) -> Result<Outcome> {
        let checkpoint = operation.checkpoint.clone().unwrap_or_default().0;
        if checkpoint.stripes.len() == STRIPES {
            return Ok(Outcome::Copied);
        }
        let earlier = operation.copied.map(|copied| copied.0).unwrap_or_default();
        let progress =
            Progress { copied: checkpoint.copied, checkpoint, earlier, ..Progress::default() };
        let mover = Mover {
            driver: self,
            operation,
            catalog: self.catalogs.load(operation.cluster_id).await?,
            pacer: KeyRateLimiter::new(operation.keys_per_second),
            progress: Mutex::new(progress),
            sample: (!self.losses.has_sample(operation.id).await?).then(Mutex::default),
        };
        let worked = tokio::select! {
            worked = mover.work() => worked,
            () = mover.report_while_wanted() => return Ok(Outcome::Superseded),
        };
        Ok(match (mover.report(None).await?, worked) {
            (false, _) => Outcome::Superseded,
            (true, Ok(())) => Outcome::Copied,
            (true, Err(setback)) => Outcome::Failed(mover.explain(&setback)),
        })
    }
}

impl Mover<'_> {
    fn progress(&self) -> MutexGuard<'_, Progress> {
        lock(&self.progress)
    }

    fn explain(&self, setback: &ScanError) -> String {
        let Some(node) = setback.node() else { return setback.cause() };
        let way_out = matches!(setback, ScanError::Unlisted(..))
            .then_some(" Make the change without copying.");
        format!(
            "The node {}: {}{}",
            self.catalog.name(node),
            setback.cause(),
            way_out.unwrap_or_default()
        )
    }

    async fn work(&self) -> Result<(), ScanError> {
        let done = self.progress().checkpoint.stripes.clone();
        let spool =
            KeySpool::new(&self.driver.catalogs.scratch_folder, &done).map_err(ScanError::Disk)?;
        let sources = stream::iter(self.catalog.sources()).map(Ok);
        sources.try_for_each_concurrent(AT_ONCE, |source| self.list(source, &spool)).await?;
        self.progress().has_listed = true;
        self.store_sample().await;
        let stripes = stream::iter(spool.into_stripes().map_err(ScanError::Disk)?).map(Ok);
        stripes.try_for_each_concurrent(AT_ONCE, |stripe| self.copy_stripe(stripe)).await
    }

    /// Completes the sample with the nodes that hand nothing over.
    async fn store_sample(&self) {
        let Self { driver, catalog, operation, .. } = self;
        let mut sample = KeySample::default();
        if let Some(partial) = &self.sample {
            let others = driver.board.answering(&catalog.holders() - &catalog.sources());
            KeySample::list(partial, catalog, others).await;
            sample = std::mem::take(&mut *lock(partial));
        }
        let counters = read_counters(catalog, driver.board.answering(catalog.replicas())).await;
        while driver
            .losses
            .store_sample(operation.id, catalog, &mut sample, &counters)
            .await
            .is_err()
        {
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Pauses before another try, or gives the setback back as final. Failures of a node that the
    /// collector cannot reach either are not counted: the health worker decides on that node.
    async fn bear(&self, setback: ScanError, strikes: &mut u32) -> Result<(), ScanError> {
        let ScanError::Transient(node, _) = setback else { return Err(setback) };
        self.progress().problem = Some(format!("Trying again. {}", self.explain(&setback)));
        sleep(RETRY_PAUSE).await;
        let answers = self.driver.board.latest(node).is_some_and(|seen| seen.failures == 0);
        *strikes += u32::from(answers);
        if *strikes < MAX_STRIKES { Ok(()) } else { Err(setback) }
    }

    async fn list(&self, source: NodeId, spool: &KeySpool) -> Result<(), ScanError> {
        let mut strikes: u32 = 0;
        let mut keep = |key: &[u8], item: ListedItem| {
            if let Some(sample) = &self.sample {
                lock(sample).add(&self.catalog, source, key, item);
            }
            if let Some((slot, copies)) = self.catalog.copies_wanted(source, key)
                && spool.add(slot, key, item.size)?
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
        while let Err(setback) = self.catalog.dump(source, &mut keep, &waiting).await {
            match self.bear(setback, &mut strikes).await {
                Ok(()) => {}
                // Better a cold node than none: no operator is there to choose.
                Err(setback)
                    if self.operation.kind == OperationKind::Rejoin
                        && !self.catalog.has_copies() =>
                {
                    let warning = format!("Some keys were not copied. {}", self.explain(&setback));
                    let mut progress = self.progress();
                    progress.checkpoint.warning = Some(warning);
                    progress.checkpoint.uncopied.push(source);
                    progress.problem = None;
                    return Ok(());
                }
                Err(setback) => return Err(setback),
            }
        }
        if let Some(sample) = &self.sample {
            lock(sample).mark_listed(source);
        }
        self.progress().problem = None;
        Ok(())
    }

    async fn copy_stripe(&self, mut stripe: Stripe) -> Result<(), ScanError> {
        let mut links = Pipelines::new(&self.catalog, &self.driver.catalogs.meters);
        // A repair must restore the other keys, and no operator is there to choose.
        let skips_large = self.operation.kind != OperationKind::Rebalance;
        let mut whole = Copied::default();
        loop {
            let keys = stripe.next_batch(self.pacer.batch_size()).map_err(ScanError::Disk)?;
            if keys.is_empty() {
                break;
            }
            let new_batch = || SyncBatch::new(&self.catalog, &keys, skips_large);
            self.pacer.pace(new_batch().remaining()).await;
            let mut strikes: u32 = 0;
            let copied = loop {
                match batch::copy(new_batch(), &mut links).await {
                    Ok(copied) => break copied,
                    Err(setback) => self.bear(setback, &mut strikes).await?,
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
        let query = {
            let progress = self.progress();
            sql!(
                "update operations set copied = $3, checkpoint = $4, problem = $5, rate = $6
                 where id = $1 and attempt = $2 returning keys_per_second",
                self.operation.id.0,
                self.operation.attempt,
                Json(progress.shown()),
                Json(progress.checkpoint.clone()),
                progress.problem.clone(),
                rate
            )
        };
        let throttle: Option<Option<i32>> =
            query.optional_value(&mut *self.driver.store.connect().await?).await?;
        Ok(throttle.map(|limit| self.pacer.limit_to(limit)).is_some())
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
