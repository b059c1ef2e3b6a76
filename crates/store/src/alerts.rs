//! Alerts, firing and past, and the events that wait to become one.

use std::{ops::Deref, time::Duration};

use memdeck_model::{
    alerts::{Alert, AlertRule, Comparison, RuleKind, RuleMetric, SubjectKind, Threshold},
    events::Severity,
    problem::Problem,
};
use serde::{Deserialize, Serialize};
use sqlx::{FromRow, types::Json};

use crate::{Db, Result, alert_explanations::MAX_WAIT, sql};

const MAX_CUES: i64 = 1000;
/// How long an alert about a moment asks for attention, unless it is only information.
const MOMENT_LASTS: Duration = Duration::from_secs(3600);

/// What a subject falls short of. A recovery must meet it, even if less is asked for by then.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BreachedLimit {
    Threshold(Threshold),
    /// `map` tells the slot map, by the copies of its buckets.
    Copies {
        map: u8,
        wanted: usize,
    },
}

impl BreachedLimit {
    /// Whether its alert gets an explanation.
    pub fn is_low_hit_ratio(&self) -> bool {
        matches!(self, Self::Threshold(it) if (it.metric, it.comparison) == (RuleMetric::HitRatio, Comparison::Below))
    }
}

/// A subject in trouble.
#[derive(Clone)]
pub struct Breach {
    pub subject_kind: SubjectKind,
    pub subject: String,
    /// The id of a bucket or a cluster. Else 0, as the subject is an id itself.
    pub subject_id: i64,
    pub cluster: Option<String>,
    pub message: String,
    pub limit: Option<BreachedLimit>,
}

impl Breach {
    pub fn new(kind: SubjectKind, name: String, cluster: Option<String>, message: String) -> Self {
        Self { subject_kind: kind, subject: name, subject_id: 0, cluster, message, limit: None }
    }
}

/// An alert, with the columns that no user sees.
#[derive(FromRow)]
pub struct AlertRow {
    #[sqlx(json)]
    pub alert: Alert,
    pub rule_id: i64,
    pub subject_id: i64,
    pub restarted: bool,
    pub announced_severity: Option<String>,
    #[sqlx(json(nullable))]
    pub breached: Option<BreachedLimit>,
}

impl Deref for AlertRow {
    type Target = Alert;

    fn deref(&self) -> &Alert {
        &self.alert
    }
}

macro_rules! select {
    ($rest:literal $(, $argument:expr)*) => {
        sql!(concat!(
            "select to_jsonb(a) as alert, rule_id, subject_id, restarted, announced_severity, breached
             from (select alerts.*, until as silenced_until,
                          subject_is_gone(subject_kind, subject, subject_id) as subject_gone
                   from alerts left join (select rule_id, subject, subject_id, until
                                          from alert_silences where until > now()) as silences
                   using (rule_id, subject, subject_id)) as a where ",
            $rest
        ) $(, $argument)*)
    };
}

pub async fn find(db: &mut Db, id: i64) -> Result<AlertRow> {
    let row = select!("id = $1", id).optional(db).await?;
    row.ok_or_else(|| Problem::not_found(format!("There is no alert {id}.")))
}

/// The newest `limit` of those whose id is `below` one.
pub async fn page(db: &mut Db, firing: Option<bool>, below: i64, limit: i64) -> Result<Vec<Alert>> {
    // Planned for its arguments, so that those that fire are found by their index.
    let query = select!(
        "id < $1 and ($3::bool is null or (resolved_at is null) = $3) order by id desc limit $2",
        below,
        limit,
        firing
    );
    Ok(query.planned_anew().all(db).await?.into_iter().map(|row: AlertRow| row.alert).collect())
}

/// Those that fire for a trouble that lasts, and are about Memdeck itself or about all else.
pub async fn firing(db: &mut Db, about_memdeck: bool) -> Result<Vec<AlertRow>> {
    let kinds = RuleKind::ALL.iter().filter(|kind| kind.is_about_memdeck() == about_memdeck);
    let kinds: Vec<&str> = kinds.map(|kind| kind.as_str()).collect();
    select!("resolved_at is null and expires_at is null and kind = any($1)", kinds).all(db).await
}

/// Those that fire, are not silenced, have not been sent at their present severity, and do not wait
/// for an explanation.
pub async fn unannounced(db: &mut Db) -> Result<Vec<AlertRow>> {
    let query = select!(
        "resolved_at is null and announced_severity is distinct from severity
         and silenced_until is null and (not explaining or fired_at <= now() - $1::interval)
         order by id",
        MAX_WAIT
    );
    query.all(db).await
}

pub async fn mark_announced(db: &mut Db, alert: &Alert) -> Result<()> {
    const SQL: &str = "update alerts set announced = true, announced_severity = $2 where id = $1";
    sql!(SQL, alert.id, alert.severity.as_str()).execute(db).await
}

/// How many fire, and are neither acknowledged nor silenced.
pub async fn needing_attention(db: &mut Db) -> Result<u64> {
    const SQL: &str = "
        select count(*) from alerts where resolved_at is null and acknowledged_by is null
        and (rule_id, subject, subject_id) not in
            (select rule_id, subject, subject_id from alert_silences where until > now())";
    sql!(SQL).value(db).await.map(i64::unsigned_abs)
}

/// That ends an alert about a moment.
pub async fn acknowledge(db: &mut Db, id: i64, by: &str) -> Result<()> {
    const SQL: &str = "
        update alerts set acknowledged_by = $2,
            resolved_at = coalesce(resolved_at, case when expires_at is not null then now() end)
        where id = $1";
    sql!(SQL, id, by).execute(db).await
}

