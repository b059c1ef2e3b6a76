//! Decides which alerts fire, change and end. No I/O, and no clock.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use chrono::TimeDelta;
use memdeck_model::alerts::{AlertRule, RuleKind, RuleMetric, SubjectKind};
use memdeck_store::alerts::{AlertRow, Breach, BreachedLimit};

use super::{
    conditions::{AlertVerdict, FleetState},
    of_hosts,
    thresholds::ScopeFigures,
};

/// A threshold's alert ends when the figure has been good for the rule's duration, or for this long.
const MAX_CALM: Duration = Duration::from_secs(60);
/// A threshold's alert ends after this long without data, as a bucket may never be used again.
const MAX_NO_DATA: TimeDelta = TimeDelta::days(1);
/// No more fire for one rule, so that an outage of 10,000 buckets is not 10,000 mails.
const MAX_FIRING: usize = 100;

/// What one alert is about: its rule, its subject's kind, name and id, and its metric.
type AlertKey = (i64, SubjectKind, String, i64, Option<RuleMetric>);

fn metric(limit: Option<&BreachedLimit>) -> Option<RuleMetric> {
    let BreachedLimit::Threshold(threshold) = limit? else { return None };
    Some(threshold.metric)
}

/// What is to be done to an alert, which all but a new one name by its id.
pub(super) enum AlertAction<'a> {
    Fire(&'a AlertRule, Breach),
    Restate(i64, Breach),
    Annotate { id: i64, note: String, no_data: bool },
    Resolve { id: i64, words: String, recovered: bool },
}

/// The rules, and all that they look at.
pub(super) struct RuleInputs<'a> {
    pub rules: &'a [AlertRule],
    pub fleet: &'a FleetState<'a>,
    pub figures: HashMap<SubjectKind, ScopeFigures<'a>>,
}

impl RuleInputs<'_> {
    fn breaches(&self, rule: &AlertRule) -> Vec<Breach> {
        let Some(threshold) = &rule.threshold else {
            return [self.fleet.breaches(rule.kind), of_hosts::breaches(self.fleet, rule.kind)]
                .concat();
        };
        let figures = self.figures.get(&threshold.scope);
        figures.map(|figures| figures.breaches(rule, threshold)).unwrap_or_default()
    }

    /// For an alert that is not among the breaches. With it comes how long a recovery must last.
    fn verdict(&self, alert: &AlertRow) -> (AlertVerdict, Duration) {
        let ended = |words: &str| (AlertVerdict::Ended(words.to_owned()), Duration::ZERO);
        let rule: &AlertRule = match self.rules.iter().find(|rule| rule.id == alert.rule_id) {
            None => return ended("Its rule was deleted."),
            Some(rule) if !rule.enabled => return ended("Its rule was turned off."),
            Some(rule) => rule,
        };
        if let Some(verdict) = self.fleet.verdict_on_unwatched(alert) {
            return (verdict, Duration::ZERO);
        }
        let threshold = rule.threshold.as_ref();
        let verdict = match threshold.zip(threshold.and_then(|it| self.figures.get(&it.scope))) {
            Some((threshold, figures)) => figures.verdict(rule, threshold, alert),
            None => {
                of_hosts::verdict(self.fleet, alert).unwrap_or_else(|| self.fleet.verdict(alert))
            }
        };
        let is_stale = alert.no_data_since.is_some_and(|at| at + MAX_NO_DATA < self.fleet.time);
        match verdict {
            AlertVerdict::NoData(cause) if is_stale && threshold.is_some() => {
                ended(&format!("There has been no data for a day. {cause}"))
            }
            verdict => (verdict, calm_needed(rule)),
        }
    }
}

#[derive(Default)]
pub(super) struct AlertTimers {
    troubled_since: HashMap<AlertKey, Instant>,
    /// By alert.
    calm_since: HashMap<i64, Instant>,
}

impl AlertTimers {
    /// What brings the `firing` alerts in line with the rules.
    pub fn plan<'a>(&mut self, seen: &RuleInputs<'a>, firing: &[AlertRow]) -> Vec<AlertAction<'a>> {
        let mut breaches: Vec<(AlertKey, &AlertRule, Breach)> = Vec::new();
        for rule in seen.rules.iter().filter(|rule| rule.enabled) {
            for it in seen.breaches(rule) {
                let metric = metric(it.limit.as_ref());
                let key = (rule.id, it.subject_kind, it.subject.clone(), it.subject_id, metric);
                breaches.push((key, rule, it));
            }
        }
        let present: HashMap<&AlertKey, &Breach> =
            breaches.iter().map(|(key, _, breach)| (key, breach)).collect();
        self.troubled_since.retain(|key, _| present.contains_key(key));

        let (now, calm_before) = (seen.fleet.now, std::mem::take(&mut self.calm_since));
        let (mut open, mut actions) = (HashSet::<AlertKey>::new(), Vec::<AlertAction>::new());
        for it in firing {
            let (id, metric) = (it.id, metric(it.breached.as_ref()));
            let key = (it.rule_id, it.subject_kind, it.subject.clone(), it.subject_id, metric);
            if let Some(&breach) = present.get(&key) {
                if it.message != breach.message || it.breached != breach.limit || it.note.is_some()
                {
                    actions.push(AlertAction::Restate(id, breach.clone()));
                }
                open.insert(key);
                continue;
            }
            let calm_since: Instant = calm_before.get(&id).copied().unwrap_or(now);
            let (verdict, calm): (AlertVerdict, Duration) = seen.verdict(it);
            let recovered: bool = matches!(verdict, AlertVerdict::Recovered(_));
            let note: String = match verdict {
                AlertVerdict::NoData(cause) => cause,
                AlertVerdict::Recovered(words) if now - calm_since < calm => {
                    self.calm_since.insert(id, calm_since);
                    format!("{words} The alert is resolved if that lasts.")
                }
                AlertVerdict::Recovered(words) | AlertVerdict::Ended(words) => {
                    actions.push(AlertAction::Resolve { id, words, recovered });
                    continue;
                }
            };
            if it.note.as_ref() != Some(&note) {
                actions.push(AlertAction::Annotate { id, note, no_data: !recovered });
            }
            open.insert(key);
        }

        let mut counts: HashMap<i64, usize> = HashMap::new();
        open.iter().for_each(|(rule, ..)| *counts.entry(*rule).or_default() += 1);
        for (key, rule, breach) in breaches {
            let (count, is_open) = (counts.entry(rule.id).or_default(), open.contains(&key));
            let lasted: Duration = now - *self.troubled_since.entry(key).or_insert(now);
            if lasted.as_secs() >= rule.for_seconds.into() && !is_open && *count < MAX_FIRING {
                actions.push(AlertAction::Fire(rule, breach));
                *count += 1;
            }
        }
        actions
    }
}

fn calm_needed(rule: &AlertRule) -> Duration {
    match rule.kind {
        RuleKind::Threshold => MAX_CALM.min(Duration::from_secs(rule.for_seconds.into())),
        // One call does not show that it stays in contact.
        RuleKind::GatewayOutOfContact => memdeck_model::link::CONTACT_LIMIT * 2,
        _ => Duration::ZERO,
    }
}
