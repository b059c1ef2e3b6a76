//! Pausing a planned change, and resuming it.

use std::time::Duration;

use memdeck_model::{
    names::OperationId,
    operations::{Operation, OperationKind, OperationPhase},
    problem::Problem,
};

use super::{OperationRow, find, topology::Topology};
use crate::{Actor, Control, Result, routing, store::OrProblem};

/// The longest that a paused operation's driver sleeps.
const RECHECK: Duration = Duration::from_secs(1);

impl Control {
    /// Stops the copying, and keeps what has been copied. Gateways go on writing to the new replicas too.
    pub async fn pause_operation(&self, actor: &Actor, id: OperationId) -> Result<Operation> {
        self.set_paused(actor, id, true).await
    }

    pub async fn resume_operation(&self, actor: &Actor, id: OperationId) -> Result<Operation> {
        self.set_paused(actor, id, false).await
    }

    async fn set_paused(&self, actor: &Actor, id: OperationId, paused: bool) -> Result<Operation> {
        let mut change = self.change(actor).await?;
        let operation = find(change.db(), id).await?;
        let (verb, kind, done) = match paused {
            true => ("paused", "operation.paused", "Paused"),
            false => ("resumed", "operation.resumed", "Resumed"),
        };
        if let Some(refusal) = operation.refusal_to_cancel()
            && (paused || operation.phase().is_none())
        {
            return Err(Problem::conflict("state", format!("It cannot be {verb}. {refusal}")));
        }
        if operation.paused != paused {
            // A new attempt ends the work on the last, and starts from its checkpoint.
            let query = sqlx::query(
                "update operations set paused = $2, attempt = attempt + 1, rate = null, problem = null where id = $1",
            );
            query.bind(id.0).bind(paused).execute(change.db()).await.or_problem()?;
            change.log(operation.entry(kind, format!("{done} “{}”.", operation.summary))).await?;
        }
        change.commit().await?;
        self.operation(actor, id).await
    }

    /// The driver's step for a paused operation. It goes back to the queue if a refill or a rejoin
    /// would otherwise have to wait for it.
    pub(super) async fn stay_paused(
        &self,
        topology: &Topology,
        operation: &OperationRow,
    ) -> Result<()> {
        let mut changes = self.changes();
        let (snapshot, members) = (self.0.hub.snapshot(), topology.members().len());
        let is_in_the_way = routing::lacks_copies(&snapshot, operation.cluster_id, members)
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
