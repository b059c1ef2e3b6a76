//! Silences, each of which holds back the messages about one rule and one subject.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::{
    alerts::{Alert, MAX_SILENCE_SECONDS, Silence, SilenceFilter, SubjectKind},
    format::plural,
    page::{Page, PageRequest},
    problem::{Problem, in_range},
};
use sqlx::{FromRow, PgConnection};

use super::find;
use crate::{Actor, Control, Result, events::Entry, store::OrProblem};

#[derive(FromRow)]
struct SilenceRow {
    id: i64,
    rule_id: i64,
    rule: String,
    #[sqlx(try_from = "String")]
    subject_kind: SubjectKind,
    subject: String,
    node_name: Option<String>,
    until: DateTime<Utc>,
    silenced_by: Option<String>,
}

impl Control {
    /// Those in force, newest first.
    pub async fn silences(
        &self,
        actor: &Actor,
        filter: &SilenceFilter,
        page: &PageRequest,
    ) -> Result<Page<Silence>> {
        let mut db = self.read(actor).await?;
        let found: Vec<Silence> =
            self.select_silences(&mut db, filter, page.below_id()?, page.size() + 1).await?;
        Ok(page.close(found, |silence| silence.id.to_string()))
    }

    async fn select_silences(
        &self,
        db: &mut PgConnection,
        filter: &SilenceFilter,
        below_id: i64,
        limit: usize,
    ) -> Result<Vec<Silence>> {
        let query = sqlx::query_as(
            "select s.*, r.name as rule, n.name as node_name
             from alert_silences s join alert_rules r on r.id = rule_id
             left join nodes n on subject_kind = 'node' and n.id::text = subject
             where s.id < $1 and until > now() and ($3::text is null or subject_kind = $3)
               and ($4::text is null or (subject = $4 and not subject_is_gone(subject_kind, subject, subject_id)))
             order by s.id desc limit $2",
        );
        let query = (query.bind(below_id).bind(limit as i64))
            .bind(filter.subject_kind.map(SubjectKind::as_str))
            .bind(&filter.subject);
        let rows: Vec<SilenceRow> = query.fetch_all(db).await.or_problem()?;
        let gateways = self.0.hub.contacts();
        let describe = |row: SilenceRow| {
            let SilenceRow { id, rule_id, rule, subject_kind, subject, until, silenced_by, .. } =
                row;
            // A console is known by its gateway's id, and that gateway by the console's host.
            let gateway = (gateways.iter().map(|contact| &contact.identity))
                .filter(|_| matches!(subject_kind, SubjectKind::Gateway | SubjectKind::Console))
                .find(|gateway| gateway.id == subject);
            let name: Option<String> = row.node_name.or(gateway.map(|it| it.name.clone()));
            let subject_name: String = name.unwrap_or_else(|| subject.clone());
            Silence { id, rule_id, rule, subject_kind, subject, subject_name, until, silenced_by }
        };
        Ok(rows.into_iter().map(describe).collect())
    }

    /// Sends nothing about the alert's rule and subject for `seconds`, also if it fires anew. Zero
    /// lifts a silence.
    pub async fn silence_alert(&self, actor: &Actor, id: i64, seconds: i64) -> Result<Alert> {
        let mut change = self.change(actor).await?;
        let alert = find(change.db(), id).await?;
        let seconds: u32 = in_range("seconds", seconds, 0..=MAX_SILENCE_SECONDS)?;
        let query = sqlx::query(
            "insert into alert_silences (rule_id, subject_kind, subject, subject_id, until, silenced_by)
             select id, $2, $3, $4, now() + $5, $6 from alert_rules where id = $1
             on conflict (rule_id, subject, subject_id) do update
             set subject_kind = excluded.subject_kind, until = excluded.until, silenced_by = excluded.silenced_by",
        );
        let query = (query.bind(alert.rule_id).bind(alert.subject_kind.as_str()))
            .bind(&alert.subject)
            .bind(alert.subject_id)
            .bind(Duration::from_secs(seconds.into()))
            .bind(actor.name());
        if query.execute(change.db()).await.or_problem()?.rows_affected() == 0 {
            return Err(Problem::conflict(
                "seconds",
                "Its rule was deleted, so it cannot fire again.",
            ));
        }
        let message = match seconds {
            0 => format!("Lifted the silence on “{}”", alert.message),
            _ => format!("Silenced for {}: “{}”", in_words(seconds), alert.message),
        };
        change.log(Entry::new("alert.silenced", id, message)).await?;
        let alert = find(change.db(), id).await?;
        change.commit().await?;
        Ok(alert.into())
    }

    /// An alert that it has held back, and that still fires, is then sent.
    pub async fn lift_silence(&self, actor: &Actor, id: i64) -> Result<()> {
        let mut change = self.change(actor).await?;
        let any = SilenceFilter::default();
        let mut found = self.select_silences(change.db(), &any, id.saturating_add(1), 1).await?;
        let Some(Silence { rule, subject_kind, subject_name, .. }) = found.pop_if(|it| it.id == id)
        else {
            return Err(Problem::not_found(format!("There is no silence {id}. It may be over.")));
        };
        let query = sqlx::query("delete from alert_silences where id = $1");
        query.bind(id).execute(change.db()).await.or_problem()?;
        let message =
            format!("Lifted the silence on “{rule}” for the {subject_kind} {subject_name}.");
        change.log(Entry::new("alert.unsilenced", format!("silence {id}"), message)).await?;
        change.commit().await
    }
}

/// A silence goes with its subject, once its last alert has ended. That on logins under names
/// which are no bucket's never had a subject.
pub(super) async fn drop_orphans(db: &mut PgConnection) -> Result<()> {
    let query = sqlx::query(
        "delete from alert_silences s using alert_rules r
         where r.id = rule_id and (r.kind, subject_id) <> ('logins-failed', 0)
           and subject_is_gone(subject_kind, subject, subject_id)
           and not exists (select from alerts a where resolved_at is null
                           and (a.rule_id, a.subject, a.subject_id) = (s.rule_id, s.subject, s.subject_id))",
    );
    query.execute(db).await.map(drop).or_problem()
}

/// "30 days", "1 hour 30 minutes".
fn in_words(seconds: u32) -> String {
    let parts = [
        (seconds / 86_400, "day"),
        (seconds / 3600 % 24, "hour"),
        (seconds / 60 % 60, "minute"),
        (seconds % 60, "second"),
    ];
    let parts = parts.into_iter().filter(|(count, _)| *count > 0);
    parts.map(|(count, unit)| plural(count as usize, unit)).collect::<Vec<String>>().join(" ")
}
