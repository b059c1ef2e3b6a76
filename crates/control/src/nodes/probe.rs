//! Looks at an address before it becomes a node.

use memdeck_model::{
    nodes::{NewNode, NodeSetting, Probe},
    problem::Problem,
    routing::NodeEndpoint,
};
pub(crate) use memdeck_node_io::probe::*;
use tokio::time::Instant;

use super::{
    Newcomer, NodeRow,
    admin::{Admin, NodeError, within},
    diagnosis::diagnose,
    stats::Reading,
};
use crate::{Actor, Control, Result, access::Permission, store::OrProblem};

/// A memcached that can be added.
pub(crate) struct Candidate {
    pub endpoint: NodeEndpoint,
    pub reading: Reading,
    pub settings: Option<Vec<NodeSetting>>,
}

impl Control {
    /// Checks that a node can be added, and says what it is.
    pub async fn probe_node(&self, actor: &Actor, new: &NewNode) -> Result<Probe> {
        actor.require(Permission::Manage)?;
        let Candidate { endpoint, reading, .. } = self.examine_newcomer(new).await?.candidate;
        Ok(Probe { address: endpoint.address.to_string(), facts: reading.facts })
    }

    pub(super) async fn examine(&self, new: &NewNode) -> Result<Candidate> {
        let endpoint = parse_endpoint(new)?;
        let known = super::all(&mut *self.0.pool.acquire().await.or_problem()?).await?;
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
            suspects.iter().map(|node| node.endpoint(&self.0.vault)).collect();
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
                let mut admin =
                    Admin::connect(&candidate.endpoint, PROBE_WAIT).await.map_err(blame)?;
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
}

pub(crate) fn already(node: &NodeRow) -> Problem {
    let NodeRow { name, address, cluster, .. } = node;
    Problem::conflict(
        "address",
        format!("That server is already the node {name} ({address}) of the cluster {cluster}."),
    )
}
