//! The event log, which is also the audit log.

mod export;

use chrono::{DateTime, Utc};
use memdeck_model::{
    events::{Event, EventFilter, FieldChange, Severity},
    page::{Page, PageRequest},
};
use sqlx::{FromRow, PgConnection, types::Json};

use crate::{Actor, Control, Result, access::Permission, store::OrProblem};

/// An event to record.
pub(crate) struct Entry {
    kind: &'static str,
    severity: Severity,
    cluster: Option<String>,
    tenant: Option<String>,
    subject: String,
    message: String,
    edits: Edits,
}

impl Entry {
    pub fn new(kind: &'static str, subject: impl ToString, message: String) -> Self {
        Self {
            kind,
            severity: Severity::Info,
            cluster: None,
            tenant: None,
            edits: Edits::default(),
            subject: subject.to_string(),
            message,
        }
    }

    pub fn cluster(self, cluster: &str) -> Self {
        Self { cluster: Some(cluster.to_owned()), ..self }
    }

    /// Lets the tenant's own people see it.
    pub fn tenant(self, tenant: &str) -> Self {
        Self { tenant: Some(tenant.to_owned()), ..self }
    }

    pub fn edits(self, edits: Edits) -> Self {
        Self { edits, ..self }
    }

    pub fn severity(self, severity: Severity) -> Self {
        Self { severity, ..self }
    }
}

/// The fields that an edit changed.
#[derive(Default)]
pub(crate) struct Edits(Vec<FieldChange>);

impl Edits {
    /// Between two lists of the same fields. A creation has none before, and empty text is no value.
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

pub(crate) async fn record(db: &mut PgConnection, actor: &Actor, entry: Entry) -> Result<()> {
    sqlx::query(
        "with event as (
             insert into events (actor, kind, severity, cluster, subject, message, tenant_id, source, changes)
             values ($1, $2, $3, $4, $5, $6, (select id from tenants where name = $7), $8, $9) returning id)
         insert into alert_cues select id from event where $10",
    )
    .bind(actor.logged_name())
    .bind(entry.kind)
    .bind(entry.severity.as_str())
    .bind(entry.cluster)
    .bind(entry.subject)
    .bind(entry.message)
    .bind(entry.tenant)
    .bind(actor.source().map(|source| source.to_string()))
    .bind(Json(entry.edits.0))
    .bind(crate::alerts::is_cue(entry.kind))
    .execute(db)
    .await
    .or_problem()?;
    Ok(())
}

#[derive(FromRow)]
struct EventRow {
    id: i64,
    at: DateTime<Utc>,
    actor: Option<String>,
    kind: String,
    #[sqlx(try_from = "String")]
    severity: Severity,
    cluster: Option<String>,
    subject: String,
    message: String,
    source: Option<String>,
    #[sqlx(json)]
    changes: Vec<FieldChange>,
}

impl From<EventRow> for Event {
    fn from(row: EventRow) -> Self {
        let EventRow { id, at, actor, kind, severity, cluster, subject, message, source, changes } =
            row;
        Self { id, at, actor, kind, severity, cluster, subject, message, source, changes }
    }
}

impl Control {
    /// Events, newest first.
    pub async fn events(
        &self,
        actor: &Actor,
        filter: &EventFilter,
        page: &PageRequest,
    ) -> Result<Page<Event>> {
        actor.require(Permission::ViewBuckets)?;
        let before = page.below_id()?;
        let events = self.select_events(actor, filter, before, page.size() + 1).await?;
        Ok(page.close(events, |event| event.id.to_string()))
    }

    /// Events about users and tokens, and all source addresses, are for admins alone.
    async fn select_events(
        &self,
        actor: &Actor,
        filter: &EventFilter,
        before: i64,
        limit: usize,
    ) -> Result<Vec<Event>> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let rows: Vec<EventRow> = sqlx::query_as(
            "select id, at, actor, kind, severity, cluster, subject, message, changes, seen.source
             from events, lateral (select case when $8 then source end as source) as seen
             where id < $1
               and ($7::bigint is null or tenant_id = $7)
               and ($8 or split_part(kind, '.', 1) not in ('user', 'token'))
               and ($2::text is null or cluster is null or cluster = $2)
               and ($3::text is null or kind = $3 or split_part(kind, '.', 1) = $3)
               and ($4::text is null or subject = $4)
               and ($5::text is null or strpos(lower(concat_ws(' ', message, actor, seen.source,
                        jsonb_path_query_array(changes, '$[*].* ? (@ != null)'))), lower($5)) > 0)
               and ($9::timestamptz is null or at >= $9) and ($10::timestamptz is null or at < $10)
             order by id desc limit $6",
        )
        .bind(before)
        .bind(&filter.cluster)
        .bind(&filter.kind)
        .bind(&filter.subject)
        .bind(&filter.search)
        .bind(limit as i64)
        .bind(actor.tenant_id())
        .bind(actor.may(Permission::Administer))
        .bind(filter.since.map(storable))
        .bind(filter.until.map(storable))
        .fetch_all(&mut *db)
        .await
        .or_problem()?;
        Ok(rows.into_iter().map(Event::from).collect())
    }
}

/// Postgres refuses times far in the past.
fn storable(at: DateTime<Utc>) -> DateTime<Utc> {
    at.max(DateTime::UNIX_EPOCH)
}
