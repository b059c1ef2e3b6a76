//! Carries out each cluster's operations, one at a time. Every step starts from what is stored, so
//! a console that was killed goes on where it was.

use std::{collections::HashMap, sync::Arc, time::Duration};

use memdeck_distribution::Hub;
use memdeck_model::{
    events::Severity,
    names::{ClusterId, NodeId},
    operations::{Flow, OperationKind, OperationPhase, OperationState},
};
use memdeck_node_io::board::NodeBoard;
use memdeck_planner::layout::{Layout, lacks_copies};
use memdeck_store::{
    ConfigTransaction, PgConnection, Result, Store, events::Author, operations::OperationRow,
    slot_maps, sql,
};
use memdeck_supervisor::{progress, supervise};
use sqlx::types::Json;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Publisher,
    catalogs::Catalogs,
    fences::Fences,
    losses::{
        moves,
        sample::LossCounter,
        slots::{Baseline, Blame},
    },
    mover::Outcome,
    node_changes,
    topology::{self, Order, Topology},
};

/// How long an operation that is held up waits before it looks again.
const RETRY: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Driver {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) publisher: Publisher,
    pub(crate) catalogs: Arc<Catalogs>,
    pub(crate) losses: LossCounter,
    pub(crate) fences: Arc<Fences>,
}

async fn enter(
    db: &mut PgConnection,
    operation: &OperationRow,
    phase: OperationPhase,
) -> Result<()> {
    sql!(
        "update operations set phase = $2, problem = null, started_at = coalesce(started_at,
         now()) where id = $1",
        operation.id.0,
        phase.to_string()
    )
    .execute(db)
    .await
}

impl Driver {
    /// Keeps a task for each cluster that has an operation running. Never returns.
    pub(crate) async fn drive_operations(&self) {
        let mut tasks: HashMap<i64, AbortOnDropHandle<()>> = HashMap::new();
        let mut changes = self.store.changes();
        loop {
            progress(Duration::from_secs(60));
            tasks.retain(|_, task| !task.is_finished());
            // While Postgres is away there is nothing to start; the other workers log that.
            for cluster in self.busy_clusters().await.unwrap_or_default() {
                let driver = self.clone();
                let start = move || driver.clone().drive(ClusterId(cluster));
                let drive = || tokio::spawn(supervise("operations", start));
                tasks.entry(cluster).or_insert_with(|| AbortOnDropHandle::new(drive()));
            }
            let _ = tokio::time::timeout(Duration::from_secs(5), changes.changed()).await;
        }
    }

    async fn busy_clusters(&self) -> Result<Vec<i64>> {
        sql!(
            "select cluster_id from operations where state = 'running'
             union select cluster_id from operation_samples join operations on id = operation_id"
        )
        .values(&mut *self.store.connect().await?)
        .await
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
        let mut db = self.store.connect().await?;
        let topology = Topology::read(&mut db, cluster).await?;
        let unmeasured = moves::unmeasured(&mut db, cluster).await?;
        drop(db);
        if let Some(abandoned) = unmeasured {
            // Keys that it skipped are still at their old replicas.
            return self.losses.measure_losses(cluster, abandoned, 0).await.map(|()| true);
        }
        let Some(operation) = topology.running.first() else { return Ok(false) };
        match operation.phase() {
            _ if operation.paused => self.stay_paused(&topology, operation).await?,
            Some(OperationPhase::Queued) => self.prepare(&topology, operation).await?,
            // No one saw whether every gateway took up the backfilling replicas at the same moment.
            Some(OperationPhase::Preparing) => self.start_over(operation).await?,
            Some(OperationPhase::Copying) => self.copy_and_switch(&topology, operation).await?,
            Some(OperationPhase::Switching) => self.trim(&topology, operation).await?,
            Some(OperationPhase::Finishing) | None => self.finish(operation).await?,
        }
        Ok(true)
    }

    /// Begins a change, unless `operation` has been cancelled or sent back to the queue meanwhile.
    async fn change_for(
        &self,
        operation: &OperationRow,
    ) -> Result<Option<(ConfigTransaction, Topology)>> {
        let mut change = self.store.change(Author::MEMDECK).await?;
        let topology = Topology::read(change.db(), operation.cluster_id).await?;
        let current = (topology.running.first())
            .is_some_and(|first| (first.id, first.attempt) == (operation.id, operation.attempt));
        Ok(current.then_some((change, topology)))
    }

    async fn hold_up(&self, operation: &OperationRow, cause: String) -> Result<()> {
        sql!(
            "update operations set problem = $3, rate = null where id = $1 and attempt = $2
             and problem is distinct from $3",
            operation.id.0,
            operation.attempt,
            cause
        )
        .execute(&mut *self.store.connect().await?)
        .await?;
        sleep(RETRY).await;
        Ok(())
    }

