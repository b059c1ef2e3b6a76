//! Several consoles on one database. One leads, and has the [`Control`] for as long as it does.

mod lease;
mod pooler;
mod term;

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_distribution::embedded_id as gateway_id;
pub(crate) use memdeck_distribution::is_embedded;
use memdeck_model::{consoles::ControlServer, system::Disk};
use sqlx::{PgConnection, types::Json};

pub use self::{
    lease::{Candidate, Leader, Lease, Standing},
    term::Term,
};
pub(crate) use self::{pooler::shares_sessions, term::end_sessions_before};
use crate::{
    Actor, Control, Result,
    events::{self, Entry},
    store::OrProblem,
};

/// How long a lease holds unless it is renewed. A console that is silent for longer is absent.
const LEASE: Duration = Duration::from_secs(4);
/// A console that has crashed is listed for this long.
pub(crate) const SILENT_KEPT: Duration = Duration::from_secs(3600);

pub(crate) async fn all(db: &mut PgConnection) -> Result<Vec<ControlServer>> {
    type Row = (i32, String, String, String, bool, bool, DateTime<Utc>, Option<Json<Disk>>);
    let query = sqlx::query_as(
        "select number, host, address, version, holder is not distinct from public_key,
                seen_at > now() - $1, seen_at, disk
         from consoles, lease order by number",
    );
    let rows: Vec<Row> = query.bind(LEASE).fetch_all(db).await.or_problem()?;
    let console =
        |(number, host, address, version, leads, present, last_seen_at, disk): Row| ControlServer {
            gateway: gateway_id(number),
            host,
            address,
            version,
            leads,
            present,
            last_seen_at,
            disk: disk.map(|json| json.0),
        };
    Ok(rows.into_iter().map(console).collect())
}

impl Control {
    /// The consoles that run, and those that have crashed within the hour.
    pub async fn consoles(&self, actor: &Actor) -> Result<Vec<ControlServer>> {
        all(&mut *self.read(actor).await?).await
    }

    pub(crate) async fn log_takeover(&self, term: &Term) -> Result<()> {
        if !term.is_taken_over() {
            return Ok(());
        }
        let mut db = self.0.pool.acquire().await.or_problem()?;
        let leader = all(&mut db).await?.into_iter().find(|console| console.leads);
        let Some(ControlServer { host, address, .. }) = leader else { return Ok(()) };
        let message = format!("The console on {host}, at {address}, has taken over as the leader.");
        events::record(&mut db, &Actor::WORKER, Entry::new("console.took-over", host, message))
            .await
    }
}
