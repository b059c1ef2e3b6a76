//! Reading and acknowledging alerts, and reading their deliveries.

use std::sync::Arc;

use memdeck_distribution::Hub;
use memdeck_model::{
    alerts::{Alert, AlertFilter, Delivery},
    page::{Page, PageRequest},
    people::Permission,
};
use memdeck_store::{Result, Store, alert_outbox, alerts, events::NewEvent};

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
        let alerts: Vec<Alert> = alerts::page(&mut db, filter.firing, below, limit).await?;
        Ok(page.close(alerts, |alert| alert.id.to_string()))
    }

    /// How many fire, and are neither acknowledged nor silenced.
    pub async fn needing_attention(&self, actor: &Actor) -> Result<u64> {
        alerts::needing_attention(&mut *actor.read(&self.store, Permission::View).await?).await
    }

    /// Says that someone is seeing to it. That ends an alert about a moment, such as a restart.
    pub async fn acknowledge(&self, actor: &Actor, id: i64) -> Result<Alert> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let alert = alerts::find(change.db(), id).await?;
        if alert.acknowledged_by.is_none() {
            alerts::acknowledge(change.db(), id, actor.name()).await?;
            let message = format!("Acknowledged the alert “{}”", alert.message);
            change.log(NewEvent::new("alert.acknowledged", id, message)).await?;
        }
        let alert = alerts::find(change.db(), id).await?;
        change.commit().await.map(|()| alert.alert)
    }

    /// The outbox, newest first.
    pub async fn deliveries(&self, actor: &Actor, page: &PageRequest) -> Result<Page<Delivery>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let found = alert_outbox::page(&mut db, page.below_id()?, page.size() as i64 + 1).await?;
        Ok(page.close(found, |delivery| delivery.id.to_string()))
    }
}
