//! Join tokens, and an agent's first call.

use std::{
    collections::HashSet,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    time::Duration,
};

use memdeck_model::{
    agent_link::{JoinRequest, JoinedHost},
    hosts::{HostToken, MAX_HOSTS},
    names::{HostId, Label, ProcessId, Secret},
    people::Permission,
    problem::{Problem, ProblemKind, parse_field},
};
use memdeck_planner::node::NodeRecord;
use memdeck_store::{
    Author, Db, NewEvent, Result,
    hosts::{self, HostRecord},
    nodes, secrets,
};

use super::{sanitize, service::HostService};
use crate::access::actor::Actor;

const TOKEN_LIFE: Duration = Duration::from_secs(24 * 3600);
const CREDENTIAL_LENGTH: RangeInclusive<usize> = 32..=256;

fn bad_token() -> Problem {
    let message = "That join token is unknown, used or expired. Make a new one on the Hosts page.";
    Problem::new(ProblemKind::Unauthenticated, message)
}

/// It has to be too long to guess, and to fit a header.
fn check_credential(credential: &Secret) -> Result<()> {
    let text: &str = credential.expose();
    if CREDENTIAL_LENGTH.contains(&text.len()) && text.bytes().all(|it| it.is_ascii_graphic()) {
        return Ok(());
    }
    let (least, most) = CREDENTIAL_LENGTH.into_inner();
    let message = format!("Give {least} to {most} random ASCII characters, without spaces.");
    Err(Problem::invalid("credential", message))
}

/// Refuses a join as `host`, or as a new one, that would stop the nodes which the agent `runs`, or
/// would start a host's nodes a second time at another address.
fn check_nodes(
    nodes: &[NodeRecord],
    host: Option<HostId>,
    address: Option<IpAddr>,
    runs: &[ProcessId],
) -> Result<()> {
    let runs: HashSet<&ProcessId> = runs.iter().collect();
    for (node, process) in nodes.iter().filter_map(|node| Some((node, node.process?))) {
        let (name, owner) = (&node.name, node.host_name.as_deref().unwrap_or_default());
        if Some(process.host) != host && runs.contains(&process.id) {
            let message = format!(
                "This agent runs the node {name} of the host {owner}. Revoke that host, and join with --name {owner}."
            );
            return Err(Problem::conflict("name", message));
        }
        let is_at =
            |ip: IpAddr| SocketAddr::new(ip, process.port).to_string() == node.address.to_string();
        if Some(process.host) == host
            && !runs.contains(&process.id)
            && address.is_some_and(|ip| !is_at(ip))
        {
            let message = format!(
                "The host {owner} has the node {name} at {}, and this agent has another address. Give it that one with --node-address, or remove the host's nodes first.",
                node.address
            );
            return Err(Problem::conflict("name", message));
        }
    }
    Ok(())
}

/// The host that an earlier call with this credential has made.
async fn joined_before(db: &mut Db, credential: &Secret) -> Result<Option<JoinedHost>> {
    let host: Option<HostRecord> = hosts::with_credential(db, credential).await?;
    Ok(host.map(|HostRecord { id, name, .. }| JoinedHost { id, name }))
}

