//! Posts alerts to the outbox, and delivers what waits there.
//!
//! A message is claimed before it is sent and marked after. If the control server dies between
//! a receiver's answer and the mark, it is sent again, with the same id.

use std::{collections::HashMap, time::Duration};

use memdeck_model::{alerts::Alert, events::Severity};
use memdeck_store::{
    Db, Result, Store, alert_channels,
    alert_outbox::{self, ClaimedMessage},
    alerts::{self, AlertRow, BreachedLimit},
    internal,
};
use memdeck_supervisor::{repeat, supervise};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::{channels, message::AlertMessage};

const MAX_PAUSE_SECONDS: u64 = 300;

/// `severity`, and all that are milder.
pub(crate) fn up_to(severity: Severity) -> &'static [Severity] {
    &Severity::ALL[..=Severity::ALL.iter().position(|one| *one == severity).unwrap_or(0)]
}

/// The least severities of the channels that `alert` has been sent to.
pub(super) fn reached(alert: &AlertRow) -> &'static [Severity] {
    alert.announced_severity.as_ref().and_then(|word| word.parse().ok()).map_or(&[], up_to)
}

/// Puts a message into the outbox, for each channel whose least severity is one of `met`.
pub(super) async fn post(db: &mut Db, met: &[Severity], alert: Alert) -> Result<()> {
    alert_outbox::post(db, met, alert.id, AlertMessage::about(alert)).await
}

/// Posts the alerts that are new, or whose silence has ended. One that has grown more severe goes
/// to the channels that want it only now.
pub(super) async fn announce_firing(db: &mut Db) -> Result<()> {
    for row in alerts::unannounced(db).await?.into_iter().filter(|it| !it.kind.is_about_memdeck()) {
        announce(db, row).await?;
    }
    Ok(())
}

async fn announce(db: &mut Db, row: AlertRow) -> Result<()> {
    if let Some(further @ [_, ..]) = up_to(row.severity).strip_prefix(reached(&row)) {
        alerts::mark_announced(db, &row).await?;
        post(db, further, row.alert).await?;
    }
    Ok(())
}

/// Posts an alert that is about to end, if its first message has waited for an explanation.
pub(super) async fn stop_waiting(db: &mut Db, id: i64) -> Result<()> {
    let row: AlertRow = alerts::find(db, id).await?;
    let is_unsent: bool = row.announced_severity.is_none() && row.resolved_at.is_none();
    let is_explained: bool = row.breached.as_ref().is_some_and(BreachedLimit::is_low_hit_ratio);
    if is_unsent && is_explained && row.silenced_until.is_none() {
        announce(db, row).await?;
    }
    Ok(())
}

/// 1 s after the first failure, and twice as long after each further one.
pub(crate) fn pause_after(attempts: i32) -> Duration {
    Duration::from_secs((1_u64 << (attempts - 1).clamp(0, 16)).min(MAX_PAUSE_SECONDS))
}

/// Keeps a task for each channel that has messages due, so that a slow one delays no other.
pub(crate) async fn deliver(store: &Store) {
    let senders: tokio::sync::Mutex<HashMap<i64, AbortOnDropHandle<()>>> = Default::default();
    let start_senders = || async {
        let due: Vec<i64> = alert_outbox::due_channels(&mut *store.connect().await?).await?;
        let mut senders = senders.lock().await;
        senders.retain(|_, task| !task.is_finished());
        for channel in due {
            let store: Store = store.clone();
            // After any failure, the next step starts it again.
            let send = supervise("deliveries", move || {
                let store: Store = store.clone();
                async move { while deliver_next(&store, channel).await == Ok(true) {} }
            });
            senders.entry(channel).or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(send)));
        }
        Ok(())
    };
    let give_up = || async { alert_outbox::give_up(&mut *store.connect().await?).await };
    tokio::join!(
        repeat("deliveries", || sleep(Duration::from_millis(500)), start_senders),
        repeat("outbox", || sleep(Duration::from_secs(10)), give_up),
    );
}

/// Whether it delivered one.
async fn deliver_next(store: &Store, channel: i64) -> Result<bool> {
    let mut db = store.connect().await?;
    let Some(claimed) = alert_outbox::claim(&mut db, channel).await? else { return Ok(false) };
    let ClaimedMessage { id, attempts, message, recipients, behind } = claimed;
    let message: AlertMessage = serde_json::from_value(message).map_err(internal)?;
    let mut row = alert_channels::find(&mut db, channel).await?;
    let mut later: Vec<String> = Vec::new();
    if let Some(to) = row.channel.mail.as_mut().map(|settings| &mut settings.to) {
        to.retain(|address| recipients.as_ref().is_none_or(|only| only.contains(address)));
        later.extend(to.extract_if(.., |address| behind.contains(address)));
        if to.is_empty() {
            return alert_outbox::defer(&mut db, id, &later).await.map(|()| true);
        }
    }
    drop(db);

    let mut attempt = channels::send(&row, &store.vault, &message).await;
    attempt.deferred.extend(later);
    let mut db = store.connect().await?;
    alert_outbox::finish(&mut db, id, &attempt, pause_after(attempts)).await?;
    alert_channels::note_attempt(&mut db, channel, &attempt).await?;
    store.announce();
    Ok(attempt.is_delivered)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_pause_between_attempts_doubles_up_to_five_minutes() {
        let seconds = [1, 2, 3, 9, 10, 1000].map(|attempts| super::pause_after(attempts).as_secs());
        assert_eq!(seconds, [1, 2, 4, 256, 300, 300]);
    }
}
