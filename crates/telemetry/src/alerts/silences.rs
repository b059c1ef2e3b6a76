//! Silences, each of which holds back the messages about one rule and one subject.

use memdeck_store::{PgConnection, Result, sql};

/// A silence goes with its subject, once its last alert has ended. That on logins under names
/// which are no bucket's never had a subject.
pub(crate) async fn drop_orphans(db: &mut PgConnection) -> Result<()> {
    sql!(
        "delete from alert_silences s using alert_rules r
         where r.id = rule_id and (r.kind, subject_id) <> ('logins-failed', 0)
           and subject_is_gone(subject_kind, subject, subject_id)
           and not exists (select from alerts a where resolved_at is null
                     and (a.rule_id, a.subject, a.subject_id) = (s.rule_id, s.subject,
                     s.subject_id))"
    )
    .execute(db)
    .await
}