pub async fn fire(db: &mut Db, rule: &AlertRule, breach: &Breach) -> Result<()> {
    const SQL: &str = "
        insert into alerts (rule_id, kind, rule, severity, subject_kind, subject, subject_id,
                            cluster, message, breached, expires_at, explaining)
        values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, now() + $11::interval, $12)
        on conflict do nothing";
    let lasts = if rule.severity == Severity::Info { Duration::ZERO } else { MOMENT_LASTS };
    let query = sql!(
        SQL,
        rule.id,
        rule.kind.as_str(),
        &rule.name,
        rule.severity.as_str(),
        breach.subject_kind.as_str(),
        &breach.subject,
        breach.subject_id,
        &breach.cluster,
        &breach.message,
        breach.limit.as_ref().map(Json),
        (!rule.kind.lasts()).then_some(lasts),
        breach.limit.as_ref().is_some_and(BreachedLimit::is_low_hit_ratio)
    );
    query.execute(db).await
}

/// Has an alert say how its trouble stands now.
pub async fn restate(db: &mut Db, id: i64, breach: &Breach) -> Result<()> {
    const SQL: &str = "
        update alerts set message = $2, breached = $3, note = null, no_data_since = null
        where id = $1";
    sql!(SQL, id, &breach.message, breach.limit.as_ref().map(Json)).execute(db).await
}

/// Says why an alert fires on though its trouble is not seen.
pub async fn annotate(db: &mut Db, id: i64, note: &str, no_data: bool) -> Result<()> {
    const SQL: &str = "
        update alerts set note = $2,
            no_data_since = case when $3 then coalesce(no_data_since, now()) end
        where id = $1";
    sql!(SQL, id, note, no_data).execute(db).await
}

/// Whether it was still firing.
pub async fn resolve(db: &mut Db, id: i64, words: &str, recovered: bool) -> Result<bool> {
    const SQL: &str = "
        update alerts set resolved_at = now(), resolution = $2, recovered = $3, note = null,
            no_data_since = null
        where id = $1 and resolved_at is null";
    sql!(SQL, id, words, recovered).exists(db).await
}

/// Ends the alerts about a moment whose time is up. Whether there were any.
pub async fn expire(db: &mut Db) -> Result<bool> {
    const SQL: &str =
        "update alerts set resolved_at = now() where resolved_at is null and expires_at <= now()";
    sql!(SQL).exists(db).await
}

/// Ends the alerts about a moment of these `nodes`, each with its `words`. Whether there were any.
pub async fn end_moments_of_nodes(db: &mut Db, nodes: &[String], words: &[String]) -> Result<bool> {
    const SQL: &str = "
        update alerts set resolved_at = now(), resolution = words
        from unnest($1::text[], $2::text[]) as given (node, words)
        where resolved_at is null and expires_at > now() and subject_kind = 'node' and subject = node";
    sql!(SQL, nodes, words).exists(db).await
}

/// Gives firing alerts the present name and severity of their rules. Whether any changed.
pub async fn follow_rules(db: &mut Db) -> Result<bool> {
    const SQL: &str = "
        update alerts a set rule = r.name, severity = r.severity from alert_rules r
        where r.id = rule_id and resolved_at is null
          and (a.rule, a.severity) <> (r.name, r.severity)";
    sql!(SQL).exists(db).await
}

/// Stores an alert that a monitor fired, and gives its id. One that fires for the same subject, as
/// after an answer that was lost, is taken.
pub async fn insert_own(db: &mut Db, rule_id: i64, alert: &Alert) -> Result<i64> {
    const SQL: &str = "
        insert into alerts (rule_id, kind, rule, severity, subject_kind, subject, message,
                            fired_at, resolved_at, announced)
        select $1, kind, rule, severity, subject_kind, subject, message, fired_at, resolved_at, true
        from jsonb_populate_record(null::alerts, $2)
        on conflict (rule_id, subject) where resolved_at is null and expires_at is null
        do update set announced = true returning id";
    sql!(SQL, rule_id, Json(alert)).value(db).await
}

pub async fn update_own(db: &mut Db, id: i64, alert: &Alert) -> Result<()> {
    const SQL: &str = "
        update alerts
        set (rule, severity, message, note, no_data_since, resolved_at, resolution, recovered) =
            (select rule, severity, message, note, no_data_since, resolved_at, resolution, recovered
             from jsonb_populate_record(null::alerts, $2))
        where id = $1";
    sql!(SQL, id, Json(alert)).execute(db).await
}

/// An event that may raise an alert: its kind, subject, cluster and message, and whether it is only
/// information.
pub type AlertCue = (String, String, Option<String>, String, bool);

pub async fn take_cues(db: &mut Db) -> Result<Vec<AlertCue>> {
    const SQL: &str = "
        with taken as (delete from alert_cues
                       where event_id in (select event_id from alert_cues order by 1 limit $1)
                       returning event_id)
        select kind, subject, cluster, message, severity = 'info'
        from events join taken on event_id = id order by id";
    sql!(SQL, MAX_CUES).all(db).await
}

/// Whether an alert that fires has taken this event in. The restart of a node that was down is
/// part of its return, and failed logins that go on are one alert.
pub async fn absorb(db: &mut Db, kind: RuleKind, subject: &str) -> Result<bool> {
    const RESTART: &str = "
        update alerts set restarted = true
        where kind = 'node-down' and subject = $1 and resolved_at is null";
    const LOGINS: &str = "
        update alerts set expires_at = now() + interval '1 hour'
        where kind = 'logins-failed' and subject = $1 and expires_at > now()
          and (subject_id = 0 or not subject_is_gone(subject_kind, subject, subject_id))";
    match kind {
        RuleKind::NodeRestarted => sql!(RESTART, subject).exists(db).await,
        RuleKind::LoginsFailed => sql!(LOGINS, subject).exists(db).await,
        _ => Ok(false),
    }
}
