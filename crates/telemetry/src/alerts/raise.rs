//! The worker that fires and resolves alerts. An alert and its messages are stored in one
//! transaction, so none is lost or sent twice, wherever the console stops.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    time::{Duration, Instant},
};

use chrono::{TimeDelta, Utc};
use memdeck_model::{
    alerts::{AlertRule, RuleKind, RuleMetric, SubjectKind},
    events::Severity,
    names::NodeId,
};
use memdeck_store::{PgConnection, Result, nodes, query::SqlQuery, sql};
use sqlx::types::Json;

use super::{
    AlertRow, Alerter,
    conditions::{Scene, Trouble},
    notices, outbox, rules, silences, subjects,
    thresholds::{Figures, Measured, WINDOW_SECONDS},
    verdict::{Breach, Limit, Verdict},
};

const MEASURE_EVERY: Duration = Duration::from_secs(5);
/// A threshold's alert ends when the figure has been good for the rule's duration, or for this long.
const MAX_CALM: Duration = Duration::from_secs(60);
/// A threshold's alert ends after this long without data, as a bucket may never be used again.
const MAX_NO_DATA: TimeDelta = TimeDelta::days(1);
/// No more fire for one rule, so that an outage of 10,000 buckets is not 10,000 mails.
const MAX_FIRING: usize = 100;
/// How long an alert about a moment asks for attention, unless it is only information.
const MOMENT_LASTS: Duration = Duration::from_secs(3600);

/// What one alert is about.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    rule: i64,
    subject: (SubjectKind, String, i64),
    metric: Option<RuleMetric>,
}

impl Key {
    fn of_breach(rule: &AlertRule, Breach { trouble, subject_id, limit }: &Breach) -> Self {
        let subject = (trouble.subject_kind, trouble.subject.clone(), *subject_id);
        Self { rule: rule.id, subject, metric: limit.as_ref().and_then(Limit::metric) }
    }

    fn of_alert(alert: &AlertRow) -> Self {
        let subject = (alert.subject_kind, alert.subject.clone(), alert.subject_id);
        Self {
            rule: alert.rule_id,
            subject,
            metric: alert.breached.as_deref().and_then(Limit::metric),
        }
    }
}

/// What the worker keeps from one step to the next.
#[derive(Default)]
pub(super) struct Memory {
    started_at: Option<Instant>,
    measured: HashMap<SubjectKind, (Instant, Measured)>,
    timers: Timers,
}

#[derive(Default)]
struct Timers {
    troubled_since: HashMap<Key, Instant>,
    /// By alert.
    calm_since: HashMap<i64, Instant>,
}

/// The rules, and all that they look at.
struct Checks<'a> {
    rules: &'a [AlertRule],
    scene: &'a Scene<'a>,
    figures: HashMap<SubjectKind, Figures<'a>>,
}

impl Checks<'_> {
    fn breaches(&self, rule: &AlertRule) -> Vec<Breach> {
        let Some(threshold) = &rule.threshold else { return self.scene.breaches(rule.kind) };
        let figures = self.figures.get(&threshold.scope);
        figures.map(|figures| figures.breaches(rule, threshold)).unwrap_or_default()
    }

    /// For an alert that is not among the breaches. With it comes how long a recovery must last.
    fn verdict(&self, alert: &AlertRow) -> (Verdict, Duration) {
        let ended = |words: &str| (Verdict::Ended(words.to_owned()), Duration::ZERO);
        let rule: &AlertRule = match self.rules.iter().find(|rule| rule.id == alert.rule_id) {
            None => return ended("Its rule was deleted."),
            Some(rule) if !rule.enabled => return ended("Its rule was turned off."),
            Some(rule) => rule,
        };
        let threshold = rule.threshold.as_ref();
        let verdict: Verdict =
            match threshold.zip(threshold.and_then(|it| self.figures.get(&it.scope))) {
                Some((threshold, figures)) => figures.verdict(rule, threshold, alert),
                None => self.scene.verdict(alert),
            };
        let is_stale: bool = alert.no_data_since.is_some_and(|at| at + MAX_NO_DATA < Utc::now());
        match verdict {
            Verdict::NoData(cause) if is_stale && threshold.is_some() => {
                ended(&format!("There has been no data for a day. {cause}"))
            }
            verdict => (verdict, calm_needed(rule)),
        }
    }
}

