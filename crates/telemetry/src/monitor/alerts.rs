//! Fires and resolves the alerts about Memdeck itself, in memory. Each is stored as soon as Postgres
//! allows, to be seen, acknowledged and silenced like any other.

use std::{collections::HashMap, time::Duration};

use chrono::{DateTime, Utc};
use memdeck_model::{
    alerts::{Alert, AlertRule, RuleKind},
    events::Severity,
};
use memdeck_store::{
    Db, Result, alert_rules, alert_silences,
    alerts::{self, AlertRow},
};
use tokio::time::Instant;

use super::troubles::{OwnTrouble, SystemState};
use crate::alerts::{conditions::AlertVerdict, outbox::up_to};

/// Alerts that have ended, and wait for Postgres to store them. The oldest go first.
const MAX_UNSTORED: usize = 100;

struct OwnAlert {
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

impl OwnAlert {
    fn fires_for(&self, kind: RuleKind, subject: &str) -> bool {
        self.alert.resolved_at.is_none() && self.alert.kind == kind && self.alert.subject == subject
    }

    /// Brings an alert that fires up to date with its rule and its trouble, or ends it.
    fn follow(&mut self, state: &SystemState, rule: Option<&AlertRule>, seen: Option<&OwnTrouble>) {
        let (before, alert): (Alert, &mut Alert) = (self.alert.clone(), &mut self.alert);
        if let Some(rule) = rule {
            (alert.rule, alert.severity) = (rule.name.clone(), rule.severity);
        }
        (alert.note, alert.no_data_since) = (None, None);
        let verdict: Option<AlertVerdict> = match (rule, seen) {
            (None, _) => Some(AlertVerdict::Ended("Its rule was turned off.".to_owned())),
            (_, None) => Some(state.verdict(&before)),
            (_, Some(seen)) => {
                alert.message.clone_from(&seen.message);
                None
            }
        };
        let recovered: bool = matches!(verdict, Some(AlertVerdict::Recovered(_)));
        match verdict {
            Some(AlertVerdict::NoData(cause)) => {
                (alert.note, alert.no_data_since) =
                    (Some(cause), before.no_data_since.or(Some(state.time)));
            }
            Some(AlertVerdict::Recovered(words) | AlertVerdict::Ended(words)) => {
                (alert.resolved_at, alert.resolution) = (Some(state.time), Some(words));
                alert.recovered = Some(recovered);
            }
            None => {}
        }
        self.stored &= *alert == before;
    }
}

#[derive(Default)]
pub(crate) struct OwnAlerts {
    rules: Vec<AlertRule>,
    /// A rule's id, a subject, and the end.
    silences: Vec<(i64, String, DateTime<Utc>)>,
    troubled_since: HashMap<(RuleKind, String), Instant>,
    tracked: Vec<OwnAlert>,
}

impl OwnAlerts {
    /// Reads the rules and silences. Stored alerts that fire are the leader's to resolve.
    pub async fn load(&mut self, db: &mut Db, leads: bool) -> Result<()> {
        let rules = alert_rules::all(db).await?.into_iter();
        self.rules = rules.filter(|rule| rule.enabled && rule.kind.is_about_memdeck()).collect();
        self.silences = alert_silences::in_force(db).await?;
        if !leads {
            self.tracked.retain(|it| it.row.is_none() || it.alert.resolved_at.is_some());
            return Ok(());
        }
        for AlertRow { alert, rule_id, .. } in alerts::firing(db, true).await? {
            let row: Option<i64> = Some(alert.id);
            let is_known =
                |it: &OwnAlert| it.row == row || it.fires_for(alert.kind, &alert.subject);
            if !self.tracked.iter().any(is_known) {
                let reached: &[Severity] =
                    if alert.silenced_until.is_none() { up_to(alert.severity) } else { &[] };
                let (closed, stored) = (false, true);
                self.tracked.push(OwnAlert { alert, rule_id, row, reached, closed, stored });
            }
        }
        Ok(())
    }

    /// Fires and resolves, in memory.
    pub fn judge(&mut self, state: &SystemState) {
        let troubles: Vec<OwnTrouble> = state.troubles();
        let is_present = |kind: RuleKind, subject: &str| {
            troubles.iter().any(|it| it.kind == kind && it.subject == subject)
        };
        self.troubled_since.retain(|(kind, subject), _| is_present(*kind, subject));
        for tracked in self.tracked.iter_mut().filter(|it| it.alert.resolved_at.is_none()) {
            let rule = self.rules.iter().find(|rule| rule.id == tracked.rule_id);
            let trouble = troubles.iter().find(|it| tracked.fires_for(it.kind, &it.subject));
            tracked.follow(state, rule, trouble);
        }
        for trouble in troubles {
            let key = (trouble.kind, trouble.subject.clone());
            let lasted: Duration = state.now - *self.troubled_since.entry(key).or_insert(state.now);
            let Some(rule) = self.rules.iter().find(|it| it.kind == trouble.kind) else { continue };
            let is_new = !self.tracked.iter().any(|it| it.fires_for(rule.kind, &trouble.subject));
            if is_new && lasted.as_secs() >= rule.for_seconds.into() {
                tracing::warn!(rule = rule.name, "{}", trouble.message);
                self.tracked.push(fire(rule, trouble, state.time));
            }
        }
    }

    /// Stores what has fired and ended. Only the leader stores one that still fires.
    pub async fn store(&mut self, db: &mut Db, leads: bool) -> Result<()> {
        let is_due = |it: &&mut OwnAlert| !it.stored && (leads || it.alert.resolved_at.is_some());
        for tracked in self.tracked.iter_mut().filter(is_due) {
            let row: i64 = match tracked.row {
                Some(row) => row,
                None => alerts::insert_own(db, tracked.rule_id, &tracked.alert).await?,
            };
            tracked.row = Some(row);
            if tracked.reached.is_empty() {
                tracked.alert.id = row;
            }
            alerts::update_own(db, row, &tracked.alert).await?;
            tracked.stored = true;
        }
        Ok(())
    }

    /// What has yet to be sent, each with the least severities of the channels that are to get it.
    pub fn take_due(&mut self, now: DateTime<Utc>) -> Vec<(Alert, &'static [Severity])> {
        let mut due: Vec<(Alert, &[Severity])> = Vec::new();
        for OwnAlert { alert, rule_id, reached, closed, .. } in &mut self.tracked {
            let is_silenced: bool = self.silences.iter().any(|(rule, subject, until)| {
                rule == rule_id && *subject == alert.subject && *until > now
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
        due
    }
}

fn fire(rule: &AlertRule, trouble: OwnTrouble, fired_at: DateTime<Utc>) -> OwnAlert {
    let OwnTrouble { kind, subject_kind, subject, message } = trouble;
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
        explanation: None,
        explained_from: None,
        explained_to: None,
    };
    OwnAlert { alert, rule_id: rule.id, row: None, reached: &[], closed: false, stored: false }
}
