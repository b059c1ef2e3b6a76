//! `memdeck events`.

use chrono::{DateTime, Utc};
use clap::Args;
use memdeck_model::events::{AuditEvent, EventFilter};

use crate::{
    failure::Result,
    print::{columns, optional, time},
    session::{ApiSession, with_query},
};

#[derive(Args)]
pub struct EventsArguments {
    /// This cluster's, and those of no cluster
    #[arg(long, env = "MEMDECK_CLUSTER", value_name = "NAME")]
    cluster: Option<String>,
    /// Every cluster's, even if MEMDECK_CLUSTER is set
    #[arg(long)]
    all_clusters: bool,
    /// Such as node.down, or node
    #[arg(long)]
    kind: Option<String>,
    /// A node's id, or the name of anything else
    #[arg(long)]
    subject: Option<String>,
    /// All that touched this bucket, its keys included
    #[arg(long, value_name = "NAME")]
    bucket: Option<String>,
    /// Text in the kind, the message, the actor, the source or the values
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// Such as 2026-01-31T12:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<DateTime<Utc>>,
    /// Up to this time
    #[arg(long, value_name = "TIME")]
    until: Option<DateTime<Utc>>,
    /// How many
    #[arg(long, default_value_t = 20, value_name = "N")]
    limit: usize,
    /// Print up to 50,000 as CSV
    #[arg(long, conflicts_with = "limit")]
    csv: bool,
}

pub(crate) fn run(session: &ApiSession, arguments: EventsArguments) -> Result {
    let EventsArguments { kind, subject, bucket, search, since, until, limit, csv, .. } = arguments;
    let cluster = arguments.cluster.filter(|_| !arguments.all_clusters);
    let filter = EventFilter { cluster, kind, subject, bucket, search, since, until };
    if csv {
        return session.csv(&with_query("/events.csv", filter));
    }
    let path = with_query("/events", filter);
    session.table(
        session.items(&path, limit)?,
        columns! { |event: AuditEvent|
            "TIME" => time(event.at),
            "SEVERITY" => event.severity,
            "KIND" => event.kind,
            "ACTOR" => optional(event.actor),
            "MESSAGE" => event.message,
        },
    )
}
