//! The agent as a whole: a runner for each node, and the session that brings their orders.

use std::collections::BTreeMap;

use anyhow::Result;
use futures::{StreamExt, stream::FuturesUnordered};
use memdeck_model::{
    agent_link::{Assignment, MAX_PROCESSES, ProcessOrder, ProcessStatus},
    names::ProcessId,
};
use tokio::{sync::watch, time::Instant};

use crate::{
    config::AgentConfig,
    console::ConsoleLink,
    folder::{AgentIdentity, SavedNode},
    host::LocalHost,
    node::{NodeRunner, Wanted},
    session::AgentSession,
};

pub type AgentStatuses = watch::Receiver<BTreeMap<ProcessId, ProcessStatus>>;

pub struct HostAgent {
    host: LocalHost,
    name: String,
    identity: AgentIdentity,
}

impl HostAgent {
    /// Checks the configuration and takes the data folder.
    pub fn open(config: &AgentConfig) -> Result<Self> {
        let (host, identity) = LocalHost::open(config)?;
        Ok(Self { host, name: config.name.clone(), identity })
    }

    /// Follows its nodes' states.
    pub fn statuses(&self) -> AgentStatuses {
        self.host.statuses.subscribe()
    }

    /// Starts or adopts the saved nodes at once, and calls `in_contact` at the first assignment.
    /// It ends only if a host that has never joined cannot.
    pub async fn run(self, link: impl ConsoleLink, in_contact: impl FnOnce()) -> Result<()> {
        let Self { host, name, identity } = self;
        let (assignments, received) = watch::channel(None);
        let mut in_contact = Some(in_contact);
        let session = AgentSession::new(&host, link, name, identity).run(|assignment| {
            assignments.send_replace(Some((assignment, Instant::now())));
            if let Some(in_contact) = in_contact.take() {
                in_contact();
            }
        });
        tokio::select! {
            // The first report lists the saved nodes.
            biased;
            ended = run_nodes(&host, received) => ended,
            ended = session => ended,
        }
    }
}

async fn run_nodes(
    host: &LocalHost,
    mut assignments: watch::Receiver<Option<(Assignment, Instant)>>,
) -> Result<()> {
    let mut orders: BTreeMap<ProcessId, watch::Sender<Wanted>> = BTreeMap::new();
    let mut runners = FuturesUnordered::new();
    let runner = |id: ProcessId, saved: SavedNode, wanted: Wanted| {
        let (sender, receiver) = watch::channel(wanted);
        (sender, NodeRunner::new(host, id, saved, receiver).run())
    };
    // These are left as they are until an assignment says whether they should run.
    let mut damaged: Vec<ProcessId> = Vec::new();
    for (id, saved) in host.folder.nodes()? {
        let Some(saved) = saved else {
            tracing::warn!(process = %id, "this node's file is damaged, so it awaits its order");
            damaged.push(id);
            continue;
        };
        let wanted = Wanted { order: saved.order, received: None };
        let (sender, running) = runner(id, saved, wanted);
        orders.insert(id, sender);
        runners.push(running);
    }
    loop {
        tokio::select! {
            Some(removed) = runners.next() => drop(orders.remove(&removed)),
            changed = assignments.changed() => changed?,
        }
        let Some((assignment, at)) = assignments.borrow().clone() else { continue };
        let wanted = |id: ProcessId| {
            let order: Option<&ProcessOrder> = assignment.processes.iter().find(|it| it.id == id);
            Wanted { order: order.copied(), received: Some(at) }
        };
        for (id, sender) in &orders {
            sender.send_replace(wanted(*id));
        }
        for id in damaged.drain(..).chain(assignment.processes.iter().map(|order| order.id)) {
            if orders.contains_key(&id) {
                continue;
            }
            if orders.len() >= MAX_PROCESSES {
                tracing::warn!(
                    "a host runs at most {MAX_PROCESSES} nodes, so the rest are left out"
                );
                break;
            }
            let (sender, running) = runner(id, SavedNode::default(), wanted(id));
            orders.insert(id, sender);
            runners.push(running);
        }
    }
}
