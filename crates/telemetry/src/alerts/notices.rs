//! Turns events, such as a bucket's creation, into alerts.

use memdeck_model::alerts::{AlertRule, RuleKind};
use memdeck_store::{PgConnection, Result, events::CUES, sql};
use sqlx::FromRow;

use super::{conditions::Trouble, raise::fire};

const MAX_CUES: i64 = 1000;
/// More events of one kind than this in one step, as from an import, make one alert.
const MAX_APART: usize = 10;

#[derive(FromRow)]
struct Cue {
    kind: String,
    subject: String,
    cluster: Option<String>,
    message: String,
}

/// Takes the waiting events, and tells whether there were any.
pub(crate) async fn take(db: &mut PgConnection, rules: &[AlertRule]) -> Result<bool> {
    let cues: Vec<Cue> =
        sql!(
        "with taken as (delete from alert_cues where event_id in (select event_id from alert_cues
         order by 1 limit $1)
                     returning event_id)
         select kind, subject, cluster, message from events join taken on event_id = id
         order by id", MAX_CUES)
        .all(&mut *db)
        .await?;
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
    let query = match kind {
        RuleKind::NodeRestarted => {
            sql!(
                "update alerts set restarted = true where kind = 'node-down' and subject = $1
                 and resolved_at is null",
                subject
            )
        }
        RuleKind::LoginsFailed => {
            sql!(
                "update alerts set expires_at = now() + interval '1 hour'
                 where kind = 'logins-failed' and subject = $1 and expires_at > now()
                   and (subject_id = 0 or not subject_is_gone(subject_kind, subject, subject_id))",
                subject
            )
        }
        _ => return Ok(false),
    };
    query.exists(db).await
}
