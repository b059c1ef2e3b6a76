//! Reading and acknowledging alerts, and reading their deliveries.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use memdeck_distribution::Hub;
use memdeck_model::{
    alerts::{Alert, AlertFilter, Delivery, DeliveryState},
    page::{Page, PageRequest},
    people::Permission,
};
use memdeck_store::{Result, Store, events::NewEvent, sql};
use memdeck_telemetry::alerts::{self, AlertRow};
use sqlx::FromRow;

use crate::access::actor::Actor;

pub struct AlertService {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
}

impl AlertService {
    /// Newest first.
    pub async fn list(
        &self,
        actor: &Actor,
        filter: &AlertFilter,
        page: &PageRequest,
    ) -> Result<Page<Alert>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let (below, limit) = (page.below_id()?, page.size() as i64 + 1);
        let query = match filter.firing {
            Some(true) => {
                memdeck_telemetry::select_alerts!(
                    "where id < $1 and resolved_at is null order by id desc limit $2",
                    below,
                    limit
                )
            }
            Some(false) => memdeck_telemetry::select_alerts!(
                "where id < $1 and resolved_at is not null order by id desc limit $2",
                below,
                limit
            ),
            None => memdeck_telemetry::select_alerts!(
                "where id < $1 order by id desc limit $2",
                below,
                limit
            ),
        };
        let rows = query.all::<AlertRow>(&mut db).await?;
        let alerts: Vec<Alert> = rows.into_iter().map(Alert::from).collect();
        Ok(page.close(alerts, |alert| alert.id.to_string()))
    }

    /// How many fire, and are neither acknowledged nor silenced.
    pub async fn needing_attention(&self, actor: &Actor) -> Result<u64> {
        let count: i64 = sql!(
            "select count(*) from alerts where resolved_at is null and acknowledged_by is null
             and (rule_id, subject, subject_id) not in
                 (select rule_id, subject, subject_id from alert_silences where until > now())"
        )
        .value(&mut *actor.read(&self.store, Permission::View).await?)
        .await?;
        Ok(count.unsigned_abs())
    }

    /// Says that someone is seeing to it. That ends an alert about a moment, such as a restart.
    pub async fn acknowledge(&self, actor: &Actor, id: i64) -> Result<Alert> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let alert = alerts::find(change.db(), id).await?;
        if alert.acknowledged_by.is_none() {
            sql!(
                "update alerts set acknowledged_by = $2,
                     resolved_at = coalesce(resolved_at,
                     case when expires_at is not null then now() end)
                 where id = $1",
                id,
                actor.name()
            )
            .execute(change.db())
            .await?;
            let message = format!("Acknowledged the alert “{}”", alert.message);
            change.log(NewEvent::new("alert.acknowledged", id, message)).await?;
        }
        let alert = alerts::find(change.db(), id).await?;
        change.commit().await?;
        Ok(alert.into())
    }

    /// The outbox, newest first.
    pub async fn deliveries(&self, actor: &Actor, page: &PageRequest) -> Result<Page<Delivery>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let rows: Vec<DeliveryRow> = sql!(
            "select o.id, c.name as channel, message->>'title' as title, state, attempts,
             created_at, at, o.problem
             from alert_outbox o join alert_channels c on c.id = channel_id where o.id < $1
             order by o.id desc limit $2",
            page.below_id()?,
            page.size() as i64 + 1
        )
        .all(&mut *db)
        .await?;
        let describe =
            |DeliveryRow { id, channel, title, state, attempts, created_at, at, problem }| {
                Delivery {
                    id,
                    channel,
                    title,
                    state,
                    attempts: attempts.unsigned_abs(),
                    created_at,
                    at,
                    problem,
                }
            };
        Ok(page.close(rows.into_iter().map(describe).collect(), |delivery: &Delivery| {
            delivery.id.to_string()
        }))
    }
}

#[derive(FromRow)]
struct DeliveryRow {
    id: i64,
    channel: String,
    title: String,
    #[sqlx(try_from = "String")]
    state: DeliveryState,
    attempts: i32,
    created_at: DateTime<Utc>,
    at: DateTime<Utc>,
    problem: Option<String>,
}
