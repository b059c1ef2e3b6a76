//! Rotating a bucket's secret.

use chrono::{TimeDelta, Utc};
use memdeck_model::{
    buckets::{BucketLogin, MAX_GRACE_SECONDS, Rotation},
    gateways::Applied,
    problem::in_range,
};
use memdeck_store::{Result, buckets, secrets};

use super::service::BucketService;
use crate::access::actor::Actor;

impl BucketService {
    /// Replaces the secret. Only the one that it replaces can have a grace period.
    pub async fn rotate_secret(
        &self,
        actor: &Actor,
        name: &str,
        rotation: Rotation,
    ) -> Result<BucketLogin> {
        let mut change = self.begin(actor).await?;
        let bucket = buckets::find(change.db(), actor.tenant_id(), name).await?;
        let grace: u32 =
            in_range("grace_seconds", rotation.grace_seconds.unwrap_or(0), 0..=MAX_GRACE_SECONDS)?;
        let end = (grace > 0).then(|| Utc::now() + TimeDelta::seconds(grace.into()));
        let secret = secrets::generate("");
        buckets::set_secret(change.db(), bucket.id, &secret, end).await?;
        let old = match end {
            Some(end) => format!("stays valid until {}", end.format("%Y-%m-%d %H:%M:%S UTC")),
            None => "is revoked".to_owned(),
        };
        let message = format!("Rotated the secret of the bucket {name}. The old one {old}.");
        change.log(buckets::event("bucket.secret-rotated", &bucket, message)).await?;
        Ok(BucketLogin { name: bucket.name, secret, applied: self.apply(change).await? })
    }

    /// Revokes the old secret now, and closes the connections that used it.
    pub async fn end_grace(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let mut change = self.begin(actor).await?;
        let bucket = buckets::find(change.db(), actor.tenant_id(), name).await?;
        buckets::revoke_old_secret(change.db(), bucket.id).await?;
        if bucket.old_secret_expires_at.is_some() {
            let message = format!("Revoked the old secret of the bucket {name}.");
            change.log(buckets::event("bucket.secret-revoked", &bucket, message)).await?;
        }
        self.apply(change).await
    }
}
