//! Writing to the event log, which is also the audit log.

use std::net::IpAddr;

use memdeck_model::{
    alerts::{RuleKind, SubjectKind},
    events::{FieldChange, Severity},
};
use sqlx::types::Json;

use crate::{Db, Result, sql};

/// The kinds of event that can raise an alert.
pub const CUES: [(&str, RuleKind, SubjectKind); 9] = [
    ("node.restarted", RuleKind::NodeRestarted, SubjectKind::Node),
    ("node.added", RuleKind::NodeJoined, SubjectKind::Node),
    ("node.removed", RuleKind::NodeLeft, SubjectKind::Node),
    ("bucket.created", RuleKind::BucketCreated, SubjectKind::Bucket),
    ("bucket.deleted", RuleKind::BucketDeleted, SubjectKind::Bucket),
    ("bucket.logins_failed", RuleKind::LoginsFailed, SubjectKind::Bucket),
    ("operation.failed", RuleKind::OperationFailed, SubjectKind::Operation),
    ("operation.keys_lost", RuleKind::KeysLost, SubjectKind::Operation),
    ("cluster.keys_lost", RuleKind::KeysLost, SubjectKind::Cluster),
];

/// Whom an event names as its cause.
#[derive(Clone)]
pub struct Author {
    /// None is Memdeck's own workers.
    pub name: Option<String>,
    pub source: Option<IpAddr>,
}

impl Author {
    pub const MEMDECK: Self = Self { name: None, source: None };

    pub fn named(name: &str) -> Self {
        Self { name: Some(name.to_owned()), source: None }
    }

    pub fn calling_from(self, source: IpAddr) -> Self {
        Self { source: Some(source.to_canonical()), ..self }
    }
}

/// An event to record. It belongs to the cluster, tenant and bucket that have its names at that
/// time.
#[derive(Clone)]
pub struct NewEvent {
    kind: &'static str,
    severity: Severity,
    cluster: Option<String>,
    tenant: Option<String>,
    buckets: Option<Vec<i64>>,
    subject: String,
    message: String,
    edits: Edits,
}

impl NewEvent {
    pub fn new(kind: &'static str, subject: impl ToString, message: String) -> Self {
        let (cluster, tenant, buckets, edits) = Default::default();
        let subject: String = subject.to_string();
        Self { kind, severity: Severity::Info, cluster, tenant, buckets, subject, message, edits }
    }

    /// Another event about the same subject.
    pub fn with(self, kind: &'static str, message: String) -> Self {
        Self { kind, message, ..self }
    }

    pub fn cluster(self, cluster: &str) -> Self {
        Self { cluster: Some(cluster.to_owned()), ..self }
    }

    /// Lets the tenant's own people see it.
    pub fn tenant(self, tenant: &str) -> Self {
        Self { tenant: Some(tenant.to_owned()), ..self }
    }

    /// Shows it among these buckets' own events. A `bucket.` event is its subject's without this.
    pub fn buckets(self, ids: &[i64]) -> Self {
        Self { buckets: Some(ids.to_vec()), ..self }
    }

    pub fn edits(self, edits: Edits) -> Self {
        Self { edits, ..self }
    }

    pub fn severity(self, severity: Severity) -> Self {
        Self { severity, ..self }
    }
}

/// The fields that an edit changed.
#[derive(Clone, Default)]
pub struct Edits(Vec<FieldChange>);

impl Edits {
    /// Between two lists of the same fields. A creation has none before, and empty text is no
    /// value.
    pub fn between<const N: usize>(
        before: Option<[(&str, String); N]>,
        after: [(&str, String); N],
    ) -> Self {
        let mut edits = Self::default();
        for (index, (field, value)) in after.iter().enumerate() {
            edits.note_optional(field, before.as_ref().map(|before| &before[index].1), Some(value));
        }
        edits
    }

    pub fn note<T: ToString>(&mut self, field: &str, before: T, after: T) {
        self.note_optional(field, Some(before), Some(after));
    }

    pub fn note_optional<T: ToString>(&mut self, field: &str, before: Option<T>, after: Option<T>) {
        let [before, after] = [before, after]
            .map(|value| value.map(|value| value.to_string()).filter(|text| !text.is_empty()));
        if before != after {
            self.0.push(FieldChange { field: field.to_owned(), before, after });
        }
    }

    /// Turns the values of a creation into those of a deletion.
    pub fn reversed(mut self) -> Self {
        self.0.iter_mut().for_each(|change| std::mem::swap(&mut change.before, &mut change.after));
        self
    }

    /// None if nothing changed.
    pub fn sentence(&self, subject: &str) -> Option<String> {
        let words = |FieldChange { field, before, after }: &FieldChange| {
            let [before, after] = [before, after].map(|text| text.as_deref().unwrap_or("none"));
            format!("{field} from {before} to {after}")
        };
        let changes: Vec<String> = self.0.iter().map(words).collect();
        (!changes.is_empty()).then(|| format!("Changed {subject}: {}.", changes.join(", ")))
    }
}

pub async fn record(db: &mut Db, author: &Author, event: NewEvent) -> Result<()> {
    insert(db, author, event).await.map(drop)
}

/// Records `event`, and gives its id.
pub async fn insert(db: &mut Db, author: &Author, event: NewEvent) -> Result<i64> {
    let query = sql!(
        "with event as (
             insert into events (actor, kind, severity, cluster, subject, message, tenant_id,
                 source, changes, cluster_id, bucket_ids)
             values ($1, $2, $3, $4, $5, $6, (select id from tenants where name = $7), $8, $9,
                 (select id from clusters where name = $4),
                 coalesce($11, case when $2 like 'bucket.%' and $4 is not null
                     then array(select id from buckets where name = $5) end))
             returning id),
         cue as (insert into alert_cues select id from event where $10)
         select id from event",
        &author.name,
        event.kind,
        event.severity.as_str(),
        event.cluster,
        event.subject,
        event.message,
        event.tenant,
        author.source.map(|source| source.to_string()),
        Json(event.edits.0),
        CUES.iter().any(|(cue, ..)| *cue == event.kind),
        event.buckets
    );
    query.value(db).await
}

/// Puts `event` in the place of the event `id`, once. It gets a new id, so that whoever follows the
/// log sees it. `db` must be in a transaction.
pub async fn replace(db: &mut Db, id: i64, author: &Author, event: NewEvent) -> Result<()> {
    let is_deleted: bool = sql!("delete from events where id = $1", id).exists(db).await?;
    if is_deleted { record(db, author, event).await } else { Ok(()) }
}
