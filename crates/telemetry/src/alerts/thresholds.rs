//! Compares the figures of nodes, buckets and clusters with the rules' thresholds.

use std::collections::{BTreeMap, HashMap};

use chrono::TimeDelta;
use memdeck_model::{
    MB,
    alerts::{AlertRule, Comparison, RuleMetric, SubjectKind, Threshold},
    names::ClusterId,
    stats::Point,
};
use memdeck_store::{Result, sql};

use super::{
    AlertRow, Alerter,
    conditions::{Scene, Trouble},
    verdict::{Breach, Limit, Verdict},
};

/// A threshold is compared with the sums of this many seconds.
pub(crate) const WINDOW_SECONDS: u32 = 15;
/// Fewer seconds of a window than this show no recovery.
const MIN_SECONDS: u32 = 10;
/// The hit ratio of fewer gets than this says nothing.
const MIN_GETS: u64 = 20;

/// The recent figures of all nodes, all buckets or all clusters.
#[derive(Default)]
pub(crate) struct Measured {
    points: HashMap<i64, Point>,
    /// Stands for each bucket that had no traffic and holds nothing, if gateways reported.
    idle: Option<Point>,
}

impl Measured {
    fn of(&self, id: i64) -> Option<&Point> {
        self.points.get(&id).or(self.idle.as_ref())
    }
}

impl Alerter {
    pub(super) async fn measure(&self, scope: SubjectKind) -> Result<Measured> {
        let mut all = Measured::default();
        match scope {
            SubjectKind::Node => {
                let points = self.history.node_figures(WINDOW_SECONDS).await?;
                all.points.extend(points.into_iter().map(|(id, point)| (id.0, point)));
            }
            SubjectKind::Cluster => {
                let points = self.history.cluster_figures(WINDOW_SECONDS).await?;
                all.points.extend(points.into_iter().map(|(id, point)| (id.0, point)));
            }
            _ => {
                all.idle = self.history.idle_bucket_figures(WINDOW_SECONDS).await?;
                let points = self.history.bucket_figures(WINDOW_SECONDS).await?;
                all.points.extend(points.into_iter().map(|(id, point)| (id.0, point)));
                // While no gateway reports, a bucket has no figures, but may well be full.
                let held: Vec<(i64, i64)> =
                    sql!("select bucket_id, bytes from bucket_usage where bytes > 0")
                        .all(&mut *self.store.connect().await?)
                        .await?;
                for (id, bytes) in held {
                    all.points.entry(id).or_default().bytes = Some(bytes.unsigned_abs());
                }
            }
        }
        Ok(all)
    }
}

struct Subject<'a> {
    name: &'a str,
    cluster: ClusterId,
    /// A bucket's quota.
    limit_bytes: Option<u64>,
}

/// The subjects of one scope as they are now, with their figures.
pub(crate) struct Figures<'a> {
    scene: &'a Scene<'a>,
    measured: &'a Measured,
    subjects: BTreeMap<i64, Subject<'a>>,
}

