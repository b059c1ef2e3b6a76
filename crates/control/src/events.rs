//! Reading the event log, and exporting it as CSV.

use memdeck_model::{
    events::{AuditEvent, EventFilter},
    page::{Page, PageRequest},
    people::Permission,
    problem::Problem,
};
use memdeck_store::{
    Result, Store,
    event_search::{self, EventScope},
    internal,
};
use memdeck_telemetry::spreadsheet::defuse;

use crate::Actor;

const MAX_ROWS: usize = 50_000;
const COLUMNS: [&str; 10] = [
    "time", "actor", "source", "kind", "severity", "cluster", "subject", "message", "before",
    "after",
];

pub struct EventService {
    pub(crate) store: Store,
}

fn row(event: AuditEvent) -> [String; COLUMNS.len()] {
    let values = |after: bool| {
        let pairs = event.changes.iter().filter_map(|change| {
            let value = if after { &change.after } else { &change.before };
            Some(format!("{}: {}", change.field, value.as_ref()?))
        });
        pairs.collect::<Vec<String>>().join(", ")
    };
    let (before, after) = (values(false), values(true));
    [
        event.at.to_rfc3339_opts(chrono::SecondsFormat::Millis, true),
        event.actor.unwrap_or_default(),
        event.source.unwrap_or_default(),
        event.kind,
        event.severity.to_string(),
        event.cluster.unwrap_or_default(),
        event.subject,
        event.message,
        before,
        after,
    ]
    .map(|cell| defuse(&cell))
}

impl EventService {
    /// Newest first.
    pub async fn list(
        &self,
        actor: &Actor,
        filter: &EventFilter,
        page: &PageRequest,
    ) -> Result<Page<AuditEvent>> {
        actor.require(Permission::ViewBuckets)?;
        let events = self.search(actor, filter, page.below_id()?, page.size() + 1).await?;
        Ok(page.close(events, |event| event.id.to_string()))
    }

    /// Events about users and tokens, and all source addresses, are for admins alone.
    async fn search(
        &self,
        actor: &Actor,
        filter: &EventFilter,
        before: i64,
        limit: usize,
    ) -> Result<Vec<AuditEvent>> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let is_sensitive: bool = actor.may(Permission::Administer);
        let scope = EventScope { tenant: actor.tenant_id(), is_sensitive };
        event_search::search(&mut db, scope, filter, before, limit).await
    }

    /// All the events that `actor` may see and `filter` admits, newest first.
    pub async fn export(&self, actor: &Actor, filter: &EventFilter) -> Result<String> {
        let events = self.search(actor, filter, i64::MAX, MAX_ROWS + 1).await?;
        if events.len() > MAX_ROWS {
            let message = format!("More than {MAX_ROWS} events match. Export a shorter time.");
            return Err(Problem::invalid("since", message));
        }
        // The mark tells Excel that the file is UTF-8.
        let mut writer = csv::Writer::from_writer("\u{feff}".as_bytes().to_vec());
        writer.write_record(COLUMNS).map_err(internal)?;
        for event in events {
            writer.write_record(row(event)).map_err(internal)?;
        }
        String::from_utf8(writer.into_inner().map_err(internal)?).map_err(internal)
    }
}
