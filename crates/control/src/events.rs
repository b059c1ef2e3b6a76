//! The event log.

use chrono::{DateTime, Utc};
use memdeck_model::{
    events::{Event, EventFilter, Severity},
    page::{Page, PageRequest},
    problem::Problem,
};
use sqlx::{FromRow, PgConnection};

use crate::{Actor, Control, Result, store::OrProblem};

/// An event to record.
pub(crate) struct Entry {
    kind: &'static str,
    severity: Severity,
    cluster: Option<String>,
    subject: String,
    message: String,
}

impl Entry {
    pub fn new(kind: &'static str, subject: impl ToString, message: String) -> Self {
        Self {
            kind,
            severity: Severity::Info,
            cluster: None,
            subject: subject.to_string(),
            message,
        }
    }

    pub fn cluster(self, cluster: &str) -> Self {
        Self { cluster: Some(cluster.to_owned()), ..self }
    }

    pub fn severity(self, severity: Severity) -> Self {
        Self { severity, ..self }
    }
}

/// The fields that an edit changed, in words.
#[derive(Default)]
pub(crate) struct Edits(Vec<String>);

impl Edits {
    pub fn note<T: ToString>(&mut self, field: &str, before: T, after: T) {
        self.note_optional(field, Some(before), Some(after));
    }

    pub fn note_optional<T: ToString>(&mut self, field: &str, before: Option<T>, after: Option<T>) {
        let [before, after] = [before, after]
            .map(|value| value.map(|value| value.to_string()).filter(|text| !text.is_empty()));
        if before != after {
            let [before, after] = [before, after].map(|text| text.unwrap_or("none".to_owned()));
            self.0.push(format!("{field} from {before} to {after}"));
        }
    }

    /// None if nothing changed.
    pub fn sentence(&self, subject: &str) -> Option<String> {
        (!self.0.is_empty()).then(|| format!("Changed {subject}: {}.", self.0.join(", ")))
    }
}

pub(crate) async fn record(db: &mut PgConnection, actor: Option<&str>, entry: Entry) -> Result<()> {
    sqlx::query(
        "insert into events (actor, kind, severity, cluster, subject, message)
         values ($1, $2, $3, $4, $5, $6)",
    )
    .bind(actor)
    .bind(entry.kind)
    .bind(entry.severity.as_str())
    .bind(entry.cluster)
    .bind(entry.subject)
    .bind(entry.message)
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
}

impl From<EventRow> for Event {
    fn from(row: EventRow) -> Self {
        let EventRow { id, at, actor, kind, severity, cluster, subject, message } = row;
        Self { id, at, actor, kind, severity, cluster, subject, message }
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
        let mut db = self.read(actor).await?;
        let before: i64 = (page.cursor.as_deref().map_or(Ok(i64::MAX), str::parse))
            .map_err(|_| Problem::invalid("cursor", "Use the `next` of the page before."))?;
        let rows: Vec<EventRow> = sqlx::query_as(
            "select * from events
             where id < $1
               and ($2::text is null or cluster is null or cluster = $2)
               and ($3::text is null or kind = $3 or split_part(kind, '.', 1) = $3)
               and ($4::text is null or subject = $4)
               and ($5::text is null or strpos(lower(concat(message, ' ', actor)), lower($5)) > 0)
             order by id desc limit $6",
        )
        .bind(before)
        .bind(&filter.cluster)
        .bind(&filter.kind)
        .bind(&filter.subject)
        .bind(&filter.search)
        .bind(page.size() as i64 + 1)
        .fetch_all(&mut *db)
        .await
        .or_problem()?;
        Ok(page.close(rows.into_iter().map(Event::from).collect(), |event| event.id.to_string()))
    }
}
