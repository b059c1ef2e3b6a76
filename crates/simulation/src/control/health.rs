//! Probes every node once a second, and does what the planner's judge makes of that.

use std::{collections::BTreeSet, rc::Rc, time::Duration};

use memdeck_distribution::GatewayContact;
use memdeck_model::names::{ClusterId, NodeId};
use memdeck_planner::{
    cluster::Commit,
    health::{
        FailoverPolicy, GatewayWitness, HealthAction, HealthJudge, NodeObservation,
        PAUSE_AFTER_FAILURE, ProbeAnswer,
    },
    layout::lacks_copies,
    node::NodeRecord,
    topology::Topology,
};

use super::process::{ControlProcess, read_incarnation};
use crate::world::{ByteStream, Machine};

/// For connecting, and again for answering.
const READ_WAIT: Duration = Duration::from_millis(900);
const JUDGE_PAUSE: Duration = Duration::from_millis(250);

/// Starts a task for each node that a snapshot names.
pub async fn collect(control: &Rc<ControlProcess>) {
    let mut watched: BTreeSet<NodeId> = BTreeSet::new();
    loop {
        for node in control.snapshot().clusters.iter().flat_map(|cluster| &cluster.nodes) {
            if watched.insert(node.id) {
                control.clock.spawn(Machine::Control, watch(Rc::clone(control), node.id));
            }
        }
        control.rollout_changes.changed().await;
    }
}

async fn watch(control: Rc<ControlProcess>, node: NodeId) {
    let (clock, mut stream): (_, Option<ByteStream>) = (&control.clock, None);
    while control.snapshot().clusters.iter().flat_map(|it| &it.nodes).any(|it| it.id == node) {
        let mut refused: bool = false;
        if stream.is_none() {
            let dialled = clock.within(READ_WAIT, control.connect(node)).await;
            (refused, stream) = (matches!(dialled, Some(None)), dialled.flatten());
        }
        let read = async { read_incarnation(stream.as_ref()?).await };
        let incarnation: Option<String> = clock.within(READ_WAIT, read).await.flatten();
        let seen: NodeObservation = if let Some(incarnation) = incarnation {
            let answer: Option<ProbeAnswer> = Some(control.answer_of(node, incarnation));
            NodeObservation { answer, ..NodeObservation::default() }
        } else {
            stream = None;
            NodeObservation { failures: control.failures(node) + 1, refused, ..Default::default() }
        };
        control.observations.borrow_mut().insert(node, seen);
        clock.sleep(clock.time_until(Duration::ZERO)).await;
    }
}

pub async fn judge(control: &ControlProcess, cluster: ClusterId) {
    let mut judge = HealthJudge::default();
    loop {
        control.clock.sleep(JUDGE_PAUSE).await;
        if control.database.round_trip().await.is_none() {
            continue;
        }
        for (node, action) in actions(control, cluster, &mut judge) {
            let act = control.change(|stored| {
                // A planned restart has begun or ended since, so it is judged afresh.
                let has_changed = stored.node(node.id).is_some_and(|it| {
                    (&it.incarnation, it.restarting_until)
                        != (&node.incarnation, node.restarting_until)
                });
                (!has_changed).then(|| stored.edit_cluster(cluster).apply_health(node.id, action))
            });
            act.await;
        }
        if needs_refill(control, cluster) {
            let refill = control.change(|stored| {
                stored.edit_cluster(cluster).order_refill();
                Some(Commit::Quiet)
            });
            refill.await;
        }
    }
}

fn actions(
    control: &ControlProcess,
    cluster: ClusterId,
    judge: &mut HealthJudge,
) -> Vec<(NodeRecord, HealthAction)> {
    let (stored, observations) = (control.database.stored.borrow(), control.observations.borrow());
    let Topology { nodes, has_copies, .. } = &stored.cluster(cluster).topology;
    let policy = FailoverPolicy {
        cluster,
        auto_failover: true,
        down_after_seconds: 5,
        has_copies: *has_copies,
    };
    let nodes: Vec<(&NodeRecord, NodeObservation)> = (nodes.iter())
        .filter_map(|node| Some((node, observations.get(&node.id)?.clone())))
        .collect();
    let (rollout, now) = (control.rollout.borrow(), control.clock.now());
    let witness = |GatewayContact { heard, reaches, .. }: &GatewayContact| GatewayWitness {
        heard: *heard,
        reaches: reaches.clone(),
        ..GatewayWitness::default()
    };
    let gateways: Vec<GatewayWitness> =
        rollout.contacts.values().filter(|it| it.is_awaited(now)).map(witness).collect();
    let actions =
        judge.judge(policy, &nodes, &nodes, &gateways, (now, control.clock.wall().into()));
    let judged = nodes.into_iter().zip(actions);
    judged.filter_map(|((node, _), action)| action.map(|it| (node.clone(), it))).collect()
}

fn needs_refill(control: &ControlProcess, cluster: ClusterId) -> bool {
    let stored = control.database.stored.borrow();
    let topology = &stored.cluster(cluster).topology;
    lacks_copies(&control.snapshot(), topology.cluster, topology.members().len())
        && !topology.will_refill()
        && (stored.refill_failed_at.get(&cluster))
            .is_none_or(|at| control.clock.now() > *at + PAUSE_AFTER_FAILURE)
}
