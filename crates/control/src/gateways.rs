//! Gateways' calls, and the list of gateways that operators see.

use std::{sync::Arc, time::Instant};

use memdeck_distribution::{ChangeFeed, GatewayContact, Hub};
use memdeck_model::{
    consoles::is_embedded,
    feed::{FeedBatch, FeedPoll, FeedTimestamp, Publication},
    gateways::Gateway,
    link::{
        FenceRequest, GatewayIdentity, MAX_EARLIER_INSTANCES, Position, Report, SweepCall, Update,
    },
    names::{BucketId, Name},
    people::{Permission, Role},
    problem::{Problem, ProblemKind},
    routing_clients::{CLIENT_ID_PREFIX, client_id},
};
use memdeck_reconciler::{fences::Fences, sweeper::Sweeper, upkeep::Upkeep};
use memdeck_store::{NewEvent, Result, Store};
use memdeck_telemetry::Telemetry;

use crate::{Actor, routing_clients};

const MAX_PROBLEMS: usize = 20;
const MAX_TEXT_CHARS: usize = 300;

pub struct GatewayService {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) feed: Arc<ChangeFeed>,
    pub(crate) fences: Arc<Fences>,
    pub(crate) sweeper: Sweeper,
    pub(crate) upkeep: Upkeep,
    pub(crate) telemetry: Arc<Telemetry>,
}

/// Also puts a routing client's id among those of its `bucket`.
fn check_and_qualify_id(actor: &Actor, bucket: Option<BucketId>, id: &mut String) -> Result<()> {
    let forbidden = |message: &str| Err(Problem::new(ProblemKind::Forbidden, message));
    match (bucket, id.strip_prefix(CLIENT_ID_PREFIX)) {
        (Some(bucket), Some(own)) => {
            check_id(actor, own)?;
            *id = client_id(bucket, own);
            Ok(())
        }
        (None, None) => check_id(actor, id),
        // Its silence would be taken for the end of a lease that it does not keep to.
        (Some(_), None) => forbidden("A routing token cannot run a gateway."),
        (None, Some(_)) => {
            forbidden("A routing client needs a routing token, from its bucket's page.")
        }
    }
}

fn check_id(actor: &Actor, id: &str) -> Result<()> {
    let plain = format!("g{id}").parse::<Name>().is_ok() || id.parse::<Name>().is_ok();
    if !plain
        || id.is_empty()
        || id.trim() != id
        || (is_embedded(id) && actor.role() == Role::Gateway)
    {
        let message = "A gateway's id is its own: up to 64 letters, digits, '-', '_' and '.'.";
        return Err(Problem::invalid("gateway", message));
    }
    Ok(())
}

fn sanitize(text: &mut String) {
    *text = text.chars().filter(|c| !c.is_control()).take(MAX_TEXT_CHARS).collect();
}

impl GatewayService {
    /// A gateway's follow call.
    pub async fn follow(&self, actor: &Actor, mut position: Position) -> Result<Update> {
        let bucket: Option<BucketId> = actor.require_serving([])?;
        let GatewayIdentity { id, name, version, address, instance, earlier_instances } =
            &mut position.gateway;
        check_and_qualify_id(actor, bucket, id)?;
        position.problems.truncate(MAX_PROBLEMS);
        earlier_instances.truncate(MAX_EARLIER_INSTANCES);
        let texts = position.problems.iter_mut().chain([name, version, address]);
        texts.chain(instance).chain(earlier_instances).for_each(sanitize);
        match bucket {
            Some(bucket) => self.hub.follow_client(bucket, position).await,
            None => self.hub.follow(position).await,
        }
    }

    /// Every known gateway, the built-in ones first, and then the routing clients that are in contact.
    pub async fn list(&self, actor: &Actor) -> Result<Vec<Gateway>> {
        actor.require(Permission::View)?;
        Ok(describe_all(&self.hub))
    }

