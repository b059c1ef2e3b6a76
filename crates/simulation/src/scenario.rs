//! What one seed does: builds a cluster, takes it through a few episodes of changes and faults under
//! traffic, waits until it has mended itself, and has the checker judge.

use std::{
    cell::Cell,
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
    rc::Rc,
    time::Duration,
};

use futures::{
    channel::oneshot,
    future::{join, join_all},
};
use memdeck_model::{
    names::{ClusterId, NodeId},
    operations::OperationPhase,
};
use memdeck_planner::{
    node::NodeRecord,
    operation::{OperationOrder, OperationRecord},
};
use memdeck_protocol::keys::StoredKey;

use crate::{
    cluster::SimulatedCluster,
    faults::{AIM_LIMIT, InjectedFault},
    judge::{FaultProfile, judge},
    plan::{BucketFate, Scenario, bucket_id},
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

pub fn run_seed(scenario: Scenario, seed: u64) -> RunReport {
    let clock: Rc<Scheduler> = Scheduler::new(seed).into();
    let cluster: Rc<SimulatedCluster> = SimulatedCluster::new(&clock, scenario).into();
    use FaultProfile::{Anything, NoNode, OneNode, Planned};
    let profile: FaultProfile = clock.pick(&match scenario {
        Scenario::Restarts => {
            [Planned, Planned, NoNode, NoNode, OneNode, OneNode, Anything, Anything]
        }
        _ => [Planned, NoNode, NoNode, OneNode, OneNode, OneNode, Anything, Anything],
    });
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
        cluster.join(ClusterId(0), OperationOrder::default(), true).await;
    }
    if let BucketFate::Adopts(listing) = cluster.buckets[0].fate {
        for _ in 0..2 {
            cluster.join(ClusterId(1), OperationOrder::default(), true).await;
        }
        cluster.adopt(0, listing).await;
    }
    if matches!(cluster.scenario, Scenario::Buckets | Scenario::Restarts) {
        race_the_mover(cluster);
    }
    (0..cluster.gateways.len()).for_each(|number| cluster.start(Machine::Gateway(number)));
    mend(cluster).await;
    cluster.workload.start().await;
    clock.spawn(Machine::Outside, burst_at_commits(Rc::clone(cluster)));
    let (operator, (done, is_done)) = (Rc::clone(cluster), oneshot::channel());
    clock.spawn(Machine::Outside, async move {
        operator.operate_buckets(profile == FaultProfile::Planned).await;
        _ = done.send(());
    });
    let has_restarts: bool = cluster.scenario == Scenario::Restarts;
    if has_restarts {
        clock.spawn(Machine::Outside, Rc::clone(cluster).write_and_read_at_holds());
    }
    // How long requests are held is judged only where no path is slow.
    let has_faults: bool = !(has_restarts && profile == FaultProfile::Planned && clock.chance(0.6));
    for _ in 0..EPISODES {
        let node: NodeId = pick_victim(cluster);
        let operator = async {
            if has_restarts {
                cluster.operate_nodes(node, profile != FaultProfile::OneNode).await;
            }
        };
        join(episode(cluster, profile, node, has_faults), operator).await;
        if profile < FaultProfile::Anything {
            mend(cluster).await;
        }
    }
    cluster.is_ending.set(true);
    mend(cluster).await;
    assert!(clock.within(MEND_LIMIT, is_done).await.is_some(), "a bucket's operation never ends");
    cluster.workload.finish().await;
    let newest: u64 = cluster.control.database.stored.borrow().version;
    cluster.control.database.count("gateways up to date", cluster.control.timeline.having(newest));
}

/// Clients that come at random would seldom meet the few milliseconds in which a snapshot spreads.
async fn burst_at_commits(cluster: Rc<SimulatedCluster>) {
    let (database, workload) = (&cluster.control.database, &cluster.workload);
    loop {
        database.commits.changed().await;
        let stored = database.stored.borrow();
        let is_busy = |bucket: &usize| stored.operations_on(bucket_id(*bucket)).next().is_some();
        match &(0..cluster.buckets.len()).filter(is_busy).collect::<Vec<usize>>()[..] {
            [] => workload.burst(),
            busy => workload.burst_in(cluster.clock.pick(busy)),
        }
    }
}

/// Nor would they meet the millisecond in which a key is copied. The keys of a mirror move least
/// often, so each of those is written.
fn race_the_mover(cluster: &SimulatedCluster) {
    let (clock, workload) = (Rc::clone(&cluster.clock), Rc::clone(&cluster.workload));
    let (database, plans) = (Rc::clone(&cluster.control.database), cluster.buckets);
    let watcher = move |key: &[u8]| {
        let namespace: Option<u64> = StoredKey::parse(key).map(|it| it.place.namespace);
        for route in &database.stored.borrow().buckets {
            let is_own: bool =
                namespace.map_or(route.old_servers.is_some(), |it| it == route.namespace);
            let is_mirrored =
                route.mirror.is_some_and(|it| namespace == Some(route.namespace ^ it.salt));
            if (is_mirrored || (is_own && clock.chance(0.1)))
                && let Some(bucket) = plans.iter().position(|plan| plan.name == route.name)
            {
                workload.overwrite(bucket, key);
            }
        }
    };
    cluster.control.watcher.get_or_init(|| Box::new(watcher));
}

