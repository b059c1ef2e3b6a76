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
use memdeck_planner::placement::Placement;
use memdeck_store::{
    ConfigTransaction, Result, Store,
    nodes::{self, NodeRow},
    sql,
};
use sqlx::types::Json;
use tokio::time::Instant;

use crate::node_changes::{
    bump_nodes_version, check_name, facts, name_taken, parse_label, parse_placement, title,
};

/// A memcached that can be added.
pub struct Candidate {
    pub endpoint: NodeEndpoint,
    pub reading: StatsReading,
    pub settings: Option<Vec<NodeSetting>>,
}

pub struct Admission {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    /// Held from a node's probe to its insertion, so that one server is not added twice at once.
    pub lock: tokio::sync::Mutex<()>,
}

impl Admission {
    pub(super) async fn examine(&self, new: &NewNode) -> Result<Candidate> {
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

        let alike = |node: &&NodeRow| {
            node.incarnation.is_none() || node.incarnation == reading.incarnation()
        };
        let suspects: Vec<&NodeRow> = known.iter().filter(alike).collect();
        let endpoints: Vec<NodeEndpoint> =
            suspects.iter().map(|node| node.endpoint(&self.store.vault)).collect();
        match find_twin(&mut admin, &endpoints).await.map_err(refusal)? {
            Some(index) => Err(already(suspects[index])),
            None => Ok(Candidate { endpoint, reading, settings }),
        }
    }

    /// Checks that no two nodes that are added together are one server.
    pub(crate) async fn check_distinct(&self, newcomers: &[Newcomer]) -> Result<()> {
        for (count, Newcomer { candidate, .. }) in newcomers.iter().enumerate() {
            let suspects: Vec<NodeEndpoint> = (newcomers[..count]
                .iter()
                .map(|earlier| &earlier.candidate))
            .filter(|earlier| earlier.reading.incarnation() == candidate.reading.incarnation())
            .map(|earlier| earlier.endpoint.clone())
            .collect();
            let address = &candidate.endpoint.address;
            let field = format!("add.{count}.address");
            let blame = |error: NodeError| refusal(error).at(&field);
            let mut twin = suspects.iter().position(|earlier| earlier.address == *address);
            if twin.is_none() && !suspects.is_empty() {
                let mut admin = AdminConnection::connect(&candidate.endpoint, PROBE_WAIT)
                    .await
                    .map_err(blame)?;
                twin = find_twin(&mut admin, &suspects).await.map_err(blame)?;
            }
            if let Some(index) = twin {
                let message =
                    format!("{} and {address} are the same server.", suspects[index].address);
                return Err(Problem::conflict(&field, message));
            }
        }
        Ok(())
    }

    pub async fn examine_newcomer(&self, new: &NewNode) -> Result<Newcomer> {
        let name = parse_label("name", new.name.as_deref())?;
        let placement = parse_placement(new.weight.unwrap_or(1), new.zone.as_deref())?;
        let candidate = self.examine(new).await?;
        let name = name.unwrap_or_else(|| candidate.endpoint.address.to_string());
        Ok(Newcomer { name, placement, candidate })
    }

