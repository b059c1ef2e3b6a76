//! The steps of an adoption that an admin asks for: take over, go back and finish.

use memdeck_model::{
    adoption::{
        AdoptionState, DEFAULT_UNKNOWN_TTL_SECONDS, DEFAULT_WARM_SECONDS, FinishAdoption,
        KeyListing, MAX_TAKE_OVER_SECONDS, TakeOver,
    },
    buckets::Bucket,
    operations::{AcceptedOperation, BucketAction},
    people::Permission,
    problem::{Problem, in_range},
};
use memdeck_planner::{limitations::check_copies, operation::BucketOrder};
use memdeck_reconciler::rebalance::parse_throttle;
use memdeck_store::{
    ConfigTransaction, Result, adoptions, bucket_moves, buckets, clusters, nodes, operations,
};

use super::{moves::cancel_operations, service::BucketService};
use crate::Actor;

/// A change of an adopting bucket that has been authorized.
struct AdoptionChange {
    change: ConfigTransaction,
    bucket: Bucket,
    order: BucketOrder,
}

impl BucketService {
    /// Refuses `action` unless the adoption will be in the state `needed` once its running
    /// operations are done.
    async fn begin_step(
        &self,
        actor: &Actor,
        name: &str,
        action: BucketAction,
        needed: AdoptionState,
    ) -> Result<AdoptionChange> {
        let mut change = actor.change(&self.store, Permission::Administer).await?;
        let bucket: Bucket = buckets::find(change.db(), None, name).await?;
        let last = operations::of_bucket(change.db(), bucket.id).await?.pop();
        let last: Option<BucketAction> = last.and_then(|it| Some(it.order.bucket?.action));
        let cause: &str = match (bucket.adoption.as_ref().map(|it| it.state), last, action) {
            (None, ..) | (_, Some(BucketAction::Finish), _) => {
                "is not adopting keys from other servers"
            }
            (_, Some(BucketAction::TakeOver), BucketAction::GoBack) => "",
            (_, Some(BucketAction::TakeOver), _) => "is taking over. Wait for that, or go back",
            (_, Some(_), _) => "is going back to its old servers. Wait for that",
            (Some(state), ..) if state == needed => "",
            (Some(AdoptionState::TakenOver), ..) => "has taken over already",
            _ => "shares its old servers, and has not taken over",
        };
        if !cause.is_empty() {
            return Err(Problem::conflict("state", format!("The bucket {name} {cause}.")));
        }
        let cluster = clusters::id_of(change.db(), &bucket.cluster).await?;
        let order = BucketOrder::new(action, bucket.id, cluster, bucket.copies.code());
        Ok(AdoptionChange { change, bucket, order })
    }

    async fn start_step(
        &self,
        AdoptionChange { mut change, bucket, order }: AdoptionChange,
        summary: String,
        keys_per_second: Option<i32>,
    ) -> Result<AcceptedOperation> {
        let operation_id =
            bucket_moves::enqueue(change.db(), &summary, order, keys_per_second).await?;
        change
            .log(buckets::event("bucket.adoption", &bucket, format!("Started “{summary}”.")))
            .await?;
        self.publisher.apply(change).await.map(|_| AcceptedOperation { operation_id })
    }

    /// Copies the adopted keys into the bucket, and then has the bucket decide them.
    pub async fn take_over(
        &self,
        actor: &Actor,
        name: &str,
        wanted: TakeOver,
    ) -> Result<AcceptedOperation> {
        let mut step =
            self.begin_step(actor, name, BucketAction::TakeOver, AdoptionState::Sharing).await?;
        let warm: i64 = wanted.warm_seconds.unwrap_or(DEFAULT_WARM_SECONDS.into());
        step.order.warm_seconds = in_range("warm_seconds", warm, 0..=MAX_TAKE_OVER_SECONDS)?;
        let ttl: i64 = wanted.unknown_ttl_seconds.unwrap_or(DEFAULT_UNKNOWN_TTL_SECONDS.into());
        let unknown_ttl: u32 = in_range("unknown_ttl_seconds", ttl, 1..=MAX_TAKE_OVER_SECONDS)?;
        let throttle: Option<i32> = parse_throttle(wanted.keys_per_second)?;
        let members = nodes::of_cluster(step.change.db(), step.order.cluster).await?;
        check_copies(&members).map_err(|problem| problem.at("state"))?;
        if let Some(cause) = self.why_gateways_cannot() {
            return Err(Problem::conflict("state", format!("It cannot take over. {cause}")));
        }
        adoptions::set_unknown_ttl(step.change.db(), step.bucket.id, unknown_ttl).await?;
        self.start_step(step, format!("Take over the keys of the bucket {name}"), throttle).await
    }

    /// Has the old servers decide again, and ends a take-over that is under way.
    pub async fn go_back(&self, actor: &Actor, name: &str) -> Result<AcceptedOperation> {
        let mut step =
            self.begin_step(actor, name, BucketAction::GoBack, AdoptionState::TakenOver).await?;
        cancel_operations(&mut step.change, step.bucket.id, |_, is_cancellable| is_cancellable)
            .await?;
        self.start_step(step, format!("Take the bucket {name} back to its old servers"), None).await
    }

    /// Ends the link to the old servers.
    pub async fn finish_adoption(
        &self,
        actor: &Actor,
        name: &str,
        wanted: FinishAdoption,
    ) -> Result<AcceptedOperation> {
        let mut step =
            self.begin_step(actor, name, BucketAction::Finish, AdoptionState::TakenOver).await?;
        step.order.deletes_old_keys = wanted.delete_old_keys.unwrap_or(false);
        let mut servers = step.bucket.adoption.iter().flat_map(|adoption| &adoption.servers);
        let unlisted = servers.find(|server| server.listing == KeyListing::Unavailable);
        if let Some(server) = unlisted.filter(|_| step.order.deletes_old_keys) {
            let message = format!(
                "The old server {} does not list its keys, so they cannot be deleted. Finish without that.",
                server.address
            );
            return Err(Problem::conflict("delete_old_keys", message));
        }
        let more: &str = if step.order.deletes_old_keys { ", and delete its old keys" } else { "" };
        self.start_step(step, format!("Finish the adoption by the bucket {name}{more}"), None).await
    }
}
