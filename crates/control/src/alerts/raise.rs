//! The worker that fires and resolves alerts. An alert and its messages are stored in one
//! transaction, so none is lost or sent twice, wherever the console stops.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    time::{Duration, Instant},
};

use memdeck_model::{
    alerts::{AlertRule, RuleKind, SubjectKind},
    events::Severity,
};
use sqlx::PgConnection;

use super::{
    AlertRow,
    conditions::{Measured, Scene, Trouble, breaches},
    find, notices, outbox, rules, select_alerts,
};
use crate::{Control, Result, nodes, store::OrProblem};

const MEASURE_EVERY: Duration = Duration::from_secs(5);
/// A threshold's alert ends when the figure has been good for the rule's duration, or for this long.
const MAX_CALM: Duration = Duration::from_secs(60);
/// No more fire for one rule, so that an outage of 10,000 buckets is not 10,000 mails.
const MAX_FIRING: usize = 100;
/// How long an alert about a moment asks for attention, unless it is only information.
const MOMENT_LASTS: Duration = Duration::from_secs(3600);

/// A rule's id, and a subject.
type Key = (i64, String);

/// What the worker keeps from one step to the next.
#[derive(Default)]
pub(super) struct Memory {
    troubled_since: HashMap<Key, Instant>,
    calm_since: HashMap<Key, Instant>,
    measured: HashMap<SubjectKind, (Instant, Vec<Measured>)>,
}

impl Control {
    /// A worker's step.
    pub(super) async fn check_rules(&self, memory: &tokio::sync::Mutex<Memory>) -> Result<()> {
        let memory = &mut *memory.lock().await;
        let mut db = self.0.pool.acquire().await.or_problem()?;
        let (mut rules, nodes) = (rules::all(&mut db).await?, nodes::all(&mut db).await?);
        drop(db);
        rules.retain(|rule| rule.enabled);
        let (snapshot, gateways) = (self.0.hub.snapshot(), self.0.hub.contacts());
        let ids = nodes.iter().map(|node| node.id);
        let full_nodes: Vec<_> = ids.filter(|id| self.0.collector.is_full(*id)).collect();
        let scene = Scene {
            nodes: &nodes,
            full_nodes: &full_nodes,
            snapshot: &snapshot,
            gateways: &gateways,
        };

        memory.measured.retain(|_, (at, _)| at.elapsed() < MEASURE_EVERY);
        let mut troubles: Vec<(&AlertRule, Trouble)> = Vec::new();
        for rule in &rules {
            let found = match &rule.threshold {
                None => scene.troubles(rule.kind),
                Some(threshold) => {
                    let (_, measured) = match memory.measured.entry(threshold.scope) {
                        Entry::Occupied(known) => known.into_mut(),
                        Entry::Vacant(place) => place
                            .insert((Instant::now(), self.measure(threshold.scope, &scene).await?)),
                    };
                    breaches(threshold, measured, &snapshot)
                }
            };
            troubles.extend(found.into_iter().map(|trouble| (rule, trouble)));
        }

        // The nodes were read first, so a node that is back has its restart among the events.
        let mut db = self.0.pool.begin().await.or_problem()?;
        let mut changed = notices::take(&mut db, &rules).await?;
        changed |= memory.reconcile(&mut db, &rules, &scene, troubles).await?;
        outbox::announce_firing(&mut db).await?;
        let expire = sqlx::query(
            "update alerts set resolved_at = now() where resolved_at is null and expires_at <= now()",
        );
        changed |= expire.execute(&mut *db).await.or_problem()?.rows_affected() > 0;
        db.commit().await.or_problem()?;
        if changed {
            self.announce();
        }
        Ok(())
    }
}

