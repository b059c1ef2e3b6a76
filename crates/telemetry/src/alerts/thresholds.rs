//! Compares the figures of nodes, buckets and clusters with the rules' thresholds.

use std::collections::{BTreeMap, HashMap};

use chrono::TimeDelta;
use memdeck_model::{
    MB,
    alerts::{AlertRule, Comparison, RuleMetric, SubjectKind, Threshold},
    names::{ClusterId, NodeId},
    stats::Point,
};
use memdeck_store::alerts::{AlertRow, Breach, BreachedLimit};

use super::conditions::{AlertVerdict, FleetState};

/// A threshold is compared with the sums of this many seconds.
pub(crate) const WINDOW_SECONDS: u32 = 15;
/// Fewer seconds of a window than this show no recovery.
const MIN_SECONDS: u32 = 10;
/// The hit ratio of fewer gets than this says nothing.
const MIN_GETS: u64 = 20;

struct RuleSubject<'a> {
    name: &'a str,
    cluster: ClusterId,
    quota_mb: Option<u64>,
}

/// The subjects of one scope as they are now, with their figures.
pub(crate) struct ScopeFigures<'a> {
    fleet: &'a FleetState<'a>,
    points: &'a HashMap<i64, Point>,
    subjects: BTreeMap<i64, RuleSubject<'a>>,
}

