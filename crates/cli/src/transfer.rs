//! The flags of `memdeck bucket set` that go with giving a bucket to another tenant.

use clap::Args;
use memdeck_model::buckets::{Bucket, BucketChange};
use serde_json::Value;

use crate::{failure::Result, print, session::ApiSession};

#[derive(Args)]
pub struct TransferFlags {
    /// With --tenant: end the old secret in the same step, and print the new one
    #[arg(long, requires = "tenant")]
    rotate_secret: bool,
    /// With --tenant: empty the bucket in the same step
    #[arg(long, requires = "tenant")]
    flush: bool,
}

impl TransferFlags {
    pub(crate) fn add_to(&self, change: BucketChange) -> BucketChange {
        let (rotate_secret, flush) =
            (self.rotate_secret.then_some(true), self.flush.then_some(true));
        BucketChange { rotate_secret, flush, ..change }
    }
}

/// Says that a change of the bucket `old` is `done`, and what its earlier tenant can still do.
pub(crate) fn report(session: &ApiSession, old: &Bucket, answer: &Value, done: &str) -> Result {
    if let Some(secret) = answer["secret"].as_str() {
        return session.reveal(
            answer,
            &format!("{done} Its new secret is shown this once:"),
            secret,
        );
    }
    if answer["tenant"] != old.tenant.as_str() {
        print::note(&format!(
            "The secret that {} has still works. End it with `memdeck bucket rotate {}`.",
            old.tenant, old.name
        ));
    }
    session.done(answer, done)
}
