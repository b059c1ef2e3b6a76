//! Fires and resolves the alerts about Memdeck itself, and sends them from memory.
//!
//! They pass by the outbox, whose table or worker may be what has failed. Each is stored as soon as
//! Postgres allows, to be seen, acknowledged and silenced like any other.

use std::{collections::HashMap, time::Duration};

use chrono::{DateTime, Utc};
use memdeck_model::{
    alerts::{Alert, AlertRule, RuleKind},
    events::Severity,
};
use memdeck_store::{PgConnection, Result, sql};
use memdeck_supervisor::{lock, record_once};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};
use tokio_util::task::AbortOnDropHandle;

use super::{Monitor, troubles::Trouble};
use crate::alerts::{
    firing_about_memdeck,
    message::Message,
    outbox::{GIVE_UP_AFTER, pause_after, up_to},
    rules,
    verdict::Verdict,
};

/// For one channel. Further messages are dropped.
const MAX_WAITING: usize = 100;
/// Alerts that have ended, and wait for Postgres to store them. The oldest go first.
const MAX_UNSTORED: usize = 100;

type Key = (RuleKind, String);

struct Tracked {
    alert: Alert,
    rule_id: i64,
    /// Its row, once it has one. That becomes its id, unless a message has given it another.
    row: Option<i64>,
    /// The least severities of the channels that its firing has been sent to.
    reached: &'static [Severity],
    /// Whether its resolution has been sent, or needs no sending.
    closed: bool,
    /// Whether its row says all that there is to say.
    stored: bool,
}

impl Tracked {
    fn fires_for(&self, kind: RuleKind, subject: &str) -> bool {
        self.alert.resolved_at.is_none() && self.alert.kind == kind && self.alert.subject == subject
    }

    /// Brings an alert that fires up to date with its rule and its trouble, or ends it.
    fn follow(&mut self, monitor: &Monitor, rule: Option<&AlertRule>, trouble: Option<&Trouble>) {
        let (before, alert): (Alert, &mut Alert) = (self.alert.clone(), &mut self.alert);
        if let Some(rule) = rule {
            (alert.rule, alert.severity) = (rule.name.clone(), rule.severity);
        }
        (alert.note, alert.no_data_since) = (None, None);
        let verdict: Option<Verdict> = match (rule, trouble) {
            (None, _) => Some(Verdict::Ended("Its rule was turned off.".to_owned())),
            (_, None) => Some(monitor.verdict(&before)),
            (_, Some(trouble)) => {
                alert.message.clone_from(&trouble.message);
                None
            }
        };
        let recovered: bool = matches!(verdict, Some(Verdict::Recovered(_)));
        match verdict {
            Some(Verdict::NoData(cause)) => {
                (alert.note, alert.no_data_since) =
                    (Some(cause), before.no_data_since.or(Some(Utc::now())));
            }
            Some(Verdict::Recovered(words) | Verdict::Ended(words)) => {
                (alert.resolved_at, alert.resolution) = (Some(Utc::now()), Some(words));
                alert.recovered = Some(recovered);
            }
            None => {}
        }
        self.stored &= *alert == before;
    }
}

struct Sender {
    queue: mpsc::Sender<Message>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
pub(crate) struct Alerts {
    rules: Vec<AlertRule>,
    /// A rule's id, a subject, and the end.
    silences: Vec<(i64, String, DateTime<Utc>)>,
    troubled_since: HashMap<Key, Instant>,
    tracked: Vec<Tracked>,
    senders: HashMap<i64, Sender>,
}

impl Alerts {
    /// Reads the rules and silences. Stored alerts that fire are the leader's to resolve.
    pub async fn load(&mut self, monitor: &Monitor, db: &mut PgConnection) -> Result<()> {
        let rules = rules::all(db).await?.into_iter();
        self.rules = rules.filter(|rule| rule.enabled && rule.kind.is_about_memdeck()).collect();
        self.silences =
            sql!("select rule_id, subject, until from alert_silences where until > now()")
                .all(&mut *db)
                .await?;
        if !monitor.leads() {
            self.tracked.retain(|it| it.row.is_none() || it.alert.resolved_at.is_some());
            return Ok(());
        }
        for (rule_id, alert) in firing_about_memdeck(db).await? {
            let row: Option<i64> = Some(alert.id);
            let is_known = |it: &Tracked| it.row == row || it.fires_for(alert.kind, &alert.subject);
            if !self.tracked.iter().any(is_known) {
                let reached: &[Severity] =
                    if alert.silenced_until.is_none() { up_to(alert.severity) } else { &[] };
                self.tracked.push(Tracked {
                    alert,
                    rule_id,
                    row,
                    reached,
                    closed: false,
                    stored: true,
                });
            }
        }
        Ok(())
    }

