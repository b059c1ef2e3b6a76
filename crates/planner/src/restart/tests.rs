//! Drives restarts through a cluster in memory, with agents that do as they are told.

use std::time::Duration;

use memdeck_model::{
    agent_link::{HostFacts, HostReport, ProcessState, ProcessStatus},
    memcached_settings::MemcachedSettings,
    names::{HostId, NodeId, OperationId, ProcessId},
    nodes::{NodeFacts, NodeFeatures},
    operations::{OperationKind, OperationState},
    problem::Problem,
    restarts::{RestartMethod, RestartPlan, RestartStage},
};

use super::*;
use crate::{
    cluster::{
        ClusterState,
        tests::{cluster, step},
    },
    health::{HealthAction, ProbeAnswer},
    node::ManagedProcess,
    operation::{OperationOrder, OperationRecord},
    placement::Placement,
    restart_order::{ReadCounts, RestartOrder},
};

const THREADS: &str = r#"{"settings": {"threads": 2}}"#;
const MEMORY: &str = r#"{"settings": {"memory_mb": 128}}"#;

struct ManagedCluster {
    state: ClusterState,
    report: HostReport,
    /// Of a thousand reads.
    hits: u64,
    obeys: bool,
    /// The agent cannot start a node with this many threads.
    failing_threads: u32,
    absent_gateways: Vec<String>,
}

impl ManagedCluster {
    fn new() -> Self {
        let mut state = cluster("1");
        let facts = HostFacts {
            memory_bytes: Some(1000 << 20),
            memcached_version: Some("1.6.18".into()),
            ..HostFacts::default()
        };
        let mut report = HostReport { facts, ..HostReport::default() };
        for node in &mut state.topology.nodes {
            let (id, settings) = (ProcessId(node.id.0), MemcachedSettings::default());
            let (host, port, run, may_restart) = (HostId(1), 1, 0, false);
            node.process = Some(ManagedProcess { host, id, port, settings, run, may_restart });
            node.incarnation = Some("0@0".into());
            node.zone = Some(if node.id.0 == 2 { "b" } else { "a" }.into());
            let [meta_set, meta_delete_cas, memory_file] = [true; 3];
            let features =
                NodeFeatures { meta_set, meta_delete_cas, memory_file, ..Default::default() };
            node.facts = NodeFacts {
                version: Some("1.6.18".into()),
                features: Some(features),
                limit_bytes: Some(100 << 20),
                bytes: Some(10 << 20),
                ..NodeFacts::default()
            };
            report.processes.push(ProcessStatus::new(id, run, ProcessState::Running, settings));
        }
        let absent_gateways = Vec::new();
        Self { state, report, hits: 900, obeys: true, failing_threads: 0, absent_gateways }
    }

    fn plan(&self, request: &str) -> Result<RestartPlan, Problem> {
        let topology = &self.state.topology;
        let conditions = RestartConditions {
            reports: [(HostId(1), &self.report)].into(),
            facts: topology.nodes.iter().map(|node| (node.id, node.facts.clone())).collect(),
            outdated_gateways: Vec::new(),
        };
        plan_restart(topology, None, &serde_json::from_str(request).unwrap(), &conditions)
    }

    fn methods(&self, request: &str) -> Vec<RestartMethod> {
        self.plan(request).unwrap().steps.iter().map(|step| step.method).collect()
    }

    fn start(&self, request: &str) -> OperationRecord {
        let order = RestartOrder::new(self.plan(request).unwrap().steps, 3, 5, self.state.now);
        let order = OperationOrder { restart: Some(order.into()), ..OperationOrder::default() };
        let cluster = self.state.topology.cluster;
        OperationRecord::queued(OperationId(1000), cluster, OperationKind::Rebalance, order)
    }

    /// Half a second of the agent, the mover and the restart's driver.
    fn turn(&mut self, operation: &mut OperationRecord) {
        self.state.now += Duration::from_millis(500);
        step(&mut self.state, true);
        let reads = Some(ReadCounts { seconds: 3, hits: self.hits, misses: 1000 - self.hits });
        let (now, answers) = (self.state.now, Some(Default::default()));
        let mut inputs = RestartInputs {
            now,
            reads,
            answers,
            gateways_have_acknowledged: true,
            absent_gateways: self.absent_gateways.clone(),
            ..Default::default()
        };
        for (node, status) in self.state.topology.nodes.iter().zip(&mut self.report.processes) {
            let order = node.process.unwrap();
            let may = order.may_restart || status.state != ProcessState::Running;
            if self.obeys && may && order.run != status.run {
                assert!(node.restarting_until.is_some());
                (status.run, status.settings) = (order.run, order.settings);
                let fails = order.settings.threads == self.failing_threads;
                status.state = if fails { ProcessState::Failed } else { ProcessState::Running };
            }
            let incarnation = Some(format!("{}@{}", status.run, status.settings.memory_mb - 64));
            let answer = ProbeAnswer { incarnation, facts: node.facts.clone() };
            inputs.answers.as_mut().unwrap().insert(node.id, answer);
            let agent =
                AgentView { is_listening: true, problem: None, process: Some(status.clone()) };
            inputs.agents.insert(node.id, agent);
        }
        self.state.advance_restart(operation, &inputs);
    }

