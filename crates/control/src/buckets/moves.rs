//! Giving a bucket another cluster or number of copies, and copying it into a new one.

use memdeck_model::{
    buckets::Bucket,
    limits::BucketMode,
    names::{BucketId, OperationId},
    operations::BucketAction,
    people::Permission,
    problem::Problem,
};
use memdeck_planner::{
    limitations::why_bucket_cannot_move, operation::BucketOrder, topology::Topology,
};
use memdeck_store::{
    ConfigTransaction, Result, bucket_moves, buckets, clusters, namespaces, operations, topology,
};

use super::{rules, service::BucketService};
use crate::{Actor, input::blame};

/// Cancels those of the bucket's running operations that `goes`, whatever they have reached.
pub(super) async fn cancel_operations(
    change: &mut ConfigTransaction,
    bucket: BucketId,
    goes: impl Fn(BucketAction, bool) -> bool,
) -> Result<()> {
    for operation in operations::of_bucket(change.db(), bucket).await? {
        let is_cancellable: bool = operation.refusal_to_cancel().is_none();
        if operation.order.bucket.is_some_and(|order| goes(order.action, is_cancellable)) {
            bucket_moves::edit(change, operation.id, |state| state.abandon(None)).await?;
        }
    }
    Ok(())
}

/// Refuses a bucket whose keys are not all on its own nodes yet.
async fn check_settled(change: &mut ConfigTransaction, bucket: &Bucket, field: &str) -> Result<()> {
    let name: &str = &bucket.name;
    let mut order: Option<BucketOrder> = None;
    if let Some(id) = bucket.operation_id {
        order = operations::find(change.db(), id).await?.order.bucket;
    }
    let message: String = if bucket.adoption.is_some() {
        format!("The bucket {name} is adopting keys from other servers. Finish that first.")
    } else if order.is_some_and(|order| order.bucket != bucket.id) {
        format!("The bucket {name} is being filled from another. Wait for that.")
    } else {
        return Ok(());
    };
    Err(Problem::conflict(field, message))
}

impl BucketService {
    /// Why a bucket cannot have a mirror or old servers now.
    pub(super) fn why_gateways_cannot(&self) -> Option<String> {
        let names: Vec<String> = self.publisher.hub.outdated();
        let words = format!(
            "These gateways are too old for it: {}. Upgrade or forget them.",
            names.join(", ")
        );
        (!names.is_empty()).then_some(words)
    }

    /// Why keys cannot be copied from the first cluster to the second, in words for a tenant too.
    fn why_keys_cannot_move(&self, from: &Topology, to: &Topology) -> Option<String> {
        why_bucket_cannot_move(&from.nodes, &to.nodes).or_else(|| {
            self.why_gateways_cannot()
                .map(|_| "A gateway is too old for it. Upgrade or forget it.".to_owned())
        })
    }

    /// Has the bucket go where `after` says, in place of any earlier move. Gives the operation that
    /// moves its keys, if one is needed. With `flushes`, the caller empties it.
    pub(super) async fn relocate(
        &self,
        change: &mut ConfigTransaction,
        before: &Bucket,
        after: &Bucket,
        flushes: bool,
    ) -> Result<Option<OperationId>> {
        let (name, field) =
            (&after.name, if after.cluster == before.cluster { "copies" } else { "cluster" });
        check_settled(change, before, field).await?;
        cancel_operations(change, after.id, |action, can| can && action == BucketAction::Move)
            .await?;
        let present: Bucket = buckets::find(change.db(), None, name).await?;
        let Bucket { tenant, cluster, quota_mb, copies, .. } = after;
        rules::check_quota(change.db(), tenant, cluster, *quota_mb, Some(&present)).await?;
        if (&present.cluster, present.copies) == (cluster, *copies) {
            return Ok(None);
        }
        let (from, to) = (read(change, &present.cluster).await?, read(change, cluster).await?);
        let obstacle: Option<String> =
            self.why_keys_cannot_move(&from, &to).filter(|_| from.holds_data() && !flushes);
        let mut started: Option<OperationId> = None;
        if let Some(cause) = obstacle.as_ref().filter(|_| field == "cluster") {
            let message =
                format!("Its keys cannot be moved. {cause} Or flush it in the same step.");
            return Err(Problem::conflict(field, message));
        } else if flushes || obstacle.is_some() || !from.holds_data() {
            cancel_operations(change, after.id, |_, _| true).await?;
            // Its keys are under another slot map now, and must not come back with the old one.
            namespaces::renew(change.db(), &[after.id.0]).await?;
            buckets::place(change.db(), after.id, to.cluster, *copies).await?;
        } else {
            let summary: String = match (from.cluster == to.cluster, copies.to_string().as_str()) {
                (false, _) => format!("Move the bucket {name} to {cluster}"),
                (_, "1") => format!("Give the bucket {name} 1 copy"),
                (_, "all") => format!("Give the bucket {name} a copy on every node"),
                (_, count) => format!("Give the bucket {name} {count} copies"),
            };
            let order = BucketOrder::new(BucketAction::Move, after.id, to.cluster, copies.code());
            started = Some(bucket_moves::enqueue(change.db(), &summary, order, None).await?);
        }
        if let Some(cause) = obstacle {
            let message =
                format!("Flushed the bucket {name}, as its keys could not be moved. {cause}");
            change.log(buckets::event("bucket.flushed", after, message)).await?;
        }
        rules::provide_copies(change, cluster, *copies).await.map(|()| started)
    }

    /// Starts the operation that fills the `new` bucket from the one named `original`.
    pub(super) async fn fill_from(
        &self,
        change: &mut ConfigTransaction,
        actor: &Actor,
        original: &str,
        new: &Bucket,
    ) -> Result<OperationId> {
        const FIELD: &str = "copy_from";
        let found = buckets::find(change.db(), actor.tenant_id(), original).await;
        let original: Bucket = found.map_err(blame(FIELD))?;
        if original.id == new.id {
            return Err(Problem::invalid(FIELD, "A bucket cannot be a copy of itself."));
        }
        if original.mode == BucketMode::Suspended {
            // A copy would end the suspension, which only an operator may.
            actor.require(Permission::Manage).map_err(|problem| problem.at(FIELD))?;
        }
        check_settled(change, &original, FIELD).await?;
        let (from, to) =
            (read(change, &original.cluster).await?, read(change, &new.cluster).await?);
        if let Some(cause) = self.why_keys_cannot_move(&from, &to) {
            return Err(Problem::conflict(FIELD, format!("Its keys cannot be copied. {cause}")));
        }
        let namespace: u64 = buckets::inherit_slots(change.db(), new.id, original.id).await?;
        let order = BucketOrder {
            new_bucket: Some((new.id, namespace)),
            ..BucketOrder::new(BucketAction::Copy, original.id, to.cluster, new.copies.code())
        };
        let summary = format!("Copy the bucket {} into {}", original.name, new.name);
        bucket_moves::enqueue(change.db(), &summary, order, None).await
    }
}

async fn read(change: &mut ConfigTransaction, cluster: &str) -> Result<Topology> {
    let id = clusters::id_of(change.db(), cluster).await?;
    topology::read(change.db(), id).await
}
