//! Small steps that keep what is stored in line with what is in memory, and with the clock.

use std::{sync::Arc, time::Instant};

use chrono::{TimeDelta, Utc};
use memdeck_distribution::{GatewayContact, Hub};
use memdeck_model::{
    consoles::{ControlServer, is_embedded},
    link::{CONTACT_LIMIT, GatewayIdentity},
    routing_clients::client_id,
};
use memdeck_store::{
    Result, Store, consoles, events::Author, expiry, gateways, namespaces, tokens,
};

use crate::publisher::Publisher;

/// A gateway that stopped in good order is listed for this long.
const STOPPED_KEPT: TimeDelta = TimeDelta::days(1);

#[derive(Clone)]
pub struct Upkeep {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) publisher: Publisher,
}

impl Upkeep {
    /// Those that were in contact with the last leader, and those inside control servers, are waited for
    /// a moment, as they are about to call.
    pub async fn recall_gateways(&self) -> Result<()> {
        let rows = gateways::all(&mut *self.store.connect().await?).await?;
        for (identity, acknowledged, in_contact, stopped, last_contact_at) in rows {
            self.hub.remember(GatewayContact {
                identity: identity.0,
                acknowledged: acknowledged as u64,
                awaited_until: in_contact.then(|| Instant::now() + CONTACT_LIMIT),
                stopped,
                last_contact_at,
                ..GatewayContact::default()
            });
        }
        for server in consoles::all(&mut *self.store.connect().await?).await? {
            let ControlServer { gateway: id, host: name, version, last_seen_at, .. } = server;
            self.hub.remember(GatewayContact {
                identity: GatewayIdentity { id, name, version, ..GatewayIdentity::default() },
                awaited_until: Some(Instant::now() + CONTACT_LIMIT),
                last_contact_at: last_seen_at,
                ..GatewayContact::default()
            });
        }
        // The last leader's routing clients are not known. One entry for each bucket stands for
        // them, until their leases are over.
        for bucket in tokens::routed_buckets(&mut *self.store.connect().await?).await? {
            let (id, name) = (client_id(bucket, ""), "routing clients".to_owned());
            self.hub.remember(GatewayContact {
                identity: GatewayIdentity { id, name, ..GatewayIdentity::default() },
                awaited_until: Some(Instant::now() + CONTACT_LIMIT),
                ..GatewayContact::default()
            });
        }
        Ok(())
    }

    /// A gateway goes with its control server, so that a move need not wait for it.
    async fn forget_gateways_of_absent_servers(&self) -> Result<()> {
        let silent = |contact: &GatewayContact| {
            is_embedded(&contact.identity.id) && !contact.is_awaited(Instant::now())
        };
        if !self.hub.contacts().iter().any(silent) {
            return Ok(());
        }
        let servers = consoles::all(&mut *self.store.connect().await?).await?;
        for GatewayContact { identity, .. } in self.hub.contacts().into_iter().filter(silent) {
            if !servers.iter().any(|server| server.present && server.gateway == identity.id) {
                self.hub.forget(&identity.id);
            }
        }
        Ok(())
    }

    /// A worker's step: records the delayed flushes whose time has come.
    pub(crate) async fn apply_due_flushes(&self) -> Result<()> {
        let (now, snapshot) = (Utc::now(), self.hub.snapshot());
        if snapshot.buckets.iter().filter_map(|it| it.scheduled_flush).any(|flush| flush.at <= now)
        {
            let mut change = self.store.change(Author::MEMDECK).await?;
            namespaces::apply_due_flushes(change.db()).await?;
            self.publisher.publish(change).await?;
        }
        Ok(())
    }

    /// A worker's step.
    pub(crate) async fn delete_expired(&self) -> Result<()> {
        expiry::delete_expired(&mut *self.store.connect().await?).await
    }

    /// A worker's step: stores the list of standalone gateways.
    pub async fn save_gateways(&self) -> Result<()> {
        self.forget_gateways_of_absent_servers().await?;
        let mut rows: Vec<serde_json::Value> = Vec::new();
        for contact in self.hub.contacts() {
            let id = &contact.identity.id;
            if contact.stopped && contact.last_contact_at + STOPPED_KEPT < Utc::now() {
                self.hub.forget(id);
            } else if !is_embedded(id) && contact.bucket().is_none() {
                rows.push(serde_json::json!({
                    "id": id,
                    "identity": contact.identity,
                    "acknowledged": contact.acknowledged as i64,
                    "in_contact": contact.is_awaited(Instant::now()),
                    "stopped": contact.stopped,
                    "last_contact_at": contact.last_contact_at,
                }));
            }
        }
        gateways::replace(&mut *self.store.connect().await?, &rows).await
    }
}
