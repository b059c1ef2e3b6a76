//! A flush: a new namespace, and for a bucket with old servers the deleting of its keys there.

use memdeck_model::{
    adoption::AdoptionState, link::FlushRequest, names::BucketId, routing::BucketRoute,
};
use memdeck_node_io::old_keys::OldKeys;
use memdeck_planner::{bucket::adoption_state, cluster::Commit};

use super::{
    mover::{SimulatedMover, SimulatedWork},
    process::ControlProcess,
};

/// Counts those that are refused because the bucket took over or went back while they ran.
pub const OVERTAKEN_FLUSHES: &str = "flushes that a step overtook";

impl ControlProcess {
    pub async fn flush(&self, FlushRequest { bucket, .. }: FlushRequest) -> Option<()> {
        let before: BucketRoute = self.renew_namespace(bucket, |_| true).await?;
        self.database.count("flushes of a bucket with a mirror", before.mirror.is_some().into());
        let Some(old) = &before.old_servers else { return Some(()) };
        let work = SimulatedWork::DeleteOldKeys(OldKeys::new(old).expect("a known hashing"));
        SimulatedMover::new(self, work).run_once().await.ok()?;
        self.database.count("flushes of old servers", 1);
        let has_taken_over =
            |it: &BucketRoute| adoption_state(it) == Some(AdoptionState::TakenOver);
        let is_as_before = |now: &BucketRoute| {
            let is_overtaken: bool = has_taken_over(now) != has_taken_over(&before);
            self.database.count(OVERTAKEN_FLUSHES, is_overtaken.into());
            !is_overtaken
        };
        self.renew_namespace(bucket, is_as_before).await.map(drop)
    }

    async fn renew_namespace(
        &self,
        bucket: BucketId,
        is_allowed: impl FnOnce(&BucketRoute) -> bool,
    ) -> Option<BucketRoute> {
        let mut renewed: Option<BucketRoute> = None;
        let change = self.change(|stored| {
            let route = stored.edit_bucket(bucket)?;
            is_allowed(route).then(|| route.namespace = self.clock.namespace())?;
            renewed = Some(route.clone());
            Some(Commit::Apply)
        });
        change.await.and(renewed)
    }
}
