//! The messages about alerts that wait to be delivered, or have been.

use std::time::Duration;

use memdeck_model::{alerts::Delivery, events::Severity};
use serde::Serialize;
use sqlx::{FromRow, types::Json};

use crate::{Db, Result, alert_channels::DeliveryAttempt, sql};

/// Longer than any attempt. A message whose sender died is taken up again after it.
const CLAIM: Duration = Duration::from_secs(30);
pub const GIVE_UP_AFTER: Duration = Duration::from_secs(24 * 3600);
/// For one channel. Past it, its oldest messages are given up.
const MAX_PENDING: i64 = 5000;

/// A message that is about to be sent.
#[derive(FromRow)]
pub struct ClaimedMessage {
    pub id: i64,
    pub attempts: i32,
    pub message: serde_json::Value,
    /// Set for a mail that its other recipients have got.
    pub recipients: Option<Vec<String>>,
    /// Those who still wait for an earlier mail about its alert.
    pub behind: Vec<String>,
}

/// Newest first.
pub async fn page(db: &mut Db, below: i64, limit: i64) -> Result<Vec<Delivery>> {
    const SQL: &str = "
        select (to_jsonb(o) - 'message')
            || jsonb_build_object('channel', c.name, 'title', message->>'title')
        from alert_outbox o join alert_channels c on c.id = channel_id
        where o.id < $1 order by o.id desc limit $2";
    sql!(SQL, below, limit).objects(db).await
}

/// Adds a message for each channel whose least severity is one of `met`.
pub async fn post(
    db: &mut Db,
    met: &[Severity],
    alert: i64,
    message: impl Serialize,
) -> Result<()> {
    const SQL: &str = "
        insert into alert_outbox (channel_id, alert_id, message)
        select id, $1, $2 from alert_channels where enabled and min_severity = any($3)";
    let met: Vec<&str> = met.iter().map(|severity| severity.as_str()).collect();
    sql!(SQL, alert, Json(message), met).execute(db).await
}

pub async fn due_channels(db: &mut Db) -> Result<Vec<i64>> {
    const SQL: &str =
        "select distinct channel_id from alert_outbox where state = 'pending' and at <= now()";
    sql!(SQL).values(db).await
}

/// An alert's resolution waits for its firing, but only for the recipients who have yet to get that.
pub async fn claim(db: &mut Db, channel: i64) -> Result<Option<ClaimedMessage>> {
    const SQL: &str = "
        update alert_outbox c set attempts = attempts + 1, at = now() + $2::interval where id = (
            select id from alert_outbox o
            where channel_id = $1 and state = 'pending' and at <= now() and not exists (
                select from alert_outbox
                where channel_id = $1 and state = 'pending' and alert_id = o.alert_id
                  and (created_at, id) < (o.created_at, o.id)
                  and (recipients is null or recipients && o.recipients))
            order by id limit 1 for update skip locked)
        returning id, attempts, message, recipients,
            array(select unnest(recipients) from alert_outbox
                  where channel_id = $1 and state = 'pending' and alert_id = c.alert_id
                    and (created_at, id) < (c.created_at, c.id)) as behind";
    sql!(SQL, channel, CLAIM).optional(db).await
}

/// Puts a mail back for these `recipients`. With none, it is given up.
pub async fn defer(db: &mut Db, id: i64, recipients: &[String]) -> Result<()> {
    const SQL: &str = "
        update alert_outbox set recipients = $2, at = now(),
            state = case when $2 = '{}'::text[] then 'failed' else state end
        where id = $1";
    sql!(SQL, id, recipients).execute(db).await
}

/// What has not arrived, or not for everyone, is due again after `pause`.
pub async fn finish(
    db: &mut Db,
    id: i64,
    attempt: &DeliveryAttempt,
    pause: Duration,
) -> Result<()> {
    const SQL: &str = "
        with rest as (
            insert into alert_outbox (channel_id, alert_id, message, created_at, at, recipients)
            select channel_id, alert_id, message, created_at, now() + $3::interval, $5::text[]
            from alert_outbox where id = $1 and state = 'pending' and $4 and $5 <> '{}'::text[])
        update alert_outbox set problem = $2, at = case when $4 then now() else now() + $3 end,
            state = case when $4 then 'delivered' else state end
        where id = $1";
    let DeliveryAttempt { is_delivered, problem, deferred } = attempt;
    sql!(SQL, id, problem, pause, is_delivered, deferred).execute(db).await
}

/// Gives up the messages that are too old, or too many.
pub async fn give_up(db: &mut Db) -> Result<()> {
    const SQL: &str = "
        update alert_outbox set state = 'failed', at = now() where state = 'pending' and id in (
            select id
            from (select id, created_at, rank() over (partition by channel_id order by id desc)
                  from alert_outbox where state = 'pending') as waiting
            where created_at < now() - $1::interval or rank > $2)";
    sql!(SQL, GIVE_UP_AFTER, MAX_PENDING).execute(db).await
}
