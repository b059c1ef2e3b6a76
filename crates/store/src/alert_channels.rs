//! The channels that alerts are sent to.

use memdeck_model::{alerts::Channel, problem::Problem};
use sqlx::{FromRow, types::Json};

use crate::{Db, Result, sql};

#[derive(Clone, FromRow)]
pub struct ChannelRow {
    #[sqlx(json)]
    pub channel: Channel,
    /// Its secrets, encrypted.
    pub sealed: Vec<u8>,
}

/// How sending a message went.
pub struct DeliveryAttempt {
    pub is_delivered: bool,
    /// A mail can be delivered and have one, if some of its recipients were refused.
    pub problem: Option<String>,
    /// The recipients of a delivered mail who have yet to get it.
    pub deferred: Vec<String>,
}

pub async fn all(db: &mut Db) -> Result<Vec<ChannelRow>> {
    const SQL: &str = "
        select sealed, (to_jsonb(c) - 'sealed') || jsonb_build_object('pending',
            (select count(*) from alert_outbox where channel_id = c.id and state = 'pending'))
            as channel
        from alert_channels c order by id";
    sql!(SQL).all(db).await
}

pub async fn find(db: &mut Db, id: i64) -> Result<ChannelRow> {
    let found = all(db).await?.into_iter().find(|row| row.channel.id == id);
    found.ok_or_else(|| Problem::not_found(format!("There is no channel {id}.")))
}

/// Gives its id.
pub async fn insert(db: &mut Db, row: &ChannelRow) -> Result<i64> {
    const SQL: &str = "
        insert into alert_channels (name, kind, enabled, min_severity, target, mail, tls_ca, sealed)
        select name, kind, enabled, min_severity, target, mail, tls_ca, $2
        from jsonb_populate_record(null::alert_channels, $1) returning id";
    sql!(SQL, Json(&row.channel), &row.sealed).value(db).await
}

/// Its waiting messages are tried again at once, or given up if it is turned off.
pub async fn update(db: &mut Db, row: &ChannelRow) -> Result<()> {
    const CHANNEL: &str = "
        update alert_channels set sealed = $3, (name, enabled, min_severity, target, mail, tls_ca) =
            (select name, enabled, min_severity, target, mail, tls_ca
             from jsonb_populate_record(null::alert_channels, $2))
        where id = $1";
    const MESSAGES: &str = "
        update alert_outbox set at = now(), state = case when $2 then state else 'failed' end,
            problem = case when $2 then problem else 'The channel was turned off.' end
        where channel_id = $1 and state = 'pending'";
    sql!(CHANNEL, row.channel.id, Json(&row.channel), &row.sealed).execute(db).await?;
    sql!(MESSAGES, row.channel.id, row.channel.enabled).execute(db).await
}

pub async fn delete(db: &mut Db, id: i64) -> Result<()> {
    sql!("delete from alert_channels where id = $1", id).execute(db).await
}

pub async fn note_attempt(db: &mut Db, id: i64, attempt: &DeliveryAttempt) -> Result<()> {
    const SQL: &str = "
        update alert_channels set problem = $2,
            last_delivered_at = case when $3 then now() else last_delivered_at end
        where id = $1";
    sql!(SQL, id, &attempt.problem, attempt.is_delivered).execute(db).await
}
