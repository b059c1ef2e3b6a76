//! Reading, adding, changing, removing and failing over nodes.

use std::{collections::BTreeMap, sync::Arc};

use memdeck_dial::DialError;
use memdeck_distribution::AgentContact;
use memdeck_model::{
    MB,
    hosts::NodeHost,
    memcached_settings::SettingsChange,
    names::{ClusterId, HostId, NodeId},
    nodes::{
        ChangedNode, MEMORY_LIMITS_MB, NewNode, Node, NodeChange, NodeOperation, NodeSetting,
        Probe, Removal,
    },
    people::Permission,
    problem::{Problem, ProblemKind, in_range},
    rebalance::{PlacementChange, Rebalance},
    restarts::RestartRequest,
    slabs::NodeMemory,
};
use memdeck_node_io::{admin::NodeError, board::NodeBoard, probe::first_reading, slabs};
use memdeck_planner::{
    drift::UsualSettings, hosted::NodeLocations, layout, limitations::NodeStandard,
    node::NodeRecord,
};
use memdeck_reconciler::{
    Publisher,
    admission::{ExaminedNode, NodeAdmission},
    catalogs::live_facts,
    edit::try_edit,
    losses::sample::LossCounter,
    node_changes::{parse_label, set_memory_limit},
};
use memdeck_store::{Db, Edits, Result, Store, clusters, hosts, internal, nodes, topology};

use crate::{access::actor::Actor, operations::OperationService, restarts::RestartService};

pub struct NodeService {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) publisher: Publisher,
    pub(crate) admission: Arc<NodeAdmission>,
    pub(crate) losses: LossCounter,
    pub(crate) operations: OperationService,
    pub(crate) restarts: RestartService,
}

