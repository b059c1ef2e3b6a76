//! The list of the control servers that share the database.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::{
    consoles::{ControlServer, embedded_id},
    system::Disk,
};
use sqlx::types::Json;

use crate::{Author, Db, NewEvent, Result, events, sql, term::Term};

/// How long a lease holds unless it is renewed. A control server that is silent for longer is
/// absent.
pub(crate) const LEASE: Duration = Duration::from_secs(4);
/// A control server that has crashed is listed for this long.
pub const SILENT_KEPT: Duration = Duration::from_secs(3600);

pub async fn all(db: &mut Db) -> Result<Vec<ControlServer>> {
    type Columns = (i32, String, String, String, bool, bool, DateTime<Utc>, Option<Json<Disk>>);
    let query = sql!(
        "select number, host, address, version, holder is not distinct from public_key,
                seen_at > now() - $1::interval, seen_at, disk
         from consoles, lease order by number",
        LEASE
    );
    let rows: Vec<Columns> = query.all(db).await?;
    let describe =
        |(number, host, address, version, leads, present, last_seen_at, disk): Columns| {
            let (gateway, disk) = (embedded_id(number), disk.map(|json| json.0));
            ControlServer { gateway, host, address, version, leads, present, last_seen_at, disk }
        };
    Ok(rows.into_iter().map(describe).collect())
}

pub async fn log_takeover(db: &mut Db, term: &Term) -> Result<()> {
    if !term.is_taken_over() {
        return Ok(());
    }
    let leader = all(db).await?.into_iter().find(|console| console.leads);
    let Some(ControlServer { host, address, .. }) = leader else { return Ok(()) };
    let message =
        format!("The control server on {host}, at {address}, has taken over as the leader.");
    events::record(db, &Author::MEMDECK, NewEvent::new("console.took-over", host, message)).await
}
