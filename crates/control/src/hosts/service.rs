//! Listing, revoking and removing hosts, and starting a node on one.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::Instant,
};

use memdeck_distribution::{AgentContact, Hub};
use memdeck_model::{
    agent_link::HostFacts,
    format,
    hosts::{Host, HostState, HostedNode, NewManagedNode, NodeStart},
    names::{DEFAULT_NAME, HostId, Secret},
    nodes::NodeOperation,
    people::Permission,
    problem::Problem,
    rebalance::Rebalance,
};
use memdeck_planner::{
    host_memory::{promised_bytes, spare_mb},
    hosted::NodeLocations,
    node::NodeRecord,
};
use memdeck_store::{
    ConfigTransaction, Db, NewEvent, Result, Store, clusters,
    hosts::{self, HostRecord},
    internal, nodes, secrets,
};
use memdeck_supervisor::lock;

use super::assignments::AgentCache;
use crate::{
    Actor,
    input::{blame, given},
    operations::OperationService,
};

pub struct HostService {
    pub(super) store: Store,
    pub(super) hub: Arc<Hub>,
    pub(super) operations: OperationService,
    pub(super) embedded_token: Secret,
    pub(super) cache: AgentCache,
    /// The facts that were last stored of each host, and when.
    pub(super) stored: Mutex<HashMap<HostId, (HostFacts, Instant)>>,
}

fn describe(
    host: HostRecord,
    agent: Option<&AgentContact>,
    nodes: Vec<HostedNode>,
    locations: &NodeLocations,
) -> Host {
    let agent: Option<&AgentContact> = agent.filter(|_| !host.revoked);
    let report = agent.map(|agent| &*agent.report);
    let limits = nodes.iter().filter_map(|node| node.memory_limit_bytes);
    let found = report.into_iter().flat_map(|report| &report.found);
    Host {
        id: host.id,
        state: match agent {
            Some(_) => HostState::Online,
            None if host.revoked => HostState::Revoked,
            None => HostState::Offline,
        },
        embedded: host.embedded,
        load: report.map(|report| report.load),
        promised_bytes: report.map_or(limits.fold(0, u64::saturating_add), promised_bytes),
        spare_mb: report.and_then(spare_mb),
        found: found.filter(|found| !locations.is_node(host.id, found)).cloned().collect(),
        nodes,
        last_contact_at: agent.map(|agent| agent.reported_at).or(host.last_contact_at),
        created_at: host.created_at,
        facts: report.map_or(host.facts, |report| report.facts.clone()),
        name: host.name,
    }
}

impl HostService {
    pub(crate) fn new(store: Store, hub: Arc<Hub>, operations: OperationService) -> Self {
        let (cache, stored) = Default::default();
        Self { store, hub, operations, embedded_token: secrets::generate(""), cache, stored }
    }