    /// Whether a move cannot take its next step: a node that it may have to fill is away, or a
    /// gateway might not have taken the last. It has then paused.
    async fn is_held_up(&self, topology: &Topology, operation: &OperationRow) -> Result<bool> {
        let mut replicas =
            topology.nodes.iter().filter(|node| node.is_member() || operation.brings_in(node.id));
        if let Some(node) = replicas.find(|node| self.fences.is_away_since_fence(node.id)) {
            let awaited: &str = match self.board.is_full(node.id) {
                true => "take connections again",
                false => "answer again, or to be failed over",
            };
            let cause = format!("Waiting for the node {} to {awaited}.", node.name);
            return self.hold_up(operation, cause).await.map(|()| true);
        }
        let cause = match &self.hub.await_everyone(operation.kind).await[..] {
            [] => return Ok(false),
            [one] => format!(
                "Waiting for the gateway {one}, which is out of contact. Bring it back, or forget it."
            ),
            several => format!(
                "Waiting for the gateways {}, which are out of contact. Bring them back, or forget them.",
                several.join(", ")
            ),
        };
        // That wait may be for a person, so a planned move makes way for the refill of missing copies.
        let (snapshot, members) = (self.hub.snapshot(), topology.members().len());
        if operation.kind == OperationKind::Rebalance
            && operation.is_moving()
            && lacks_copies(&snapshot, operation.cluster_id, members)
        {
            self.start_over(operation).await?;
        } else {
            self.hold_up(operation, cause).await?;
        }
        Ok(true)
    }

    async fn prepare(&self, topology: &Topology, operation: &OperationRow) -> Result<()> {
        if let Some(node) = topology.nodes.iter().find(|node| node.is_member() && node.down) {
            let cause = format!(
                "Waiting for the node {}, which is down. Bring it back, fail it over or remove it.",
                node.name
            );
            return self.hold_up(operation, cause).await;
        }
        if self.is_held_up(topology, operation).await? {
            return Ok(());
        }
        let Some((mut change, topology)) = self.change_for(operation).await? else { return Ok(()) };
        let target = topology.members_after(&topology.running[..1]);
        if target.is_empty() && !topology.members().is_empty() {
            let cause = "No other node is left to take the keys.";
            topology::abandon(&mut change, operation, Some(cause)).await?;
            return self.publisher.publish(change).await.map(drop);
        }
        let plan = move |layout: &mut Layout| layout.prepare(&target);
        let mut flows: Vec<Flow> =
            slot_maps::edit(change.db(), operation.cluster_id, plan).await?.flows();
        let name = |id: NodeId| topology.node(id).map(|node| node.name.clone());
        for flow in &mut flows {
            (flow.from_name, flow.to_name) = (name(flow.from), name(flow.to));
        }
        sql!("update operations set flows = $2 where id = $1", operation.id.0, Json(flows))
            .execute(change.db())
            .await?;
        self.begin_backfilling(change, operation).await
    }

    /// Copies once more, to the replicas that fences took from the move while it ran.
    async fn prepare_again(
        &self,
        mut change: ConfigTransaction,
        operation: &OperationRow,
    ) -> Result<()> {
        slot_maps::edit(change.db(), operation.cluster_id, Layout::prepare_missing_targets).await?;
        sql!(
            "update operations set checkpoint = jsonb_set(checkpoint, '{stripes}', '[]')
             where id = $1",
            operation.id.0
        )
        .execute(change.db())
        .await?;
        self.begin_backfilling(change, operation).await
    }

    async fn begin_backfilling(
        &self,
        mut change: ConfigTransaction,
        operation: &OperationRow,
    ) -> Result<()> {
        enter(change.db(), operation, OperationPhase::Preparing).await?;
        let excused = self.hub.excused(operation.kind);
        let version = self.publisher.publish(change).await?;

        // If one gateway wrote to a backfilling replica while another did not, that replica may hold a key
        // which has since been deleted, and which no copying would correct.
        if !self.hub.await_unanimous(version, &excused).await {
            return self.start_over(operation).await;
        }
        let Some((mut change, _)) = self.change_for(operation).await? else { return Ok(()) };
        enter(change.db(), operation, OperationPhase::Copying).await?;
        change.commit().await
    }

    pub(super) async fn start_over(&self, operation: &OperationRow) -> Result<()> {
        let Some((mut change, _)) = self.change_for(operation).await? else { return Ok(()) };
        topology::jump(change.db(), operation.cluster_id, |_| ()).await?;
        self.publisher.apply(change).await.map(drop)
    }

