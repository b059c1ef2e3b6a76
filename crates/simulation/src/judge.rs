//! What is promised for each bucket of a run, and the history that the checker holds against that.

use std::{collections::BTreeSet, time::Duration};

use memdeck_checker::{
    check::{Anomaly, Promise, violations},
    record::{Exception, Op, OpHistory, OpRecord, OpResult},
};
use memdeck_model::adoption::KeyListing;
use memdeck_protocol::refusal::FLUSH_FAILED;

use crate::{
    cluster::SimulatedCluster,
    control::OVERTAKEN_FLUSHES,
    plan::{BucketFate, BucketPlan, Scenario},
};

/// The longest that a restart may keep a request waiting.
const HOLD_LIMIT: Duration = Duration::from_secs(2);

/// How much goes wrong in a run, which decides what is promised.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum FaultProfile {
    /// Nodes join and leave, and the network is slow at times.
    Planned,
    /// Gateways, the control server, Postgres and the paths between those fail too.
    NoNode,
    /// So does one node or old server, and no other before the clusters are whole again.
    OneNode,
    Anything,
}

impl FaultProfile {
    fn promise(self, scenario: Scenario, bucket: BucketPlan) -> Promise {
        match (self, bucket.fate) {
            // A key that is neither listed nor read stays behind.
            (_, BucketFate::Adopts(listing)) if listing != KeyListing::Complete => Promise::Fresh,
            (Self::Planned, _) => Promise::Seamless,
            // A flush that failed may still be made later.
            _ if bucket.is_flushed => Promise::Fresh,
            // A node can then stop while a gateway does not hold, and its unanswered writes are fenced.
            (Self::NoNode, _) if scenario == Scenario::Restarts && bucket.copies == 1 => {
                Promise::Fresh
            }
            (Self::NoNode, _) => Promise::Durable,
            // An old server has the only copy.
            (_, BucketFate::Adopts(_)) => Promise::Fresh,
            (Self::OneNode, _) if bucket.copies > 1 => Promise::Durable,
            (Self::OneNode | Self::Anything, _) => Promise::Fresh,
        }
    }
}

/// The writes to an original that its copy has or may have, as if they had been the copy's own. It
/// has those that were acknowledged before the hand-over. It may have those that began before every
/// gateway knew of that, and has none that began later.
fn inherited(cluster: &SimulatedCluster, original: &[OpRecord]) -> Vec<OpRecord> {
    let Some((version, handed_over)) = cluster.control.database.stored.borrow().handed_over else {
        return Vec::new();
    };
    let known: Duration = cluster.control.timeline.acknowledged_by_all(version);
    let may_write = |call: &&OpRecord| {
        call.is_acknowledged_write() || (call.is_in_doubt() && call.command != Op::Get)
    };
    let inherit = |call: &OpRecord| match call.end < handed_over {
        true => call.clone(),
        false => {
            let answer = OpResult::Failed("it was for the original".to_owned());
            OpRecord { answer, end: call.end.max(known), ..call.clone() }
        }
    };
    original.iter().filter(may_write).filter(|call| call.start < known).map(inherit).collect()
}

/// All failures but those of flushes which the control server had to refuse.
fn errors<'a>(
    cluster: &SimulatedCluster,
    plan: BucketPlan,
    calls: &'a [OpRecord],
) -> impl Iterator<Item = (&'static str, &'a OpRecord)> {
    let overtaken = cluster.control.database.counts.borrow().get(OVERTAKEN_FLUSHES).copied();
    let may_refuse: bool = overtaken > Some(0) && matches!(plan.fate, BucketFate::Adopts(_));
    let refusal = OpResult::Failed(FLUSH_FAILED.line.to_owned());
    let failed = calls.iter().filter(|call| call.is_in_doubt());
    failed.filter(move |call| !(may_refuse && call.answer == refusal)).map(|call| ("Error", call))
}

/// The calls that found a counter after an increment had found none. No counter is set twice, so
/// that is a count which lacks the increment, brought back from where the counter was left behind.
fn dropped_increments(calls: &[OpRecord]) -> impl Iterator<Item = (&'static str, &OpRecord)> {
    let is_dropped = |call: &&OpRecord| call.command == Op::Incr && call.answer == OpResult::Absent;
    let dropped: Vec<&OpRecord> = calls.iter().filter(is_dropped).collect();
    let hits = calls.iter().filter(|call| matches!(call.answer, OpResult::Value(_)));
    hits.filter(move |hit| dropped.iter().any(|it| it.key == hit.key && it.end < hit.start))
        .map(|hit| ("DroppedIncrement", hit))
}

