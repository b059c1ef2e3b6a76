//! The rules that raise alerts.

use memdeck_model::alerts::{AlertRule, SubjectKind};
use sqlx::types::Json;

use crate::{Db, Result, sql};

/// The built-in ones first. Each has the present name of its subject, if that still exists.
pub async fn all(db: &mut Db) -> Result<Vec<AlertRule>> {
    const SQL: &str = "
        select to_jsonb(r), subject_ids, case threshold->>'scope'
            when 'node' then (select name from nodes where id = any(subject_ids)
                              order by name <> threshold->>'subject', id limit 1)
            when 'bucket' then (select name from buckets where id = subject_ids[1])
            when 'cluster' then (select name from clusters where id = subject_ids[1]) end
        from alert_rules r order by kind = 'threshold', id";
    let describe = |(Json(mut rule), ids, name): (Json<AlertRule>, Option<_>, Option<String>)| {
        (rule.subject_gone, rule.subject_ids) = (ids.is_some() && name.is_none(), ids);
        if let Some(threshold) = &mut rule.threshold {
            threshold.subject = name.or(threshold.subject.take());
        }
        rule
    };
    Ok(sql!(SQL).all(db).await?.into_iter().map(describe).collect())
}

/// Gives its id.
pub async fn insert(db: &mut Db, rule: &AlertRule) -> Result<i64> {
    const SQL: &str = "
        insert into alert_rules (kind, name, enabled, severity, for_seconds, threshold, subject_ids)
        select kind, name, enabled, severity, for_seconds, threshold, $2
        from jsonb_populate_record(null::alert_rules, $1) returning id";
    sql!(SQL, Json(rule), &rule.subject_ids).value(db).await
}

pub async fn update(db: &mut Db, rule: &AlertRule) -> Result<()> {
    const SQL: &str = "
        update alert_rules set subject_ids = $3, (name, enabled, severity, for_seconds, threshold) =
            (select name, enabled, severity, for_seconds, threshold
             from jsonb_populate_record(null::alert_rules, $2))
        where id = $1";
    sql!(SQL, rule.id, Json(rule), &rule.subject_ids).execute(db).await
}

pub async fn delete(db: &mut Db, id: i64) -> Result<()> {
    sql!("delete from alert_rules where id = $1", id).execute(db).await
}

/// The nodes, bucket or cluster of that name. No other kind of subject has any.
pub async fn ids_named(db: &mut Db, kind: SubjectKind, name: &str) -> Result<Vec<i64>> {
    let query = match kind {
        SubjectKind::Node => sql!("select id from nodes where name = $1 order by id", name),
        SubjectKind::Bucket => sql!("select id from buckets where name = $1", name),
        SubjectKind::Cluster => sql!("select id from clusters where name = $1", name),
        _ => return Ok(Vec::new()),
    };
    query.values(db).await
}

/// Stores renamed nodes' names in their rules, which keep them once the nodes are removed.
pub async fn note_renames(db: &mut Db) -> Result<()> {
    const SQL: &str = "
        update alert_rules set threshold = jsonb_set(threshold, '{subject}', to_jsonb(n.name))
        from nodes n where threshold->>'scope' = 'node' and subject_ids = array[n.id]
                       and threshold->>'subject' <> n.name";
    sql!(SQL).execute(db).await
}
