//! Runs the simulation for many seeds. `SIMULATION_SEEDS` picks one, as in `7`, or a range, as in
//! `1000..5000`. With a single seed the whole log is printed.

use std::{collections::BTreeMap, env, ops::Range, sync::Mutex, thread};

use memdeck_simulation::{RunReport, Scenario, run_seed};

pub const USUAL_SEEDS: Range<u64> = 0..300;
pub const USUAL_BUCKET_SEEDS: Range<u64> = 0..100;
const USUAL_RESTART_SEEDS: Range<u64> = 0..200;
const USUAL_FLEET_SEEDS: Range<u64> = 0..2;
const FAILURES_SHOWN: usize = 3;

/// What a hundred seeds must do at the least. Runs in which nothing happens break no promise either.
const EXPECTED: [(&str, u64); 12] = [
    ("hits", 50_000),
    ("calls that failed", 2000),
    ("flushes", 300),
    ("keys copied", 6000),
    ("moves that switched", 200),
    ("operation.cancelled", 5),
    ("rejoin done", 30),
    ("node.failed_over", 30),
    ("fences of writes", 40),
    ("fences of nodes", 60),
    ("backfills that were not unanimous", 1),
    ("deaths of the control server in a switch", 20),
];

const EXPECTED_OF_BUCKETS: [(&str, u64); 27] = [
    ("hits", 100_000),
    ("direct calls", 8000),
    ("take_over done", 200),
    ("take_over cancelled", 30),
    ("take-overs that were called back", 20),
    ("go_back done", 150),
    ("finish done", 80),
    ("old keys deleted", 500),
    ("changes of copies", 300),
    ("moves to cluster 0", 90),
    ("moves to cluster 1", 140),
    ("move cancelled", 50),
    ("copy done", 100),
    ("copy cancelled", 1),
    ("hits in a copy", 6000),
    ("keys mirrored", 30_000),
    ("pauses", 50),
    ("flushes of a bucket with a mirror", 30),
    ("flushes of old servers", 20),
    ("mirrors given up for a new routing", 80),
    ("mirrors that were not unanimous", 10),
    ("late writes on old servers", 1),
    ("moves that switched", 200),
    ("node.failed_over", 15),
    ("fences of writes", 20),
    ("fences of nodes", 25),
    ("deaths of the control server in a switch", 15),
];

const EXPECTED_OF_RESTARTS: [(&str, u64); 21] = [
    ("hits", 80_000),
    ("runs without a fault", 8),
    ("reads behind a write", 1500),
    ("warm restarts of a node", 150),
    ("warm restarts of a zone", 6),
    ("drain restarts of a node", 80),
    ("drain restarts of a zone", 3),
    ("warm starts by hand", 10),
    ("nodes in maintenance", 40),
    ("returns from maintenance", 40),
    ("restart done", 120),
    ("restart cancelled", 20),
    ("restart failed", 1),
    ("restart steered: Pause", 25),
    ("restart transition Lapse", 10),
    ("operation.stopped", 4),
    ("faults and rebalances in a hold", 150),
    ("fault Kill of an agent", 10),
    ("move done", 100),
    ("node.failed_over", 15),
    ("fences of nodes", 60),
];

/// None if the variable is not set.
pub fn chosen_seeds() -> Option<Range<u64>> {
    let text: String = env::var("SIMULATION_SEEDS").ok()?;
    let number =
        |digits: &str| digits.parse::<u64>().expect("SIMULATION_SEEDS is like 7 or 0..100");
    Some(match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

/// Runs `seeds` on every core, after `prepare` on each thread, and gives each report to `take`.
pub fn run_all(
    scenario: Scenario,
    seeds: Range<u64>,
    prepare: impl Fn() + Sync,
    take: impl FnMut(u64, RunReport) + Send,
) {
    let (seeds, take) = (Mutex::new(seeds), Mutex::new(take));
    let next = || seeds.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                prepare();
                while let Some(seed) = next() {
                    let report: RunReport = run_seed(scenario, seed);
                    take.lock().unwrap()(seed, report);
                }
            });
        }
    });
}

#[test]
fn no_seed_breaks_a_promise() {
    assert_promises(Scenario::Nodes, USUAL_SEEDS, &EXPECTED, "no_seed");
}

#[test]
fn buckets_adopt_and_move_with_no_broken_promise() {
    assert_promises(Scenario::Buckets, USUAL_BUCKET_SEEDS, &EXPECTED_OF_BUCKETS, "adopt_and_move");
}

#[test]
fn nodes_restart_and_return_with_no_broken_promise() {
    assert_promises(
        Scenario::Restarts,
        USUAL_RESTART_SEEDS,
        &EXPECTED_OF_RESTARTS,
        "restart_and_return",
    );
}

#[test]
fn a_thousand_gateways_follow_by_deltas_with_no_broken_promise() {
    let count: u64 = chosen_seeds().unwrap_or(USUAL_FLEET_SEEDS).count() as u64;
    let totals = assert_promises(Scenario::Fleet, USUAL_FLEET_SEEDS, &[], "thousand");
    assert_eq!(totals["gateways up to date"], 1000 * count);
    assert!(totals["moves that switched"] >= count && totals["flushes"] >= count);
    assert!(totals["deltas sent"] >= 5 * totals["whole snapshots sent"]);
}

/// Gives how often each kind of thing happened.
fn assert_promises(
    scenario: Scenario,
    usual: Range<u64>,
    expected: &[(&str, u64)],
    test: &str,
) -> BTreeMap<String, u64> {
    let seeds: Range<u64> = chosen_seeds().unwrap_or(usual);
    let count: u64 = seeds.end - seeds.start;
    let (mut totals, mut failed): (BTreeMap<String, u64>, Vec<u64>) = Default::default();
    run_all(
        scenario,
        seeds,
        || (),
        |seed, RunReport { failures, counts, log, .. }| {
            if count == 1 {
                println!("{}", log.join("\n"));
            }
            for failure in failures.iter().take(FAILURES_SHOWN) {
                println!("Seed {seed}: {failure}");
            }
            failed.extend(failures.first().map(|_| seed));
            counts.into_iter().for_each(|(what, count)| *totals.entry(what).or_default() += count);
        },
    );
    totals.iter().for_each(|(what, count)| println!("{count:>10}  {what}"));
    failed.sort_unstable();
    if let Some(first) = failed.first() {
        panic!(
            "These seeds fail: {failed:?}. Replay one with\n\
             SIMULATION_SEEDS={first} cargo test -p memdeck-simulation {test} -- --nocapture"
        );
    }
    if count >= 100 {
        for &(what, least) in expected {
            assert!(totals[what] >= least * count / 100, "too few: {what}");
        }
        let exempt: u64 = totals["calls under an old routing"] + totals["unfenced writes"];
        assert!(exempt < totals["calls"] / 15, "too many calls are exempt");
    }
    totals
}

#[test]
fn a_seed_replays_every_byte_at_the_same_time() {
    let digests = || {
        let mut digests: BTreeMap<u64, u64> = BTreeMap::new();
        for scenario in [Scenario::Nodes, Scenario::Buckets, Scenario::Restarts] {
            run_all(scenario, 0..8, || (), |seed, report| _ = digests.insert(report.digest, seed));
        }
        digests
    };
    let first: BTreeMap<u64, u64> = digests();
    assert_eq!(first.len(), 24, "two seeds have one digest");
    assert_eq!(first, digests());
}
