//! Carries out the operations on buckets, each bucket's in their order: reads, asks the planner, and
//! takes one step.

use std::{sync::Arc, time::Duration};

use chrono::Utc;
use memdeck_model::{
    names::{BucketId, ClusterId},
    operations::{BucketAction, OperationPhase},
    routing::Snapshot,
};
use memdeck_node_io::{mirror::MirrorPlan, old_keys::OldKeys};
use memdeck_planner::{
    bucket::{
        BucketStepInputs, copy_losses, next_bucket_step, outdates_copying, why_clusters_are_busy,
    },
    cluster::{Commit, CopyOutcome, NextStep, OperationTransition},
    losses::Losses,
    operation::{BucketOrder, OperationRecord},
    topology::Topology,
};
use memdeck_store::{
    Author, Result, Store, adoptions, bucket_moves, losses, namespaces, operations, topology,
};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::sleep,
};

use crate::{
    driver_tasks::drive_each,
    key_work::{KeyWork, evictions},
    mover::Mover,
    publisher::Publisher,
};

pub(crate) const WORKER: &str = "bucket-moves";
/// So many buckets have their keys copied at a time, as each needs its memory twice meanwhile.
pub(crate) const COPIES_AT_ONCE: usize = 4;
const TASKS_AT_ONCE: usize = 16;
/// The least time before an operation that is held up is looked at again.
const RETRY: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(crate) struct BucketDriver {
    pub store: Store,
    pub publisher: Publisher,
    pub mover: Mover,
    pub copy_permits: Arc<Semaphore>,
}

impl BucketDriver {
    /// Starts a task for each bucket whose operation may go on. Never returns.
    pub(crate) async fn drive_buckets(&self) {
        let (store, driver) = (&self.store, self.clone());
        let busy = || self.busy_buckets();
        let drive = move |bucket: i64| driver.clone().drive(BucketId(bucket));
        drive_each(WORKER, store, Duration::from_secs(1), TASKS_AT_ONCE, busy, drive).await;
    }

    async fn busy_buckets(&self) -> Result<Vec<i64>> {
        bucket_moves::busy_buckets(&mut *self.store.connect().await?, TASKS_AT_ONCE).await
    }

    /// Ends when the bucket has no operation left, or its first has to wait.
    async fn drive(self, bucket: BucketId) {
        let mut permit: Option<SemaphorePermit<'_>> = None;
        loop {
            match self.step(bucket, &mut permit).await {
                Ok(true) => {}
                Ok(false) => return,
                Err(_) => return sleep(Duration::from_secs(1)).await,
            }
        }
    }

