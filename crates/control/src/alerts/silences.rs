//! Reading, setting and lifting silences.

use std::time::Duration;

use memdeck_model::{
    alerts::{Alert, MAX_SILENCE_SECONDS, Silence, SilenceFilter, SubjectKind},
    format::plural,
    page::{Page, PageRequest},
    people::Permission,
    problem::{Problem, in_range},
};
use memdeck_store::{Result, alert_silences, alerts, events::NewEvent};

use super::service::AlertService;
use crate::access::actor::Actor;

impl AlertService {
    /// Those in force, newest first.
    pub async fn silences(
        &self,
        actor: &Actor,
        filter: &SilenceFilter,
        page: &PageRequest,
    ) -> Result<Page<Silence>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let (below, limit) = (page.below_id()?, page.size() as i64 + 1);
        let found = self.name_gateways(alert_silences::page(&mut db, filter, below, limit).await?);
        Ok(page.close(found, |silence| silence.id.to_string()))
    }

    /// A control server is known by its gateway's id, and that gateway by the server's host.
    fn name_gateways(&self, mut silences: Vec<Silence>) -> Vec<Silence> {
        let gateways = self.hub.contacts();
        for it in &mut silences {
            if matches!(it.subject_kind, SubjectKind::Gateway | SubjectKind::Console)
                && let Some(gateway) = gateways.iter().find(|one| one.identity.id == it.subject)
            {
                it.subject_name.clone_from(&gateway.identity.name);
            }
        }
        silences
    }

    /// Sends nothing about the alert's rule and subject for `seconds`, also if it fires anew. Zero
    /// lifts a silence.
    pub async fn silence(&self, actor: &Actor, id: i64, seconds: i64) -> Result<Alert> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let alert = alerts::find(change.db(), id).await?;
        let seconds: u32 = in_range("seconds", seconds, 0..=MAX_SILENCE_SECONDS)?;
        let length = Duration::from_secs(seconds.into());
        if !alert_silences::set(change.db(), id, length, actor.name()).await? {
            let message = "Its rule was deleted, so it cannot fire again.";
            return Err(Problem::conflict("seconds", message));
        }
        let message = match seconds {
            0 => format!("Lifted the silence on “{}”", alert.message),
            _ => format!("Silenced for {}: “{}”", in_words(seconds), alert.message),
        };
        change.log(NewEvent::new("alert.silenced", id, message)).await?;
        let alert = alerts::find(change.db(), id).await?;
        change.commit().await.map(|()| alert.alert)
    }

    /// An alert that it has held back, and that still fires, is then sent.
    pub async fn lift_silence(&self, actor: &Actor, id: i64) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let any = SilenceFilter::default();
        let found = alert_silences::page(change.db(), &any, id.saturating_add(1), 1).await?;
        let mut found: Vec<Silence> = self.name_gateways(found);
        let Some(Silence { rule, subject_kind, subject_name, .. }) = found.pop_if(|it| it.id == id)
        else {
            return Err(Problem::not_found(format!("There is no silence {id}. It may be over.")));
        };
        alert_silences::delete(change.db(), id).await?;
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
