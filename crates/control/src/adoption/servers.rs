//! Asks each old server what it is, and finds those that are known under another address.

use std::net::IpAddr;

use futures::{StreamExt, stream};
use memdeck_model::{
    address::NodeAddress,
    adoption::{KeyListing, OldServer},
    problem::Problem,
    routing::NodeEndpoint,
};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    probe::{PROBE_WAIT, find_twin, first_reading},
    stats::StatsReading,
};
use memdeck_planner::requirements::lacks_hash_dumps;
use memdeck_protocol::dialect::release;
use memdeck_store::{Db, Result, adoptions};
use tokio::{net::lookup_host, time::timeout};

const SERVERS_AT_ONCE: usize = 32;
const METADUMP_FROM: [u32; 3] = [1, 4, 31];

/// A server, with its incarnation if that is known.
pub(super) type IdentifiedServer = (NodeEndpoint, Option<String>);

pub(super) struct ProbedServer {
    pub endpoint: NodeEndpoint,
    pub reading: StatsReading,
    pub listing: KeyListing,
    pub lacks_cas: bool,
    /// What its host resolves to, if that is a name.
    pub ip: Option<String>,
}

impl ProbedServer {
    async fn probe(endpoint: NodeEndpoint) -> Result<Self, NodeError> {
        let (mut admin, reading) = first_reading(&endpoint).await?;
        if reading.is_gateway {
            return Err(NodeError::Gateway);
        }
        let settings = within(PROBE_WAIT, admin.settings()).await?.unwrap_or_default();
        let is_off = |name: &str| settings.iter().any(|it| it.name == name && it.value == "no");
        let version: Option<&str> = reading.facts.version.as_deref();
        let is_too_old: bool = version.and_then(release).is_some_and(|it| it < METADUMP_FROM);
        let listing: KeyListing = if is_too_old || is_off("dump_enabled") || is_off("lru_crawler") {
            KeyListing::Unavailable
        } else if lacks_hash_dumps(version) {
            KeyListing::Partial
        } else {
            KeyListing::Complete
        };
        let (lacks_cas, ip) = (is_off("cas_enabled"), resolve(&endpoint.address).await);
        Ok(Self { endpoint, reading, listing, lacks_cas, ip })
    }

    /// Which of `others` is this server under any address.
    pub async fn find_among<'a>(
        &self,
        others: &'a [IdentifiedServer],
    ) -> Result<Option<&'a NodeAddress>, NodeError> {
        let addresses = others.iter().map(|(other, _)| &other.address);
        if let Some(same) = addresses.clone().find(|it| **it == self.endpoint.address) {
            return Ok(Some(same));
        }
        let own: Option<String> = self.reading.incarnation();
        let alike = others.iter().filter(|(_, it)| it.is_some() && *it == own);
        let suspects: Vec<NodeEndpoint> = alike.map(|(other, _)| other.clone()).collect();
        if suspects.is_empty() {
            return Ok(None);
        }
        let mut admin = AdminConnection::connect(&self.endpoint, PROBE_WAIT).await?;
        let twin: Option<usize> = find_twin(&mut admin, &suspects).await?;
        Ok(twin.and_then(|at| addresses.clone().find(|it| **it == suspects[at].address)))
    }

    fn identity(&self) -> IdentifiedServer {
        (self.endpoint.clone(), self.reading.incarnation())
    }
}

/// An IPv4 address if there is one, as Java prefers.
async fn resolve(address: &NodeAddress) -> Option<String> {
    let NodeAddress::Tcp { host, port } = address else { return None };
    if host.parse::<IpAddr>().is_ok() {
        return None;
    }
    let found = timeout(PROBE_WAIT, lookup_host((host.as_str(), *port))).await.ok()?.ok()?;
    found.min_by_key(|it| it.is_ipv6()).map(|it| it.ip().to_string())
}

pub(super) fn unusable(field: &str, address: &NodeAddress, error: &NodeError) -> Problem {
    let cause: String = match error {
        NodeError::NeedsLogin | NodeError::NeedsTls => {
            "It needs TLS or a login, which an old server takes from the node with its address. Add it to a cluster first.".to_owned()
        }
        _ => error.to_string(),
    };
    Problem::invalid(field, format!("{address}: {cause}"))
}

/// Fails at the first server that does not answer, or that is an earlier one again.
pub(super) async fn probe_all(
    field: &str,
    endpoints: Vec<NodeEndpoint>,
) -> Result<Vec<ProbedServer>> {
    let probe = |it: NodeEndpoint| async { (it.address.clone(), ProbedServer::probe(it).await) };
    let mut answers = stream::iter(endpoints).map(probe).buffered(SERVERS_AT_ONCE);
    let mut servers: Vec<ProbedServer> = Vec::new();
    while let Some((address, answer)) = answers.next().await {
        servers.push(answer.map_err(|error| unusable(field, &address, &error))?);
    }
    let all: Vec<IdentifiedServer> = servers.iter().map(|it| it.identity()).collect();
    for (index, server) in servers.iter().enumerate() {
        let address: &NodeAddress = &server.endpoint.address;
        let twin = server.find_among(&all[..index]).await;
        if let Some(twin) = twin.map_err(|error| unusable(field, address, &error))? {
            let message = format!("{twin} and {address} are the same server. List it once.");
            return Err(Problem::invalid(field, message));
        }
    }
    Ok(servers)
}

/// Each of `endpoints` with its incarnation, if it answers.
pub(super) async fn identify(endpoints: Vec<NodeEndpoint>) -> Vec<IdentifiedServer> {
    let ask = |endpoint: NodeEndpoint| async {
        let answer = first_reading(&endpoint).await.ok();
        (endpoint, answer.and_then(|(_, reading)| reading.incarnation()))
    };
    stream::iter(endpoints).map(ask).buffered(SERVERS_AT_ONCE).collect().await
}

/// The servers on which other buckets adopt keys that `prefix` takes too, each with that bucket.
pub(super) async fn overlapping(db: &mut Db, prefix: &str) -> Result<Vec<(NodeAddress, String)>> {
    let mut servers: Vec<(NodeAddress, String)> = Vec::new();
    for row in adoptions::select(db, None).await? {
        if row.prefix.starts_with(prefix) || prefix.starts_with(&row.prefix) {
            servers.extend(row.servers.into_iter().map(|it| (it.address, row.name.clone())));
        }
    }
    Ok(servers)
}

/// The refusal, if `address` is among `taken`.
pub(super) fn overlap(taken: &[(NodeAddress, String)], address: &NodeAddress) -> Option<Problem> {
    let (_, bucket) = taken.iter().find(|(other, _)| other == address)?;
    let message = format!(
        "The bucket {bucket} already adopts some of these keys on {address}. Of two buckets' prefixes, neither may begin with the other."
    );
    Some(Problem::conflict("prefix", message))
}

/// For the transaction that stores an adoption, as another may have been stored since the survey.
pub(crate) async fn check_overlap(db: &mut Db, prefix: &str, servers: &[OldServer]) -> Result<()> {
    let taken: Vec<(NodeAddress, String)> = overlapping(db, prefix).await?;
    let refusal = servers.iter().find_map(|server| overlap(&taken, &server.address));
    refusal.map_or(Ok(()), |problem| Err(problem.at("adopt.prefix")))
}