impl Alerter {
    /// A worker's step.
    pub(super) async fn check_rules(&self, memory: &tokio::sync::Mutex<Memory>) -> Result<()> {
        let Memory { started_at, measured, timers } = &mut *memory.lock().await;
        let mut db = self.store.connect().await?;
        subjects::note_renames(&mut db).await?;
        let (rules, nodes) = (rules::all(&mut db).await?, nodes::all(&mut db).await?);
        drop(db);
        let enabled: Vec<AlertRule> = rules.iter().filter(|rule| rule.enabled).cloned().collect();
        measured.retain(|_, (at, _)| at.elapsed() < MEASURE_EVERY);
        let thresholds = enabled.iter().filter_map(|rule| rule.threshold.as_ref());
        let scopes: HashSet<SubjectKind> = thresholds.map(|it| it.scope).collect();
        for scope in scopes {
            if let Entry::Vacant(place) = measured.entry(scope) {
                place.insert((Instant::now(), self.measure(scope).await?));
            }
        }

        let (snapshot, gateways) = (self.hub.snapshot(), self.hub.contacts());
        let (mut full_nodes, mut answering) = (Vec::<NodeId>::new(), HashSet::<NodeId>::new());
        for node in &nodes {
            let Some(seen) = self.board.latest(node.id) else { continue };
            full_nodes.extend(seen.is_full().then_some(node.id));
            answering.extend((seen.failures == 0 && seen.answer.is_some()).then_some(node.id));
        }
        let running: Duration = started_at.get_or_insert_with(Instant::now).elapsed();
        let scene = Scene {
            nodes: &nodes,
            full_nodes: &full_nodes,
            answering: &answering,
            snapshot: &snapshot,
            gateways: &gateways,
            is_settled: running >= Duration::from_secs(WINDOW_SECONDS.into()) + MEASURE_EVERY,
        };
        let figures: HashMap<SubjectKind, Figures<'_>> = (measured.iter())
            .map(|(scope, (_, measured))| (*scope, Figures::new(*scope, &scene, measured)))
            .collect();
        let checks = Checks { rules: &rules, scene: &scene, figures };

        // The nodes were read first, so a node that is back has its restart among the events.
        let mut db = self.store.begin().await?;
        let mut changed = notices::take(&mut db, &enabled).await?;
        changed |= follow_rules(&mut db).await?;
        changed |= timers.reconcile(&mut db, &checks).await?;
        outbox::announce_firing(&mut db).await?;
        changed |= sql!(
            "update alerts set resolved_at = now() where resolved_at is null
             and expires_at <= now()"
        )
        .count(&mut *db)
        .await?
            > 0;
        db.commit().await?;
        if changed {
            self.store.announce();
        }
        silences::drop_orphans(&mut *self.store.connect().await?).await
    }
}

