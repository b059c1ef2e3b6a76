//! Looks at an address before it becomes a node.

use std::time::Duration;

use futures::future::join_all;
use memdeck_dial::DialError;
use memdeck_model::{
    nodes::{NewNode, NodeSetting, Probe},
    problem::{Problem, parse_field},
    routing::{NodeEndpoint, NodeLogin, NodeTls},
};
use memdeck_protocol::dialect::release;
use tokio::time::Instant;

use super::{
    Newcomer, NodeRow,
    admin::{Admin, NodeError, within},
    diagnosis::diagnose,
    stats::Reading,
};
use crate::{Actor, Control, Result, access::Permission, store::OrProblem};

/// A probe answers within 3 s, whatever is at the address.
pub(super) const PROBE_WAIT: Duration = Duration::from_millis(2500);
const OLDEST_VERSION: (u32, u32) = (1, 6);
const MAX_CA_BYTES: usize = 64 * 1024;
const MAX_LOGIN_BYTES: usize = 250;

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

/// Connects and reads `stats`, within [`PROBE_WAIT`].
pub(super) async fn first_reading(endpoint: &NodeEndpoint) -> Result<(Admin, Reading), NodeError> {
    let deadline = Instant::now() + PROBE_WAIT;
    let mut admin = Admin::connect(endpoint, PROBE_WAIT).await?;
    let reading = within(deadline - Instant::now(), admin.stats()).await?;
    Ok((admin, reading))
}

/// Which of `suspects` is the server behind `admin`. Containers started together share a process
/// id and a start time, so a likeness proves nothing. A marker written through the one address,
/// and seen through the other, does.
async fn find_twin(
    admin: &mut Admin,
    suspects: &[NodeEndpoint],
) -> Result<Option<usize>, NodeError> {
    if suspects.is_empty() {
        return Ok(None);
    }
    let marker = format!("memdeck-probe-{:032x}", rand::random::<u128>());
    within(PROBE_WAIT, admin.ask(&format!("set {marker} 0 10 0\r\n\r\n"))).await?;
    let question = format!("me {marker}\r\n");
    let mut looks = Vec::new();
    for suspect in suspects {
        looks.push(within(PROBE_WAIT, async {
            let mut other = Admin::connect(suspect, PROBE_WAIT).await?;
            Ok(other.ask(&question).await?.starts_with(b"ME "))
        }));
    }
    let twin = join_all(looks).await.into_iter().position(|seen| matches!(seen, Ok(true)));
    within(PROBE_WAIT, admin.ask(&format!("delete {marker}\r\n"))).await?;
    Ok(twin)
}

pub(crate) fn already(node: &NodeRow) -> Problem {
    let NodeRow { name, address, cluster, .. } = node;
    Problem::conflict(
        "address",
        format!("That server is already the node {name} ({address}) of the cluster {cluster}."),
    )
}

fn refusal(error: NodeError) -> Problem {
    let field = match error {
        NodeError::NeedsLogin | NodeError::Dial(DialError::LoginUnwanted) => "username",
        NodeError::Dial(DialError::LoginRefused) => "password",
        _ => "address",
    };
    Problem::invalid(field, error.to_string())
}

fn parse_endpoint(new: &NewNode) -> Result<NodeEndpoint> {
    let address = parse_field("address", &new.address)?;
    let ca = new.tls_ca.clone().filter(|pem| !pem.trim().is_empty());
    if let Some(pem) = &ca {
        if new.tls != Some(true) {
            return Err(Problem::invalid("tls_ca", "Turn TLS on, or leave the certificate out."));
        }
        check_authorities(pem)?;
    }
    let tls = (new.tls == Some(true)).then_some(NodeTls { ca });

    let username = new.username.as_deref().unwrap_or_default().trim();
    let password = new.password.clone().unwrap_or_default();
    if username.is_empty() && password.expose().is_empty() {
        return Ok(NodeEndpoint { address, tls, login: None });
    }
    for (field, text) in [("username", username), ("password", password.expose())] {
        if !(1..=MAX_LOGIN_BYTES).contains(&text.len())
            || text.contains(|c: char| c == ' ' || c.is_control())
        {
            let message = format!(
                "A login needs both parts, each of up to {MAX_LOGIN_BYTES} bytes without spaces."
            );
            return Err(Problem::invalid(field, message));
        }
    }
    Ok(NodeEndpoint {
        address,
        tls,
        login: Some(NodeLogin { username: username.to_owned(), password }),
    })
}

/// Checks the input field `tls_ca`.
pub(crate) fn check_authorities(pem: &str) -> Result<()> {
    if pem.len() > MAX_CA_BYTES {
        return Err(Problem::invalid("tls_ca", "Give at most 64 KB of certificates."));
    }
    memdeck_dial::check_certificates(pem)
        .map_err(|error| Problem::invalid("tls_ca", error.to_string()))
}

fn check_version(version: Option<&str>) -> Result<()> {
    match version.and_then(release) {
        Some([major, minor, _]) if (major, minor) < OLDEST_VERSION => Err(Problem::invalid(
            "address",
            format!("That is memcached {major}.{minor}. Memdeck needs 1.6 or later."),
        )),
        _ => Ok(()),
    }
}