    /// Oldest first.
    pub async fn list(&self, actor: &Actor) -> Result<Vec<Host>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let all: Vec<HostRecord> = hosts::all(&mut db).await?;
        self.describe_all(&mut db, all).await
    }

    pub async fn get(&self, actor: &Actor, id: HostId) -> Result<Host> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let host: HostRecord = hosts::find(&mut db, id).await?;
        self.describe_all(&mut db, vec![host]).await?.pop().ok_or_else(|| hosts::missing(id))
    }

    async fn describe_all(&self, db: &mut Db, hosts: Vec<HostRecord>) -> Result<Vec<Host>> {
        if hosts.is_empty() {
            return Ok(Vec::new());
        }
        let nodes: Vec<NodeRecord> = nodes::all(db).await?;
        let agents: BTreeMap<HostId, AgentContact> =
            self.hub.agents.all_online().into_iter().collect();
        let locations = NodeLocations::of(&nodes, agents.iter().map(|(id, it)| (*id, &*it.report)));
        let mut hosted: BTreeMap<HostId, Vec<HostedNode>> = BTreeMap::new();
        for node in nodes {
            let Some(location) = locations.by_node.get(&node.id) else { continue };
            hosted.entry(location.host).or_default().push(HostedNode {
                id: node.id,
                name: node.name,
                cluster: node.cluster,
                address: node.address.to_string(),
                managed: node.process.is_some(),
                memory_limit_bytes: node.facts.limit_bytes,
                resident_bytes: location.resident_bytes,
            });
        }
        let each = |host: HostRecord| {
            let (agent, nodes) = (agents.get(&host.id), hosted.remove(&host.id));
            describe(host, agent, nodes.unwrap_or_default(), &locations)
        };
        Ok(hosts.into_iter().map(each).collect())
    }

    /// Ends its credential. Its nodes run on.
    pub async fn revoke(&self, actor: &Actor, id: HostId) -> Result<Host> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let host: HostRecord = hosts::find(change.db(), id).await?;
        if !host.revoked {
            hosts::revoke(change.db(), id).await?;
            let message = format!("Revoked the credential of the host {}.", host.name);
            change.log(NewEvent::new("host.revoked", id, message)).await?;
        }
        self.commit_without_agent(change, id).await?;
        self.get(actor, id).await
    }

    pub async fn remove(&self, actor: &Actor, id: HostId) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let name: String = hosts::find(change.db(), id).await?.name;
        let managed: usize = hosts::processes_on(change.db(), id).await?.len();
        if managed > 0 {
            let nodes: String = format::plural(managed, "managed node");
            let message = format!("The host {name} has {nodes}. Remove its nodes first.");
            return Err(Problem::conflict("nodes", message));
        } else if !self.operations.admission.pending.on(id).is_empty() {
            return Err(Problem::conflict("nodes", format!("The host {name} is starting a node.")));
        }
        hosts::delete(change.db(), id).await?;
        change.log(NewEvent::new("host.removed", id, format!("Removed the host {name}."))).await?;
        self.commit_without_agent(change, id).await
    }

    /// Commits a change that ends the host's credential, and ends the open call of its agent.
    pub(super) async fn commit_without_agent(
        &self,
        change: ConfigTransaction,
        id: HostId,
    ) -> Result<()> {
        // Also after an error, as only the answer to the commit may have been lost.
        let outcome: Result<()> = change.commit().await;
        self.cache.note_revocation();
        self.hub.agents.forget(id);
        lock(&self.stored).remove(&id);
        outcome
    }

    /// Has the host's agent start a memcached, and moves its share of the cluster's slots to it.
    pub async fn start_node(
        &self,
        actor: &Actor,
        host: HostId,
        new: NewManagedNode,
    ) -> Result<NodeOperation> {
        let cluster: String = given(&new.cluster).unwrap_or(DEFAULT_NAME).to_owned();
        let mut db = actor.read(&self.store, Permission::Manage).await?;
        hosts::find(&mut db, host).await?;
        clusters::id_of(&mut db, &cluster).await.map_err(blame("cluster"))?;
        drop(db);
        let NewManagedNode { memory_mb, port, name, zone, weight, settings, .. } = new;
        let start = NodeStart { host, memory_mb, port, name, zone, weight, settings };
        let wanted = Rebalance { start: vec![start], ..Rebalance::default() };
        let accepted =
            self.operations.rebalance(actor, &cluster, wanted).await.map_err(of_single_start)?;
        let id = *accepted.added.first().ok_or_else(|| internal("no node was added"))?;
        Ok(NodeOperation { id, operation_id: accepted.operation_id })
    }
}

/// Turns a rebalance's `start.0.port` into `port`. The list as a whole is refused by a full cluster.
fn of_single_start(problem: Problem) -> Problem {
    let own = |field: String| field.strip_prefix("start.0.").unwrap_or("cluster").to_owned();
    Problem { field: problem.field.map(own), ..problem }
}
