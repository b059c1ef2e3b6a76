//! Turns events, such as a bucket's creation, into alerts.

use memdeck_model::alerts::{AlertRule, RuleKind, SubjectKind};
use sqlx::{FromRow, PgConnection};

use super::{conditions::Trouble, raise::fire};
use crate::{Result, store::OrProblem};

const CUES: [(&str, RuleKind, SubjectKind); 9] = [
    ("node.restarted", RuleKind::NodeRestarted, SubjectKind::Node),
    ("node.added", RuleKind::NodeJoined, SubjectKind::Node),
    ("node.removed", RuleKind::NodeLeft, SubjectKind::Node),
    ("bucket.created", RuleKind::BucketCreated, SubjectKind::Bucket),
    ("bucket.deleted", RuleKind::BucketDeleted, SubjectKind::Bucket),
    ("bucket.logins_failed", RuleKind::LoginsFailed, SubjectKind::Bucket),
    ("operation.failed", RuleKind::OperationFailed, SubjectKind::Operation),
    ("operation.keys_lost", RuleKind::KeysLost, SubjectKind::Operation),
    ("cluster.keys_lost", RuleKind::KeysLost, SubjectKind::Cluster),
];
const MAX_CUES: i64 = 1000;
/// More events of one kind than this in one step, as from an import, make one alert.
const MAX_APART: usize = 10;

/// Whether an event of `kind` can raise an alert.
pub(crate) fn is_cue(kind: &str) -> bool {
    CUES.iter().any(|(cue, ..)| *cue == kind)
}

#[derive(FromRow)]
struct Cue {
    kind: String,
    subject: String,
    cluster: Option<String>,
    message: String,
}

/// Takes the waiting events, and tells whether there were any.
pub(super) async fn take(db: &mut PgConnection, rules: &[AlertRule]) -> Result<bool> {
    let query = sqlx::query_as(
        "with taken as (delete from alert_cues where event_id in (select event_id from alert_cues order by 1 limit $1)
                        returning event_id)
         select kind, subject, cluster, message from events join taken on event_id = id order by id",
    );
    let cues: Vec<Cue> = query.bind(MAX_CUES).fetch_all(&mut *db).await.or_problem()?;
    for (event_kind, kind, subject_kind) in CUES {
        let mut troubles: Vec<Trouble> = Vec::new();
        for Cue { subject, cluster, message, .. } in
            cues.iter().filter(|cue| cue.kind == event_kind)
        {
            if !joins_an_alert(db, kind, subject).await? {
                let (subject, cluster, message) =
                    (subject.clone(), cluster.clone(), message.clone());
                troubles.push(Trouble { subject_kind, subject, cluster, message });
            }
        }
        let Some(rule) = rules.iter().find(|rule| rule.kind == kind) else { continue };
        if troubles.len() > MAX_APART {
            let more = troubles.split_off(1).len();
            troubles[0].message +=
                &format!(" There were {more} more like this, which the event log lists.");
        }
        for trouble in &troubles {
            fire(db, rule, trouble).await?;
        }
    }
    Ok(!cues.is_empty())
}

/// The restart of a node that was down is part of its return, and failed logins that go on are
/// one alert.
async fn joins_an_alert(db: &mut PgConnection, kind: RuleKind, subject: &str) -> Result<bool> {
    let sql = match kind {
        RuleKind::NodeRestarted => {
            "update alerts set restarted = true where kind = 'node-down' and subject = $1 and resolved_at is null"
        }
        RuleKind::LoginsFailed => {
            "update alerts set expires_at = now() + interval '1 hour'
             where kind = 'logins-failed' and subject = $1 and expires_at > now()
               and (subject_id = 0 or not subject_is_gone(subject_kind, subject, subject_id))"
        }
        _ => return Ok(false),
    };
    Ok(sqlx::query(sql).bind(subject).execute(db).await.or_problem()?.rows_affected() > 0)
}