    fn run_until(&mut self, operation: &mut OperationRecord, done: impl Fn(&RestartOrder) -> bool) {
        for _ in 0..500 {
            let order = operation.order.restart.as_deref().unwrap();
            if done(order) || operation.phase.is_none() || operation.progress.paused {
                return;
            }
            self.turn(operation);
        }
        panic!("it does not end: {operation:#?}");
    }

    /// Until it ends or stops, which leaves every node that is up serving. Gives their runs.
    fn run(&mut self, operation: &mut OperationRecord) -> Vec<u32> {
        self.run_until(operation, |_| false);
        for node in self.state.topology.nodes.iter().filter(|node| !node.down) {
            assert!(node.serves() && !node.maintenance && node.restarting_until.is_none());
            assert!(!node.process.unwrap().may_restart);
        }
        self.report.processes.iter().map(|status| status.run).collect()
    }
}

#[test]
fn a_step_is_warm_only_if_memcached_keeps_its_file() {
    use RestartMethod::{Cold, Drain, Warm};
    let mut it = ManagedCluster::new();
    assert_eq!((it.methods(THREADS), it.methods(MEMORY)), (vec![Warm; 3], vec![Drain; 3]));
    for (version, method) in [("1.6.9", Drain), ("other", Drain), ("1.6.38", Warm)] {
        it.report.facts.memcached_version = Some(version.into());
        assert_eq!(it.methods("{}"), [method; 3], "{version}");
    }
    it.state.topology.nodes[2].facts.items = Some(5_000_000);
    assert_eq!(it.methods("{}"), [Warm, Warm, Drain]);
    assert_eq!(it.methods(r#"{"by": "zone"}"#), [Drain, Warm]);
    assert_eq!(it.plan("{}").unwrap().warnings, [""; 0]);
    // Each of the others fills 70% of the 61 MB that its memory file leaves, and holds 10 MB.
    it.state.topology.nodes[2].facts.bytes = Some(66 << 20);
    assert!(it.plan("{}").unwrap().warnings[0].contains("may evict"));
    let too_much = it.plan(r#"{"settings": {"memory_mb": 301}}"#).unwrap_err();
    assert_eq!(too_much.field.unwrap(), "settings.memory_mb");
    it.state.topology.nodes.truncate(1);
    assert!(it.methods(MEMORY) == [Cold] && it.plan(MEMORY).unwrap().needs_confirmation);
}

#[test]
fn each_node_restarts_once_and_only_a_drain_changes_the_slot_maps() {
    for (request, keeps_maps) in [(THREADS, true), (MEMORY, false), (r#"{"by": "zone"}"#, true)] {
        let mut it = ManagedCluster::new();
        let (mut operation, maps) = (it.start(request), it.state.layout.maps.clone());
        assert_eq!((it.run(&mut operation), operation.state), (vec![1; 3], OperationState::Done));
        assert_eq!((it.state.layout.maps == maps, operation.progress.problem), (keeps_maps, None));
    }
}

#[test]
fn it_stops_by_itself_when_the_hit_ratio_falls_or_a_node_dies_and_can_go_on() {
    let mut it = ManagedCluster::new();
    let mut operation = it.start(THREADS);
    it.run_until(&mut operation, |order| order.stage == RestartStage::Checking);
    it.hits = 840;
    assert_eq!(it.run(&mut operation), [1, 0, 0]);
    assert!(operation.progress.problem.take().unwrap().contains("fell from 90"));

    operation.progress.paused = false;
    it.run_until(&mut operation, |order| order.stage == RestartStage::Checking);
    it.state
        .apply_health(NodeId(1), HealthAction::Down { cause: String::new(), fails_over: false });
    assert_eq!(it.run(&mut operation), [1, 1, 0]);
    assert!(operation.progress.problem.take().unwrap().contains("n1:1 is down"));

    (operation.progress.paused, it.state.topology.nodes[0].down) = (false, false);
    assert_eq!((it.run(&mut operation), operation.state), (vec![1; 3], OperationState::Done));
}

#[test]
fn a_few_unlucky_reads_stop_nothing_and_are_not_called_good() {
    let reads = |hits, misses| ReadCounts { seconds: 3, hits, misses };
    for (after, words) in [(reads(3, 1), "too few reads"), (reads(0, 0), "no reads")] {
        let (said, has_fallen) = check::compare(reads(900, 100), after, 5);
        assert!(said.contains(words) && !has_fallen, "{said}");
    }
}

#[test]
fn settings_with_which_memcached_does_not_start_are_taken_back() {
    for request in [THREADS, r#"{"settings": {"threads": 2, "memory_mb": 128}}"#] {
        let mut it = ManagedCluster { failing_threads: 2, ..ManagedCluster::new() };
        let mut operation = it.start(request);
        assert_eq!(it.run(&mut operation), [2, 0, 0]);
        assert_eq!(operation.state, OperationState::Failed);
        assert_eq!(it.report.processes[0].settings, MemcachedSettings::default());
    }
}

#[test]
fn a_node_whose_agent_refuses_the_settings_is_not_stopped() {
    let mut it = ManagedCluster { obeys: false, ..ManagedCluster::new() };
    let mut operation = it.start(THREADS);
    it.run_until(&mut operation, |order| order.stage == RestartStage::Restarting);
    let status = &mut it.report.processes[0];
    (status.run, status.state, status.pid) = (1, ProcessState::Failed, Some(9));
    it.turn(&mut operation);
    assert!(!it.state.topology.nodes[0].process.unwrap().may_restart);
    it.run(&mut operation);
    let settings = it.state.topology.nodes[0].process.unwrap().settings;
    assert_eq!((operation.state, settings), (OperationState::Failed, MemcachedSettings::default()));
}

#[test]
fn an_agent_that_does_not_obey_holds_requests_only_three_times() {
    let mut it = ManagedCluster { obeys: false, ..ManagedCluster::new() };
    let mut operation = it.start(THREADS);
    assert_eq!((it.run(&mut operation), operation.progress.paused), (vec![0; 3], true));
    (it.obeys, operation.progress.paused) = (true, false);
    assert_eq!(it.run(&mut operation), [1; 3]);
}

#[test]
fn cancelled_at_any_moment_it_leaves_every_node_serving() {
    for (request, turns) in
        [THREADS, MEMORY].into_iter().flat_map(|it| (0..24).map(move |n| (it, n)))
    {
        let mut it = ManagedCluster::new();
        let mut operation = it.start(request);
        (0..turns).for_each(|_| it.turn(&mut operation));
        let order = operation.order.restart.as_mut().unwrap();
        order.is_cancelled = true;
        let later = order.steps_done + 1;
        assert!(it.run(&mut operation)[later..].iter().all(|run| *run == 0), "{turns}");
        assert_eq!(operation.state, OperationState::Cancelled);
    }
}

#[test]
fn a_node_that_has_left_maintenance_by_its_turn_is_drained() {
    let mut it = ManagedCluster::new();
    it.state.enter_maintenance(&[NodeId(3)], "n3").unwrap();
    (0..10).for_each(|_| _ = step(&mut it.state, true));
    let mut operation = it.start(MEMORY);
    it.state.leave_maintenance(&[NodeId(3)], "n3").unwrap();
    it.run_until(&mut operation, |order| order.steps_done == 2 && order.step.is_ordered);
    assert!(it.state.topology.nodes[2].is_in_maintenance());
    assert_eq!(it.run(&mut operation), [1; 3]);
}

#[test]
fn no_node_is_stopped_while_a_gateway_is_out_of_contact() {
    for stage in [RestartStage::Waiting, RestartStage::Holding] {
        let mut it = ManagedCluster::new();
        let mut operation = it.start(THREADS);
        it.run_until(&mut operation, |order| order.stage == stage);
        it.absent_gateways.push("g1".into());
        (0..40).for_each(|_| it.turn(&mut operation));
        let node = &it.state.topology.nodes[0];
        assert_eq!((node.process.unwrap().run, node.restarting_until), (0, None));
        it.absent_gateways.clear();
        assert_eq!(it.run(&mut operation), [1; 3]);
    }
}

#[test]
fn cancelling_takes_back_settings_that_the_node_never_ran_with() {
    let mut it = ManagedCluster { obeys: false, ..ManagedCluster::new() };
    let mut operation = it.start(THREADS);
    it.run(&mut operation);
    (operation.order.restart.as_mut().unwrap().is_cancelled, operation.progress.paused) =
        (true, false);
    assert_eq!((it.run(&mut operation), operation.state), (vec![0; 3], OperationState::Cancelled));
    assert_eq!(it.state.topology.nodes[0].process.unwrap().settings, MemcachedSettings::default());
}

#[test]
fn a_change_of_weight_behind_a_cancelled_return_leaves_the_node_in_maintenance() {
    let (mut state, id) = (cluster("1"), NodeId(3));
    state.enter_maintenance(&[id], "n3").unwrap();
    (0..10).for_each(|_| _ = step(&mut state, true));
    state.leave_maintenance(&[id], "n3").unwrap();
    let placements = [(id, Placement { weight: 2, zone: None })].into();
    state.accept(OperationOrder { placements, ..Default::default() }, false, false, None);
    state.abandon(&state.topology.running[0].clone(), None);
    (0..10).for_each(|_| _ = step(&mut state, true));
    assert!(state.topology.running.is_empty() && state.topology.nodes[2].is_in_maintenance());
}
