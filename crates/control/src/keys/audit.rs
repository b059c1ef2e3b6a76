//! The key browser's entries in the audit log.
//!
//! memcached and Postgres share no transaction. So an entry is stored before any key is changed,
//! and the outcome follows it.

use std::time::Duration;

use memdeck_model::{
    events::Severity,
    format::plural,
    keys::KeyJob,
    operations::OperationState,
    problem::{Problem, ProblemKind},
};
use memdeck_store::{Edits, NewEvent, Result, events};
use tokio::time::sleep;

use super::{KeyHolder, KeyScope, KeyService, redaction};
use crate::Actor;

/// An outcome that Postgres does not take is offered again for ten minutes.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
const RETRIES: u32 = 300;

/// A change of one item, in words.
pub(crate) struct ItemAction {
    /// The kind of its event, if it works.
    pub kind: &'static str,
    /// Its verb, as after "to" and as in the past.
    pub verb: (&'static str, &'static str),
    /// The rest of its sentence.
    pub object: String,
}

impl KeyScope {
    /// A cause as this space's events may give it. Tenants read those of their buckets.
    fn cause_for_log(&self, cause: &str) -> String {
        match self.holder {
            KeyHolder::Bucket(_) => redaction::without_node(cause),
            KeyHolder::Node(_) | KeyHolder::Cluster => cause.to_owned(),
        }
    }

    fn deletion_object(&self, prefix: &str) -> String {
        match prefix {
            "" => format!("all unmanaged keys from {}", self.title),
            _ => format!("the keys that start with {prefix} from {}", self.title),
        }
    }

    pub(super) fn deletion_began(&self, job: &KeyJob) -> NewEvent {
        let message = format!("Began to delete {}.", self.deletion_object(&job.prefix));
        self.entry("key.deletion_began", message)
    }

    pub(super) fn deletion_ended(&self, job: &KeyJob) -> NewEvent {
        let (object, keys) =
            (self.deletion_object(&job.prefix), plural(job.deleted as usize, "key"));
        let cause: String = self.cause_for_log(job.problem.as_deref().unwrap_or_default());
        let (severity, message) = match job.state {
            OperationState::Done => (Severity::Info, format!("Deleted {object}: {keys}.")),
            // The replies to its last batch were not waited for.
            OperationState::Cancelled => {
                (Severity::Warning, format!("Stopped deleting {object}, after at least {keys}."))
            }
            _ => (Severity::Warning, format!("Could not delete {object}. {cause} Deleted {keys}.")),
        };
        let kind = if job.prefix.is_empty() { "key.outside_deleted" } else { "key.prefix_deleted" };
        let figures =
            [("outcome", job.state.to_string()), ("keys deleted", job.deleted.to_string())];
        self.entry(kind, message).severity(severity).edits(Edits::between(None, figures))
    }
}

impl KeyService {
    pub(super) async fn audit(&self, actor: &Actor, entry: NewEvent) -> Result<()> {
        events::record(&mut *self.store.connect().await?, &actor.author(), entry).await
    }

    /// Makes `change` only once the log has an entry for it, which its outcome then replaces.
    pub(super) async fn audited(
        &self,
        actor: &Actor,
        space: &KeyScope,
        ItemAction { kind, verb: (verb, past), object }: ItemAction,
        change: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let began = space.entry("key.change_began", format!("Began to {verb} {object}."));
        let id: i64 =
            events::insert(&mut *self.store.connect().await?, &actor.author(), began).await?;
        let outcome: Result<()> = change.await;
        let entry = match &outcome {
            Ok(()) => space.entry(kind, format!("{past} {object}.")),
            Err(Problem { kind, message, .. }) => {
                let cause: String = space.cause_for_log(message);
                let message = match kind {
                    ProblemKind::Unavailable => format!(
                        "Tried to {verb} {object}, which may or may not have worked. {cause}"
                    ),
                    _ => format!("Could not {verb} {object}. {cause}"),
                };
                space.entry("key.change_failed", message).severity(Severity::Warning)
            }
        };
        self.log_outcome(actor, entry, Some(id)).await;
        outcome
    }

    /// The change cannot be taken back, so a failure here is no failure of it.
    pub(super) async fn log_outcome(&self, actor: &Actor, entry: NewEvent, replaces: Option<i64>) {
        if self.store_outcome(actor, entry.clone(), replaces).await.is_ok() {
            return;
        }
        let (service, actor) = (self.clone(), actor.clone());
        self.jobs.spawn(async move {
            for _ in 0..RETRIES {
                sleep(RETRY_PAUSE).await;
                if service.store_outcome(&actor, entry.clone(), replaces).await.is_ok() {
                    return service.store.announce();
                }
            }
            tracing::warn!("the audit log has the start of a change of keys, but not its outcome");
        });
    }

    async fn store_outcome(&self, actor: &Actor, entry: NewEvent, id: Option<i64>) -> Result<()> {
        let mut db = self.store.begin().await?;
        match id {
            Some(id) => events::replace(&mut db, id, &actor.author(), entry).await?,
            None => events::record(&mut db, &actor.author(), entry).await?,
        }
        db.commit().await
    }
}
