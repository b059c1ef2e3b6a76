//! Deleting the rows that are past their time.

use std::time::Duration;

use crate::{Db, Result, sql};

const DELIVERIES_KEPT: Duration = Duration::from_secs(30 * 24 * 3600);

/// How long events, alerts, finished operations and retired namespaces are kept.
const LOG_KEPT: Duration = Duration::from_secs(400 * 24 * 3600);

/// Rows to a statement, so that none runs long.
const BATCH: u64 = 20_000;
/// A table, the time from which its rows are kept, and for how long.
const EXPIRING: [(&str, &str, Duration); 10] = [
    ("invitations", "expires_at", Duration::ZERO),
    ("logins", "expires_at", Duration::ZERO),
    ("events", "at", LOG_KEPT),
    ("alerts", "resolved_at", LOG_KEPT),
    ("alert_silences", "until", Duration::ZERO),
    ("alert_outbox", "state <> 'pending' and at", DELIVERIES_KEPT),
    ("insight_snapshots", "expires_at", Duration::ZERO),
    ("operations", "finished_at", LOG_KEPT),
    ("removed_nodes", "removed_at", LOG_KEPT),
    ("retired_tokens", "retired_at", LOG_KEPT),
];

fn deletion((table, condition, _): (&str, &str, Duration)) -> String {
    format!(
        "delete from {table} where ctid = any (array(
            select ctid from {table} where {condition} < now() - $1::interval limit {BATCH}))"
    )
}

pub async fn delete_expired(db: &mut Db) -> Result<()> {
    for rows @ (.., kept) in EXPIRING {
        let delete = || sql!(built deletion(rows), || EXPIRING.map(deletion).into(); kept);
        while delete().count(db).await? == BATCH {}
    }
    Ok(())
}