impl<'a> Figures<'a> {
    pub fn new(scope: SubjectKind, scene: &'a Scene<'a>, measured: &'a Measured) -> Self {
        let subject = |id: i64, name: &'a str, cluster: ClusterId, limit_bytes: Option<u64>| {
            (id, Subject { name, cluster, limit_bytes })
        };
        let subjects: BTreeMap<i64, Subject<'a>> = match scope {
            SubjectKind::Node => (scene.nodes.iter())
                .map(|node| subject(node.id.0, &node.name, node.cluster_id, None))
                .collect(),
            SubjectKind::Cluster => (scene.snapshot.clusters.iter())
                .map(|cluster| subject(cluster.id.0, &cluster.name, cluster.id, None))
                .collect(),
            _ => (scene.snapshot.buckets.iter())
                .map(|it| {
                    subject(it.id.0, &it.name, it.cluster, Some(it.quota_mb.saturating_mul(MB)))
                })
                .collect(),
        };
        Self { scene, measured, subjects }
    }

    /// The subjects of `rule` that are past its `threshold`.
    pub fn breaches(&self, rule: &AlertRule, threshold: &Threshold) -> Vec<Breach> {
        let Threshold { scope, metric, comparison, value: limit, .. } = threshold;
        let breach = |(id, one): (&i64, &Subject<'_>)| {
            let point: &Point = self.measured.of(*id).filter(|_| watches(rule, *id))?;
            let value: f64 = figure(*metric, one, point).filter(|it| is_past(threshold, *it))?;
            let (subject, subject_id) = match scope {
                SubjectKind::Node => (id.to_string(), 0),
                _ => (one.name.to_owned(), *id),
            };
            let mut clusters = self.scene.snapshot.clusters.iter();
            let trouble = Trouble {
                subject_kind: *scope,
                subject,
                cluster: clusters.find(|it| it.id == one.cluster).map(|it| it.name.clone()),
                message: format!(
                    "The {} of the {scope} {} is {}, {comparison} {}.",
                    metric.title(),
                    one.name,
                    metric.show(value),
                    metric.show(*limit)
                ),
            };
            Some(Breach { trouble, subject_id, limit: Some(Limit::Threshold(threshold.clone())) })
        };
        self.subjects.iter().filter_map(breach).collect()
    }

    /// For an alert that is not among the [breaches](Self::breaches) of its rule.
    pub fn verdict(&self, rule: &AlertRule, threshold: &Threshold, alert: &AlertRow) -> Verdict {
        let Threshold { scope, metric, .. } = *threshold;
        let id: i64 = match scope {
            SubjectKind::Node => alert.subject.parse().unwrap_or(0),
            _ => alert.subject_id,
        };
        let breached: &Threshold = match alert.breached.as_deref() {
            Some(Limit::Threshold(old))
                if (alert.subject_kind, old.metric) == (scope, metric) && watches(rule, id) =>
            {
                old
            }
            _ => return Verdict::Ended("Its rule now watches something else.".to_owned()),
        };
        let Some(subject) = self.subjects.get(&id) else {
            let how: &str = if scope == SubjectKind::Node { "removed" } else { "deleted" };
            return Verdict::Ended(format!("The {scope} was {how}."));
        };
        let point: Option<&Point> = self.measured.of(id);
        let value: Option<f64> = point.and_then(|point| figure(metric, subject, point));
        if let Some(value) = value.filter(|value| is_past(breached, *value)) {
            return Verdict::Ended(format!(
                "Its rule's threshold was changed. The {} is still {}.",
                metric.title(),
                metric.show(value)
            ));
        }
        let is_covered =
            |point: &Point| metric == RuleMetric::Memory || point.seconds >= MIN_SECONDS;
        let cause: Option<String> = self.blind_spot(id, subject, threshold, alert).or_else(|| {
            let words: &str = match (point.is_some_and(is_covered), value, metric) {
                (true, Some(_), _) => return None,
                (true, None, RuleMetric::HitRatio | RuleMetric::Latency) => {
                    "There is too little traffic to tell."
                }
                _ => "Too little of the last seconds was measured.",
            };
            Some(words.to_owned())
        });
        match cause {
            Some(cause) => Verdict::NoData(cause),
            None => Verdict::Recovered("It is no longer past the threshold.".to_owned()),
        }
    }

    /// Why a good figure of `subject` may leave out the very part that is in trouble.
    fn blind_spot(
        &self,
        id: i64,
        subject: &Subject<'_>,
        Threshold { scope, metric, .. }: &Threshold,
        alert: &AlertRow,
    ) -> Option<String> {
        let scene: &Scene<'_> = self.scene;
        let nodes: Option<String> = match scope {
            SubjectKind::Node => scene.silent_among(|node| node.id.0 == id),
            _ => scene.silent_member(subject.cluster),
        };
        let is_from_gateways: bool = match metric {
            RuleMetric::Errors | RuleMetric::Latency => true,
            RuleMetric::HitRatio => *scope == SubjectKind::Bucket,
            RuleMetric::Evictions | RuleMetric::Memory => false,
        };
        // One that was lost before the alert's first window had no part in it.
        let began = alert.fired_at - TimeDelta::seconds(WINDOW_SECONDS.into());
        let mut lost = scene.gateways.iter().filter(|it| it.is_lost(std::time::Instant::now()));
        let gateway = lost.find(|it| is_from_gateways && it.last_contact_at > began);
        (scene.just_started().or(nodes))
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

fn figure(metric: RuleMetric, subject: &Subject<'_>, point: &Point) -> Option<f64> {
    let over = |count: Option<u64>, whole: Option<u64>| {
        Some(count? as f64 / whole.filter(|whole| *whole > 0)? as f64)
    };
    match metric {
        RuleMetric::HitRatio => point.hit_ratio.filter(|_| point.gets >= Some(MIN_GETS)),
        RuleMetric::Evictions => over(point.evictions, Some(point.seconds.into())),
        RuleMetric::Errors => over(point.errors, Some(point.seconds.into())),
        RuleMetric::Memory => over(point.bytes, subject.limit_bytes.or(point.limit_bytes)),
        RuleMetric::Latency => point.latency.map(|latency| latency.p99_us as f64 / 1000.0),
    }
}
