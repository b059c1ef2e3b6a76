//! Dry runs: a second [`Control`] whose tables are a copy that is thrown away.
//!
//! So changes are validated by the methods that make them, each after those before it, with no lock
//! that a failover could wait for. That `Control` has no workers and no gateways. A method that
//! changes anything outside Postgres must ask [`memdeck_store::Store::is_dry_run`] first.

use std::{sync::Arc, time::Duration};

use memdeck_distribution::Hub;
use memdeck_model::{
    address::NodeAddress,
    names::{NodeId, OperationId},
    people::Permission,
    problem::{Problem, ProblemKind},
};
use memdeck_planner::cluster::ClusterState;
use memdeck_reconciler::edit::edit;
use memdeck_store::{Author, Result, bucket_moves, nodes, operations, restarts};
use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use crate::{Actor, wiring::Control};

/// The longest wait for other dry runs to end.
const PERMIT_WAIT: Duration = Duration::from_secs(8);

/// A copy of the configuration, on which changes can be tried.
pub struct DryRunSession {
    control: Control,
    _permit: OwnedSemaphorePermit,
}

impl Control {
    pub async fn begin_dry_run(&self, actor: &Actor) -> Result<DryRunSession> {
        actor.require(Permission::ManageBuckets)?;
        let [of_operators, of_tenants] = &self.dry_runs;
        let permits = Arc::clone(if actor.tenant().is_some() { of_tenants } else { of_operators });
        let Ok(Ok(permit)) = timeout(PERMIT_WAIT, permits.acquire_owned()).await else {
            let message = "Too many dry runs are under way. Try again.";
            return Err(Problem::new(ProblemKind::Throttled, message));
        };
        let stores = self.stores.for_dry_run(&self.settings.database).await?;
        // Starts and restarts are planned by the agents' reports, which a dry run only reads.
        let mut hub = Hub::new(|| false);
        hub.agents = self.reconciler.publisher.hub.agents.clone();
        let control = Self::assemble(self.settings.clone(), stores, hub);
        Ok(DryRunSession { control, _permit: permit })
    }
}

impl DryRunSession {
    /// Only for changes of configuration. Its other methods, such as those on keys, reach the
    /// nodes.
    pub fn control(&self) -> &Control {
        &self.control
    }

    /// Goes on as if the operation were done, with all that are ahead of it.
    pub async fn finish_operation(&self, id: OperationId) -> Result<()> {
        let mut change = self.control.stores.main.change(Author::MEMDECK).await?;
        let operation = operations::find(change.db(), id).await?;
        if operation.order.bucket.is_some() {
            bucket_moves::edit(&mut change, id, |state| state.finish_without_copying()).await?;
        } else if operation.order.restart.is_some() {
            let cluster = operation.cluster_id;
            let finish = |state: &mut ClusterState| state.finish_restart_at_once(operation);
            let finished = edit(&mut change, cluster, finish).await?;
            restarts::update(change.db(), &finished).await?;
        } else {
            edit(&mut change, operation.cluster_id, ClusterState::finish_without_copying).await?;
        }
        change.commit().await
    }

    /// Goes on as if the worker that follows DNS names had taken a step.
    pub async fn follow_names(&self) -> Result<()> {
        self.control.reconciler.dns.follow_names_once().await
    }

    /// A node that the dry run has added has an id that its caller cannot know.
    pub async fn node_at(&self, actor: &Actor, address: &NodeAddress) -> Result<Option<NodeId>> {
        let nodes =
            nodes::all(&mut *actor.read(&self.control.stores.main, Permission::View).await?)
                .await?;
        Ok(nodes.iter().find(|node| node.address == *address).map(|node| node.id))
    }

    /// Throws the copy away. Dropping it does the same, less politely to Postgres.
    pub async fn close(self) {
        self.control.close().await;
    }
}
