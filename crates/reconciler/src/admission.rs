//! Probes the nodes that are to be added, and stores them.

use std::{collections::HashSet, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream};
use memdeck_distribution::AgentBoard;
use memdeck_model::{
    address::NodeAddress,
    agent_link::ProcessStatus,
    names::{ClusterId, NodeId},
    nodes::{NewNode, NodeSetting},
    problem::Problem,
    rebalance::{MAX_NODES, Rebalance},
    routing::NodeEndpoint,
};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    board::NodeBoard,
    diagnosis::diagnose,
    probe::{PROBE_WAIT, check_version, find_twin, first_reading, parse_endpoint, refusal},
    stats::StatsReading,
};
use memdeck_planner::{
    host_room::address_at,
    node::{ManagedProcess, NodeRecord},
    placement::Placement,
};
use memdeck_store::{ConfigTransaction, Result, Store, nodes, topology};
use tokio::time::Instant;

use crate::{
    node_changes::{parse_label, parse_placement},
    node_flushes::flushes,
    pending_starts::PendingStarts,
};

pub(crate) const PROBES_AT_ONCE: usize = 16;
/// With this many, 100 silent addresses take 10 s, and a full cluster's 500 take 40 s.
pub(crate) const LIST_PROBES_AT_ONCE: usize = 32;

/// A memcached that has passed its probe, and can be added.
pub struct ExaminedNode {
    pub name: String,
    pub placement: Placement,
    pub endpoint: NodeEndpoint,
    pub reading: StatsReading,
    pub(crate) settings: Option<Vec<NodeSetting>>,
    /// Set if an agent runs it.
    pub process: Option<ManagedProcess>,
}

pub struct NodeAdmission {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) agents: AgentBoard,
    pub pending: PendingStarts,
    /// Held from a node's probe to its insertion, so that one server is not added twice at once.
    pub lock: tokio::sync::Mutex<()>,
}

impl NodeAdmission {
    pub async fn examine(&self, new: &NewNode) -> Result<ExaminedNode> {
        self.examine_as(new, None).await
    }

    /// `process` is what an agent has just started at that address.
    pub(crate) async fn examine_as(
        &self,
        new: &NewNode,
        process: Option<ManagedProcess>,
    ) -> Result<ExaminedNode> {
        let name = parse_label("name", new.name.as_deref())?;
        let placement = parse_placement(new.weight.unwrap_or(1), new.zone.as_deref())?;
        let endpoint = parse_endpoint(new)?;
        let known = nodes::all(&mut *self.store.connect().await?).await?;
        if let Some(same) = known.iter().find(|node| node.address == endpoint.address) {
            return Err(already(same));
        }

        let deadline = Instant::now() + PROBE_WAIT;
        let (mut admin, mut reading) = match first_reading(&endpoint).await {
            Ok(answered) => answered,
            Err(symptom) => return Err(refusal(diagnose(&endpoint, symptom).await)),
        };
        if reading.is_gateway {
            return Err(refusal(NodeError::Gateway));
        }
        check_version(reading.facts.version.as_deref())?;
        let examined = within(deadline - Instant::now(), admin.examine(&mut reading)).await;
        let settings = examined.map_err(refusal)?;

        // A managed node has no incarnation only if a dry run has made it up.
        let alike = |node: &&NodeRecord| match &node.incarnation {
            None => node.process.is_none(),
            known => *known == reading.incarnation(),
        };
        let suspects: Vec<&NodeRecord> = known.iter().filter(alike).collect();
        let mut endpoints: Vec<NodeEndpoint> =
            suspects.iter().map(|node| self.store.vault.endpoint(node)).collect();
        if process.is_none() {
            endpoints.extend(self.managed_like(&endpoint.address, reading.stat("pid")));
        }
        let name = name.unwrap_or_else(|| endpoint.address.to_string());
        match find_twin(&mut admin, &endpoints).await.map_err(refusal)? {
            Some(index) => Err(suspects.get(index).map_or_else(run_by_agent, |node| already(node))),
            None => Ok(ExaminedNode { name, placement, endpoint, reading, settings, process }),
        }
    }

    /// Where those processes of agents listen that could be the server at `address`. One that is
    /// being started or stopped is no node, and neither is one that a dry run has removed.
    fn managed_like(&self, address: &NodeAddress, pid: Option<u32>) -> Vec<NodeEndpoint> {
        let mut alike: Vec<NodeEndpoint> = Vec::new();
        for (host, agent) in self.agents.all_online() {
            let Some(ip) = agent.report.facts.node_address else { continue };
            let reported =
                agent.report.processes.iter().map(|it: &ProcessStatus| (it.port, it.pid));
            let ordered = self.pending.on(host).into_iter().map(|order| (order.port, None));
            for (port, its_pid) in reported.chain(ordered) {
                let Some(its) = port.map(|port| address_at(ip, port)) else { continue };
                if its == *address || (pid.is_some() && its_pid == pid) {
                    alike.push(its.into());
                }
            }
        }
        alike
    }

