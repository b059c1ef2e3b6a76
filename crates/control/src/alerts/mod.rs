//! Alerts: seeing and acknowledging them here; raising, silencing and delivering them in the
//! submodules.

mod channels;
mod conditions;
mod mail;
mod message;
mod notices;
mod outbox;
mod raise;
mod rules;
mod silences;
mod subjects;
mod thresholds;
mod verdict;
pub(crate) mod webhook;

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::{
    alerts::{Alert, AlertFilter, RuleKind, SubjectKind},
    events::Severity,
    page::{Page, PageRequest},
    problem::Problem,
};
use sqlx::{FromRow, PgConnection, types::Json};
use tokio::time::sleep;

pub(crate) use self::{
    channels::{ChannelRow, all as all_channels, check_url},
    message::Message,
    notices::is_cue,
    outbox::{GIVE_UP_AFTER, pause_after, up_to},
    rules::all as all_rules,
    verdict::Verdict,
};
use crate::{Actor, Control, Result, events::Entry, store::OrProblem, workers::repeat};

#[derive(FromRow)]
struct AlertRow {
    id: i64,
    rule_id: i64,
    #[sqlx(try_from = "String")]
    kind: RuleKind,
    rule: String,
    #[sqlx(try_from = "String")]
    severity: Severity,
    #[sqlx(try_from = "String")]
    subject_kind: SubjectKind,
    subject: String,
    cluster: Option<String>,
    message: String,
    fired_at: DateTime<Utc>,
    resolved_at: Option<DateTime<Utc>>,
    resolution: Option<String>,
    acknowledged_by: Option<String>,
    restarted: bool,
    announced_severity: Option<String>,
    silenced_until: Option<DateTime<Utc>>,
    subject_id: i64,
    subject_gone: bool,
    breached: Option<Json<verdict::Limit>>,
    note: Option<String>,
    no_data_since: Option<DateTime<Utc>>,
    recovered: Option<bool>,
}

impl AlertRow {
    /// The least severities of the channels that it has been sent to.
    fn reached(&self) -> &'static [Severity] {
        self.announced_severity.as_ref().and_then(|word| word.parse().ok()).map_or(&[], up_to)
    }
}

impl From<AlertRow> for Alert {
    fn from(row: AlertRow) -> Self {
        Self {
            id: row.id,
            kind: row.kind,
            rule: row.rule,
            severity: row.severity,
            subject_kind: row.subject_kind,
            subject: row.subject,
            cluster: row.cluster,
            message: row.message,
            fired_at: row.fired_at,
            resolved_at: row.resolved_at,
            resolution: row.resolution,
            acknowledged_by: row.acknowledged_by,
            silenced_until: row.silenced_until,
            subject_gone: row.subject_gone,
            note: row.note,
            no_data_since: row.no_data_since,
            recovered: row.recovered,
        }
    }
}

macro_rules! select_alerts {
    ($rest:literal) => {
        sqlx::query_as::<_, $crate::alerts::AlertRow>(concat!(
            "select alerts.*, until as silenced_until,
                    subject_is_gone(subject_kind, subject, subject_id) as subject_gone
             from alerts left join (select rule_id, subject, subject_id, until from alert_silences
                                    where until > now()) as silences using (rule_id, subject, subject_id) ",
            $rest
        ))
    };
}
use select_alerts;

async fn find(db: &mut PgConnection, id: i64) -> Result<AlertRow> {
    let row = select_alerts!("where id = $1").bind(id).fetch_optional(db).await.or_problem()?;
    row.ok_or_else(|| Problem::not_found(format!("There is no alert {id}.")))
}

/// The stored alerts about Memdeck itself that fire, each with its rule's id.
pub(crate) async fn firing_about_memdeck(db: &mut PgConnection) -> Result<Vec<(i64, Alert)>> {
    let kinds = RuleKind::ALL.iter().filter(|kind| kind.is_about_memdeck());
    let kinds: Vec<&str> = kinds.map(|kind| kind.as_str()).collect();
    let query = select_alerts!("where resolved_at is null and kind = any($1)").bind(kinds);
    let rows: Vec<AlertRow> = query.fetch_all(db).await.or_problem()?;
    Ok(rows.into_iter().map(|row| (row.rule_id, row.into())).collect())
}

/// The last of an error's chain of causes, in words.
fn deepest_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error.to_string()
}

impl Control {
    /// Raises, resolves and delivers alerts. Never returns.
    pub(crate) async fn raise_alerts(&self) {
        let memory = tokio::sync::Mutex::default();
        tokio::join!(
            repeat("alerts", || sleep(Duration::from_secs(1)), || self.check_rules(&memory)),
            self.deliver(),
        );
    }

    /// Newest first.
    pub async fn alerts(
        &self,
        actor: &Actor,
        filter: &AlertFilter,
        page: &PageRequest,
    ) -> Result<Page<Alert>> {
        let mut db = self.read(actor).await?;
        let query = match filter.firing {
            Some(true) => {
                select_alerts!("where id < $1 and resolved_at is null order by id desc limit $2")
            }
            Some(false) => select_alerts!(
                "where id < $1 and resolved_at is not null order by id desc limit $2"
            ),
            None => select_alerts!("where id < $1 order by id desc limit $2"),
        };
        let rows =
            query.bind(page.below_id()?).bind(page.size() as i64 + 1).fetch_all(&mut *db).await;
        let alerts: Vec<Alert> = rows.or_problem()?.into_iter().map(Alert::from).collect();
        Ok(page.close(alerts, |alert| alert.id.to_string()))
    }

    /// How many fire, and are neither acknowledged nor silenced.
    pub async fn alerts_needing_attention(&self, actor: &Actor) -> Result<u64> {
        let query = sqlx::query_scalar(
            "select count(*) from alerts where resolved_at is null and acknowledged_by is null
             and (rule_id, subject, subject_id) not in
                 (select rule_id, subject, subject_id from alert_silences where until > now())",
        );
        let count: i64 = query.fetch_one(&mut *self.read(actor).await?).await.or_problem()?;
        Ok(count.unsigned_abs())
    }

    /// Says that someone is seeing to it. That ends an alert about a moment, such as a restart.
    pub async fn acknowledge_alert(&self, actor: &Actor, id: i64) -> Result<Alert> {
        let mut change = self.change(actor).await?;
        let alert = find(change.db(), id).await?;
        if alert.acknowledged_by.is_none() {
            let query = sqlx::query(
                "update alerts set acknowledged_by = $2,
                     resolved_at = coalesce(resolved_at, case when expires_at is not null then now() end)
                 where id = $1",
            );
            query.bind(id).bind(actor.name()).execute(change.db()).await.or_problem()?;
            let message = format!("Acknowledged the alert “{}”", alert.message);
            change.log(Entry::new("alert.acknowledged", id, message)).await?;
        }
        let alert = find(change.db(), id).await?;
        change.commit().await?;
        Ok(alert.into())
    }
}
