//! Rotating a bucket's secret.

use chrono::{TimeDelta, Utc};
use memdeck_model::{
    buckets::{BucketLogin, MAX_GRACE_SECONDS, Rotation},
    gateways::Applied,
    problem::in_range,
};

use super::{entry, find};
use crate::{Actor, Control, Result, access::secrets, store::OrProblem};

impl Control {
    /// Replaces the secret. Only the one that it replaces can have a grace period.
    pub async fn rotate_secret(
        &self,
        actor: &Actor,
        name: &str,
        rotation: Rotation,
    ) -> Result<BucketLogin> {
        let mut change = self.change_buckets(actor).await?;
        let bucket = find(change.db(), actor, name).await?;
        let grace: u32 =
            in_range("grace_seconds", rotation.grace_seconds.unwrap_or(0), 0..=MAX_GRACE_SECONDS)?;
        let end = (grace > 0).then(|| Utc::now() + TimeDelta::seconds(grace.into()));
        let secret = secrets::generate("");
        sqlx::query(
            "update buckets set secret_hash = $2, old_secret_expires_at = $3,
                 old_secret_hash = case when $3 is not null then secret_hash end
             where id = $1",
        )
        .bind(bucket.id.0)
        .bind(secrets::hash(&secret))
        .bind(end)
        .execute(change.db())
        .await
        .or_problem()?;
        let old = match end {
            Some(end) => format!("stays valid until {}", end.format("%Y-%m-%d %H:%M:%S UTC")),
            None => "is revoked".to_owned(),
        };
        let message = format!("Rotated the secret of the bucket {name}. The old one {old}.");
        change.log(entry("bucket.secret-rotated", &bucket, message)).await?;
        Ok(BucketLogin { name: bucket.name, secret, applied: change.apply().await? })
    }

    /// Revokes the old secret now, and closes the connections that used it.
    pub async fn end_grace(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let mut change = self.change_buckets(actor).await?;
        let bucket = find(change.db(), actor, name).await?;
        sqlx::query(
            "update buckets set old_secret_hash = null, old_secret_expires_at = null where id = $1",
        )
        .bind(bucket.id.0)
        .execute(change.db())
        .await
        .or_problem()?;
        if bucket.old_secret_expires_at.is_some() {
            let message = format!("Revoked the old secret of the bucket {name}.");
            change.log(entry("bucket.secret-revoked", &bucket, message)).await?;
        }
        change.apply().await
    }
}