impl Timers {
    /// Whether any alert fired, changed or ended.
    async fn reconcile(&mut self, db: &mut PgConnection, checks: &Checks<'_>) -> Result<bool> {
        let mut breaches: Vec<(Key, &AlertRule, Breach)> = Vec::new();
        for rule in checks.rules.iter().filter(|rule| rule.enabled) {
            let found = checks.breaches(rule).into_iter();
            breaches.extend(found.map(|breach| (Key::of_breach(rule, &breach), rule, breach)));
        }
        let present: HashMap<&Key, &Breach> =
            breaches.iter().map(|(key, _, breach)| (key, breach)).collect();
        self.troubled_since.retain(|key, _| present.contains_key(key));
        let mut firing: Vec<AlertRow> =
            crate::select_alerts!("where resolved_at is null and expires_at is null")
                .all(&mut *db)
                .await?;
        // Those are the monitor's.
        firing.retain(|alert| !alert.kind.is_about_memdeck());

        let calm_before: HashMap<i64, Instant> = std::mem::take(&mut self.calm_since);
        let (mut open, mut changed) = (HashSet::<Key>::new(), false);
        for alert in &firing {
            let key = Key::of_alert(alert);
            if let Some(breach) = present.get(&key) {
                changed |= follow_breach(db, alert, breach).await?;
                open.insert(key);
                continue;
            }
            let calm_since: Instant =
                calm_before.get(&alert.id).copied().unwrap_or_else(Instant::now);
            let (note, lacks_data): (String, bool) = match checks.verdict(alert) {
                (Verdict::NoData(cause), _) => (cause, true),
                (Verdict::Recovered(words), calm) if calm_since.elapsed() < calm => {
                    self.calm_since.insert(alert.id, calm_since);
                    (format!("{words} The alert is resolved if that lasts."), false)
                }
                (Verdict::Recovered(words), _) => {
                    changed |= resolve(db, alert.id, &words, true).await?;
                    continue;
                }
                (Verdict::Ended(words), _) => {
                    changed |= resolve(db, alert.id, &words, false).await?;
                    continue;
                }
            };
            changed |= annotate(db, alert, &note, lacks_data).await?;
            open.insert(key);
        }

        let mut counts: HashMap<i64, usize> = HashMap::new();
        open.iter().for_each(|key| *counts.entry(key.rule).or_default() += 1);
        for (key, rule, Breach { trouble, subject_id, limit }) in &breaches {
            let count: &mut usize = counts.entry(rule.id).or_default();
            let since: Instant =
                *self.troubled_since.entry(key.clone()).or_insert_with(Instant::now);
            let is_due: bool = since.elapsed().as_secs() >= rule.for_seconds.into();
            if is_due && !open.contains(key) && *count < MAX_FIRING {
                insert(db, rule, trouble, *subject_id, limit.as_ref()).await?;
                (*count, changed) = (*count + 1, true);
            }
        }
        Ok(changed)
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

/// Fires an alert about a moment, for the bucket or cluster that has the subject's name now.
pub(crate) async fn fire(db: &mut PgConnection, rule: &AlertRule, trouble: &Trouble) -> Result<()> {
    let lookup: Option<SqlQuery> = match (trouble.subject_kind, rule.kind) {
        (_, RuleKind::BucketDeleted) => None,
        // Without a cluster, it is about names that are no bucket's.
        (SubjectKind::Bucket, _) if trouble.cluster.is_some() => {
            Some(sql!("select id from buckets where name = $1", &trouble.subject))
        }
        (SubjectKind::Cluster, _) => {
            Some(sql!("select id from clusters where name = $1", &trouble.subject))
        }
        _ => None,
    };
    let mut id: Option<i64> = None;
    if let Some(query) = lookup {
        id = query.optional_value(&mut *db).await?;
    }
    insert(db, rule, trouble, id.unwrap_or(0), None).await
}

async fn insert(
    db: &mut PgConnection,
    rule: &AlertRule,
    trouble: &Trouble,
    subject_id: i64,
    limit: Option<&Limit>,
) -> Result<()> {
    let lasts = if rule.severity == Severity::Info { Duration::ZERO } else { MOMENT_LASTS };
    sql!(
        "insert into alerts (rule_id, kind, rule, severity, subject_kind, subject, cluster,
         message, expires_at,
                     subject_id, breached)
         values ($1, $2, $3, $4, $5, $6, $7, $8, now() + $9, $10, $11) on conflict do nothing",
        rule.id,
        rule.kind.as_str(),
        &rule.name,
        rule.severity.as_str(),
        trouble.subject_kind.as_str(),
        &trouble.subject,
        &trouble.cluster,
        &trouble.message,
        (!rule.kind.lasts()).then_some(lasts),
        subject_id,
        limit.map(Json)
    )
    .execute(db)
    .await
}

/// Gives open alerts the present name and severity of their rules. Whether any changed.
async fn follow_rules(db: &mut PgConnection) -> Result<bool> {
    Ok(sql!(
        "update alerts a set rule = r.name, severity = r.severity from alert_rules r
         where r.id = rule_id and resolved_at is null
         and (a.rule, a.severity) <> (r.name, r.severity)"
    )
    .count(db)
    .await?
        > 0)
}

/// Has `alert` say how its trouble stands now. Whether that is news.
async fn follow_breach(db: &mut PgConnection, alert: &AlertRow, breach: &Breach) -> Result<bool> {
    let Breach { trouble: Trouble { message, .. }, limit, .. } = breach;
    let is_news: bool = alert.message != *message
        || alert.breached.as_deref() != limit.as_ref()
        || alert.note.is_some();
    if is_news {
        sql!(
            "update alerts set message = $2, breached = $3, note = null, no_data_since = null
             where id = $1",
            alert.id,
            message,
            limit.as_ref().map(Json)
        )
        .execute(db)
        .await?;
    }
    Ok(is_news)
}

/// Says why `alert` fires on though its trouble is not seen. Whether that is news.
async fn annotate(
    db: &mut PgConnection,
    alert: &AlertRow,
    note: &str,
    lacks_data: bool,
) -> Result<bool> {
    let is_news: bool = alert.note.as_deref() != Some(note);
    if is_news {
        sql!(
            "update alerts set note = $2,
             no_data_since = case when $3 then coalesce(no_data_since, now()) end
             where id = $1",
            alert.id,
            note,
            lacks_data
        )
        .execute(db)
        .await?;
    }
    Ok(is_news)
}

/// Whether it was still open.
async fn resolve(
    db: &mut PgConnection,
    id: i64,
    resolution: &str,
    recovered: bool,
) -> Result<bool> {
    let resolved: bool = sql!(
        "update alerts set resolved_at = now(), resolution = $2, recovered = $3, note = null,
         no_data_since = null
         where id = $1 and resolved_at is null",
        id,
        resolution,
        recovered
    )
    .count(&mut *db)
    .await?
        == 1;
    let alert = super::find(db, id).await?;
    if resolved && alert.silenced_until.is_none() {
        outbox::post(db, alert.reached(), alert.into()).await?;
    }
    Ok(resolved)
}
