//! All the machines of one run, and how each is started and killed.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::Duration,
};

use memdeck_checker::record::{Exemption, OpKey};
use memdeck_distribution::rollout::MAX_GATEWAYS;
use memdeck_gateway_core::messages::EngineSettings;
use memdeck_model::{
    memcached_settings::MemcachedSettings,
    names::{HostId, NodeId, ProcessId},
};
use memdeck_planner::{
    cluster::ClusterState,
    node::{ManagedProcess, NodeRecord},
};

use crate::{
    agent::SimulatedAgent,
    control::{ControlPort, SimulatedDatabase, StoredCluster},
    exemptions::AbandonedWrites,
    gateway::GatewayHost,
    memcached::SimulatedNode,
    plan::{BucketPlan, Scenario, bucket_id},
    workload::Workload,
    world::{Machine, Network, Scheduler},
};

/// A gateway reads the bucket that is on every node from its own zone, and so from copies.
pub const ZONES: [&str; 3] = ["a", "b", "c"];

/// A read that followed a write of its key on one connection.
pub struct ReadAfterWrite {
    pub bucket: usize,
    pub key: OpKey,
    /// When that write began, at the earliest.
    pub written: Duration,
    pub value: u64,
}

pub struct SimulatedCluster {
    pub clock: Rc<Scheduler>,
    pub network: Rc<Network>,
    pub control: Rc<ControlPort>,
    pub scenario: Scenario,
    pub buckets: [BucketPlan; 4],
    pub gateways: Vec<GatewayHost>,
    /// Those that have left the cluster go on running, so that a late request finds old values.
    pub nodes: RefCell<BTreeMap<NodeId, Rc<SimulatedNode>>>,
    /// Of the nodes that are managed.
    pub agents: RefCell<BTreeMap<NodeId, Rc<SimulatedAgent>>>,
    pub workload: Rc<Workload>,
    pub own_reads: RefCell<Vec<ReadAfterWrite>>,
    /// The machines that a fault has killed or paused.
    pub stopped: RefCell<BTreeSet<Machine>>,
    /// When gateways could not have their writes in doubt fenced.
    pub unfenced: RefCell<Vec<Exemption>>,
    pub abandoned: Rc<AbandonedWrites>,
    /// Whether the faults are over, so that the buckets are to take their last steps.
    pub is_ending: Cell<bool>,
}

impl SimulatedCluster {
    /// Nothing runs yet.
    pub fn new(clock: &Rc<Scheduler>, scenario: Scenario) -> Self {
        let network: Rc<Network> = Network::new(clock).into();
        let buckets: [BucketPlan; 4] = scenario.buckets(clock);
        let host = |number: usize| {
            let (threads, zone) = (clock.pick(&[1, 1, 2]), Some(ZONES[number % 3].to_owned()));
            GatewayHost::new(number, EngineSettings { threads, zone, ..EngineSettings::default() })
        };
        let count: usize =
            if scenario == Scenario::Fleet { MAX_GATEWAYS } else { clock.pick(&[2, 3]) };
        let gateways: Vec<GatewayHost> = (0..count).map(host).collect();
        let first = buckets.iter().enumerate().filter(|(_, plan)| !plan.is_copy());
        let routes = first.map(|(index, plan)| plan.route(bucket_id(index))).collect();
        let stored = StoredCluster::new(if scenario == Scenario::Buckets { 2 } else { 1 }, routes);
        let control = ControlPort::new(clock, &network, SimulatedDatabase::new(clock, stored));
        let workload = Workload::new((clock, &network), &buckets, gateways.len()).into();
        let (nodes, agents, own_reads, stopped, unfenced, abandoned, is_ending) =
            Default::default();
        let (clock, control) = (Rc::clone(clock), control.into());
        Self {
            clock,
            network,
            control,
            scenario,
            buckets,
            gateways,
            nodes,
            agents,
            workload,
            own_reads,
            stopped,
            unfenced,
            abandoned,
            is_ending,
        }
    }

    pub fn start(&self, machine: Machine) {
        match machine {
            Machine::Control => self.control.start(),
            Machine::Gateway(number) => self.gateways[number].start(&self.control),
            Machine::Node(id) => {
                let node: Rc<SimulatedNode> = self.node(id);
                node.is_kept_down.set(false);
                node.changes.notify();
                if !self.agents.borrow().contains_key(&id) {
                    let is_warm: bool = node.start(MemcachedSettings::default());
                    self.control.database.count("warm starts by hand", is_warm.into());
                }
            }
            Machine::Agent(id) => {
                self.agents.borrow().get(&id).into_iter().for_each(|it| it.start())
            }
            Machine::Outside => {}
        }
    }

    pub fn node(&self, id: NodeId) -> Rc<SimulatedNode> {
        Rc::clone(&self.nodes.borrow()[&id])
    }

    /// Starts a memcached on a new machine.
    pub fn start_host(&self) -> NodeId {
        let id = NodeId(self.nodes.borrow().len() as i64 + 1);
        let has_file: bool = self.scenario == Scenario::Restarts && self.clock.chance(0.92);
        let (world, abandoned) = ((&self.clock, &self.network), Rc::clone(&self.abandoned));
        self.nodes
            .borrow_mut()
            .insert(id, SimulatedNode::new(id, world, abandoned, has_file).into());
        self.start(Machine::Node(id));
        id
    }

    /// Gives a memcached that runs an agent, as if that had started it.
    pub fn start_agent(&self, id: NodeId) -> ManagedProcess {
        let node: Rc<SimulatedNode> = self.node(id);
        let process = ManagedProcess {
            host: HostId(id.0),
            id: ProcessId(id.0),
            port: 11211,
            settings: node.settings.get(),
            run: 0,
            may_restart: false,
        };
        let agent = SimulatedAgent::new(id, node, &self.control, process.order());
        self.agents.borrow_mut().insert(id, agent.into());
        self.start(Machine::Agent(id));
        process
    }

    /// It stays down until [`Self::start`].
    pub fn kill(&self, machine: Machine) {
        match machine {
            Machine::Control => self.control.kill(),
            Machine::Gateway(number) => self.workload.note_kill(number),
            Machine::Node(id) => {
                self.node(id).is_kept_down.set(true);
                self.node(id).kill();
            }
            Machine::Agent(_) | Machine::Outside => {}
        }
        self.network.stop_listening(machine);
        self.clock.kill(machine);
    }

    /// One of the clusters' nodes that is `wanted`.
    pub fn pick_node(&self, wanted: impl Fn(&NodeRecord) -> bool) -> Option<NodeId> {
        let stored = self.control.database.stored.borrow();
        let nodes = stored.nodes().filter(|node| wanted(node));
        let nodes: Vec<NodeId> = nodes.map(|node| node.id).collect();
        (!nodes.is_empty()).then(|| self.clock.pick(&nodes))
    }

    /// Whether every node serves and none is held, every slot has its copies, and no operation is left.
    pub fn is_whole(&self) -> bool {
        let is_in_use = |node: &NodeRecord| {
            let may_restart: bool = node.process.is_some_and(|process| process.may_restart);
            node.serves() && !node.maintenance && node.restarting_until.is_none() && !may_restart
        };
        let is_whole = |cluster: &ClusterState| {
            cluster.topology.running.is_empty()
                && cluster.topology.nodes.iter().all(is_in_use)
                && !cluster.lacks_copies()
        };
        self.control.database.stored.borrow().clusters.iter().all(is_whole)
    }
}