    /// Fires and resolves, in memory.
    pub fn judge(&mut self, monitor: &Monitor) {
        let troubles: Vec<Trouble> = monitor.troubles();
        let is_present = |kind: RuleKind, subject: &str| {
            troubles.iter().any(|it| it.kind == kind && it.subject == subject)
        };
        self.troubled_since.retain(|(kind, subject), _| is_present(*kind, subject));
        for tracked in self.tracked.iter_mut().filter(|it| it.alert.resolved_at.is_none()) {
            let rule = self.rules.iter().find(|rule| rule.id == tracked.rule_id);
            let trouble = troubles.iter().find(|it| tracked.fires_for(it.kind, &it.subject));
            tracked.follow(monitor, rule, trouble);
        }
        for trouble in troubles {
            let key: Key = (trouble.kind, trouble.subject.clone());
            let lasted: Duration =
                self.troubled_since.entry(key).or_insert_with(Instant::now).elapsed();
            let Some(rule) = self.rules.iter().find(|it| it.kind == trouble.kind) else { continue };
            let is_new = !self.tracked.iter().any(|it| it.fires_for(rule.kind, &trouble.subject));
            if is_new && lasted.as_secs() >= rule.for_seconds.into() {
                tracing::warn!(rule = rule.name, "{}", trouble.message);
                self.tracked.push(fire(rule, trouble));
            }
        }
    }

    /// Stores what has fired and ended. Only the leader stores one that still fires.
    pub async fn store(&mut self, monitor: &Monitor, db: &mut PgConnection) -> Result<()> {
        let leads: bool = monitor.leads();
        let is_due = |it: &&mut Tracked| !it.stored && (leads || it.alert.resolved_at.is_some());
        for tracked in self.tracked.iter_mut().filter(is_due) {
            let row: i64 = match tracked.row {
                Some(row) => row,
                None => insert(db, tracked).await?,
            };
            tracked.row = Some(row);
            if tracked.reached.is_empty() {
                tracked.alert.id = row;
            }
            update(db, row, &tracked.alert).await?;
            tracked.stored = true;
        }
        Ok(())
    }

