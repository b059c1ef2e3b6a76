//! The list of standalone gateways, as it outlasts a leader.

use chrono::{DateTime, Utc};
use memdeck_model::link::GatewayIdentity;
use sqlx::types::Json;

use crate::{Db, Result, sql};

/// Its identity, the snapshot that it acknowledged, whether it was in contact or had stopped, and
/// its last call.
pub type GatewayRow = (Json<GatewayIdentity>, i64, bool, bool, DateTime<Utc>);

pub async fn all(db: &mut Db) -> Result<Vec<GatewayRow>> {
    sql!("select identity, acknowledged, in_contact, stopped, last_contact_at from gateways",)
        .all(db)
        .await
}

/// Each of `rows` is an object with the columns of `gateways`.
pub async fn replace(db: &mut Db, rows: &[serde_json::Value]) -> Result<()> {
    let query = sql!(
        "with known as (select * from jsonb_populate_recordset(null::gateways, $1)),
              forgotten as (delete from gateways where id not in (select id from known))
         insert into gateways select * from known
         on conflict (id) do update
         set identity = excluded.identity, acknowledged = excluded.acknowledged,
             in_contact = excluded.in_contact, stopped = excluded.stopped,
             last_contact_at = excluded.last_contact_at",
        Json(rows)
    );
    query.execute(db).await
}
