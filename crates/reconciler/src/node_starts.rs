//! Has hosts' agents start nodes, which are then admitted like any others.

use std::{
    collections::{BTreeMap, HashSet, btree_map::Entry},
    net::IpAddr,
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream};
use memdeck_model::{
    address::NodeAddress,
    agent_link::{ProcessOrder, ProcessState, ProcessStatus},
    hosts::NodeStart,
    memcached_settings::MemcachedSettings,
    names::{ClusterId, HostId},
    nodes::{NewNode, NodeFacts},
    problem::Problem,
    rebalance::{MAX_NODES, Rebalance},
};
use memdeck_node_io::{probe::check_version, stats::StatsReading};
use memdeck_planner::{
    drift::usual_settings,
    host_room::{HostRoom, NODE_PORTS, address_at, cannot_start, parse_start},
    node::{ManagedProcess, NodeRecord},
    placement::Placement,
    topology::Topology,
};
use memdeck_store::{
    Result,
    hosts::{self, HostRecord},
    nodes, topology,
};
use tokio::time::{Instant, timeout_at};

use crate::{
    admission::{ExaminedNode, NodeAdmission, PROBES_AT_ONCE, of_item, too_many_nodes},
    node_changes::{parse_label, parse_placement},
    pending_starts::{PendingGuard, all_orders},
    rebalance::CheckedRebalance,
};

/// The wait for all nodes of a change to run, and what each adds to it: 35 s for a full cluster.
const START_WAIT: Duration = Duration::from_secs(10);
const START_WAIT_EACH: Duration = Duration::from_millis(50);
/// A memcached that has run for longer is not the one that was just started.
const NEW_UPTIME_SECONDS: u64 = 60;

/// A start that has passed every check that needs no process.
#[derive(Clone)]
struct PlannedStart {
    host: HostId,
    host_name: String,
    ip: IpAddr,
    order: ProcessOrder,
    /// None is its address.
    name: Option<String>,
    placement: Placement,
    facts: NodeFacts,
    /// These two stand in for a port that the agent is to choose, and for the name that follows.
    planned_port: u16,
    planned_name: String,
}

impl PlannedStart {
    fn process(&self, port: u16) -> ManagedProcess {
        let ProcessOrder { id, settings, run, may_restart, .. } = self.order;
        ManagedProcess { host: self.host, id, port, settings, run, may_restart }
    }

    fn newcomer(&self) -> ExaminedNode {
        let mut reading = StatsReading::default();
        reading.facts.clone_from(&self.facts);
        ExaminedNode {
            name: self.planned_name.clone(),
            placement: self.placement.clone(),
            endpoint: address_at(self.ip, self.planned_port).into(),
            reading,
            settings: None,
            process: Some(self.process(self.planned_port)),
        }
    }
}

/// Plans each start of a change after those before it.
struct StartPlanner {
    usual: MemcachedSettings,
    addresses: HashSet<NodeAddress>,
    /// In lower case.
    names: HashSet<String>,
}

impl StartPlanner {
    fn plan(
        &mut self,
        start: &NodeStart,
        host: &HostRecord,
        room: &mut HostRoom,
    ) -> Result<PlannedStart> {
        let name: Option<String> = parse_label("name", start.name.as_deref())?;
        let placement = parse_placement(start.weight.unwrap_or(1), start.zone.as_deref())?;
        let (settings, port) = parse_start(start, self.usual)?;
        let (ip, facts) = (room.ip(), room.facts_with(&settings));
        check_version(facts.version.as_deref())
            .map_err(|problem| cannot_start(&host.name, &problem.message))?;
        room.take(settings.memory_mb, port)?;
        // From the top, where a later start is unlikely to ask for one.
        let mut ports = port.map_or(NODE_PORTS, |port| port..=port).rev();
        let Some(planned_port) = ports.find(|port| self.addresses.insert(address_at(ip, *port)))
        else {
            let message =
                format!("That port of {ip} is in use by a node. Choose another, or leave it out.");
            return Err(Problem::conflict("port", message));
        };
        let known_name = name.clone().or(port.map(|port| address_at(ip, port).to_string()));
        let planned_name: String = known_name.unwrap_or_else(|| {
            let mut names = (1_usize..).map(|number| format!("new node {number} on {}", host.name));
            names.find(|name| self.names.insert(name.to_lowercase())).unwrap_or_default()
        });
        let id = hosts::generate_process_id();
        Ok(PlannedStart {
            host: host.id,
            host_name: host.name.clone(),
            ip,
            order: ProcessOrder { id, port, settings, run: 0, may_restart: false },
            name,
            placement,
            facts,
            planned_port,
            planned_name,
        })
    }
}

