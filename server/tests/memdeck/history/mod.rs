//! The history checker: clients work through two gateways while the cluster is changed and broken,
//! and all that they saw is then held against the promises.
//!
//! `HISTORY_SEED` and `HISTORY_ROUNDS` make the long run of `./x history`. A seed fixes the changes,
//! their order and each client's dice. How the clients interleave is the machine's doing.

mod changes;
mod clients;
mod site;
mod tap;

use std::env;

use memdeck_checker::{
    check::{self, Anomaly, Promise},
    record::History,
};
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};

use self::{
    changes::Change,
    site::{BUCKETS, Setup, Site},
};

/// For a cluster that loses no node and no connection.
const PLANNED: [Change; 6] =
    [Change::Join, Change::Drain, Change::Reweigh, Change::Replace, Change::Cancel, Change::Queue];
const FAULTS: [Change; 7] = [
    Change::Kill,
    Change::Restart,
    Change::Pause,
    Change::Stall,
    Change::Cut,
    Change::KillInMove,
    Change::KillConsole,
];

fn seeds() -> impl Iterator<Item = u64> {
    let number = |name| env::var(name).map_or(1, |text| text.parse::<u64>().expect(name));
    let first = number("HISTORY_SEED");
    (0..number("HISTORY_ROUNDS")).map(move |round| first.wrapping_add(round))
}

/// Makes each of `changes` once, in the seed's order, and gives each bucket's history.
async fn play(seed: u64, setup: Setup, changes: &[Change]) -> Vec<History> {
    let (mut dice, mut changes) = (SmallRng::seed_from_u64(seed), changes.to_vec());
    changes.shuffle(&mut dice);
    println!("Seed {seed}: {changes:?}");
    let mut site = Site::start(setup, dice).await;
    for change in changes {
        site.undergo(change).await;
    }
    site.finish()
}

fn assert_kept(histories: &[History], promises: [Promise; BUCKETS.len()]) {
    let mut evidence = Vec::new();
    for (history, promise) in histories.iter().zip(promises) {
        println!("{history}");
        history.assert_eventful();
        let findings = check::findings(history, promise);
        evidence.extend(findings.iter().take(8).map(ToString::to_string));
        if findings.len() > 8 {
            evidence.push(format!("and {} more in {}", findings.len() - 8, history.bucket));
        }
    }
    assert!(evidence.is_empty(), "\n{}", evidence.join("\n"));
}

#[tokio::test]
async fn while_nodes_join_and_drain_nothing_is_stale_lost_or_refused() {
    for seed in seeds() {
        let histories = play(seed, Setup::Patient, &PLANNED).await;
        assert_kept(&histories, [Promise::Seamless; 3]);
    }
}

#[tokio::test]
async fn through_faults_no_read_is_stale_and_copies_lose_nothing() {
    for seed in seeds() {
        let changes = [&FAULTS[..], &[Change::Join, Change::Drain]].concat();
        let histories = play(seed, Setup::Ordinary, &changes).await;
        assert_kept(&histories, [Promise::Fresh, Promise::Durable, Promise::Durable]);
    }
}

/// The same clients, checks and loss of a node as above, but syncs no longer reach their copies.
#[tokio::test]
async fn a_broken_sync_is_caught() {
    let histories = play(1, Setup::BrokenSync, &[Change::Kill]).await;
    let findings = check::findings(&histories[1], Promise::Durable);
    for anomaly in [Anomaly::StaleRead, Anomaly::LostIncrement, Anomaly::LockWonTwice] {
        let finding = findings.iter().find(|finding| finding.anomaly == anomaly);
        println!("{}", finding.unwrap_or_else(|| panic!("no {anomaly:?} was found")));
    }
}
