//! The rules that raise alerts.

use memdeck_model::{
    alerts::{AlertRule, RuleKind, Threshold},
    events::Severity,
};
use memdeck_store::{PgConnection, Result, sql};
use sqlx::{FromRow, types::Json};

#[derive(FromRow)]
struct RuleRow {
    id: i64,
    #[sqlx(try_from = "String")]
    kind: RuleKind,
    name: String,
    enabled: bool,
    #[sqlx(try_from = "String")]
    severity: Severity,
    for_seconds: i32,
    threshold: Option<Json<Threshold>>,
    subject_ids: Option<Vec<i64>>,
    /// The present name of its subject, if it has one that still exists.
    subject_name: Option<String>,
}

impl From<RuleRow> for AlertRule {
    fn from(row: RuleRow) -> Self {
        let RuleRow { id, kind, name, enabled, severity, subject_ids, subject_name, .. } = row;
        Self {
            id,
            kind,
            name,
            enabled,
            severity,
            for_seconds: row.for_seconds.unsigned_abs(),
            subject_gone: subject_ids.is_some() && subject_name.is_none(),
            subject_ids,
            threshold: (row.threshold).map(|Json(stored)| Threshold {
                subject: subject_name.or(stored.subject),
                ..stored
            }),
        }
    }
}

/// The built-in ones first.
pub async fn all(db: &mut PgConnection) -> Result<Vec<AlertRule>> {
    let rows: Vec<RuleRow> = sql!(
        "select *, case threshold->>'scope'
             when 'node' then (select name from nodes where id = any(subject_ids)
                     order by name <> threshold->>'subject', id limit 1)
             when 'bucket' then (select name from buckets where id = subject_ids[1])
             when 'cluster' then (select name from clusters
             where id = subject_ids[1]) end as subject_name
         from alert_rules order by kind = 'threshold', id"
    )
    .all(db)
    .await?;
    Ok(rows.into_iter().map(AlertRule::from).collect())
}