    /// Hands what is new to the channels' senders.
    pub fn send(&mut self, monitor: &Monitor) {
        let mut due: Vec<(Alert, &[Severity])> = Vec::new();
        for Tracked { alert, rule_id, reached, closed, .. } in &mut self.tracked {
            let is_silenced: bool = self.silences.iter().any(|(rule, subject, until)| {
                rule == rule_id && *subject == alert.subject && *until > Utc::now()
            });
            if alert.resolved_at.is_some() {
                due.extend((!*closed && !is_silenced).then(|| (alert.clone(), *reached)));
                *closed = true;
            } else if !is_silenced
                && let Some(further @ [_, ..]) = up_to(alert.severity).strip_prefix(*reached)
            {
                due.push((alert.clone(), further));
                *reached = up_to(alert.severity);
            }
        }
        self.tracked.retain(|it| !(it.closed && it.stored));
        if self.tracked.iter().filter(|it| it.closed).count() > MAX_UNSTORED
            && let Some(oldest) = self.tracked.iter().position(|it| it.closed)
        {
            self.tracked.remove(oldest);
        }

        let channels = lock(&monitor.0.state).channels.clone();
        self.senders.retain(|id, sender| {
            !sender.queue.is_closed() && channels.iter().any(|it| it.id == *id && it.enabled)
        });
        for (alert, met) in due {
            for channel in channels.iter().filter(|channel| channel.wants(met)) {
                let start = || Sender::start(monitor.clone(), channel.id);
                let sender: &Sender = self.senders.entry(channel.id).or_insert_with(start);
                if sender.queue.try_send(Message::about(alert.clone())).is_err() {
                    tracing::warn!(
                        channel = channel.name,
                        "too many alerts wait, so one is dropped"
                    );
                }
            }
        }
    }
}

fn fire(rule: &AlertRule, Trouble { kind, subject_kind, subject, message }: Trouble) -> Tracked {
    let fired_at: DateTime<Utc> = Utc::now();
    let alert = Alert {
        // No row has such an id.
        id: -fired_at.timestamp_micros(),
        kind,
        rule: rule.name.clone(),
        severity: rule.severity,
        subject_kind,
        subject,
        cluster: None,
        message,
        fired_at,
        resolved_at: None,
        resolution: None,
        acknowledged_by: None,
        silenced_until: None,
        subject_gone: false,
        note: None,
        no_data_since: None,
        recovered: None,
    };
    Tracked { alert, rule_id: rule.id, row: None, reached: &[], closed: false, stored: false }
}

/// Gives its row. One that fires for the same subject, as after an answer that was lost, is taken.
async fn insert(db: &mut PgConnection, Tracked { alert, rule_id, .. }: &Tracked) -> Result<i64> {
    sql!(
        "insert into alerts (rule_id, kind, rule, severity, subject_kind, subject, message,
         fired_at,
                     resolved_at, announced)
         values ($1, $2, $3, $4, $5, $6, $7, $8, $9, true)
         on conflict (rule_id, subject) where resolved_at is null and expires_at is null
         do update set announced = true returning id",
        rule_id,
        alert.kind.as_str(),
        &alert.rule,
        alert.severity.as_str(),
        alert.subject_kind.as_str(),
        &alert.subject,
        &alert.message,
        alert.fired_at,
        alert.resolved_at
    )
    .value(db)
    .await
}

async fn update(db: &mut PgConnection, row: i64, alert: &Alert) -> Result<()> {
    sql!(
        "update alerts set (rule, severity, message, note, no_data_since, resolved_at,
         resolution, recovered)
         = ($2, $3, $4, $5, $6, $7, $8, $9) where id = $1",
        row,
        &alert.rule,
        alert.severity.as_str(),
        &alert.message,
        &alert.note,
        alert.no_data_since,
        alert.resolved_at,
        &alert.resolution,
        alert.recovered
    )
    .execute(db)
    .await
}

impl Sender {
    /// Sends a channel's messages in order, so that a resolution never overtakes its firing.
    fn start(monitor: Monitor, channel: i64) -> Self {
        let (queue, mut waiting) = mpsc::channel::<Message>(MAX_WAITING);
        let work = async move {
            while let Some(message) = waiting.recv().await {
                monitor.deliver(channel, &message).await;
            }
        };
        Self { queue, _task: AbortOnDropHandle::new(tokio::spawn(record_once("monitor", work))) }
    }
}

impl Monitor {
    /// Tries until it has arrived, or is too old.
    async fn deliver(&self, channel_id: i64, message: &Message) {
        let mut attempts: i32 = 0;
        while message.timestamp + GIVE_UP_AFTER > Utc::now() {
            attempts += 1;
            let (channel, vault) = {
                let state = lock(&self.0.state);
                (state.channels.iter().find(|it| it.id == channel_id).cloned(), state.vault.clone())
            };
            if let Some((channel, vault)) = channel.zip(vault) {
                let sent = channel.send(&vault, message).await;
                let is_delivered: bool = sent.is_ok();
                if let Some(cause) = sent.map_or_else(Some, |refusals| refusals.sentence()) {
                    tracing::warn!(
                        channel = channel.name,
                        cause,
                        "an alert about Memdeck did not arrive"
                    );
                }
                if is_delivered {
                    return;
                }
            }
            sleep(pause_after(attempts)).await;
        }
    }
}
