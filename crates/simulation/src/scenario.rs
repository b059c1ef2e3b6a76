//! What one seed does: builds a cluster, takes it through a few episodes of changes and faults under
//! traffic, waits until it has mended itself, and has the checker judge.

use std::{
    cell::Cell,
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
    rc::Rc,
    time::Duration,
};

use futures::future::{join, join_all};
use memdeck_checker::{
    check::{Promise, violations},
    record::{Exception, OpHistory},
};
use memdeck_model::names::NodeId;
use memdeck_planner::operation::OperationOrder;

use crate::{
    cluster::SimulatedCluster,
    faults::InjectedFault,
    workload::BucketPlan,
    world::{Machine, Scheduler},
};

const EPISODES: usize = 3;
/// Longer than any delay, so that whatever a fault held back has arrived.
const FLUSH_OUT: Duration = Duration::from_millis(300);
/// For the control server to have probed every node since a fault, and to have judged it.
const NOTICE: Duration = Duration::from_millis(2500);
/// A cluster that is not whole so long after its last fault has failed to mend itself.
const MEND_LIMIT: Duration = Duration::from_secs(120);
const RUN_LIMIT: Duration = Duration::from_secs(600);

/// How much goes wrong in a run, which decides what is promised.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum FaultProfile {
    /// Nodes join and leave, and the network is slow at times.
    Planned,
    /// Gateways, the control server, Postgres and the paths between those fail too.
    NoNode,
    /// So does one node, and no other before the cluster is whole again.
    OneNode,
    Anything,
}

impl FaultProfile {
    fn promise(self, bucket: BucketPlan) -> Promise {
        match self {
            Self::Planned => Promise::Seamless,
            // A flush that failed may still be made later.
            _ if bucket.is_flushed => Promise::Fresh,
            Self::NoNode => Promise::Durable,
            Self::OneNode if bucket.copies > 1 => Promise::Durable,
            Self::OneNode | Self::Anything => Promise::Fresh,
        }
    }
}

pub struct RunReport {
    /// Of every packet, event and time in the run.
    pub digest: u64,
    /// Broken promises with their proofs, or a panic. Empty if all is well.
    pub failures: Vec<String>,
    /// How often each kind of thing happened.
    pub counts: BTreeMap<String, u64>,
    /// Faults, snapshots and the control server's events, in order.
    pub log: Vec<String>,
}

pub fn run_seed(seed: u64) -> RunReport {
    let clock: Rc<Scheduler> = Scheduler::new(seed).into();
    let cluster: Rc<SimulatedCluster> = SimulatedCluster::new(&clock).into();
    use FaultProfile::{Anything, NoNode, OneNode, Planned};
    let profile =
        clock.pick(&[Planned, NoNode, NoNode, OneNode, OneNode, OneNode, Anything, Anything]);
    clock.log(format_args!(
        "{profile:?}, {} gateways, {:?}",
        cluster.gateways.len(),
        cluster.buckets
    ));
    let (is_done, player) = (Rc::new(Cell::new(false)), Rc::clone(&cluster));
    let done: Rc<Cell<bool>> = Rc::clone(&is_done);
    clock.spawn(Machine::Outside, async move {
        let played = player.clock.within(RUN_LIMIT, play(&player, profile)).await;
        assert!(played.is_some(), "a call was never answered");
        done.set(true);
    });
    let failures: Vec<String> = match catch_unwind(AssertUnwindSafe(|| clock.run(|| is_done.get())))
    {
        Ok(()) => judge(&cluster, profile),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            vec![format!("A panic: {}", text.or(panic.downcast_ref().copied()).unwrap_or_default())]
        }
    };
    cluster.network.shut_down();
    let counts = cluster.control.database.counts.take();
    RunReport { digest: clock.digest(), failures, counts, log: clock.take_log() }
}

async fn play(cluster: &Rc<SimulatedCluster>, profile: FaultProfile) {
    let clock: &Scheduler = &cluster.clock;
    cluster.start(Machine::Control);
    clock.sleep(FLUSH_OUT).await;
    for _ in 0..clock.pick(&[3, 4]) {
        cluster.join(OperationOrder::default(), true).await;
    }
    (0..cluster.gateways.len()).for_each(|number| cluster.start(Machine::Gateway(number)));
    mend(cluster).await;
    cluster.workload.start().await;
    clock.spawn(Machine::Outside, burst_at_commits(Rc::clone(cluster)));
    for _ in 0..EPISODES {
        episode(cluster, profile).await;
        if profile < FaultProfile::Anything {
            mend(cluster).await;
        }
    }
    mend(cluster).await;
    cluster.workload.finish().await;
}

/// Clients that come at random would seldom meet the few milliseconds in which a snapshot spreads.
async fn burst_at_commits(cluster: Rc<SimulatedCluster>) {
    loop {
        cluster.control.database.commits.changed().await;
        cluster.workload.burst();
    }
}

async fn mend(cluster: &SimulatedCluster) {
    let deadline: Duration = cluster.clock.elapsed() + MEND_LIMIT;
    cluster.clock.sleep(NOTICE).await;
    while !cluster.is_whole() {
        assert!(cluster.clock.elapsed() < deadline, "the cluster has not mended itself");
        cluster.rejoin().await;
        cluster.clock.sleep(FLUSH_OUT).await;
    }
}