#[derive(Clone, Copy)]
struct StartedProcess {
    port: u16,
    pid: Option<u32>,
}

/// The processes of one change. Those that are not stored as nodes when it is dropped are stopped.
#[derive(Default)]
pub struct StartedNodes {
    /// In a dry run, none of them runs.
    starts: Vec<(PlannedStart, Option<StartedProcess>)>,
    _guard: Option<PendingGuard>,
}

fn out_of_contact(host: &str) -> Problem {
    let message = format!(
        "The agent of the host {host} is out of contact. Start it, or choose another host."
    );
    Problem::conflict("host", message)
}

/// Passes on what the agent says of a process that did not stay up.
fn failure(host: &str, status: &ProcessStatus) -> Problem {
    let cause: &str = status.problem.as_deref().unwrap_or("Its agent gives no cause.");
    let field: &str = status.problem_field.as_deref().unwrap_or("host");
    Problem::conflict(field, format!("The host {host} could not start the node. {cause}"))
}

impl NodeAdmission {
    /// What `starts` would add to the cluster. It starts and dials nothing.
    pub async fn plan_all(
        &self,
        topology: &Topology,
        starts: &[NodeStart],
    ) -> Result<Vec<ExaminedNode>> {
        Ok(self.plan_starts(topology, starts).await?.iter().map(PlannedStart::newcomer).collect())
    }

    async fn plan_starts(
        &self,
        topology: &Topology,
        starts: &[NodeStart],
    ) -> Result<Vec<PlannedStart>> {
        if starts.is_empty() {
            return Ok(Vec::new());
        } else if starts.len() > MAX_NODES {
            return Err(Problem::invalid("start", too_many_nodes()));
        }
        let pending: Vec<(HostId, ProcessOrder)> = self.pending.all();
        let mut db = self.store.connect().await?;
        let known: Vec<NodeRecord> = nodes::all(&mut db).await?;
        let hosts: Vec<HostRecord> =
            hosts::among(&mut db, starts.iter().map(|it| it.host).collect::<Vec<_>>()).await?;
        drop(db);

        let mut planner = StartPlanner {
            usual: usual_settings(&topology.nodes),
            addresses: known.iter().map(|node| node.address.clone()).collect(),
            names: topology.nodes.iter().map(|node| node.name.to_lowercase()).collect(),
        };
        let mut rooms: BTreeMap<HostId, HostRoom> = BTreeMap::new();
        let mut plan = |start: &NodeStart| {
            let unknown = || Problem::invalid("host", hosts::missing(start.host).message);
            let host = hosts.iter().find(|host| host.id == start.host).ok_or_else(unknown)?;
            let room: &mut HostRoom = match rooms.entry(host.id) {
                Entry::Occupied(room) => room.into_mut(),
                Entry::Vacant(place) => place.insert(self.room_of(host, &pending, &known)?),
            };
            planner.plan(start, host, room)
        };
        let each = starts.iter().enumerate();
        each.map(|(index, start)| plan(start).map_err(of_item("start", index))).collect()
    }

    fn room_of(
        &self,
        host: &HostRecord,
        pending: &[(HostId, ProcessOrder)],
        known: &[NodeRecord],
    ) -> Result<HostRoom> {
        if host.revoked {
            let message = format!(
                "The host {} is revoked. Have its agent join again, with a new token.",
                host.name
            );
            return Err(Problem::conflict("host", message));
        }
        let agent = self.agents.online(host.id).ok_or_else(|| out_of_contact(&host.name))?;
        let pending: Vec<ProcessOrder> =
            pending.iter().filter(|it| it.0 == host.id).map(|it| it.1).collect();
        let stored = known.iter().filter_map(|node| node.process).filter(|it| it.host == host.id);
        HostRoom::of(&host.name, &agent.report, &all_orders(&pending, &stored.collect::<Vec<_>>()))
    }

    /// Checks the whole change, whose `add` has given `added`. Only then it orders the processes of
    /// its `start`, and waits until all of them run.
    pub async fn start_all(
        &self,
        cluster: ClusterId,
        wanted: &Rebalance,
        mut added: Vec<ExaminedNode>,
    ) -> Result<StartedNodes> {
        if wanted.start.is_empty() {
            return Ok(StartedNodes::default());
        }
        let planning = self.pending.planning.lock().await;
        let topology: Topology = topology::read(&mut *self.store.connect().await?, cluster).await?;
        let planned: Vec<PlannedStart> = self.plan_starts(&topology, &wanted.start).await?;
        added.extend(planned.iter().map(PlannedStart::newcomer));
        CheckedRebalance::check(&topology, wanted, &added)?;
        if self.store.is_dry_run() {
            let starts = planned.into_iter().map(|start| (start, None)).collect();
            return Ok(StartedNodes { starts, _guard: None });
        }
        let guard = self.pending.add(planned.iter().map(|it| (it.host, it.order)).collect());
        drop(planning);
        let running = self.await_running(&planned).await?.into_iter().map(Some);
        Ok(StartedNodes { starts: planned.into_iter().zip(running).collect(), _guard: Some(guard) })
    }