impl<'a> ScopeFigures<'a> {
    pub fn new(scope: SubjectKind, fleet: &'a FleetState, points: &'a HashMap<i64, Point>) -> Self {
        let FleetState { nodes, snapshot, .. } = fleet;
        let subject = |name: &'a str, cluster, quota_mb| RuleSubject { name, cluster, quota_mb };
        let subjects: BTreeMap<i64, RuleSubject<'a>> = match scope {
            SubjectKind::Node => {
                nodes.iter().map(|it| (it.id.0, subject(&it.name, it.cluster_id, None))).collect()
            }
            SubjectKind::Cluster => (snapshot.clusters.iter())
                .map(|it| (it.id.0, subject(&it.name, it.id, None)))
                .collect(),
            _ => (snapshot.buckets.iter())
                .map(|it| (it.id.0, subject(&it.name, it.cluster, Some(it.quota_mb))))
                .collect(),
        };
        Self { fleet, points, subjects }
    }

    /// The subjects of `rule` that are past its `threshold`.
    pub fn breaches(&self, rule: &AlertRule, threshold: &Threshold) -> Vec<Breach> {
        let Threshold { scope, metric, comparison, value: limit, .. } = threshold;
        let breach = |(id, one): (&i64, &RuleSubject<'_>)| {
            let is_excused: bool =
                *scope == SubjectKind::Node && self.fleet.was_stopped(NodeId(*id));
            let point: &Point =
                self.points.get(id).filter(|_| watches(rule, *id) && !is_excused)?;
            let value: f64 = figure(*metric, one, point).filter(|it| is_past(threshold, *it))?;
            let (subject, subject_id) = match scope {
                SubjectKind::Node => (id.to_string(), 0),
                _ => (one.name.to_owned(), *id),
            };
            Some(Breach {
                subject_kind: *scope,
                subject,
                cluster: self.fleet.snapshot.clusters.get(one.cluster).map(|it| it.name.clone()),
                message: format!(
                    "The {} of the {scope} {} is {}, {comparison} {}.",
                    metric.title(),
                    one.name,
                    metric.show(value),
                    metric.show(*limit)
                ),
                subject_id,
                limit: Some(BreachedLimit::Threshold(threshold.clone())),
            })
        };
        self.subjects.iter().filter_map(breach).collect()
    }

    /// For an alert that is not among the [breaches](Self::breaches) of its rule.
    pub fn verdict(&self, rule: &AlertRule, limit: &Threshold, alert: &AlertRow) -> AlertVerdict {
        let Threshold { scope, metric, .. } = *limit;
        let id: i64 = match scope {
            SubjectKind::Node => alert.subject.parse().unwrap_or(0),
            _ => alert.subject_id,
        };
        let breached: &Threshold = match alert.breached.as_ref() {
            Some(BreachedLimit::Threshold(old))
                if (alert.subject_kind, old.metric) == (scope, metric) && watches(rule, id) =>
            {
                old
            }
            _ => return AlertVerdict::Ended("Its rule now watches something else.".to_owned()),
        };
        let Some(subject) = self.subjects.get(&id) else {
            let how: &str = if scope == SubjectKind::Node { "removed" } else { "deleted" };
            return AlertVerdict::Ended(format!("The {scope} was {how}."));
        };
        if scope == SubjectKind::Node && self.fleet.was_stopped(NodeId(id)) {
            let cause: &str = "It has just been restarted, or in maintenance.";
            return AlertVerdict::NoData(cause.to_owned());
        }
        let point: Option<&Point> = self.points.get(&id);
        let value: Option<f64> = point.and_then(|point| figure(metric, subject, point));
        if let Some(value) = value.filter(|value| is_past(breached, *value)) {
            return AlertVerdict::Ended(format!(
                "Its rule's threshold was changed. The {} is still {}.",
                metric.title(),
                metric.show(value)
            ));
        }
        let is_covered =
            |point: &Point| metric == RuleMetric::Memory || point.seconds >= MIN_SECONDS;
        let cause: Option<String> = self.blind_spot(id, subject, limit, alert).or_else(|| {
            let words: &str = match (point.is_some_and(is_covered), value, metric) {
                (true, Some(_), _) => return None,
                (true, None, RuleMetric::HitRatio | RuleMetric::Latency) => {
                    "There is too little traffic to tell."
                }
                _ => "Too little of the last seconds was measured.",
            };
            Some(words.to_owned())
        });
        let words = "It is no longer past the threshold.";
        cause.map_or(AlertVerdict::Recovered(words.to_owned()), AlertVerdict::NoData)
    }

    /// Why a good figure of `subject` may leave out the very part that is in trouble.
    fn blind_spot(
        &self,
        id: i64,
        subject: &RuleSubject<'_>,
        Threshold { scope, metric, .. }: &Threshold,
        alert: &AlertRow,
    ) -> Option<String> {
        let fleet: &FleetState<'_> = self.fleet;
        let nodes: Option<String> = match scope {
            SubjectKind::Node => fleet.silent_among(|node| node.id.0 == id),
            _ => fleet.silent_member(subject.cluster),
        };
        let is_from_gateways: bool = match metric {
            RuleMetric::Errors | RuleMetric::Latency => true,
            RuleMetric::HitRatio => *scope == SubjectKind::Bucket,
            RuleMetric::Evictions | RuleMetric::Memory => false,
        };
        // One that was lost before the alert's first window had no part in it.
        let began = alert.fired_at - TimeDelta::seconds(WINDOW_SECONDS.into());
        let mut lost = fleet.gateways.iter().filter(|it| it.is_lost(fleet.now));
        let gateway = lost.find(|it| is_from_gateways && it.last_contact_at > began);
        (fleet.just_started().or(nodes))
            .or(gateway.map(|it| format!("The gateway {} is out of contact.", it.identity.name)))
    }
}

fn watches(rule: &AlertRule, id: i64) -> bool {
    rule.subject_ids.as_ref().is_none_or(|ids| ids.contains(&id))
}

fn is_past(threshold: &Threshold, value: f64) -> bool {
    match threshold.comparison {
        Comparison::Above => value > threshold.value,
        Comparison::Below => value < threshold.value,
    }
}

fn figure(metric: RuleMetric, subject: &RuleSubject<'_>, point: &Point) -> Option<f64> {
    let over = |count: Option<u64>, whole: Option<u64>| {
        Some(count? as f64 / whole.filter(|whole| *whole > 0)? as f64)
    };
    let quota: Option<u64> = subject.quota_mb.map(|mb| mb.saturating_mul(MB));
    match metric {
        RuleMetric::HitRatio => point.hit_ratio.filter(|_| point.gets >= Some(MIN_GETS)),
        RuleMetric::Evictions => over(point.evictions, Some(point.seconds.into())),
        RuleMetric::Errors => over(point.errors, Some(point.seconds.into())),
        RuleMetric::Memory => over(point.bytes, quota.or(point.limit_bytes)),
        RuleMetric::Latency => point.latency.map(|latency| latency.p99_us as f64 / 1000.0),
    }
}