    async fn step<'a>(
        &'a self,
        bucket: BucketId,
        permit: &mut Option<SemaphorePermit<'a>>,
    ) -> Result<bool> {
        let running = operations::of_bucket(&mut *self.store.connect().await?, bucket).await?;
        let Some((operation, order)) = running.first().and_then(|it| Some((it, it.order.bucket?)))
        else {
            return Ok(false);
        };
        // The snapshot must be no older than the operation.
        self.publisher.refresh().await?;
        let hub = &self.publisher.hub;
        let mut inputs =
            BucketStepInputs { outdated: hub.outdated(), ..BucketStepInputs::default() };
        if operation.phase == Some(OperationPhase::Queued) {
            inputs.busy = self.why_busy(&hub.snapshot(), order).await?;
        }
        loop {
            let snapshot: Arc<Snapshot> = hub.snapshot();
            inputs.now = Utc::now();
            let mut step: Option<NextStep> = next_bucket_step(operation, &snapshot, &inputs);
            if let Some(NextStep::Copy | NextStep::Advance(OperationTransition::Prepare)) = step {
                *permit = permit.take().or_else(|| self.copy_permits.try_acquire().ok());
                if permit.is_none() {
                    step = Some(NextStep::HoldUp("Waiting for other buckets' keys.".to_owned()));
                }
            }
            match step {
                Some(NextStep::AwaitGateways) => {
                    inputs.gateways = Some(hub.await_everyone(operation.kind).await);
                }
                Some(NextStep::Copy) => match self.work(operation, order, &snapshot).await? {
                    None => return Ok(true),
                    outcome => inputs.copy = outcome,
                },
                Some(NextStep::Advance(transition)) => {
                    return self.advance(operation, order, transition).await.map(|()| true);
                }
                Some(NextStep::HoldUp(cause)) => {
                    *permit = None;
                    operations::hold_up(&mut *self.store.connect().await?, operation, &cause)
                        .await?;
                    sleep(RETRY).await;
                    return Ok(false);
                }
                Some(NextStep::Paused) | None => return Ok(false),
            }
        }
    }

    async fn why_busy(&self, snapshot: &Snapshot, order: BucketOrder) -> Result<Option<String>> {
        let own = snapshot.bucket(order.bucket).map(|route| route.cluster);
        let (mut db, mut clusters) = (self.store.connect().await?, Vec::<Topology>::new());
        for cluster in own.filter(|own| *own != order.cluster).into_iter().chain([order.cluster]) {
            clusters.push(topology::read(&mut db, cluster).await?);
        }
        Ok(why_clusters_are_busy(&clusters))
    }

    /// None if the work is no longer wanted, or the routing that it rests on has changed.
    async fn work(
        &self,
        operation: &OperationRecord,
        order: BucketOrder,
        snapshot: &Snapshot,
    ) -> Result<Option<CopyOutcome>> {
        if order.action == BucketAction::Finish {
            return self.delete_old_keys(operation, order, snapshot).await;
        }
        let Some(route) = snapshot.bucket(order.bucket) else { return Ok(None) };
        let work = match MirrorPlan::new(snapshot, route) {
            Ok(plan) => KeyWork::FillMirror(Box::new(plan)),
            Err(cause) => return Ok(Some(CopyOutcome::Failed(cause))),
        };
        let clusters: Vec<ClusterId> = route.maps().map(|(cluster, _)| cluster).collect();
        let catalog = self.mover.catalogs.of_nodes(&clusters, route.old_servers.as_deref());
        tokio::select! {
            outcome = self.mover.run(operation, &work, catalog) => outcome,
            () = self.routing_changes(order, snapshot) => Ok(None),
        }
    }

    async fn routing_changes(&self, order: BucketOrder, began: &Snapshot) {
        let mut version: u64 = began.version;
        loop {
            self.publisher.hub.await_newer_than(version).await;
            let snapshot: Arc<Snapshot> = self.publisher.hub.snapshot();
            if outdates_copying(order, began, &snapshot) {
                return;
            }
            version = snapshot.version;
        }
    }

    async fn delete_old_keys(
        &self,
        operation: &OperationRecord,
        order: BucketOrder,
        snapshot: &Snapshot,
    ) -> Result<Option<CopyOutcome>> {
        let found =
            adoptions::select(&mut *self.store.connect().await?, Some(&[order.bucket.0])).await?;
        let Some(row) = found.into_iter().next() else { return Ok(Some(CopyOutcome::Copied)) };
        let route = row.into_route(snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes));
        let work = match OldKeys::new(&route) {
            Ok(old) => KeyWork::DeleteOldKeys(old),
            Err(cause) => return Ok(Some(CopyOutcome::Failed(cause))),
        };
        self.mover.run(operation, &work, self.mover.catalogs.of_nodes(&[], Some(&route))).await
    }

    /// What the copying has cost, if `transition` ends it.
    async fn losses(
        &self,
        operation: &OperationRecord,
        order: BucketOrder,
        transition: &OperationTransition,
    ) -> Result<Losses> {
        let snapshot: Arc<Snapshot> = self.publisher.hub.snapshot();
        let plan = snapshot.bucket(order.bucket).and_then(|it| MirrorPlan::new(&snapshot, it).ok());
        let ends_copying = operation.phase == Some(OperationPhase::Copying)
            && matches!(transition, OperationTransition::Switch | OperationTransition::Trim);
        let Some(plan) = plan.filter(|_| ends_copying) else { return Ok(Losses::default()) };
        let catalog = self.mover.catalogs.of_nodes(&[order.cluster], None).await?;
        let evicted: Option<u64> = evictions(&plan, &catalog).await;
        let latest = operations::find(&mut *self.store.connect().await?, operation.id).await?;
        let loser =
            order.new_bucket.and_then(|(id, _)| snapshot.bucket(id)).unwrap_or(plan.route());
        Ok(copy_losses(&latest, loser, evicted))
    }

    async fn advance(
        &self,
        operation: &OperationRecord,
        order: BucketOrder,
        mut transition: OperationTransition,
    ) -> Result<()> {
        let lost: Losses = self.losses(operation, order, &transition).await?;
        let mut seen: OperationRecord = operation.clone();
        loop {
            let mut change = self.store.change(Author::MEMDECK).await?;
            let salt: u64 = namespaces::generate().cast_unsigned();
            let edit = bucket_moves::edit(&mut change, operation.id, |state| {
                Some((state.advance(&seen, transition, salt)?, state.operation.clone()))
            });
            let Some((commit, stored)) = edit.await? else { return Ok(()) };
            if commit != Commit::Backfill {
                if let Some(OperationPhase::Switching | OperationPhase::Finishing) = stored.phase {
                    losses::record(change.db(), order.cluster, Some(operation.id), lost).await?;
                }
                return self.publisher.commit(change, commit).await;
            }
            let version: u64 = self.publisher.publish(change).await?;
            let is_unanimous: bool = self.publisher.hub.await_unanimous(version, &[]).await;
            (transition, seen) = (OperationTransition::after_backfill(is_unanimous), stored);
        }
    }
}