    async fn copy_and_switch(&self, topology: &Topology, operation: &OperationRow) -> Result<()> {
        let failure = match self.copy(operation).await? {
            Outcome::Superseded => return Ok(()),
            Outcome::Failed(cause) => Some(cause),
            Outcome::Copied => None,
        };
        if failure.is_none() && self.is_held_up(topology, operation).await? {
            return Ok(());
        }
        let Some((mut change, topology)) = self.change_for(operation).await? else { return Ok(()) };
        if let Some(cause) = failure {
            topology::abandon(&mut change, &topology.running[0], Some(&cause)).await?;
        } else if slot_maps::read(change.db(), operation.cluster_id).await?.lacks_targets() {
            return self.prepare_again(change, operation).await;
        } else {
            let checkpoint = topology.running[0].checkpoint.as_ref();
            let uncopied = checkpoint.map(|it| it.uncopied.clone()).unwrap_or_default();
            let baseline = Baseline::read(change.db(), operation.cluster_id).await?;
            slot_maps::edit(change.db(), operation.cluster_id, Layout::switch).await?;
            let cause = "A node did not list its keys, so they could not be copied.".to_owned();
            let blame = Blame::Operation(operation.id);
            baseline.uncopied(uncopied).record(change.db(), blame, cause).await?;
            enter(change.db(), operation, OperationPhase::Switching).await?;
        }
        self.publisher.publish(change).await.map(drop)
    }

    async fn trim(&self, topology: &Topology, operation: &OperationRow) -> Result<()> {
        if self.is_held_up(topology, operation).await? {
            return Ok(());
        }
        let Some((mut change, topology)) = self.change_for(operation).await? else { return Ok(()) };
        if slot_maps::read(change.db(), operation.cluster_id).await?.lacks_targets() {
            return self.prepare_again(change, operation).await;
        }
        slot_maps::edit(change.db(), operation.cluster_id, Layout::trim).await?;
        let ids = |numbers: &[i64]| numbers.iter().copied().map(NodeId).collect();
        let order = Order {
            joining: ids(&operation.joining),
            leaving: ids(&operation.leaving),
            placements: topology.running[0].placements.clone(),
            ..Order::default()
        };
        topology::put_in_force(change.db(), &order).await?;
        enter(change.db(), operation, OperationPhase::Finishing).await?;
        self.publisher.apply(change).await.map(drop)
    }

    async fn finish(&self, operation: &OperationRow) -> Result<()> {
        let skipped = operation.copied.as_ref().map_or(0, |copied| copied.keys_skipped);
        self.losses.measure_losses(operation.cluster_id, operation.id, skipped).await?;
        let Some((mut change, topology)) = self.change_for(operation).await? else { return Ok(()) };
        for node in topology.nodes.iter().filter(|node| operation.takes_out(node.id)) {
            node_changes::delete(&mut change, node).await?;
        }
        topology::close(change.db(), operation.id, OperationState::Done, None).await?;
        let keys =
            operation.copied.as_ref().map_or(0, |copied| copied.keys_done - copied.keys_skipped);
        let plural = if keys == 1 { "" } else { "s" };
        let message = format!("“{}” is done. It copied {keys} key{plural}.", operation.summary);
        let lost = topology.running[0].losses.as_ref().and_then(|losses| losses.summary());
        let (message, severity) = match lost {
            Some(lost) => (format!("{message} {lost}"), Severity::Warning),
            None => (message, Severity::Info),
        };
        change.log(operation.entry("operation.done", message).severity(severity)).await?;
        self.publisher.publish(change).await.map(drop)
    }

    /// The driver's step for a paused operation. It goes back to the queue if a refill or a rejoin
    /// would otherwise have to wait for it.
    pub(super) async fn stay_paused(
        &self,
        topology: &Topology,
        operation: &OperationRow,
    ) -> Result<()> {
        let mut changes = self.store.changes();
        let (snapshot, members) = (self.hub.snapshot(), topology.members().len());
        let is_in_the_way = lacks_copies(&snapshot, operation.cluster_id, members)
            || topology.running.iter().any(|other| other.kind != OperationKind::Rebalance);
        if operation.phase() == Some(OperationPhase::Preparing)
            || (operation.is_moving() && is_in_the_way)
        {
            return self.start_over(operation).await;
        }
        let _ = tokio::time::timeout(RECHECK, changes.changed()).await;
        Ok(())
    }
}

/// The longest that a paused operation's driver sleeps.
const RECHECK: Duration = Duration::from_secs(1);
