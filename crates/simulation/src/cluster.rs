//! All the machines of one run, and how each is started and killed.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use memdeck_checker::record::Exemption;
use memdeck_gateway_core::messages::EngineSettings;
use memdeck_model::{names::NodeId, routing::ALL_COPIES};
use memdeck_planner::node::NodeRecord;

use crate::{
    control::{ControlPort, SimulatedDatabase},
    gateway::GatewayHost,
    memcached::SimulatedNode,
    workload::{BucketPlan, Workload},
    world::{Machine, Network, Scheduler},
};

/// A gateway reads the bucket that is on every node from its own zone, and so from copies.
pub const ZONES: [&str; 3] = ["a", "b", "c"];

pub struct SimulatedCluster {
    pub clock: Rc<Scheduler>,
    pub network: Rc<Network>,
    pub control: Rc<ControlPort>,
    pub buckets: [BucketPlan; 4],
    pub gateways: Vec<GatewayHost>,
    /// Those that have left the cluster go on running, so that a late request finds old values.
    pub nodes: RefCell<BTreeMap<NodeId, Rc<SimulatedNode>>>,
    pub workload: Rc<Workload>,
    /// The machines that a fault has killed or paused.
    pub stopped: RefCell<BTreeSet<Machine>>,
    /// When gateways could not have their writes in doubt fenced.
    pub unfenced: RefCell<Vec<Exemption>>,
}

impl SimulatedCluster {
    /// Nothing runs yet.
    pub fn new(clock: &Rc<Scheduler>) -> Self {
        let network: Rc<Network> = Network::new(clock).into();
        let bucket = |name, copies, is_flushed| BucketPlan { name, copies, is_flushed };
        let buckets: [BucketPlan; 4] = [
            bucket("single", 1, false),
            bucket("double", 2, false),
            bucket("many", clock.pick(&[3, ALL_COPIES, ALL_COPIES]), false),
            bucket("flushed", clock.pick(&[1, 2]), true),
        ];
        let host = |number: usize| {
            let (threads, zone) = (clock.pick(&[1, 1, 2]), Some(ZONES[number].to_owned()));
            GatewayHost::new(number, EngineSettings { threads, zone, ..EngineSettings::default() })
        };
        let gateways: Vec<GatewayHost> = (0..clock.pick(&[2, 3])).map(host).collect();
        let control = ControlPort::new(clock, &network, SimulatedDatabase::new(clock, &buckets));
        let workload = Workload::new((clock, &network), &buckets, gateways.len()).into();
        let (nodes, stopped, unfenced) = Default::default();
        let (clock, control) = (Rc::clone(clock), control.into());
        Self { clock, network, control, buckets, gateways, nodes, workload, stopped, unfenced }
    }

    pub fn start(&self, machine: Machine) {
        match machine {
            Machine::Control => self.control.start(),
            Machine::Gateway(number) => self.gateways[number].start(&self.control),
            Machine::Node(id) => {
                let node = SimulatedNode::start(id, &self.clock, &self.network);
                self.nodes.borrow_mut().insert(id, node);
            }
            Machine::Outside => {}
        }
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

    /// One of the cluster's nodes that is `wanted`.
    pub fn pick_node(&self, wanted: impl Fn(&NodeRecord) -> bool) -> Option<NodeId> {
        let stored = self.control.database.stored.borrow();
        let nodes = stored.cluster.topology.nodes.iter().filter(|node| wanted(node));
        let nodes: Vec<NodeId> = nodes.map(|node| node.id).collect();
        (!nodes.is_empty()).then(|| self.clock.pick(&nodes))
    }

    /// Whether every node serves, every slot has its copies, and no operation is left.
    pub fn is_whole(&self) -> bool {
        let cluster = &self.control.database.stored.borrow().cluster;
        cluster.topology.running.is_empty()
            && cluster.topology.nodes.iter().all(NodeRecord::serves)
            && !cluster.lacks_copies()
    }
}