/// At times waits for a mirror that is being filled, so that what comes next disturbs that.
async fn aim_at_a_mirror(cluster: &SimulatedCluster) {
    if cluster.scenario == Scenario::Buckets && cluster.clock.chance(0.5) {
        let database = &cluster.control.database;
        let is_slow = |it: &OperationRecord| {
            it.phase == Some(OperationPhase::Copying) && it.order.keys_per_second.is_some()
        };
        let found = || database.stored.borrow().bucket_operations.iter().any(is_slow).then_some(());
        cluster.clock.within(AIM_LIMIT, database.commits.until(found)).await;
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

/// Mostly waits for a hold, at times for one of `node`, and then for any moment of the restart.
async fn aim_at_a_hold(cluster: &SimulatedCluster, node: NodeId) {
    let (clock, database) = (&cluster.clock, &cluster.control.database);
    if cluster.scenario == Scenario::Restarts && clock.chance(0.7) {
        let takes_any: bool = clock.chance(0.4);
        let is_held =
            |it: &NodeRecord| it.restarting_until.is_some() && (takes_any || it.id == node);
        let found = || database.stored.borrow().nodes().any(is_held).then_some(());
        if clock.within(AIM_LIMIT, database.commits.until(found)).await.is_some() {
            database.count("faults and rebalances in a hold", 1);
            let latest: u64 = clock.pick(&[1, 10, 30, 700, 1700]);
            clock.sleep(clock.millis(0..latest)).await;
        }
    }
}

/// Up to three faults that overlap, mostly while keys are being moved or a node is restarted.
async fn episode(
    cluster: &SimulatedCluster,
    profile: FaultProfile,
    node: NodeId,
    has_faults: bool,
) {
    let clock: &Scheduler = &cluster.clock;
    let has_restarts: bool = cluster.scenario == Scenario::Restarts;
    let count: usize = if has_faults { 1 + clock.below(3) } else { 0 };
    let faults: Vec<InjectedFault> =
        (0..count).map(|_| choose_fault(cluster, profile, node)).collect();
    let aims_at_switch =
        |it: &InjectedFault| matches!(it, InjectedFault::KillControlInSwitch { .. });
    let changes = async {
        if (profile == FaultProfile::Planned && !has_restarts)
            || faults.iter().any(aims_at_switch)
            || clock.chance(if has_restarts { 0.35 } else { 0.6 })
        {
            clock.sleep(clock.millis(0..500)).await;
            aim_at_a_hold(cluster, node).await;
            aim_at_a_mirror(cluster).await;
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
            let latest: u64 = if has_restarts { 700 } else { 2000 };
            let (limit, commits) = (clock.millis(0..latest), &cluster.control.database.commits);
            let waits: usize = if clock.chance(0.5) { 1 + clock.below(4) } else { usize::MAX };
            clock
                .within(limit, async {
                    for _ in 0..waits {
                        commits.changed().await
                    }
                })
                .await;
            aim_at_a_mirror(cluster).await;
            aim_at_a_hold(cluster, node).await;
            (0..3).for_each(|_| cluster.workload.burst());
            clock.sleep(clock.micros(0..4000)).await;
        }
        cluster.inject(*fault, cluster.length_of(*fault)).await;
    };
    join(changes, join_all(faults.iter().map(strike))).await;
    clock.sleep(FLUSH_OUT).await;
    cluster.end_exemptions();
}

/// A node, or at times an old server.
fn pick_victim(cluster: &SimulatedCluster) -> NodeId {
    match cluster.workload.direct_clients(0).get().filter(|_| cluster.clock.chance(0.3)) {
        Some(direct) => cluster.clock.pick(&direct.hosts()),
        None => cluster.pick_node(|_| true).expect("there is a node"),
    }
}

/// `node` is the one that suffers in this episode, where only one may.
fn choose_fault(cluster: &SimulatedCluster, profile: FaultProfile, node: NodeId) -> InjectedFault {
    use InjectedFault::*;
    let (clock, control) = (&cluster.clock, Machine::Control);
    let (gateways, is_free) = (cluster.gateways.len(), profile == FaultProfile::Anything);
    let id: NodeId = if is_free { pick_victim(cluster) } else { node };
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
    let (agent, has_restarts) = (Machine::Agent(id), cluster.scenario == Scenario::Restarts);
    let of_agents = [Cut(agent, control), Hold(agent, control), Hold(control, agent)];
    // An agent that has stopped its node and goes no further leaves that down.
    let of_restarts = [
        Kill(agent),
        Kill(agent),
        Pause(agent),
        RestartUnannounced(id),
        RestartUnannounced(id),
        RestartUnannounced(id),
        RefuseFile(id),
        RefuseSettings(id),
        RefuseSettings(id),
    ];
    match (profile, clock.below(10)) {
        (FaultProfile::Planned, _) | (_, 0) => clock.pick(&delays),
        _ if cluster.scenario == Scenario::Buckets && clock.chance(0.15) => HoldInPreparing(number),
        (FaultProfile::NoNode, _) | (_, 1..4) if has_restarts && clock.chance(0.25) => {
            clock.pick(&of_agents)
        }
        (FaultProfile::NoNode, _) | (_, 1..4) => clock.pick(&of_control_and_gateways),
        (FaultProfile::Anything, 4) => Evict(id),
        _ if has_restarts && clock.chance(0.6) => clock.pick(&of_restarts),
        _ => clock.pick(&of_nodes),
    }
}