    /// Stores a node that has no slots yet.
    pub(crate) async fn insert_node(
        &self,
        change: &mut ConfigTransaction,
        cluster: ClusterId,
        newcomer: ExaminedNode,
    ) -> Result<NodeRecord> {
        let ExaminedNode { name, placement, endpoint, reading, settings, process } = newcomer;
        let node = NodeRecord {
            name,
            zone: placement.zone,
            weight: placement.weight as i32,
            tls: endpoint.tls.is_some(),
            tls_ca: endpoint.tls.and_then(|tls| tls.ca),
            sealed_login: endpoint.login.map(|login| self.store.vault.seal(&login)).transpose()?,
            incarnation: reading.incarnation(),
            facts: reading.lasting_facts(),
            flushes: flushes(&reading),
            process,
            ..NodeRecord::new(NodeId::default(), cluster, endpoint.address)
        };
        let node = topology::insert_node(change, node, settings.as_deref()).await?;
        if self.store.is_dry_run() && process.is_some() {
            // It has not been started, and whatever is on the board may be dialled.
            return Ok(node);
        }
        // Counting starts from the probe, so that the first second's traffic is not lost.
        self.board.insert(node.id, reading, settings);
        Ok(node)
    }

    /// Probes new nodes, each of which must be a server that Memdeck does not have yet.
    pub async fn examine_all(&self, new: &[NewNode]) -> Result<Vec<ExaminedNode>> {
        if new.len() > MAX_NODES {
            return Err(Problem::invalid("add", too_many_nodes()));
        }
        let probes = stream::iter(new.to_vec()).enumerate().map(|(index, node)| async move {
            self.examine(&node).await.map_err(of_item("add", index))
        });
        let newcomers: Vec<ExaminedNode> = probes.buffered(PROBES_AT_ONCE).try_collect().await?;
        for index in 0..newcomers.len() {
            check_distinct(newcomers[..index].iter().collect(), &newcomers[index], index).await?;
        }
        Ok(newcomers)
    }

    /// Probes each node, and goes on past those that fail. Of two that are one server, the later fails.
    pub async fn examine_each(&self, new: Vec<NewNode>) -> Vec<Result<ExaminedNode>> {
        let probes = stream::iter(new).map(|node| async move { self.examine(&node).await });
        let mut outcomes: Vec<Result<ExaminedNode>> =
            probes.buffered(LIST_PROBES_AT_ONCE).collect().await;
        for index in 0..outcomes.len() {
            let Ok(node) = &outcomes[index] else { continue };
            let earlier: Vec<&ExaminedNode> = outcomes[..index].iter().flatten().collect();
            if let Err(problem) = check_distinct(earlier, node, index).await {
                outcomes[index] = Err(problem);
            }
        }
        outcomes
    }
}

/// Checks that `node`, at `index` in a list, is not the same server as one of those `earlier` in it.
async fn check_distinct(
    mut earlier: Vec<&ExaminedNode>,
    node: &ExaminedNode,
    index: usize,
) -> Result<()> {
    earlier.retain(|other| other.reading.incarnation() == node.reading.incarnation());
    let suspects: Vec<NodeEndpoint> = earlier.iter().map(|it| it.endpoint.clone()).collect();
    let (address, field) = (&node.endpoint.address, format!("add.{index}.address"));
    let blame = |error: NodeError| refusal(error).at(&field);
    let mut twin = suspects.iter().position(|other| other.address == *address);
    if twin.is_none() && !suspects.is_empty() {
        let mut admin =
            AdminConnection::connect(&node.endpoint, PROBE_WAIT).await.map_err(blame)?;
        twin = find_twin(&mut admin, &suspects).await.map_err(blame)?;
    }
    let Some(twin) = twin else { return Ok(()) };
    let message = format!("{} and {address} are the same server.", suspects[twin].address);
    Err(Problem::conflict(&field, message))
}

pub(crate) fn too_many_nodes() -> String {
    format!("A cluster has at most {MAX_NODES} nodes.")
}

pub fn already(node: &NodeRecord) -> Problem {
    let NodeRecord { name, address, cluster, .. } = node;
    let node = format!("the node {name} ({address}) of the cluster {cluster}");
    Problem::conflict("address", format!("That server is already {node}."))
}

fn run_by_agent() -> Problem {
    let message = "A host's agent runs that server, and stops it unless it is a managed node. Start a node on that host instead.";
    Problem::conflict("address", message)
}

/// Blames the entry of `wanted` that the newcomer at `index` is for. Those of `start` come last.
pub(crate) fn of_newcomer(wanted: &Rebalance, index: usize) -> impl Fn(Problem) -> Problem + use<> {
    let started: Option<usize> = index.checked_sub(wanted.add.len());
    of_item(if started.is_some() { "start" } else { "add" }, started.unwrap_or(index))
}

/// Checks the names of the nodes that one change adds to `present`, before any is stored.
pub(crate) fn check_new_names(
    present: &[NodeRecord],
    wanted: &Rebalance,
    newcomers: &[ExaminedNode],
) -> Result<()> {
    let mut taken: HashSet<String> = present.iter().map(|node| node.name.to_lowercase()).collect();
    match newcomers.iter().position(|new| !taken.insert(new.name.to_lowercase())) {
        Some(index) => {
            Err(of_newcomer(wanted, index)(nodes::name_taken("name", &newcomers[index].name)))
        }
        None => Ok(()),
    }
}

/// Makes a problem blame a field of one item of a list, as in `add.0.address`.
pub(crate) fn of_item(list: &'static str, index: usize) -> impl Fn(Problem) -> Problem {
    move |problem| Problem {
        field: problem.field.map(|field| format!("{list}.{index}.{field}")),
        ..problem
    }
}