    /// Takes a gateway that is out of contact off the list. It comes back if it calls again.
    pub async fn forget(&self, actor: &Actor, id: &str) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let found = self.list(actor).await?.into_iter().find(|gateway| gateway.id == id);
        let gateway =
            found.ok_or_else(|| Problem::not_found(format!("There is no gateway {id}.")))?;
        if gateway.in_contact {
            let message = "That gateway is still in contact. Stop it first.";
            return Err(Problem::new(ProblemKind::Conflict, message));
        }
        let event =
            NewEvent::new("gateway.forgotten", id, format!("Forgot the gateway {}.", gateway.name));
        change.log(event).await?;
        self.hub.forget(id);
        change.commit().await?;
        self.upkeep.save_gateways().await
    }

    /// Takes the changes that a gateway has made.
    pub fn publish_changes(
        &self,
        actor: &Actor,
        mut publication: Publication,
    ) -> Result<FeedTimestamp> {
        let bucket = actor.require_serving(publication.changes.iter().map(|(id, _)| *id))?;
        check_and_qualify_id(actor, bucket, &mut publication.gateway)?;
        Ok(self.feed.publish(&self.hub, publication))
    }

    /// Every gateway's changes to some buckets, as soon as there are any.
    pub async fn poll_changes(&self, actor: &Actor, poll: FeedPoll) -> Result<FeedBatch> {
        actor.require_serving(poll.buckets.iter().copied())?;
        Ok(self.feed.poll(poll).await)
    }

    /// A gateway's call for a fence.
    pub async fn fence(&self, actor: &Actor, mut request: FenceRequest) -> Result<()> {
        if let Some(bucket) = actor.require_serving(request.writes.iter().map(|it| it.bucket))? {
            routing_clients::keep_fence_to_own_nodes(&mut request, &self.hub.snapshot(), bucket);
        }
        self.fences.fence(request).await
    }

    /// A gateway's call for an early sweep.
    pub fn call_for_sweep(&self, actor: &Actor, call: &SweepCall) -> Result<()> {
        actor.require_serving(call.buckets.iter().copied())?;
        self.sweeper.call_for_sweep(call)
    }

    /// Takes a gateway's counters.
    pub async fn report(&self, actor: &Actor, mut report: Report) -> Result<()> {
        let bucket = actor.require_serving(routing_clients::reported_buckets(&report))?;
        check_and_qualify_id(actor, bucket, &mut report.gateway)?;
        if let Some(bucket) = bucket {
            routing_clients::keep_report_to_own_nodes(&mut report, &self.hub.snapshot(), bucket);
        }
        self.telemetry.report(report).await
    }
}

pub(crate) fn describe_all(hub: &Hub) -> Vec<Gateway> {
    let (snapshot, now) = (hub.snapshot(), Instant::now());
    let newest: u64 = snapshot.version;
    let describe = |contact: GatewayContact| {
        let in_contact = contact.heard && contact.is_awaited(now);
        let bucket: Option<String> = match contact.bucket() {
            Some(id) => Some(snapshot.bucket(id).filter(|_| in_contact)?.name.clone()),
            None => None,
        };
        let GatewayIdentity { id, name, version, address, .. } = contact.identity;
        Some(Gateway {
            embedded: is_embedded(&id),
            bucket,
            id,
            name,
            version,
            address,
            in_contact,
            stopped: contact.stopped,
            last_contact_at: contact.last_contact_at,
            snapshot: contact.acknowledged,
            up_to_date: contact.acknowledged == newest,
            follows_by_deltas: contact.follows_by_deltas && in_contact,
            load: contact.load.filter(|_| in_contact),
            problems: if in_contact { contact.problems } else { Vec::new() },
        })
    };
    let mut gateways: Vec<Gateway> = hub.contacts().into_iter().filter_map(describe).collect();
    gateways
        .sort_by(|a, b| (!a.embedded, &a.bucket, &a.name).cmp(&(!b.embedded, &b.bucket, &b.name)));
    gateways
}
