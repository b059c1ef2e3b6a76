//! Ties a rule to the node, bucket or cluster that it names, so that it follows a rename and does
//! not pass to a later namesake.

use memdeck_model::{
    alerts::{AlertRule, SubjectKind, Threshold},
    problem::Problem,
};
use memdeck_store::{PgConnection, Result, sql};

/// Has `rule` watch what `threshold` names, and gives the threshold as it is to be stored.
pub async fn bind(
    db: &mut PgConnection,
    rule: &mut AlertRule,
    mut threshold: Threshold,
) -> Result<Threshold> {
    threshold.subject =
        threshold.subject.map(|name| name.trim().to_owned()).filter(|name| !name.is_empty());
    let Threshold { scope, subject, .. } = &threshold;
    let query = match scope {
        SubjectKind::Node => sql!("select id from nodes where name = $1 order by id", subject),
        SubjectKind::Bucket => sql!("select id from buckets where name = $1", subject),
        SubjectKind::Cluster => sql!("select id from clusters where name = $1", subject),
        _ => return Err(Problem::invalid("scope", "Use one of: node, bucket, cluster.")),
    };
    let Some(name) = subject else {
        (rule.subject_ids, rule.subject_gone) = (None, false);
        return Ok(threshold);
    };
    let is_as_before: bool =
        rule.threshold.as_ref().is_some_and(|old| old.scope == *scope && old.subject == *subject);
    if is_as_before && !rule.subject_gone {
        return Ok(threshold);
    }
    let ids: Vec<i64> = query.values(db).await?;
    if !ids.is_empty() {
        (rule.subject_ids, rule.subject_gone) = (Some(ids), false);
    // That its subject has gone must not keep a rule from being turned off.
    } else if rule.threshold.as_ref() != Some(&threshold) {
        return Err(Problem::invalid("subject", format!("There is no {scope} named {name}.")));
    }
    Ok(threshold)
}

/// Stores renamed nodes' names in their rules, which keep them once the nodes are removed.
pub(crate) async fn note_renames(db: &mut PgConnection) -> Result<()> {
    sql!(
        "update alert_rules set threshold = jsonb_set(threshold, '{subject}', to_jsonb(n.name))
         from nodes n
         where threshold->>'scope' = 'node' and subject_ids = array[n.id]
         and threshold->>'subject' <> n.name"
    )
    .execute(db)
    .await
}