/// Up to three faults that overlap, mostly while keys are being moved.
async fn episode(cluster: &SimulatedCluster, profile: FaultProfile) {
    let clock: &Scheduler = &cluster.clock;
    let node: NodeId = cluster.pick_node(|_| true).expect("there is a node");
    let faults: Vec<InjectedFault> =
        (0..=clock.below(3)).map(|_| choose_fault(cluster, profile, node)).collect();
    let aims_at_switch =
        |it: &InjectedFault| matches!(it, InjectedFault::KillControlInSwitch { .. });
    let changes = async {
        if profile == FaultProfile::Planned
            || faults.iter().any(aims_at_switch)
            || clock.chance(0.6)
        {
            clock.sleep(clock.millis(0..500)).await;
            cluster.rebalance().await;
            clock.sleep(clock.millis(0..500)).await;
            match clock.below(6) {
                0 => cluster.cancel().await,
                1 => cluster.rebalance().await,
                _ => {}
            }
        }
    };
    let strike = async |fault: &InjectedFault| {
        if !aims_at_switch(fault) {
            // Half of them come as a change is committed, and all in the midst of requests.
            let (limit, commits) = (clock.millis(0..2000), &cluster.control.database.commits);
            let waits: usize = if clock.chance(0.5) { 1 + clock.below(4) } else { usize::MAX };
            clock
                .within(limit, async {
                    for _ in 0..waits {
                        commits.changed().await
                    }
                })
                .await;
            (0..3).for_each(|_| cluster.workload.burst());
            clock.sleep(clock.micros(0..4000)).await;
        }
        cluster.inject(*fault, cluster.fault_length()).await;
    };
    join(changes, join_all(faults.iter().map(strike))).await;
    clock.sleep(FLUSH_OUT).await;
    cluster.end_exemptions();
}

/// `node` is the one that suffers in this episode, where only one may.
fn choose_fault(cluster: &SimulatedCluster, profile: FaultProfile, node: NodeId) -> InjectedFault {
    use InjectedFault::*;
    let (clock, control) = (&cluster.clock, Machine::Control);
    let (gateways, is_free) = (cluster.gateways.len(), profile == FaultProfile::Anything);
    let id: NodeId = cluster.pick_node(|_| is_free).unwrap_or(node);
    let number: usize = clock.below(gateways);
    let (node, gateway) = (Machine::Node(id), Machine::Gateway(number));
    let restarted: Option<usize> = clock.chance(0.5).then_some((number + 1) % gateways);
    let in_switch = KillControlInSwitch { left_behind: number, restarted };
    let delays =
        [Slow(gateway, node), Slow(node, gateway), Slow(control, gateway), Slow(control, node)];
    let of_control_and_gateways = [
        Kill(gateway),
        Kill(gateway),
        Pause(gateway),
        Kill(control),
        Pause(control),
        StopPostgres,
        Cut(gateway, control),
        Hold(gateway, control),
        Hold(control, gateway),
        in_switch,
        in_switch,
        in_switch,
    ];
    let of_nodes = [
        Kill(node),
        Kill(node),
        Pause(node),
        Pause(node),
        Cut(gateway, node),
        Hold(gateway, node),
        Hold(node, gateway),
        HoldAndReset(gateway, node),
        Reset(gateway, node),
        Cut(control, node),
        HoldAndReset(control, node),
        FailOverByHand(id),
    ];
    match (profile, clock.below(10)) {
        (FaultProfile::Planned, _) | (_, 0) => clock.pick(&delays),
        (FaultProfile::NoNode, _) | (_, 1..4) => clock.pick(&of_control_and_gateways),
        (FaultProfile::Anything, 4) => Evict(id),
        _ => clock.pick(&of_nodes),
    }
}

fn judge(cluster: &SimulatedCluster, profile: FaultProfile) -> Vec<String> {
    let (database, mut failures) = (&cluster.control.database, Vec::new());
    let windows = [cluster.unfenced.take(), cluster.control.timeline.old_routings()].concat();
    windows.iter().for_each(|window| cluster.clock.log(format_args!("{window:?}")));
    for (number, plan) in cluster.buckets.into_iter().enumerate() {
        let calls = cluster.workload.take_calls(number);
        let history = OpHistory { bucket: plan.name, calls, windows: windows.clone() };
        failures
            .extend(violations(&history, profile.promise(plan)).iter().map(ToString::to_string));
        let failed: usize = history.calls.iter().filter(|call| call.is_in_doubt()).count();
        for (what, count) in [
            ("calls", history.calls.len()),
            ("calls that failed", failed),
            ("calls under an old routing", history.covered(Exception::OldRouting)),
            ("unfenced writes", history.covered(Exception::Unfenced)),
            ("hits", history.hits()),
        ] {
            database.count(what, count as u64);
        }
    }
    database.count("flushes", cluster.workload.flushes.get());
    database.count("simulated seconds", cluster.clock.elapsed().as_secs());
    failures
}