    /// Stores a node that has no slots yet.
    pub(crate) async fn insert_node(
        &self,
        change: &mut ConfigTransaction,
        cluster: ClusterId,
        newcomer: Newcomer,
    ) -> Result<NodeRow> {
        let Newcomer { name, placement, candidate } = newcomer;
        let Candidate { endpoint, reading, settings } = candidate;
        check_name(change.db(), cluster, &name, None).await?;
        let id: i64 = sql!(
            "insert into nodes (cluster_id, address, name, zone, weight, color, tls, tls_ca,
             sealed_login,
                         incarnation, facts, settings)
             values ($1, $2, $3, $4, $5,
                     (select min(free) from generate_series(0, (select count(*)
                     from nodes)) as free
                      where free not in (select color from nodes where cluster_id = $1)),
                     $6, $7, $8, $9, $10, $11)
             returning id",
            cluster.0,
            endpoint.address.to_string(),
            &name,
            placement.zone,
            placement.weight as i32,
            endpoint.tls.is_some(),
            endpoint.tls.as_ref().and_then(|tls| tls.ca.as_deref()),
            endpoint.login.as_ref().map(|login| self.store.vault.seal(login)).transpose()?,
            reading.incarnation(),
            Json(reading.lasting_facts()),
            settings.as_ref().map(Json)
        )
        .value(change.db())
        .await?;
        let node = nodes::find(change.db(), NodeId(id)).await?;
        bump_nodes_version(change.db(), cluster).await?;
        change
            .log(
                node.entry("node.added", format!("Added the node {}.", title(&node)))
                    .edits(facts(&node)),
            )
            .await?;
        // Counting starts from the probe, so that the first second's traffic is not lost.
        self.board.insert(node.id, reading, settings);
        Ok(node)
    }

    /// Probes new nodes, each of which must be a server that Memdeck does not have yet.
    pub async fn examine_all(&self, new: &[NewNode]) -> Result<Vec<Newcomer>> {
        if new.len() > MAX_NODES {
            return Err(Problem::invalid(
                "add",
                format!("A cluster has at most {MAX_NODES} nodes."),
            ));
        }
        let probes = stream::iter(new.to_vec()).enumerate().map(|(index, node)| async move {
            self.examine_newcomer(&node).await.map_err(of_item("add", index))
        });
        let newcomers: Vec<Newcomer> = probes.buffered(PROBES_AT_ONCE).try_collect().await?;
        self.check_distinct(&newcomers).await?;
        Ok(newcomers)
    }

    /// Probes each node, and goes on past those that fail. Of two that are one server, the later fails.
    pub async fn examine_each(&self, new: Vec<NewNode>) -> Result<Vec<Result<Newcomer>>> {
        let probes =
            stream::iter(new).map(|node| async move { self.examine_newcomer(&node).await });
        let probed: Vec<Result<Newcomer>> = probes.buffered(LIST_PROBES_AT_ONCE).collect().await;
        let (mut places, mut passed, mut failed) = (Vec::new(), Vec::new(), Vec::new());
        for (place, outcome) in probed.into_iter().enumerate() {
            match outcome {
                Ok(newcomer) => {
                    places.push(place);
                    passed.push(newcomer);
                }
                Err(problem) => failed.push((place, Err(problem))),
            }
        }
        while let Err(problem) = self.check_distinct(&passed).await {
            let twin = blamed(problem.field.as_deref()).ok_or_else(|| problem.clone())?;
            passed.remove(twin);
            failed.push((places.remove(twin), Err(problem)));
        }
        let mut outcomes: Vec<(usize, Result<Newcomer>)> = failed;
        outcomes.extend(places.into_iter().zip(passed.into_iter().map(Ok)));
        outcomes.sort_by_key(|(place, _)| *place);
        Ok(outcomes.into_iter().map(|(_, outcome)| outcome).collect())
    }
}

pub fn already(node: &NodeRow) -> Problem {
    let NodeRow { name, address, cluster, .. } = node;
    Problem::conflict(
        "address",
        format!("That server is already the node {name} ({address}) of the cluster {cluster}."),
    )
}

/// A node that has passed its probe.
pub struct Newcomer {
    pub name: String,
    pub placement: Placement,
    pub candidate: Candidate,
}

/// [`check_name`] for the nodes that one change adds to `present`, before any is stored.
pub(crate) fn check_new_names(present: &[NodeRow], newcomers: &[Newcomer]) -> Result<()> {
    let mut taken: HashSet<String> = present.iter().map(|node| node.name.to_lowercase()).collect();
    match newcomers.iter().position(|new| !taken.insert(new.name.to_lowercase())) {
        Some(index) => Err(name_taken(&format!("add.{index}.name"), &newcomers[index].name)),
        None => Ok(()),
    }
}

const PROBES_AT_ONCE: usize = 16;

/// Makes a problem blame a field of one item of a list, as in `add.0.address`.
pub(crate) fn of_item(list: &'static str, index: usize) -> impl Fn(Problem) -> Problem {
    move |problem| Problem {
        field: problem.field.map(|field| format!("{list}.{index}.{field}")),
        ..problem
    }
}

/// With this many, 100 silent addresses take 10 s, and a full cluster's 500 take 40 s.
pub(crate) const LIST_PROBES_AT_ONCE: usize = 32;

/// The node that a rebalance's field, such as `add.3.address`, blames.
pub fn blamed(field: Option<&str>) -> Option<usize> {
    field?.strip_prefix("add.")?.split('.').next()?.parse().ok()
}
