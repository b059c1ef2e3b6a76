//! Silences, each of which holds back the messages about one rule and one subject.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::alerts::{Silence, SilenceFilter, SubjectKind};

use crate::{Db, Result, sql};

/// Those in force, newest first. Of their subjects, only nodes and hosts have their names.
pub async fn page(
    db: &mut Db,
    filter: &SilenceFilter,
    below: i64,
    limit: i64,
) -> Result<Vec<Silence>> {
    const SQL: &str = "
        select to_jsonb(s)
            || jsonb_build_object('rule', r.name, 'subject_name', coalesce(n.name, h.name, subject))
        from alert_silences s join alert_rules r on r.id = rule_id
        left join nodes n on subject_kind = 'node' and n.id::text = subject
        left join hosts h on subject_kind = 'host' and h.id::text = subject
        where s.id < $1 and until > now() and ($3::text is null or subject_kind = $3)
          and ($4::text is null
               or (subject = $4 and not subject_is_gone(subject_kind, subject, subject_id)))
        order by s.id desc limit $2";
    let kind: Option<&str> = filter.subject_kind.map(SubjectKind::as_str);
    sql!(SQL, below, limit, kind, &filter.subject).objects(db).await
}

/// The rule, the subject and the end of each that is in force.
pub async fn in_force(db: &mut Db) -> Result<Vec<(i64, String, DateTime<Utc>)>> {
    sql!("select rule_id, subject, until from alert_silences where until > now()").all(db).await
}

/// Silences the rule and the subject of an alert. False if the rule was deleted.
pub async fn set(db: &mut Db, alert: i64, length: Duration, by: &str) -> Result<bool> {
    const SQL: &str = "
        insert into alert_silences (rule_id, subject_kind, subject, subject_id, until, silenced_by)
        select rule_id, subject_kind, subject, subject_id, now() + $2::interval, $3
        from alerts a join alert_rules r on r.id = rule_id where a.id = $1
        on conflict (rule_id, subject, subject_id) do update
        set subject_kind = excluded.subject_kind, until = excluded.until, silenced_by = $3";
    sql!(SQL, alert, length, by).exists(db).await
}

pub async fn delete(db: &mut Db, id: i64) -> Result<()> {
    sql!("delete from alert_silences where id = $1", id).execute(db).await
}

/// A silence goes with its subject, once its last alert has ended. That on logins under names
/// which are no bucket's never had a subject.
pub async fn delete_orphans(db: &mut Db) -> Result<()> {
    const SQL: &str = "
        delete from alert_silences s using alert_rules r
        where r.id = rule_id and (r.kind, subject_id) <> ('logins-failed', 0)
          and subject_is_gone(subject_kind, subject, subject_id)
          and not exists (select from alerts a where resolved_at is null
              and (a.rule_id, a.subject, a.subject_id) = (s.rule_id, s.subject, s.subject_id))";
    sql!(SQL).execute(db).await
}