/// The nodes that an agent has stopped more than once for one step of a restart.
fn repeated_restarts(cluster: &SimulatedCluster) -> Vec<String> {
    let (stored, mut found) = (cluster.control.database.stored.borrow(), Vec::new());
    for (node, agent) in &*cluster.agents.borrow() {
        let mut steps = BTreeSet::new();
        for run in agent.stops.take() {
            let (operation, step) = stored.ordered_by[&(*node, run)];
            if !steps.insert((operation, step)) {
                found.push(format!(
                    "RestartedTwice: {node}, for step {step} of restart {operation}"
                ));
            }
        }
    }
    found
}

pub fn judge(cluster: &SimulatedCluster, profile: FaultProfile) -> Vec<String> {
    let (database, workload) = (&cluster.control.database, &cluster.workload);
    let windows = [cluster.unfenced.take(), cluster.control.timeline.old_routings()].concat();
    windows.iter().for_each(|window| cluster.clock.log(format_args!("{window:?}")));
    let (mut histories, mut failures) = (Vec::<OpHistory>::new(), repeated_restarts(cluster));
    let own_reads = cluster.own_reads.take();
    database.count("reads behind a write", own_reads.len() as u64);
    let is_calm: bool = !database.counts.borrow().keys().any(|what| what.starts_with("fault "));
    database.count("runs without a fault", is_calm.into());
    for (number, plan) in cluster.buckets.into_iter().enumerate() {
        let calls: Vec<OpRecord> = workload.take_calls(number);
        let mut history = OpHistory { bucket: plan.name, calls, windows: windows.clone() };
        let count = |wanted: &dyn Fn(&OpRecord) -> bool| {
            history.calls.iter().filter(|it| wanted(it)).count()
        };
        let is_direct = |call: &OpRecord| call.gateway == workload.directly();
        for (what, count) in [
            ("calls", history.calls.len()),
            ("calls that failed", count(&OpRecord::is_in_doubt)),
            ("calls under an old routing", history.covered(Exception::OldRouting)),
            ("unfenced writes", history.covered(Exception::Unfenced)),
            ("hits", history.hits()),
            ("hits in a copy", if plan.is_copy() { history.hits() } else { 0 }),
            ("direct calls", count(&is_direct)),
        ] {
            database.count(what, count as u64);
        }
        if profile == FaultProfile::Planned {
            let held = history.calls.iter().filter(|it| is_calm && it.end - it.start > HOLD_LIMIT);
            let replaced =
                own_reads.iter().filter_map(|it| it.replaced_write(number, &history.calls));
            let found = errors(cluster, plan, &history.calls)
                .chain(dropped_increments(&history.calls))
                .chain(held.map(|call| ("HeldTooLong", call)))
                .chain(replaced.map(|call| ("ReadOfReplacedValue", call)));
            failures
                .extend(found.map(|(what, call)| {
                    format!("{what} of {} in {}: {call}", call.key, plan.name)
                }));
        }
        match plan.fate {
            BucketFate::Adopts(_) => {
                let late: usize = cluster.abandoned.prolong(&mut history.calls);
                database.count("late writes on old servers", late as u64);
            }
            BucketFate::CopyOf(original) => {
                history.calls.extend(inherited(cluster, &histories[original].calls));
            }
            BucketFate::Stays | BucketFate::Moves => {}
        }
        // Errors are reported above, where inherited calls do not pass for some.
        let found = violations(&history, profile.promise(cluster.scenario, plan)).into_iter();
        failures.extend(found.filter(|it| it.anomaly != Anomaly::Error).map(|it| it.to_string()));
        histories.push(history);
    }
    database.count("flushes", workload.flushes.get());
    database.count("simulated seconds", cluster.clock.elapsed().as_secs());
    if profile == FaultProfile::Planned {
        let counts = database.counts.borrow();
        let failed = counts.iter().filter(|(what, _)| {
            (what.ends_with(" failed") && !what.starts_with("calls")) || *what == "node.down"
        });
        failures.extend(failed.map(|(what, count)| format!("With no fault, {count} of: {what}")));
    }
    failures
}