impl Memory {
    /// Whether any alert fired or was resolved.
    async fn reconcile(
        &mut self,
        db: &mut PgConnection,
        rules: &[AlertRule],
        scene: &Scene<'_>,
        troubles: Vec<(&AlertRule, Trouble)>,
    ) -> Result<bool> {
        let key =
            |rule: &AlertRule, trouble: &Trouble| -> Key { (rule.id, trouble.subject.clone()) };
        let present: HashSet<Key> =
            troubles.iter().map(|(rule, trouble)| key(rule, trouble)).collect();
        let query = select_alerts!("where resolved_at is null and expires_at is null");
        let mut firing: Vec<AlertRow> = query.fetch_all(&mut *db).await.or_problem()?;
        // Those are the monitor's.
        firing.retain(|alert| !alert.kind.is_about_memdeck());
        let mut open: HashSet<Key> =
            firing.iter().map(|alert| (alert.rule_id, alert.subject.clone())).collect();
        self.troubled_since.retain(|key, _| present.contains(key));
        self.calm_since.retain(|key, _| open.contains(key) && !present.contains(key));

        let mut changed = false;
        for alert in firing {
            let key: Key = (alert.rule_id, alert.subject.clone());
            if present.contains(&key) {
                continue;
            }
            let calm_for =
                self.calm_since.entry(key.clone()).or_insert_with(Instant::now).elapsed();
            let resolution = match rules.iter().find(|rule| rule.id == alert.rule_id) {
                None => "Its rule was turned off or deleted.".to_owned(),
                Some(rule) if calm_for < calm_needed(rule) => continue,
                Some(rule) => scene.resolution(rule.kind, &alert.subject, alert.restarted),
            };
            resolve(db, alert.id, &resolution).await?;
            open.remove(&key);
            changed = true;
        }

        let mut counts: HashMap<i64, usize> = HashMap::new();
        open.iter().for_each(|(rule, _)| *counts.entry(*rule).or_default() += 1);
        for (rule, trouble) in troubles {
            let (key, count) = (key(rule, &trouble), counts.entry(rule.id).or_default());
            let is_new = !open.contains(&key);
            let lasted = self.troubled_since.entry(key).or_insert_with(Instant::now).elapsed();
            if is_new && lasted.as_secs() >= rule.for_seconds.into() && *count < MAX_FIRING {
                fire(db, rule, &trouble).await?;
                (*count, changed) = (*count + 1, true);
            }
        }
        Ok(changed)
    }
}

fn calm_needed(rule: &AlertRule) -> Duration {
    match rule.kind {
        RuleKind::Threshold => MAX_CALM.min(Duration::from_secs(rule.for_seconds.into())),
        // A console that has just started takes every gateway to be in contact for a moment.
        RuleKind::GatewayOutOfContact => memdeck_model::link::CONTACT_LIMIT * 2,
        _ => Duration::ZERO,
    }
}

pub(super) async fn fire(db: &mut PgConnection, rule: &AlertRule, trouble: &Trouble) -> Result<()> {
    let lasts = if rule.severity == Severity::Info { Duration::ZERO } else { MOMENT_LASTS };
    sqlx::query(
        "insert into alerts (rule_id, kind, rule, severity, subject_kind, subject, cluster, message, expires_at)
         values ($1, $2, $3, $4, $5, $6, $7, $8, now() + $9) on conflict do nothing",
    )
    .bind(rule.id)
    .bind(rule.kind.as_str())
    .bind(&rule.name)
    .bind(rule.severity.as_str())
    .bind(trouble.subject_kind.as_str())
    .bind(&trouble.subject)
    .bind(&trouble.cluster)
    .bind(&trouble.message)
    .bind((!rule.kind.lasts()).then_some(lasts))
    .execute(db)
    .await
    .map(drop)
    .or_problem()
}

async fn resolve(db: &mut PgConnection, id: i64, resolution: &str) -> Result<()> {
    let query = sqlx::query(
        "update alerts set resolved_at = now(), resolution = $2 where id = $1 and resolved_at is null",
    );
    let resolved =
        query.bind(id).bind(resolution).execute(&mut *db).await.or_problem()?.rows_affected() == 1;
    let alert = find(db, id).await?;
    if resolved && alert.announced && alert.silenced_until.is_none() {
        outbox::post(db, alert.into()).await?;
    }
    Ok(())
}
