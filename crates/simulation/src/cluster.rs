//! All the machines of one run, and how each is started and killed.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use memdeck_checker::record::Exemption;
use memdeck_gateway_core::messages::EngineSettings;
use memdeck_model::names::NodeId;
use memdeck_planner::{cluster::ClusterState, node::NodeRecord};

use crate::{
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

pub struct SimulatedCluster {
    pub clock: Rc<Scheduler>,
    pub network: Rc<Network>,
    pub control: Rc<ControlPort>,
    pub scenario: Scenario,
    pub buckets: [BucketPlan; 4],
    pub gateways: Vec<GatewayHost>,
    /// Those that have left the cluster go on running, so that a late request finds old values.
    pub nodes: RefCell<BTreeMap<NodeId, Rc<SimulatedNode>>>,
    pub workload: Rc<Workload>,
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
            let (threads, zone) = (clock.pick(&[1, 1, 2]), Some(ZONES[number].to_owned()));
            GatewayHost::new(number, EngineSettings { threads, zone, ..EngineSettings::default() })
        };
        let gateways: Vec<GatewayHost> = (0..clock.pick(&[2, 3])).map(host).collect();
        let first = buckets.iter().enumerate().filter(|(_, plan)| !plan.is_copy());
        let routes = first.map(|(index, plan)| plan.route(bucket_id(index))).collect();
        let stored = StoredCluster::new(if scenario == Scenario::Nodes { 1 } else { 2 }, routes);
        let control = ControlPort::new(clock, &network, SimulatedDatabase::new(clock, stored));
        let workload = Workload::new((clock, &network), &buckets, gateways.len()).into();
        let (nodes, stopped, unfenced, abandoned, is_ending) = Default::default();
        let (clock, control) = (Rc::clone(clock), control.into());
        Self {
            clock,
            network,
            control,
            scenario,
            buckets,
            gateways,
            nodes,
            workload,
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
                let node = SimulatedNode::start(
                    id,
                    &self.clock,
                    &self.network,
                    Rc::clone(&self.abandoned),
                );
                self.nodes.borrow_mut().insert(id, node);
            }
            Machine::Outside => {}
        }
    }

    /// Starts a memcached on a new machine.
    pub fn start_host(&self) -> NodeId {
        let id = NodeId(self.nodes.borrow().len() as i64 + 1);
        self.start(Machine::Node(id));
        id
    }

    pub fn kill(&self, machine: Machine) {
        match machine {
            Machine::Control => self.control.kill(),
            Machine::Gateway(number) => self.workload.note_kill(number),
            Machine::Node(_) | Machine::Outside => {}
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

    /// Whether every node serves, every slot has its copies, and no operation is left.
    pub fn is_whole(&self) -> bool {
        let is_whole = |cluster: &ClusterState| {
            cluster.topology.running.is_empty()
                && cluster.topology.nodes.iter().all(NodeRecord::serves)
                && !cluster.lacks_copies()
        };
        self.control.database.stored.borrow().clusters.iter().all(is_whole)
    }
}
