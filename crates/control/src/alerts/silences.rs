//! Reading, setting and lifting silences.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::{
    alerts::{Alert, MAX_SILENCE_SECONDS, Silence, SilenceFilter, SubjectKind},
    format::plural,
    page::{Page, PageRequest},
    people::Permission,
    problem::{Problem, in_range},
};
use memdeck_store::{PgConnection, Result, events::NewEvent, sql};
use memdeck_telemetry::alerts;
use sqlx::FromRow;

use super::service::AlertService;
use crate::access::actor::Actor;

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

impl AlertService {
    /// Those in force, newest first.
    pub async fn silences(
        &self,
        actor: &Actor,
        filter: &SilenceFilter,
        page: &PageRequest,
    ) -> Result<Page<Silence>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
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
        let rows: Vec<SilenceRow> = sql!(
            "select s.*, r.name as rule, n.name as node_name
             from alert_silences s join alert_rules r on r.id = rule_id
             left join nodes n on subject_kind = 'node' and n.id::text = subject
             where s.id < $1 and until > now() and ($3::text is null or subject_kind = $3)
               and ($4::text is null or (subject = $4
               and not subject_is_gone(subject_kind, subject, subject_id)))
             order by s.id desc limit $2",
            below_id,
            limit as i64,
            filter.subject_kind.map(SubjectKind::as_str),
            &filter.subject
        )
        .all(db)
        .await?;
        let gateways = self.hub.contacts();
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
    pub async fn silence(&self, actor: &Actor, id: i64, seconds: i64) -> Result<Alert> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let alert = alerts::find(change.db(), id).await?;
        let seconds: u32 = in_range("seconds", seconds, 0..=MAX_SILENCE_SECONDS)?;
        if sql!(
            "insert into alert_silences (rule_id, subject_kind, subject, subject_id, until,
             silenced_by)
             select id, $2, $3, $4, now() + $5, $6 from alert_rules where id = $1
             on conflict (rule_id, subject, subject_id) do update
             set subject_kind = excluded.subject_kind, until = excluded.until,
             silenced_by = excluded.silenced_by",
            alert.rule_id,
            alert.subject_kind.as_str(),
            &alert.subject,
            alert.subject_id,
            Duration::from_secs(seconds.into()),
            actor.name()
        )
        .count(change.db())
        .await?
            == 0
        {
            return Err(Problem::conflict(
                "seconds",
                "Its rule was deleted, so it cannot fire again.",
            ));
        }
        let message = match seconds {
            0 => format!("Lifted the silence on “{}”", alert.message),
            _ => format!("Silenced for {}: “{}”", in_words(seconds), alert.message),
        };
        change.log(NewEvent::new("alert.silenced", id, message)).await?;
        let alert = alerts::find(change.db(), id).await?;
        change.commit().await?;
        Ok(alert.into())
    }

    /// An alert that it has held back, and that still fires, is then sent.
    pub async fn lift_silence(&self, actor: &Actor, id: i64) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let any = SilenceFilter::default();
        let mut found = self.select_silences(change.db(), &any, id.saturating_add(1), 1).await?;
        let Some(Silence { rule, subject_kind, subject_name, .. }) = found.pop_if(|it| it.id == id)
        else {
            return Err(Problem::not_found(format!("There is no silence {id}. It may be over.")));
        };
        sql!("delete from alert_silences where id = $1", id).execute(change.db()).await?;
        let message =
            format!("Lifted the silence on “{rule}” for the {subject_kind} {subject_name}.");
        change.log(NewEvent::new("alert.unsilenced", format!("silence {id}"), message)).await?;
        change.commit().await
    }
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
