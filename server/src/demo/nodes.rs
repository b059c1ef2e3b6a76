//! The demo's memcached processes: those of the control server's own agent, and the others.

use std::time::Duration;

use anyhow::{Context, Result};
use memdeck_agent::AgentStatuses;
use memdeck_control::{Actor, Control};
use memdeck_local::{Memcached, Port};
use memdeck_model::{
    agent_link::ProcessState,
    hosts::{Host, HostState, NodeStart},
    memcached_settings::SettingsChange,
    names::DEFAULT_NAME,
    nodes::{NewNode, Node, Removal},
    problem::ProblemKind,
    rebalance::Rebalance,
};
use tokio::{task, time};

use super::state::DemoState;

/// Small enough for the traffic to fill it within minutes, so that evictions show.
const NODE_MEMORY_MB: u64 = 64;
/// With a memory file, a node also keeps a page for each size of value that the demo never stores.
const MANAGED_MEMORY_MB: i64 = 80;
/// The letters of the cluster's first nodes, and of their zones.
const LETTERS: [char; 3] = ['a', 'b', 'c'];
/// How long the agent may take to start its saved nodes, and to report.
const AGENT_LIMIT: Duration = Duration::from_secs(20);
const AGENT_PAUSE: Duration = Duration::from_millis(20);

/// Dropping it stops the nodes that are not the agent's.
pub struct DemoNodes {
    /// In the order of [`DemoState::ports`].
    unmanaged: Vec<Memcached>,
    /// None where no agent can run.
    agent: Option<AgentStatuses>,
}

impl DemoNodes {
    /// Starts the unmanaged nodes, on the ports that they had last time where those are free, and
    /// waits for the agent's.
    pub async fn start(state: &mut DemoState, mut agent: Option<AgentStatuses>) -> Result<Self> {
        let places = 0..state.ports.len().max(1);
        let claims: Vec<Option<Port>> =
            places.map(|place| Port::claim(*state.ports.get(place)?)).collect();
        let mut unmanaged: Vec<Memcached> = Vec::new();
        for (place, claim) in claims.into_iter().enumerate() {
            if claim.is_none() {
                state.lost_ports.extend(state.ports.get(place).map(|port| (*port, place)));
            }
            unmanaged.push(start_unmanaged(claim).await?);
        }
        state.ports = unmanaged.iter().map(Memcached::port).collect();
        if let Some(agent) = &mut agent {
            let settled =
                agent.wait_for(|all| all.values().all(|it| it.state != ProcessState::Starting));
            let _ = time::timeout(AGENT_LIMIT, settled).await;
        }
        Ok(Self { unmanaged, agent })
    }

    pub fn spare(&self) -> String {
        self.unmanaged.last().map(Memcached::address).unwrap_or_default()
    }

    /// Gives the cluster its first nodes. They are the agent's, unless it cannot start them, as on
    /// a small machine.
    pub async fn seed(
        &mut self,
        control: &Control,
        actor: &Actor,
        state: &mut DemoState,
    ) -> Result<()> {
        let present: Vec<Node> = control.nodes.list(actor, DEFAULT_NAME).await?;
        let missing =
            LETTERS.into_iter().filter(|letter| !present.iter().any(|it| it.name == name(*letter)));
        let missing: Vec<char> = missing.collect();
        if !missing.is_empty() && self.unmanaged.len() == 1 {
            let settings = Some(SettingsChange { threads: Some(1), ..SettingsChange::default() });
            let starts = missing.iter().map(|letter| NodeStart {
                memory_mb: MANAGED_MEMORY_MB,
                name: Some(name(*letter)),
                zone: Some(zone(*letter)),
                settings,
                ..NodeStart::default()
            });
            match self.start_managed(control, actor, DEFAULT_NAME, starts.collect()).await {
                Ok(()) => return Ok(()),
                Err(error) => tracing::warn!("the demo's nodes do without an agent: {error:#}"),
            }
        }
        for letter in missing {
            let place: usize = LETTERS.iter().take_while(|earlier| **earlier != letter).count();
            while self.unmanaged.len() <= place + 1 {
                let (node, before_spare) = (start_unmanaged(None).await?, self.unmanaged.len() - 1);
                state.ports.insert(before_spare, node.port());
                self.unmanaged.insert(before_spare, node);
            }
            let node = NewNode {
                address: self.unmanaged[place].address(),
                name: Some(name(letter)),
                zone: Some(zone(letter)),
                ..NewNode::default()
            };
            add(control, actor, DEFAULT_NAME, node).await?;
        }
        Ok(())
    }

