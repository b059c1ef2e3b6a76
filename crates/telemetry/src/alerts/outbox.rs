//! The messages that wait to be delivered, and the worker that delivers them.
//!
//! A message is claimed before it is sent and marked after. If the console dies between a
//! receiver's answer and the mark, it is sent again, with the same id.

use std::{collections::HashMap, time::Duration};

use memdeck_model::{alerts::Alert, events::Severity};
use memdeck_store::{PgConnection, Result, sql};
use memdeck_supervisor::{repeat, supervise};
use sqlx::{FromRow, types::Json};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::{AlertRow, Alerter, channels, message::Message};

/// Longer than any attempt. A message whose sender died is taken up again after it.
const CLAIM: Duration = Duration::from_secs(30);
const MAX_PAUSE_SECONDS: u64 = 300;
pub(crate) const GIVE_UP_AFTER: Duration = Duration::from_secs(24 * 3600);
/// For one channel. Past it, its oldest messages are given up.
const MAX_PENDING: i64 = 5000;

/// `severity`, and all that are milder.
pub(crate) fn up_to(severity: Severity) -> &'static [Severity] {
    &Severity::ALL[..=Severity::ALL.iter().position(|one| *one == severity).unwrap_or(0)]
}

/// Puts a message into the outbox, for each channel whose least severity is one of `met`.
pub(crate) async fn post(db: &mut PgConnection, met: &[Severity], alert: Alert) -> Result<()> {
    let met: Vec<&str> = met.iter().map(|severity| severity.as_str()).collect();
    sql!(
        "insert into alert_outbox (channel_id, alert_id, message)
         select id, $1, $2 from alert_channels where enabled and min_severity = any($3)",
        alert.id,
        Json(Message::about(alert)),
        met
    )
    .execute(db)
    .await
}

/// Posts the alerts that are new, or whose silence has ended. One that has grown more severe goes
/// to the channels that want it only now.
pub(crate) async fn announce_firing(db: &mut PgConnection) -> Result<()> {
    let alerts: Vec<AlertRow> = crate::select_alerts!(
        "where resolved_at is null and announced_severity is distinct from severity
         and until is null order by id"
    )
    .all(&mut *db)
    .await?;
    for alert in alerts.into_iter().filter(|alert| !alert.kind.is_about_memdeck()) {
        let Some(further @ [_, ..]) = up_to(alert.severity).strip_prefix(alert.reached()) else {
            continue;
        };
        sql!(
            "update alerts set announced = true, announced_severity = $2 where id = $1",
            alert.id,
            alert.severity.as_str()
        )
        .execute(&mut *db)
        .await?;
        post(db, further, alert.into()).await?;
    }
    Ok(())
}

/// 1 s after the first failure, and twice as long after each further one.
pub(crate) fn pause_after(attempts: i32) -> Duration {
    Duration::from_secs((1_u64 << (attempts - 1).clamp(0, 16)).min(MAX_PAUSE_SECONDS))
}

/// A message that is about to be sent.
#[derive(FromRow)]
struct Claimed {
    id: i64,
    attempts: i32,
    message: Json<Message>,
    /// Set for a mail that its other recipients have got.
    recipients: Option<Vec<String>>,
    /// Those who still wait for an earlier mail about its alert.
    behind: Vec<String>,
}

