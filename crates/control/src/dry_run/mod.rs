//! Dry runs: a second [`Control`] whose tables are a copy that is thrown away.
//!
//! So changes are validated by the methods that make them, each after those before it, with no lock
//! that a failover could wait for. That `Control` has no workers and no gateways. A method that
//! changes anything outside Postgres must ask [`Control::is_dry_run`] first.

mod tables;

use std::{sync::Arc, time::Duration};

use memdeck_model::{
    address::NodeAddress,
    names::{NodeId, OperationId},
    problem::{Problem, ProblemKind},
};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::{
    Actor, Control, Result, access::Permission, nodes, operations::finish_without_copying,
    store::OrProblem,
};

/// The longest wait for other dry runs to end.
const TURN_WAIT: Duration = Duration::from_secs(8);

/// How many may run at once. Each takes a connection to Postgres.
pub(crate) struct Turns {
    of_operators: Arc<Semaphore>,
    /// Apart, so that tenants keep no operator waiting.
    of_tenants: Arc<Semaphore>,
}

impl Default for Turns {
    fn default() -> Self {
        Self { of_operators: Semaphore::new(2).into(), of_tenants: Semaphore::new(1).into() }
    }
}

/// What marks the `Control` of a dry run.
pub(crate) struct Baseline {
    /// The ports that the real gateway has open for buckets and discovery.
    open_ports: Vec<i32>,
}

/// A copy of the configuration, on which changes can be tried.
pub struct DryRun {
    control: Control,
    _turn: OwnedSemaphorePermit,
}

impl Control {
    pub async fn begin_dry_run(&self, actor: &Actor) -> Result<DryRun> {
        actor.require(Permission::ManageBuckets)?;
        let Turns { of_operators, of_tenants } = &self.0.dry_run_turns;
        let turns = Arc::clone(if actor.tenant().is_some() { of_tenants } else { of_operators });
        let Ok(Ok(turn)) = timeout(TURN_WAIT, turns.acquire_owned()).await else {
            let message = "Too many dry runs are under way. Try again.";
            return Err(Problem::new(ProblemKind::Throttled, message));
        };
        let pool = tables::copy(self.0.settings.database.clone()).await?;
        let query = sqlx::query_scalar(
            "select port from buckets where port is not null
             union all select discovery_port from clusters where discovery_port is not null",
        );
        let baseline = Baseline { open_ports: query.fetch_all(&pool).await.or_problem()? };
        let (settings, vault) = (self.0.settings.clone(), self.0.vault.clone());
        let pools = (pool.clone(), pool);
        let control = Self::assemble(settings, &self.0.term, vault, pools, Some(baseline));
        Ok(DryRun { control, _turn: turn })
    }

    pub(crate) fn is_dry_run(&self) -> bool {
        self.0.dry_run.is_some()
    }

    /// Whether `port`, which has no owner, is only open because this is a dry run.
    pub(crate) fn would_have_closed(&self, port: u16) -> bool {
        self.0.dry_run.as_ref().is_some_and(|before| before.open_ports.contains(&port.into()))
    }
}

impl DryRun {
    /// Only for changes of configuration. Its other methods, such as those on keys, reach the nodes.
    pub fn control(&self) -> &Control {
        &self.control
    }

    /// Goes on as if the operation were done, with all that are ahead of it.
    pub async fn finish_operation(&self, id: OperationId) -> Result<()> {
        let mut change = self.control.change(&Actor::WORKER).await?;
        finish_without_copying(&mut change, id).await?;
        change.commit().await
    }

    /// Goes on as if the worker that follows DNS names had taken a step.
    pub async fn follow_names(&self) -> Result<()> {
        self.control.follow_names_once().await
    }

    /// A node that the dry run has added has an id that its caller cannot know.
    pub async fn node_at(&self, actor: &Actor, address: &NodeAddress) -> Result<Option<NodeId>> {
        let nodes = nodes::all(&mut *self.control.read(actor).await?).await?;
        Ok(nodes.iter().find(|node| node.address == *address).map(|node| node.id))
    }

    /// Throws the copy away. Dropping it does the same, less politely to Postgres.
    pub async fn close(self) {
        self.control.close().await;
    }
}