    async fn start_managed(
        &self,
        control: &Control,
        actor: &Actor,
        cluster: &str,
        mut start: Vec<NodeStart>,
    ) -> Result<()> {
        self.agent.as_ref().context("an agent needs Linux")?;
        let online = async {
            loop {
                let hosts: Vec<Host> = control.hosts.list(actor).await?;
                match hosts.iter().find(|host| host.embedded && host.state == HostState::Online) {
                    Some(host) => return anyhow::Ok(host.id),
                    None => time::sleep(AGENT_PAUSE).await,
                }
            }
        };
        let host =
            time::timeout(AGENT_LIMIT, online).await.context("its agent does not report")??;
        start.iter_mut().for_each(|start| start.host = host);
        let wanted = Rebalance { start, ..Rebalance::default() };
        control.operations.rebalance(actor, cluster, wanted).await?;
        Ok(())
    }

    /// Points the clusters away from ports that now belong to some other program.
    pub async fn replace_lost(
        &self,
        control: &Control,
        actor: &Actor,
        state: &mut DemoState,
    ) -> Result<()> {
        while let Some(&(lost, place)) = state.lost_ports.last() {
            if let Some(new) = self.unmanaged.get(place)
                && let Some(old) =
                    remove(control, actor, |it| it.address == format!("127.0.0.1:{lost}")).await?
            {
                let node = NewNode {
                    address: new.address(),
                    name: Some(old.name),
                    zone: old.zone,
                    weight: Some(old.weight.into()),
                    ..NewNode::default()
                };
                add(control, actor, &old.cluster, node).await?;
            }
            state.lost_ports.pop();
        }
        let statuses = self.agent.as_ref().map(|agent| agent.borrow().clone()).unwrap_or_default();
        for lost in statuses.into_values().filter(|it| it.problem_field.as_deref() == Some("port"))
        {
            let port: String = format!(":{}", lost.port.unwrap_or_default());
            let is_lost = |node: &Node| {
                node.address.ends_with(&port)
                    && node.host.as_ref().is_some_and(|it| it.settings.is_some())
            };
            let Some(old) = remove(control, actor, is_lost).await? else { continue };
            let start = NodeStart {
                memory_mb: lost.settings.memory_mb.cast_signed(),
                name: Some(old.name).filter(|name| *name != old.address),
                zone: old.zone,
                weight: Some(old.weight.into()),
                settings: Some(lost.settings.into()),
                ..NodeStart::default()
            };
            if let Err(error) = self.start_managed(control, actor, &old.cluster, vec![start]).await
            {
                tracing::warn!("cannot replace the node at {}: {error:#}", old.address);
            }
        }
        Ok(())
    }
}

async fn start_unmanaged(port: Option<Port>) -> Result<Memcached> {
    let mut node = Memcached::builder().memory_mb(NODE_MEMORY_MB).unprivileged();
    if let Some(port) = port {
        node = node.port(port);
    }
    task::spawn_blocking(move || node.start()).await?
}

/// A start that was cut short may have added it already.
async fn add(control: &Control, actor: &Actor, cluster: &str, node: NewNode) -> Result<()> {
    match control.nodes.add(actor, cluster, node).await {
        Err(problem) if problem.kind != ProblemKind::Conflict => Err(problem.into()),
        _ => Ok(()),
    }
}

/// Removes the first such node of any cluster at once, and gives it.
async fn remove(
    control: &Control,
    actor: &Actor,
    is_it: impl Fn(&Node) -> bool,
) -> Result<Option<Node>> {
    for cluster in control.clusters.list(actor).await? {
        if let Some(node) = control.nodes.list(actor, &cluster.name).await?.into_iter().find(&is_it)
        {
            control.nodes.remove(actor, node.id, Removal { now: true, confirm: true }).await?;
            return Ok(Some(node));
        }
    }
    Ok(None)
}

fn name(letter: char) -> String {
    format!("cache-{letter}")
}

fn zone(letter: char) -> String {
    format!("zone-{letter}")
}
