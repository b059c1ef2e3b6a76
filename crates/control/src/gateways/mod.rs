//! Gateways: following snapshots, and the list that operators see.

mod usage;

use std::time::Instant;

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    consoles::ControlServer,
    gateways::Gateway,
    link::{CONTACT_LIMIT, GatewayIdentity, MAX_EARLIER_INSTANCES, Position, Update},
    names::Name,
    people::Role,
    problem::{Problem, ProblemKind},
};
use sqlx::types::Json;

use crate::{
    Actor, Control, Result,
    access::Permission,
    consoles::{self, is_embedded},
    events::Entry,
    store::OrProblem,
};

pub(crate) use memdeck_distribution::{GatewayContact as Contact, Hub};

const MAX_PROBLEMS: usize = 20;
const MAX_TEXT_CHARS: usize = 300;
/// A gateway that stopped in good order is listed for this long.
const STOPPED_KEPT: TimeDelta = TimeDelta::days(1);

pub(crate) fn check_id(actor: &Actor, id: &str) -> Result<()> {
    let plain = format!("g{id}").parse::<Name>().is_ok() || id.parse::<Name>().is_ok();
    if !plain
        || id.is_empty()
        || id.trim() != id
        || (is_embedded(id) && actor.role() == Role::Gateway)
    {
        return Err(Problem::invalid(
            "gateway",
            "A gateway's id is its own: up to 64 letters, digits, '-', '_' and '.'.",
        ));
    }
    Ok(())
}

fn tidy(text: &mut String) {
    *text = text.chars().filter(|c| !c.is_control()).take(MAX_TEXT_CHARS).collect();
}

impl Control {
    /// A gateway's follow call.
    pub async fn follow(&self, actor: &Actor, mut position: Position) -> Result<Update> {
        actor.require(Permission::Serve)?;
        let GatewayIdentity { id, name, version, address, instance, earlier_instances } =
            &mut position.gateway;
        check_id(actor, id)?;
        position.problems.truncate(MAX_PROBLEMS);
        earlier_instances.truncate(MAX_EARLIER_INSTANCES);
        let texts = position.problems.iter_mut().chain([name, version, address]);
        texts.chain(instance).chain(earlier_instances).for_each(tidy);
        self.0.hub.follow(position).await
    }

    /// Every known gateway, the embedded ones first.
    pub async fn gateways(&self, actor: &Actor) -> Result<Vec<Gateway>> {
        actor.require(Permission::View)?;
        let newest = self.0.hub.snapshot().version;
        let describe = |contact: Contact| {
            let in_contact = contact.heard && contact.is_awaited(Instant::now());
            let GatewayIdentity { id, name, version, address, .. } = contact.identity;
            Gateway {
                embedded: is_embedded(&id),
                id,
                name,
                version,
                address,
                in_contact,
                stopped: contact.stopped,
                last_contact_at: contact.last_contact_at,
                snapshot: contact.acknowledged,
                up_to_date: contact.acknowledged == newest,
                load: contact.load.filter(|_| in_contact),
                problems: if in_contact { contact.problems } else { Vec::new() },
            }
        };
        let mut gateways: Vec<Gateway> = self.0.hub.contacts().into_iter().map(describe).collect();
        gateways.sort_by(|a, b| (!a.embedded, &a.name).cmp(&(!b.embedded, &b.name)));
        Ok(gateways)
    }

    /// Takes a gateway that is out of contact off the list. It comes back if it calls again.
    pub async fn forget_gateway(&self, actor: &Actor, id: &str) -> Result<()> {
        let mut change = self.change(actor).await?;
        let found = self.gateways(actor).await?.into_iter().find(|gateway| gateway.id == id);
        let gateway =
            found.ok_or_else(|| Problem::not_found(format!("There is no gateway {id}.")))?;
        if gateway.in_contact {
            return Err(Problem::new(
                ProblemKind::Conflict,
                "That gateway is still in contact. Stop it first.",
            ));
        }
        change
            .log(Entry::new(
                "gateway.forgotten",
                id,
                format!("Forgot the gateway {}.", gateway.name),
            ))
            .await?;
        self.0.hub.forget(id);
        change.commit().await?;
        self.save_gateways().await
    }

    /// Those that were in contact with the last leader, and those inside consoles, are waited for
    /// a moment, as they are about to call.
    pub(crate) async fn recall_gateways(&self) -> Result<()> {
        type Row = (Json<GatewayIdentity>, i64, bool, bool, DateTime<Utc>);
        let rows: Vec<Row> = sqlx::query_as(
            "select identity, acknowledged, in_contact, stopped, last_contact_at from gateways",
        )
        .fetch_all(&self.0.pool)
        .await
        .or_problem()?;
        for (Json(identity), acknowledged, in_contact, stopped, last_contact_at) in rows {
            self.0.hub.remember(Contact {
                identity,
                acknowledged: acknowledged as u64,
                awaited_until: in_contact.then(|| Instant::now() + CONTACT_LIMIT),
                stopped,
                last_contact_at,
                ..Contact::default()
            });
        }
        for console in self.consoles(&Actor::WORKER).await? {
            let ControlServer { gateway: id, host: name, version, last_seen_at, .. } = console;
            self.0.hub.remember(Contact {
                identity: GatewayIdentity { id, name, version, ..GatewayIdentity::default() },
                awaited_until: Some(Instant::now() + CONTACT_LIMIT),
                last_contact_at: last_seen_at,
                ..Contact::default()
            });
        }
        Ok(())
    }

    /// A gateway goes with its console, so that a move need not wait for it.
    async fn forget_gateways_of_absent_consoles(&self) -> Result<()> {
        let silent = |contact: &Contact| {
            is_embedded(&contact.identity.id) && !contact.is_awaited(Instant::now())
        };
        if !self.0.hub.contacts().iter().any(silent) {
            return Ok(());
        }
        let consoles = consoles::all(&mut *self.0.pool.acquire().await.or_problem()?).await?;
        for Contact { identity, .. } in self.0.hub.contacts().into_iter().filter(silent) {
            if !consoles.iter().any(|console| console.present && console.gateway == identity.id) {
                self.0.hub.forget(&identity.id);
            }
        }
        Ok(())
    }

    /// A worker's step: stores the list of standalone gateways.
    pub(crate) async fn save_gateways(&self) -> Result<()> {
        self.forget_gateways_of_absent_consoles().await?;
        let mut rows: Vec<serde_json::Value> = Vec::new();
        for contact in self.0.hub.contacts() {
            let id = &contact.identity.id;
            if contact.stopped && contact.last_contact_at + STOPPED_KEPT < Utc::now() {
                self.0.hub.forget(id);
            } else if !is_embedded(id) {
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
        sqlx::query(
            "with known as (select * from jsonb_populate_recordset(null::gateways, $1)),
                  forgotten as (delete from gateways where id not in (select id from known))
             insert into gateways select * from known
             on conflict (id) do update set identity = excluded.identity, acknowledged = excluded.acknowledged,
                 in_contact = excluded.in_contact, stopped = excluded.stopped, last_contact_at = excluded.last_contact_at",
        )
        .bind(Json(rows))
        .execute(&self.0.pool)
        .await
        .map(drop)
        .or_problem()
    }
}