impl HostService {
    pub async fn create_token(&self, actor: &Actor) -> Result<HostToken> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let token: Secret = secrets::generate("mdj_");
        let expires_at = hosts::insert_token(change.db(), &token, TOKEN_LIFE).await?;
        let message = "Created a token with which one host can join.".to_owned();
        change.log(NewEvent::new("host.token_created", "join token", message)).await?;
        change.commit().await.map(|()| HostToken { token, expires_at })
    }

    /// The join token of a control server's own agent. It is never stored, and is not spent.
    pub fn embedded_token(&self) -> Secret {
        self.embedded_token.clone()
    }

    /// Refuses a token with which no host can join.
    pub async fn check_token(&self, token: &Secret) -> Result<()> {
        let is_good: bool = secrets::are_equal(token, &self.embedded_token)
            || hosts::has_token(&mut *self.store.connect().await?, token).await?;
        if is_good { Ok(()) } else { Err(bad_token()) }
    }

    /// Spends the token, unless it refuses. A revoked host of that name is taken over with its nodes.
    pub async fn join(
        &self,
        token: &Secret,
        source: IpAddr,
        request: JoinRequest,
    ) -> Result<JoinedHost> {
        let JoinRequest { name, credential, facts, processes } = request;
        // Outside the lock, so that a stranger holds up no change. The token comes first, as a repeated
        // call finds it spent only once the host exists.
        let token_check: Result<()> = self.check_token(token).await;
        if let Some(host) = joined_before(&mut *self.store.connect().await?, &credential).await? {
            return Ok(host);
        }
        token_check?;
        let name: Label = parse_field("name", &name)?;
        let name: &str = name.as_str();
        check_credential(&credential)?;

        let author = Author::named(&format!("agent of {name}")).calling_from(source);
        let mut change = self.store.change(author).await?;
        if let Some(host) = joined_before(change.db(), &credential).await? {
            return Ok(host);
        }
        let embedded: bool = secrets::are_equal(token, &self.embedded_token);
        if !embedded && !hosts::spend_token(change.db(), token).await? {
            return Err(bad_token());
        }
        let namesake: Option<HostRecord> = hosts::named(change.db(), name).await?;
        let message: String = match &namesake {
            Some(host) if host.revoked || (host.embedded && embedded) => {
                format!("The host {name} joined again, with a new credential.")
            }
            Some(host) => {
                let message = format!(
                    "A host is already named {}. Give this one another --name. If it is the same machine, revoke that host first.",
                    host.name
                );
                return Err(Problem::conflict("name", message));
            }
            None if hosts::count(change.db()).await? >= MAX_HOSTS => {
                let message =
                    format!("There are {MAX_HOSTS} hosts, which is the most. Remove one first.");
                return Err(Problem::new(ProblemKind::Conflict, message));
            }
            None => format!("The host {name} joined."),
        };
        let known: Vec<NodeRecord> = nodes::all(change.db()).await?;
        check_nodes(&known, namesake.as_ref().map(|host| host.id), facts.node_address, &processes)?;
        let id = hosts::upsert(change.db(), name, &credential, embedded, &sanitize::facts(facts))
            .await?;
        change.log(NewEvent::new("host.joined", id, message)).await?;
        match namesake {
            Some(_) => self.commit_without_agent(change, id).await?,
            None => change.commit().await?,
        }
        Ok(JoinedHost { id, name: name.to_owned() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_join_neither_stops_the_agents_nodes_nor_starts_a_hosts_elsewhere() {
        let mut node = NodeRecord::new(1.into(), 1.into(), "[fd00::1]:12000".parse().unwrap());
        let (host, id, settings) = (HostId(1), ProcessId(7), Default::default());
        let process = memdeck_planner::node::ManagedProcess {
            host,
            id,
            port: 12000,
            settings,
            run: 0,
            may_restart: false,
        };
        (node.process, node.host_name) = (Some(process), Some("alpha".into()));
        for (joins_as, ip, runs, refusal) in [
            (None, "fd00::1", &[id][..], Some("--name alpha")),
            (Some(host), "fd00::2", &[], Some("--node-address")),
            (Some(host), "fd00::1", &[], None),
            (Some(host), "fd00::2", &[id], None),
            (None, "fd00::2", &[ProcessId(8)], None),
        ] {
            let outcome = check_nodes(std::slice::from_ref(&node), joins_as, ip.parse().ok(), runs);
            assert_eq!(
                outcome.err().map(|it| it.message.contains(refusal.unwrap())),
                refusal.map(|_| true)
            );
        }
    }

    #[test]
    fn a_credential_is_long_and_fits_a_header() {
        assert!(check_credential(&secrets::generate("")).is_ok());
        for bad in
            [String::new(), "a".repeat(31), "a".repeat(257), "a b".repeat(20), "é".repeat(40)]
        {
            assert_eq!(check_credential(&bad.into()).unwrap_err().field.unwrap(), "credential");
        }
    }
}