impl NodeService {
    /// A cluster's nodes, oldest first.
    pub async fn list(&self, actor: &Actor, cluster: &str) -> Result<Vec<Node>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        self.describe(&mut db, cluster, None).await
    }

    pub async fn get(&self, actor: &Actor, id: NodeId) -> Result<Node> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let row = nodes::find(&mut db, id).await?;
        self.describe(&mut db, row.cluster_id, Some(row))
            .await?
            .pop()
            .ok_or_else(|| nodes::missing(id))
    }

    /// The node's last answer to `stats settings`. None if it refuses the command.
    pub async fn settings(&self, actor: &Actor, id: NodeId) -> Result<Option<Vec<NodeSetting>>> {
        nodes::settings(&mut *actor.read(&self.store, Permission::View).await?, id).await
    }

    async fn find_to_manage(&self, actor: &Actor, id: NodeId) -> Result<NodeRecord> {
        nodes::find(&mut *actor.read(&self.store, Permission::Manage).await?, id).await
    }

    /// The hosts of those of `rows` that an agent runs or has found.
    async fn hosts_of(
        &self,
        db: &mut Db,
        rows: &[NodeRecord],
    ) -> Result<BTreeMap<NodeId, NodeHost>> {
        let agents: BTreeMap<HostId, AgentContact> =
            self.publisher.hub.agents.all_online().into_iter().collect();
        let locations = NodeLocations::of(rows, agents.iter().map(|(id, it)| (*id, &*it.report)));
        let ids: Vec<HostId> = locations.by_node.values().map(|location| location.host).collect();
        let names: BTreeMap<HostId, String> =
            hosts::among(db, ids).await?.into_iter().map(|host| (host.id, host.name)).collect();
        let describe = |row: &NodeRecord| {
            let id: HostId = locations.host_of(row.id)?;
            let settings = row.process.map(|process| process.settings);
            let process = row.process.and_then(|it| agents.get(&id)?.process(it.id).cloned());
            Some((row.id, NodeHost { id, name: names.get(&id)?.clone(), settings, process }))
        };
        Ok(rows.iter().filter_map(describe).collect())
    }

    /// The node `only`, or else all of the cluster's.
    async fn describe(
        &self,
        db: &mut Db,
        cluster: ClusterId,
        only: Option<NodeRecord>,
    ) -> Result<Vec<Node>> {
        let snapshot = self.publisher.hub.snapshot();
        let shares: BTreeMap<NodeId, f64> =
            snapshot.clusters.get(cluster).map(layout::shares).unwrap_or_default();
        let topology = topology::read(db, cluster).await?;
        let (standard, usual) = (NodeStandard::of(&topology), UsualSettings::of(&topology.nodes));
        let rows: Vec<NodeRecord> = only.map_or(topology.nodes, |row| vec![row]);
        let mut hosts = self.hosts_of(db, &rows).await?;
        let full =
            |id: NodeId| self.board.is_full(id).then(|| DialError::ConnectionLimit.to_string());
        let describe = |row: NodeRecord| Node {
            monitored_only: row.is_monitored_only() && !row.maintenance,
            maintenance: row.maintenance_state(),
            restarting: row.restarting_until.is_some(),
            host: hosts.remove(&row.id),
            differences: usual.differences(&row),
            limitations: standard.limitations(&row, full(row.id)),
            state: row.state(),
            problem: row.problem(),
            facts: live_facts(&self.board, &row),
            failed_over: row.failed_over,
            rejoins_at: row.rejoins_at,
            id: row.id,
            cluster: row.cluster,
            address: row.address.to_string(),
            name: row.name,
            zone: row.zone,
            weight: row.weight as u32,
            share: shares.get(&row.id).copied().unwrap_or(0.0),
            color: row.color as u32,
            tls: row.tls,
            login: row.sealed_login.is_some(),
            memory_limit_mb: row.memory_limit_mb.map(|limit| limit as u64),
            created_at: row.created_at,
        };
        Ok(rows.into_iter().map(describe).collect())
    }

    /// Probes a node and, if it passes, moves its share of the cluster's slots to it.
    pub async fn add(&self, actor: &Actor, cluster: &str, new: NewNode) -> Result<NodeOperation> {
        let wanted = Rebalance { add: vec![new], ..Rebalance::default() };
        let accepted =
            self.operations.rebalance(actor, cluster, wanted).await.map_err(of_single_node)?;
        let id = *accepted.added.first().ok_or_else(|| internal("no node was added"))?;
        Ok(NodeOperation { id, operation_id: accepted.operation_id })
    }

    pub async fn update(
        &self,
        actor: &Actor,
        id: NodeId,
        mut new: NodeChange,
    ) -> Result<ChangedNode> {
        // memcached cannot change its limit while it has a memory file, so a managed node restarts.
        let managed = self.find_to_manage(actor, id).await?.process;
        let resized: Option<i64> = managed.and_then(|process| {
            let now: i64 = process.settings.memory_mb.cast_signed();
            new.memory_limit_mb.take().flatten().filter(|asked| *asked != now)
        });
        let unchanged = |error: NodeError| {
            Problem::conflict("memory_limit_mb", format!("The limit was not changed. {error}"))
        };
        if let Some(Some(limit)) = new.memory_limit_mb {
            // Outside the lock, so that a node which hangs holds up no other change.
            let node = self.find_to_manage(actor, id).await?;
            in_range("memory_limit_mb", limit, MEMORY_LIMITS_MB)?;
            first_reading(&self.store.vault.endpoint(&node)).await.map_err(unchanged)?;
        }
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let before = nodes::find(change.db(), id).await?;
        let name = match new.name {
            Some(name) if name != before.name => {
                parse_label("name", Some(&name))?.unwrap_or(before.address.to_string())
            }
            _ => before.name.clone(),
        };
        nodes::check_name(change.db(), before.cluster_id, &name, Some(id)).await?;
        nodes::rename(change.db(), id, &name).await?;
        let placement = PlacementChange { id, weight: new.weight, zone: new.zone };
        let rebalance = Rebalance { change: vec![placement], ..Rebalance::default() };
        let cluster: ClusterId = before.cluster_id;
        let accepted = self.admission.accept(&mut change, cluster, &rebalance, Vec::new(), None);
        let accepted = accepted.await.map_err(of_single_node)?;

        let mut operation_id = accepted.map(|accepted| accepted.operation_id);
        if resized.is_some() {
            let settings = Some(SettingsChange { memory_mb: resized, ..SettingsChange::default() });
            let request = RestartRequest { settings, ..RestartRequest::default() };
            let restart = self.restarts.accept(&mut change, cluster, Some(id), &request).await;
            operation_id = Some(restart.map_err(|problem| problem.at("memory_limit_mb"))?);
        }

        // Last, as a refusal after this could not take it back.
        let memory_limit_mb = new.memory_limit_mb.unwrap_or(before.memory_limit_mb);
        let mut facts = before.facts.clone();
        if let Some(Some(limit)) = new.memory_limit_mb {
            let limit = limit.unsigned_abs();
            set_memory_limit(&self.store, &self.board, &before, limit).await.map_err(unchanged)?;
            facts.limit_bytes = Some(limit * MB);
        }
        nodes::store_memory_limit(change.db(), id, memory_limit_mb, &facts).await?;

        let mut edits = Edits::default();
        edits.note("name", &before.name, &name);
        edits.note_optional("memory limit in MB", before.memory_limit_mb, memory_limit_mb);
        if let Some(message) = edits.sentence(&format!("the node {}", before.name)) {
            change.log(nodes::event("node.changed", &before, message).edits(edits)).await?;
        }
        self.publisher.apply(change).await?;
        Ok(ChangedNode { node: self.get(actor, id).await?, operation_id })
    }

    /// Moves a node's keys to the others, and then takes it out of its cluster.
    pub async fn remove(&self, actor: &Actor, id: NodeId, how: Removal) -> Result<NodeOperation> {
        let (node, Removal { now, confirm }) = (self.find_to_manage(actor, id).await?, how);
        let wanted = Rebalance { remove: vec![id], now, confirm, ..Rebalance::default() };
        let accepted = self.operations.rebalance(actor, &node.cluster, wanted).await?;
        Ok(NodeOperation { id, operation_id: accepted.operation_id })
    }

    /// Checks that a node can be added, and says what it is.
    pub async fn probe(&self, actor: &Actor, new: &NewNode) -> Result<Probe> {
        actor.require(Permission::Manage)?;
        let ExaminedNode { endpoint, reading, .. } = self.admission.examine(new).await?;
        Ok(Probe { address: endpoint.address.to_string(), facts: reading.facts })
    }

    /// Fails a node over, whether it answers or not. It stays out until [`Self::rejoin`].
    pub async fn fail_over(&self, actor: &Actor, id: NodeId) -> Result<Node> {
        let node = self.find_to_manage(actor, id).await?;
        let listing = match node.is_member() && !self.board.answering([id]).is_empty() {
            true => self.losses.list_before_change(node.cluster_id).await,
            false => None,
        };
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let node = nodes::find(change.db(), id).await?;
        try_edit(&mut change, node.cluster_id, listing, move |it| it.fail_over_by_hand(&node))
            .await
            .map(drop)?;
        self.publisher.apply(change).await?;
        self.get(actor, id).await
    }

    /// Brings back a node that is failed over, without waiting out its time.
    pub async fn rejoin(&self, actor: &Actor, id: NodeId) -> Result<NodeOperation> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let node = nodes::find(change.db(), id).await?;
        let event =
            nodes::event("node.rejoining", &node, format!("Had the node {} rejoin.", node.name));
        let (started, stored_id) =
            try_edit(&mut change, node.cluster_id, None, move |it| it.rejoin_by_hand(&node))
                .await?;
        change.log(event).await?;
        self.publisher.apply(change).await?;
        Ok(NodeOperation { id, operation_id: stored_id(started) })
    }

    /// Its slab classes. It asks the node now.
    pub async fn memory(&self, actor: &Actor, id: NodeId) -> Result<NodeMemory> {
        let node = nodes::find(&mut *actor.read(&self.store, Permission::View).await?, id).await?;
        let unavailable = |message: String| Problem::new(ProblemKind::Unavailable, message);
        if node.down {
            return Err(unavailable(format!("The node {} is down.", node.name)));
        }
        let read = slabs::read(&self.store.vault.endpoint(&node)).await;
        read.map_err(|error| {
            unavailable(format!("The node {} does not tell its slabs. {error}", node.name))
        })
    }
}

/// Turns a rebalance's `add.0.address` into `address`.
fn of_single_node(problem: Problem) -> Problem {
    let last_part = |field: String| field.rsplit('.').next().map(str::to_owned);
    Problem { field: problem.field.and_then(last_part), ..problem }
}