impl Alerter {
    /// Keeps a task for each channel that has messages due, so that a slow one delays no other.
    pub(super) async fn deliver(&self) {
        let senders: tokio::sync::Mutex<HashMap<i64, AbortOnDropHandle<()>>> = Default::default();
        let start_senders = || async {
            let due: Vec<i64> = sql!(
                "select distinct channel_id from alert_outbox where state = 'pending'
                 and at <= now()"
            )
            .values(&mut *self.store.connect().await?)
            .await?;
            let mut senders = senders.lock().await;
            senders.retain(|_, task| !task.is_finished());
            for channel in due {
                let alerter = self.clone();
                // After any failure, the next step starts it again.
                let send = supervise("deliveries", move || {
                    let alerter = alerter.clone();
                    async move { while alerter.deliver_next(channel).await == Ok(true) {} }
                });
                senders
                    .entry(channel)
                    .or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(send)));
            }
            Ok(())
        };
        tokio::join!(
            repeat("deliveries", || sleep(Duration::from_millis(500)), start_senders),
            repeat("outbox", || sleep(Duration::from_secs(10)), || self.give_up_deliveries()),
        );
    }

    /// Whether it delivered one. An alert's resolution waits for its firing, but only for the
    /// recipients who have yet to get that.
    async fn deliver_next(&self, channel_id: i64) -> Result<bool> {
        let mut db = self.store.connect().await?;
        let claimed: Option<Claimed> = sql!(
            "update alert_outbox c set attempts = attempts + 1, at = now() + $2 where id = (
                     select id from alert_outbox o where channel_id = $1 and state = 'pending'
                     and at <= now()
                     and not exists (select from alert_outbox
                             where channel_id = $1 and state = 'pending'
                             and alert_id = o.alert_id
                             and (created_at, id) < (o.created_at, o.id)
                             and (recipients is null or recipients && o.recipients))
                     order by id limit 1 for update skip locked)
                 returning id, attempts, message, recipients,
                     array(select unnest(recipients) from alert_outbox
                           where channel_id = $1 and state = 'pending' and alert_id = c.alert_id
                             and (created_at, id) < (c.created_at, c.id)) as behind",
            channel_id,
            CLAIM
        )
        .optional(&mut *db)
        .await?;
        let Some(Claimed { id, attempts, message, recipients, behind }) = claimed else {
            return Ok(false);
        };
        let mut channel = channels::find(&mut db, channel_id).await?;
        let mut later: Vec<String> = Vec::new();
        if let Some(to) = channel.recipients() {
            to.retain(|address| recipients.as_ref().is_none_or(|only| only.contains(address)));
            later.extend(to.extract_if(.., |address| behind.contains(address)));
            if to.is_empty() {
                sql!(
                    "update alert_outbox set recipients = $2, at = now(),
                     state = case when $2 = '{}' then 'failed' else state end where id = $1",
                    id,
                    later
                )
                .execute(&mut *db)
                .await?;
                return Ok(true);
            }
        }
        drop(db);

        let sent = channel.send(&self.store.vault, &message).await;
        let (is_delivered, problem): (bool, Option<String>) = match sent {
            Ok(refusals) => {
                later.extend(refusals.temporary());
                (true, refusals.sentence())
            }
            Err(cause) => (false, Some(cause)),
        };
        sql!(
            "with rest as (
                 insert into alert_outbox (channel_id, alert_id, message, created_at, at,
                 recipients)
                 select channel_id, alert_id, message, created_at, now() + $3, $5
                 from alert_outbox
                 where id = $1 and state = 'pending' and $4 and $5 <> '{}'::text[])
             update alert_outbox set problem = $2,
             at = case when $4 then now() else now() + $3 end,
                 state = case when $4 then 'delivered' else state end where id = $1",
            id,
            &problem,
            pause_after(attempts),
            is_delivered,
            later
        )
        .execute(&mut *self.store.connect().await?)
        .await?;
        channels::note_attempt(&self.store, channel_id, is_delivered, problem.as_deref()).await?;
        Ok(is_delivered)
    }

    /// A worker's step.
    async fn give_up_deliveries(&self) -> Result<()> {
        sql!(
            "update alert_outbox set state = 'failed', at = now() where state = 'pending'
             and id in (
             select id from (select id, created_at, rank() over (partition by channel_id
             order by id desc)
                         from alert_outbox where state = 'pending') as waiting
             where created_at < now() - $1 or rank > $2)",
            GIVE_UP_AFTER,
            MAX_PENDING
        )
        .execute(&mut *self.store.connect().await?)
        .await
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_pause_between_attempts_doubles_up_to_five_minutes() {
        let seconds = [1, 2, 3, 9, 10, 1000].map(|attempts| super::pause_after(attempts).as_secs());
        assert_eq!(seconds, [1, 2, 4, 256, 300, 300]);
    }
}