    async fn await_running(&self, planned: &[PlannedStart]) -> Result<Vec<StartedProcess>> {
        let wait: Duration = START_WAIT + START_WAIT_EACH * planned.len() as u32;
        let (mut reports, deadline) = (self.agents.reports(), Instant::now() + wait);
        loop {
            let mut seen: Vec<Option<StartedProcess>> = Vec::new();
            for (index, start) in planned.iter().enumerate() {
                seen.push(self.running(start).map_err(of_item("start", index))?);
            }
            let Some(late) = seen.iter().position(Option::is_none) else {
                return Ok(seen.into_iter().flatten().collect());
            };
            if timeout_at(deadline, reports.changed()).await.is_err() || Instant::now() >= deadline
            {
                let message = format!(
                    "The host {} did not start the node within {} s. See whether its agent runs, and what that has logged.",
                    planned[late].host_name,
                    wait.as_secs()
                );
                return Err(Problem::conflict(&format!("start.{late}.host"), message));
            }
        }
    }

    /// None while it is still starting.
    fn running(&self, start: &PlannedStart) -> Result<Option<StartedProcess>> {
        let agent =
            self.agents.online(start.host).ok_or_else(|| out_of_contact(&start.host_name))?;
        let Some(status) = agent.process(start.order.id) else { return Ok(None) };
        match status.state {
            ProcessState::Starting => Ok(None),
            ProcessState::Running => {
                let port: Option<u16> = start.order.port.or(status.port);
                Ok(port.map(|port| StartedProcess { port, pid: status.pid }))
            }
            ProcessState::Crashed | ProcessState::Failed => Err(failure(&start.host_name, status)),
        }
    }

    /// Probes what has been started, and appends it to `newcomers`.
    pub async fn examine_started(
        &self,
        started: &StartedNodes,
        newcomers: &mut Vec<ExaminedNode>,
    ) -> Result<()> {
        let starts = stream::iter(started.starts.clone()).enumerate();
        let probes = starts.map(|(index, (start, running))| async move {
            let Some(StartedProcess { port, pid }) = running else { return Ok(start.newcomer()) };
            self.examine_process(&start, port, pid).await.map_err(of_item("start", index))
        });
        let examined: Vec<ExaminedNode> = probes.buffered(PROBES_AT_ONCE).try_collect().await?;
        for (index, node) in examined.into_iter().enumerate() {
            let address: &NodeAddress = &node.endpoint.address;
            if newcomers.iter().any(|other| other.endpoint.address == *address) {
                let message = format!(
                    "Two new nodes have the address {address}. Give each agent a --node-address of its own."
                );
                return Err(Problem::conflict(&format!("start.{index}.host"), message));
            }
            newcomers.push(node);
        }
        Ok(())
    }

    async fn examine_process(
        &self,
        start: &PlannedStart,
        port: u16,
        pid: Option<u32>,
    ) -> Result<ExaminedNode> {
        let address: String = address_at(start.ip, port).to_string();
        let refuse = |cause: &str| {
            let message = format!(
                "The host {} started a node at {address}, and the control server cannot use it. {cause} Check the agent's --node-address.",
                start.host_name
            );
            Problem::conflict("host", message)
        };
        let new =
            NewNode { address: address.clone(), name: start.name.clone(), ..NewNode::default() };
        let node: ExaminedNode = match self.examine_as(&new, Some(start.process(port))).await {
            Err(problem) if problem.field.is_some() => return Err(refuse(&problem.message)),
            outcome => outcome?,
        };
        // A wrapper around memcached has a process id of its own.
        let is_new = node.reading.facts.uptime_seconds.is_some_and(|it| it <= NEW_UPTIME_SECONDS)
            && node.reading.facts.limit_bytes == start.facts.limit_bytes;
        if !is_new && pid.is_none_or(|pid| node.reading.stat("pid") != Some(pid)) {
            return Err(refuse("Another memcached answers at that address."));
        }
        Ok(ExaminedNode { placement: start.placement.clone(), ..node })
    }
}
