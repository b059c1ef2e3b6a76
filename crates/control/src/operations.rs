//! Asking for a change of a cluster's nodes, and reading and steering the operations that make it.

use std::{sync::Arc, time::Duration};

use memdeck_model::{
    names::{ClusterId, OperationId},
    operations::{Operation, OperationState, Throttle},
    page::{Page, PageRequest},
    people::Permission,
    problem::Problem,
    rebalance::{Rebalance, Rebalancing},
};
use memdeck_reconciler::{
    Publisher, admission::NodeAdmission, edit::edit, losses::sample::LossCounter,
    node_starts::StartedNodes, rebalance::parse_throttle,
};
use memdeck_store::{
    Edits, Result, Store, bucket_moves, buckets, clusters, internal, operations, restarts,
};
use tokio::time::{Instant, timeout_at};

use crate::access::actor::Actor;

const CANCEL_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct OperationService {
    pub(crate) store: Store,
    pub(crate) publisher: Publisher,
    pub(crate) admission: Arc<NodeAdmission>,
    pub(crate) losses: LossCounter,
}

impl OperationService {
    /// A cluster's operations, newest first.
    pub async fn list(
        &self,
        actor: &Actor,
        cluster: &str,
        page: &PageRequest,
    ) -> Result<Page<Operation>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        let operations = operations::page(&mut db, cluster, page).await?;
        Ok(page.close(operations, |operation| operation.id.to_string()))
    }

    /// A tenant's users see those on their own buckets, and are told of no node or gateway.
    pub async fn get(&self, actor: &Actor, id: OperationId) -> Result<Operation> {
        let (Err(refusal), Some(tenant)) = (actor.require(Permission::View), actor.tenant_id())
        else {
            let mut db = actor.read(&self.store, Permission::View).await?;
            return Ok(operations::find(&mut db, id).await?.describe());
        };
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let Ok(found) = operations::find(&mut db, id).await else { return Err(refusal) };
        let Some(order) = found.order.bucket else { return Err(refusal) };
        for bucket in [order.bucket].into_iter().chain(order.new_bucket.map(|(id, _)| id)) {
            if buckets::name_and_tenant(&mut db, bucket).await?.is_none_or(|it| it.1 != tenant) {
                return Err(refusal);
            }
        }
        let operation: Operation = found.describe();
        let problem =
            operation.problem.as_ref().map(|_| "An operator can see the details.".to_owned());
        Ok(Operation { problem, cancellable: false, ..operation })
    }

    pub async fn throttle(
        &self,
        actor: &Actor,
        id: OperationId,
        throttle: Throttle,
    ) -> Result<Operation> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let limit = parse_throttle(throttle.keys_per_second)?;
        let operation = operations::find(change.db(), id).await?;
        if operation.state != OperationState::Running {
            return Err(Problem::conflict("keys_per_second", "The operation has ended."));
        }
        if operation.order.restart.is_some() {
            let message = "A restart copies no keys itself. Throttle the moves that it starts.";
            return Err(Problem::conflict("keys_per_second", message));
        }
        operations::set_throttle(change.db(), id, limit).await?;
        let message = match limit {
            Some(limit) => {
                let keys = memdeck_model::format::plural(limit as usize, "key");
                format!("Throttled “{}” to {keys} a second.", operation.order.summary)
            }
            None => format!("Lifted the throttle of “{}”.", operation.order.summary),
        };
        let mut edits = Edits::default();
        edits.note_optional("keys a second", operation.order.keys_per_second, limit);
        change
            .log(operations::event("operation.throttled", &operation, message).edits(edits))
            .await?;
        change.commit().await?;
        self.get(actor, id).await
    }

    /// Leaves the cluster as it was before the operation was asked for. A restart leaves the nodes
    /// that it has restarted.
    pub async fn cancel(&self, actor: &Actor, id: OperationId) -> Result<Operation> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let mut operation = operations::find(change.db(), id).await?;
        if let Some(refusal) = operation.refusal_to_cancel() {
            return Err(Problem::conflict("state", format!("It cannot be cancelled. {refusal}")));
        }
        if let Some(order) = &mut operation.order.restart {
            (order.is_cancelled, operation.progress.paused) = (true, false);
            restarts::update(change.db(), &operation).await?;
            let message = format!("Cancelled “{}”.", operation.order.summary);
            change.log(operations::event("operation.cancelling", &operation, message)).await?;
            change.commit().await?;
            return self.await_end(actor, id).await;
        } else if operation.order.bucket.is_some() {
            bucket_moves::edit(&mut change, id, |state| state.abandon(None)).await?;
        } else {
            edit(&mut change, operation.cluster_id, move |it| it.abandon(&operation, None)).await?;
        }
        self.publisher.apply(change).await?;
        self.get(actor, id).await
    }

    /// Gives a cancelled restart a moment to end. It runs on while a drained node gets its keys back.
    async fn await_end(&self, actor: &Actor, id: OperationId) -> Result<Operation> {
        let (mut changes, deadline) = (self.store.changes(), Instant::now() + CANCEL_WAIT);
        loop {
            let operation: Operation = self.get(actor, id).await?;
            if operation.phase.is_none() || timeout_at(deadline, changes.changed()).await.is_err() {
                return Ok(operation);
            }
        }
    }

    /// Stops the copying, and keeps what has been copied. Gateways go on writing to the new replicas too.
    pub async fn pause(&self, actor: &Actor, id: OperationId) -> Result<Operation> {
        self.set_paused(actor, id, true).await
    }

    pub async fn resume(&self, actor: &Actor, id: OperationId) -> Result<Operation> {
        self.set_paused(actor, id, false).await
    }

    async fn set_paused(&self, actor: &Actor, id: OperationId, paused: bool) -> Result<Operation> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let operation = operations::find(change.db(), id).await?;
        let (verb, kind, done) = match paused {
            true => ("paused", "operation.paused", "Paused"),
            false => ("resumed", "operation.resumed", "Resumed"),
        };
        if let Some(refusal) = operation.refusal_to_cancel()
            && (paused || operation.phase.is_none())
        {
            return Err(Problem::conflict("state", format!("It cannot be {verb}. {refusal}")));
        }
        if operation.progress.paused != paused {
            operations::set_paused(change.db(), id, paused).await?;
            let message = format!("{done} “{}”.", operation.order.summary);
            change.log(operations::event(kind, &operation, message)).await?;
        }
        change.commit().await?;
        self.get(actor, id).await
    }

    /// Adds, starts, removes and changes nodes in one operation, which waits for those ahead of it.
    pub async fn rebalance(
        &self,
        actor: &Actor,
        cluster: &str,
        wanted: Rebalance,
    ) -> Result<Rebalancing> {
        let mut db = actor.read(&self.store, Permission::Manage).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        drop(db);
        parse_throttle(wanted.keys_per_second)?;
        // Once outside the lock, so that a silent address holds up no one else.
        let added = self.admission.examine_all(&wanted.add).await?;
        let started: StartedNodes = self.admission.start_all(cluster, &wanted, added).await?;
        if wanted.start.is_empty() {
            return self.admit(actor, cluster, &wanted, &started).await;
        }
        // A caller that went away during the commit would withdraw the orders before the nodes are stored.
        let (it, actor) = (self.clone(), actor.clone());
        let admit = async move { it.admit(&actor, cluster, &wanted, &started).await };
        tokio::spawn(admit).await.map_err(internal)?
    }

    async fn admit(
        &self,
        actor: &Actor,
        cluster: ClusterId,
        wanted: &Rebalance,
        started: &StartedNodes,
    ) -> Result<Rebalancing> {
        let _admission = match wanted.add.is_empty() && wanted.start.is_empty() {
            true => None,
            false => Some(self.admission.lock.lock().await),
        };
        let mut newcomers = self.admission.examine_all(&wanted.add).await?;
        self.admission.examine_started(started, &mut newcomers).await?;
        let listing = match wanted.now || wanted.confirm {
            true => self.losses.list_before_change(cluster).await,
            false => None,
        };

        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let accepted =
            self.admission.accept(&mut change, cluster, wanted, newcomers, listing).await?;
        let nothing = || Problem::invalid("change", "This would change nothing.");
        let accepted = accepted.ok_or_else(nothing)?;
        self.publisher.apply(change).await?;
        Ok(accepted)
    }
}
