//! Drives a cluster in memory through requests, failures and the steps of its operations.

use std::time::{Duration, Instant};

use memdeck_model::{
    names::{ClusterId, NodeId, OperationId},
    nodes::{MaintenanceState, NodeFeatures},
    operations::{OperationKind, OperationPhase},
    routing::{BucketRoute, ClusterRoute, Snapshot},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use super::*;
use crate::{
    fences::NodeFence,
    health::*,
    layout::{Layout, LayoutMap},
    node::NodeRecord,
    operation::OperationOrder,
    topology::Topology,
};

pub(crate) fn cluster(copies: &str) -> ClusterState {
    let map = LayoutMap { quota_mb: 1, ..LayoutMap::unassigned(copies.parse().unwrap()) };
    let mut state = ClusterState {
        topology: Topology { has_buckets: true, has_copies: copies != "1", ..Topology::default() },
        layout: Layout::new(vec![map], 0),
        now: Default::default(),
        next_operation_id: OperationId(1),
        changes: ClusterChanges::default(),
    };
    (1..=3).for_each(|id| add(&mut state, id));
    finish_all(&mut state);
    state
}

fn add(state: &mut ClusterState, id: i64) {
    let node = NodeRecord::new(NodeId(id), ClusterId(0), format!("n{id}:1").parse().unwrap());
    let placements = [(node.id, node.asked_placement())].into();
    let order = OperationOrder { joining: vec![node.id], placements, ..OperationOrder::default() };
    state.topology.nodes.push(node);
    state.accept(order, false, false, None);
}

fn next(state: &ClusterState, holding_up: &[&str]) -> Option<NextStep> {
    let copies = state.layout.maps[0].copies.code();
    let snapshot = Snapshot {
        clusters: vec![ClusterRoute { maps: state.layout.slot_maps(), ..ClusterRoute::default() }]
            .into(),
        buckets: vec![BucketRoute { copies, ..BucketRoute::default() }].into(),
        ..Snapshot::default()
    };
    let gateways = Some(holding_up.iter().map(ToString::to_string).collect());
    let inputs = StepInputs { gateways, copy: Some(CopyOutcome::Copied), ..StepInputs::default() };
    next_step(&state.topology, &snapshot, &inputs)
}

/// False if there is none to take.
pub(crate) fn step(state: &mut ClusterState, is_unanimous: bool) -> bool {
    let Some(NextStep::Advance(transition)) = next(state, &[]) else { return false };
    let operation = state.topology.running[0].clone();
    if state.advance(&operation, transition) == Some(Commit::Backfill) {
        state.advance(&operation, OperationTransition::after_backfill(is_unanimous));
    }
    true
}

pub(crate) fn finish_all(state: &mut ClusterState) {
    assert!((0..200).any(|_| !step(state, true)) && state.topology.running.is_empty());
}

fn answers(state: &mut ClusterState, id: NodeId, incarnation: Option<String>) {
    let answer = Box::new(ProbeAnswer { incarnation, ..ProbeAnswer::default() });
    state.apply_health(id, HealthAction::Answered { answer, may_join: false, auto_failover: true });
}

#[test]
fn after_any_history_every_node_that_answers_has_its_share_and_every_slot_its_copies() {
    for (seed, copies) in (0..48).zip(["1", "2", "all"].into_iter().cycle()) {
        let (mut rng, mut state) = (SmallRng::seed_from_u64(seed), cluster(copies));
        let mut to_keep: Vec<NodeId> = (1..=3).map(NodeId).collect();
        for turn in 4..24 {
            let node = state.topology.nodes.choose(&mut rng).unwrap().clone();
            let staying =
                state.topology.nodes.iter().filter(|it| it.serves() && !it.leaving).count();
            match rng.random_range(0..12) {
                0 if state.topology.nodes.len() < 5 => add(&mut state, turn),
                1 if staying > 2 && !node.leaving => {
                    let order =
                        OperationOrder { leaving: vec![node.id], ..OperationOrder::default() };
                    state.accept(order, rng.random(), false, None);
                    to_keep.retain(|id| *id != node.id);
                }
                2 if staying > 2 => {
                    let down = HealthAction::Down { cause: String::new(), fails_over: true };
                    state.apply_health(node.id, down);
                }
                3 => answers(&mut state, node.id, Some(turn.to_string())),
                4 => {
                    let able = state.topology.members().into_keys().collect();
                    state.fence_node(&NodeFence { node: node.id, fault: "", able });
                }
                5 => {
                    let last = state.topology.running.last().cloned();
                    if let Some(last) = last.filter(|it| it.refusal_to_cancel().is_none()) {
                        state.abandon(&last, None);
                    }
                }
                6 => drop(state.enter_maintenance(&[node.id], "")),
                7 => drop(state.leave_maintenance(&[node.id], "")),
                _ => drop(step(&mut state, rng.random_bool(0.8))),
            }
            for run in &state.layout.maps[0].runs {
                let is_usable = |id: NodeId| state.topology.node(id).is_some_and(|it| !it.down);
                assert!(!run.replicas.is_empty(), "seed {seed}");
                let mut replicas = run.replicas.iter().chain(&run.backfilling);
                assert!(replicas.all(|it| is_usable(it.node)), "seed {seed}");
            }
        }
        for _ in 0..3 {
            for node in state.topology.nodes.clone() {
                answers(&mut state, node.id, node.incarnation);
                let _ = state.leave_maintenance(&[node.id], "");
            }
            state.order_refill();
            finish_all(&mut state);
            state.now += Duration::from_secs(600);
        }
        assert!(state.topology.nodes.iter().all(NodeRecord::serves), "seed {seed}");
        assert!(to_keep.iter().all(|id| state.topology.node(*id).is_some()), "seed {seed}");
        assert!(!state.lacks_copies(), "seed {seed}");
        let members = state.topology.members().into_keys();
        assert!(state.layout.shares().into_keys().eq(members), "seed {seed}");
    }
}

#[test]
fn a_node_that_restarts_while_it_enters_maintenance_is_not_removed() {
    let (mut state, id) = (cluster("2"), NodeId(1));
    state.enter_maintenance(&[id], "n1").unwrap();
    answers(&mut state, id, Some("restarted".to_owned()));
    assert_eq!(state.topology.running[0].kind, OperationKind::Rejoin);
    finish_all(&mut state);
    assert!(state.topology.node(id).is_some_and(NodeRecord::is_in_maintenance));
    assert!(!state.lacks_copies());
}

#[test]
fn a_node_in_maintenance_stays_listed_and_gets_no_slots_until_it_leaves() {
    let (mut state, id) = (cluster("2"), NodeId(1));
    let stage = |state: &ClusterState| state.topology.node(id).unwrap().maintenance_state();
    for (enters, cancelled, done) in
        [(true, None, Some(MaintenanceState::On)), (false, Some(MaintenanceState::On), None)]
    {
        let ask = |state: &mut ClusterState| match enters {
            true => state.enter_maintenance(&[id], "n1"),
            false => state.leave_maintenance(&[id], "n1"),
        };
        ask(&mut state).unwrap();
        assert!(ask(&mut state).is_err() && step(&mut state, true));
        state.abandon(&state.topology.running[0].clone(), None);
        assert_eq!(stage(&state), cancelled);
        ask(&mut state).unwrap();
        finish_all(&mut state);
        assert_eq!((stage(&state), state.layout.shares().contains_key(&id)), (done, !enters));
        assert!(!state.lacks_copies() && !state.topology.nodes[0].awaits_slots(true));
    }
    state.enter_maintenance(&[NodeId(1), NodeId(2)], "two").unwrap();
    let last = state.enter_maintenance(&[NodeId(3)], "n3").unwrap_err();
    assert!(last.message.contains("no other node"), "{last}");
}

#[test]
fn a_restart_keeps_the_epochs_only_with_a_memory_file_and_the_same_start_time() {
    for (memory_file, after, keeps) in
        [(true, "2@7", true), (true, "2@8", false), (false, "2@7", false)]
    {
        let mut state = cluster("1");
        let node = &mut state.topology.nodes[0];
        node.incarnation = Some("1@7".into());
        node.facts.features = Some(NodeFeatures { memory_file, ..NodeFeatures::default() });
        let before = state.layout.maps.clone();
        answers(&mut state, NodeId(1), Some(after.into()));
        assert_eq!(state.layout.maps == before, keeps, "{memory_file} {after}");
    }
}

#[test]
fn a_backfill_that_a_gateway_missed_is_repeated_with_new_epochs() {
    let mut state = cluster("1");
    add(&mut state, 4);
    let stale = state.topology.running[0].clone();
    step(&mut state, false);
    let last_epoch = state.layout.last_epoch();
    assert_eq!(state.advance(&stale, OperationTransition::BeginCopying), None);
    step(&mut state, true);
    let mut backfilling =
        state.layout.maps[0].runs.iter().flat_map(|run| &run.backfilling).peekable();
    assert!(backfilling.peek().is_some() && backfilling.all(|it| it.epoch > last_epoch));
}

#[test]
fn a_planned_move_waits_for_a_gateway_but_makes_way_for_missing_copies() {
    let mut state = cluster("2");
    add(&mut state, 4);
    step(&mut state, true);
    assert!(matches!(next(&state, &["g"]), Some(NextStep::HoldUp(_))));
    let fence = NodeFence { node: NodeId(1), fault: "", able: [NodeId(2), NodeId(3)].into() };
    let mut unnoticed = state.clone();
    unnoticed.layout.fence_node(fence.node, &fence.able);
    assert_eq!(next(&unnoticed, &["g"]), Some(NextStep::Advance(OperationTransition::StartOver)));
    state.fence_node(&fence);
    let queue: Vec<_> = state.topology.running.iter().map(|it| (it.kind, it.phase)).collect();
    let kinds = [OperationKind::Refill, OperationKind::Rebalance];
    assert_eq!(queue, kinds.map(|it| (it, Some(OperationPhase::Queued))));
}

#[test]
fn a_silent_node_is_down_only_once_gateways_have_missed_it_for_a_while() {
    let (state, mut judge, start) = (cluster("1"), HealthJudge::default(), Instant::now());
    let policy = FailoverPolicy {
        cluster: ClusterId(0),
        auto_failover: true,
        down_after_seconds: 5,
        has_copies: false,
    };
    let down = HealthAction::Down { cause: String::new(), fails_over: true };
    for (second, failures, heard, reaches, expected) in [
        (0, 2, true, 2, None),
        (1, 3, false, 2, None),
        (3, 5, true, 1, Some(HealthAction::Unseen { cause: String::new() })),
        (4, 6, true, 2, None),
        (5, 7, true, 2, Some(down)),
    ] {
        let seen = [failures, 0, 0]
            .map(|failures| NodeObservation { failures, ..NodeObservation::default() });
        let nodes: Vec<_> = state.topology.nodes.iter().zip(seen).collect();
        let gateways =
            [GatewayWitness { heard, reaches: vec![NodeId(reaches)], ..Default::default() }];
        let now = (start + Duration::from_secs(second), state.now);
        let mut judge = |chosen| judge.judge(policy, &nodes, chosen, &gateways, now);
        assert_eq!(judge(&nodes), [expected.clone(), None, None], "{second}");
        // Alone it would be a blackout, and have no stand-in.
        assert_eq!(judge(&nodes[..1]), [expected], "{second}");
    }
}
