//! Probes the nodes that are to be added, and stores them.

use std::{collections::HashSet, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream};
use memdeck_model::{
    names::{ClusterId, NodeId},
    nodes::{NewNode, NodeSetting},
    problem::Problem,
    rebalance::MAX_NODES,
    routing::NodeEndpoint,
};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    board::NodeBoard,
    diagnosis::diagnose,
    probe::{PROBE_WAIT, check_version, find_twin, first_reading, parse_endpoint, refusal},
    stats::StatsReading,
};
use memdeck_planner::{node::NodeRecord, placement::Placement};
use memdeck_store::{ConfigTransaction, Result, Store, nodes, topology};
use tokio::time::Instant;

use crate::{
    node_changes::{parse_label, parse_placement},
    node_flushes::flushes,
};

const PROBES_AT_ONCE: usize = 16;
/// With this many, 100 silent addresses take 10 s, and a full cluster's 500 take 40 s.
pub(crate) const LIST_PROBES_AT_ONCE: usize = 32;

/// A memcached that has passed its probe, and can be added.
pub struct ExaminedNode {
    pub name: String,
    pub placement: Placement,
    pub endpoint: NodeEndpoint,
    pub reading: StatsReading,
    settings: Option<Vec<NodeSetting>>,
}

pub struct NodeAdmission {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    /// Held from a node's probe to its insertion, so that one server is not added twice at once.
    pub lock: tokio::sync::Mutex<()>,
}

impl NodeAdmission {
    pub async fn examine(&self, new: &NewNode) -> Result<ExaminedNode> {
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

        let alike = |node: &&NodeRecord| {
            node.incarnation.is_none() || node.incarnation == reading.incarnation()
        };
        let suspects: Vec<&NodeRecord> = known.iter().filter(alike).collect();
        let endpoints: Vec<NodeEndpoint> =
            suspects.iter().map(|node| self.store.vault.endpoint(node)).collect();
        let name = name.unwrap_or_else(|| endpoint.address.to_string());
        match find_twin(&mut admin, &endpoints).await.map_err(refusal)? {
            Some(index) => Err(already(suspects[index])),
            None => Ok(ExaminedNode { name, placement, endpoint, reading, settings }),
        }
    }

    /// Stores a node that has no slots yet.
    pub(crate) async fn insert_node(
        &self,
        change: &mut ConfigTransaction,
        cluster: ClusterId,
        newcomer: ExaminedNode,
    ) -> Result<NodeRecord> {
        let ExaminedNode { name, placement, endpoint, reading, settings } = newcomer;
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
            ..NodeRecord::new(NodeId::default(), cluster, endpoint.address)
        };
        let node = topology::insert_node(change, node, settings.as_deref()).await?;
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

/// Checks the names of the nodes that one change adds to `present`, before any is stored.
pub(crate) fn check_new_names(present: &[NodeRecord], newcomers: &[ExaminedNode]) -> Result<()> {
    let mut taken: HashSet<String> = present.iter().map(|node| node.name.to_lowercase()).collect();
    match newcomers.iter().position(|new| !taken.insert(new.name.to_lowercase())) {
        Some(index) => Err(nodes::name_taken(&format!("add.{index}.name"), &newcomers[index].name)),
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
