//! Giving a bucket to another tenant.

use memdeck_model::{
    buckets::{Bucket, BucketChange},
    events::Severity,
    names::Secret,
    problem::Problem,
};
use memdeck_store::{ConfigTransaction, Result, buckets, families, secrets, tokens};

/// What a bucket sheds as it changes hands.
pub(crate) struct BucketTransfer {
    rotates_secret: bool,
    pub flushes: bool,
}

impl BucketTransfer {
    /// None if the bucket stays with its tenant.
    pub fn of(wanted: &BucketChange, before: &Bucket, after: &Bucket) -> Result<Option<Self>> {
        let (rotates_secret, flushes) =
            (wanted.rotate_secret.unwrap_or(false), wanted.flush.unwrap_or(false));
        if after.tenant != before.tenant {
            let flushes: bool = flushes || after.copies != before.copies;
            return Ok(Some(Self { rotates_secret, flushes }));
        }
        let (field, verb) = match (rotates_secret, flushes) {
            (true, _) => ("rotate_secret", "Rotate its secret"),
            (_, true) if (&after.cluster, after.copies) == (&before.cluster, before.copies) => {
                ("flush", "Flush it")
            }
            _ => return Ok(None),
        };
        let message = format!(
            "This goes with a change of tenant, and {} belongs to {} already. {verb} in a step of its own.",
            before.name, before.tenant
        );
        Err(Problem::invalid(field, message))
    }

    /// Gives the new secret, if there is one. Each tenant's entry names no other tenant.
    pub async fn carry_out(
        &self,
        change: &mut ConfigTransaction,
        before: &Bucket,
        after: &Bucket,
    ) -> Result<Option<Secret>> {
        let secret: Option<Secret> = self.rotates_secret.then(|| secrets::generate(""));
        if let Some(secret) = &secret {
            buckets::set_secret(change.db(), after.id, secret, None).await?;
            // They would keep the former tenant's applications in.
            tokens::revoke_of_bucket(change.db(), after.id).await?;
        }
        // They tell of the former tenant's keys.
        families::set_patterns(change.db(), after.id, &[]).await?;
        let (severity, effect) = match (self.rotates_secret, self.flushes) {
            (true, true) => (Severity::Info, "It was flushed, and has a new secret."),
            (true, false) => (Severity::Info, "It keeps its keys, and has a new secret."),
            (false, true) => (Severity::Warning, "It was flushed, and its old secret still works."),
            (false, false) => {
                (Severity::Warning, "It keeps its keys, and its old secret still works.")
            }
        };
        let name: &str = &after.name;
        let left = format!("Took the bucket {name} from the tenant {}. {effect}", before.tenant);
        let event = buckets::event("bucket.transferred-out", before, left).severity(severity);
        change.log(event).await?;
        let came = format!("Gave the bucket {name} to the tenant {}. {effect}", after.tenant);
        change.log(buckets::event("bucket.transferred-in", after, came).severity(severity)).await?;
        Ok(secret)
    }
}
