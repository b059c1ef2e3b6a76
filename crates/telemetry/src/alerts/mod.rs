//! Alerts: seeing and acknowledging them here; raising, silencing and delivering them in the
//! submodules.

pub mod channels;
mod conditions;
pub mod mail;
pub mod message;
mod notices;
pub(crate) mod outbox;
mod raise;
pub mod rules;
mod silences;
pub mod subjects;
mod thresholds;
pub(crate) mod verdict;
pub mod webhook;

use std::{sync::Arc, time::Duration};

use chrono::{DateTime, Utc};
use memdeck_distribution::Hub;
use memdeck_model::{
    alerts::{Alert, RuleKind, SubjectKind},
    events::Severity,
    problem::Problem,
};
use memdeck_node_io::board::NodeBoard;
use memdeck_store::{PgConnection, Result, Store};
use memdeck_supervisor::repeat;
use sqlx::{FromRow, types::Json};
use tokio::time::sleep;

use self::outbox::up_to;
use crate::analytics::history::History;

#[derive(FromRow)]
pub struct AlertRow {
    pub id: i64,
    pub rule_id: i64,
    #[sqlx(try_from = "String")]
    pub kind: RuleKind,
    pub rule: String,
    #[sqlx(try_from = "String")]
    pub severity: Severity,
    #[sqlx(try_from = "String")]
    pub subject_kind: SubjectKind,
    pub subject: String,
    pub cluster: Option<String>,
    pub message: String,
    pub fired_at: DateTime<Utc>,
    pub resolved_at: Option<DateTime<Utc>>,
    pub resolution: Option<String>,
    pub acknowledged_by: Option<String>,
    pub restarted: bool,
    pub announced_severity: Option<String>,
    pub silenced_until: Option<DateTime<Utc>>,
    pub subject_id: i64,
    pub subject_gone: bool,
    pub breached: Option<Json<verdict::Limit>>,
    pub note: Option<String>,
    pub no_data_since: Option<DateTime<Utc>>,
    pub recovered: Option<bool>,
}

#[derive(Clone)]
pub struct Alerter {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) history: Arc<History>,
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

#[macro_export]
macro_rules! select_alerts {
    ($rest:literal $(, $argument:expr)* $(,)?) => {
        memdeck_store::sql!(concat!(
            "select alerts.*, until as silenced_until,
                    subject_is_gone(subject_kind, subject, subject_id) as subject_gone
             from alerts left join (select rule_id, subject, subject_id, until from alert_silences
                                    where until > now()) as silences using (rule_id, subject, subject_id) ",
            $rest
        ) $(, $argument)*)
    };
}

pub async fn find(db: &mut PgConnection, id: i64) -> Result<AlertRow> {
    let row = select_alerts!("where id = $1", id).optional(db).await?;
    row.ok_or_else(|| Problem::not_found(format!("There is no alert {id}.")))
}

/// The stored alerts about Memdeck itself that fire, each with its rule's id.
pub(crate) async fn firing_about_memdeck(db: &mut PgConnection) -> Result<Vec<(i64, Alert)>> {
    let kinds = RuleKind::ALL.iter().filter(|kind| kind.is_about_memdeck());
    let kinds: Vec<&str> = kinds.map(|kind| kind.as_str()).collect();
    let rows: Vec<AlertRow> =
        select_alerts!("where resolved_at is null and kind = any($1)", kinds).all(db).await?;
    Ok(rows.into_iter().map(|row| (row.rule_id, row.into())).collect())
}

/// The last of an error's chain of causes, in words.
pub(crate) fn deepest_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error.to_string()
}

impl Alerter {
    /// Raises, resolves and delivers alerts. Never returns.
    pub(crate) async fn raise_alerts(&self) {
        let memory = tokio::sync::Mutex::default();
        tokio::join!(
            repeat("alerts", || sleep(Duration::from_secs(1)), || self.check_rules(&memory)),
            self.deliver(),
        );
    }
}
