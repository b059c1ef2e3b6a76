//! Carries out each cluster's operations, one at a time: reads, asks the planner, and takes one step.

use std::{sync::Arc, time::Duration};

use memdeck_model::names::ClusterId;
use memdeck_planner::{
    cluster::{Commit, NextStep, OperationTransition, StepInputs, next_step},
    operation::OperationRecord,
};
use memdeck_store::{Author, Result, Store, losses, operations, topology};
use tokio::time::{sleep, timeout};

use crate::{
    driver_tasks::drive_each, edit::edit, fences::Fences, losses::sample::LossCounter,
    mover::Mover, publisher::Publisher,
};

/// How long an operation that is held up waits before it looks again.
const RETRY: Duration = Duration::from_millis(250);
/// The longest that a paused operation's driver sleeps.
const PAUSED_RECHECK: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Driver {
    pub store: Store,
    pub publisher: Publisher,
    pub mover: Mover,
    pub losses: LossCounter,
    pub fences: Arc<Fences>,
}

impl Driver {
    /// Keeps a task for each cluster that has an operation running. Never returns.
    pub(crate) async fn drive_operations(&self) {
        let (store, driver) = (&self.store, self.clone());
        let busy = || async { operations::busy_clusters(&mut *store.connect().await?).await };
        let drive = move |cluster: i64| driver.clone().drive(ClusterId(cluster));
        drive_each("operations", store, Duration::from_secs(5), usize::MAX, busy, drive).await;
    }

    async fn drive(self, cluster: ClusterId) {
        loop {
            match self.step(cluster).await {
                Ok(true) => {}
                Ok(false) => return,
                Err(_) => sleep(Duration::from_secs(1)).await,
            }
        }
    }

    /// False once there is no operation left.
    async fn step(&self, cluster: ClusterId) -> Result<bool> {
        let (hub, mut changes) = (&self.publisher.hub, self.store.changes());
        let mut db = self.store.connect().await?;
        let topology = topology::read(&mut db, cluster).await?;
        let unmeasured = losses::unmeasured(&mut db, cluster).await?;
        drop(db);
        if let Some(abandoned) = unmeasured {
            // Keys that it skipped are still at their old replicas.
            return self.losses.measure_losses(cluster, abandoned, 0).await.map(|()| true);
        }
        let Some(operation) = topology.running.first() else { return Ok(false) };
        let mut inputs = StepInputs::default();
        loop {
            inputs.away = self.fences.away_nodes();
            match next_step(&topology, &hub.snapshot(), &inputs) {
                Some(NextStep::AwaitGateways) => {
                    inputs.gateways = Some(hub.await_everyone(operation.kind).await);
                    continue;
                }
                Some(NextStep::Copy) => {
                    inputs.copy = self.mover.copy(operation).await?;
                    if inputs.copy.is_some() {
                        continue;
                    }
                }
                Some(NextStep::HoldUp(cause)) => {
                    operations::hold_up(&mut *self.store.connect().await?, operation, &cause)
                        .await?;
                    sleep(RETRY).await;
                }
                Some(NextStep::Advance(transition)) => self.advance(operation, transition).await?,
                Some(NextStep::Paused) | None => {
                    drop(timeout(PAUSED_RECHECK, changes.changed()).await)
                }
            }
            return Ok(true);
        }
    }

    async fn advance(
        &self,
        operation: &OperationRecord,
        mut transition: OperationTransition,
    ) -> Result<()> {
        let (hub, cluster) = (&self.publisher.hub, operation.cluster_id);
        if transition == OperationTransition::Finish {
            let skipped = operation.progress.copied.map_or(0, |copied| copied.keys_skipped);
            self.losses.measure_losses(cluster, operation.id, skipped).await?;
        }
        loop {
            let (mut change, seen) = (self.store.change(Author::MEMDECK).await?, operation.clone());
            match edit(&mut change, cluster, move |it| it.advance(&seen, transition)).await? {
                None => return Ok(()),
                Some(Commit::Backfill) => {
                    let excused: Vec<String> = hub.excused(operation.kind);
                    let version: u64 = self.publisher.publish(change).await?;
                    let is_unanimous: bool = hub.await_unanimous(version, &excused).await;
                    transition = OperationTransition::after_backfill(is_unanimous);
                }
                Some(commit) => return self.publisher.commit(change, commit).await,
            }
        }
    }
}
