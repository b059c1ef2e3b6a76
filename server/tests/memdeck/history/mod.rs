//! The history checker: clients work through two gateways while the cluster is changed and broken,
//! and all that they saw is then held against the promises.
//!
//! `HISTORY_SEED`, and `HISTORY_ROUNDS` or `HISTORY_OPERATIONS`, make the long runs of
//! `./x history`. A seed fixes the changes, their order and each client's dice. How the clients
//! interleave is the machine's doing.

mod application;
mod buckets;
mod changes;
mod deployment;
mod figures;
mod outages;
pub mod processes;
mod relay;
pub mod traffic;

use std::env;

use memdeck_checker::{
    check::{self, Anomaly, Promise},
    record::{OpHistory, Protocol},
};
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};

use self::{
    buckets::{BucketJob, Crashes},
    changes::Fault,
    deployment::{BUCKETS, Deployment, Setup},
    figures::RunTotals,
    relay::Cut,
    traffic::Load,
};

/// What a debug binary takes on two busy cores.
const LIGHT: Load = Load { protocols: &Protocol::ALL, depth: 3, longest_rest_ms: 240, calls: 40 };
/// The same for a run with direct clients, and with three buckets' keys being copied at once.
const LIGHTER: Load = Load { longest_rest_ms: 480, calls: 20, ..LIGHT };
/// For a release binary.
const HEAVY: Load = Load { depth: 48, longest_rest_ms: 60, calls: 1500, ..LIGHT };

/// For a cluster that loses no node and no connection.
const PLANNED: [Fault; 6] =
    [Fault::Join, Fault::Drain, Fault::Reweigh, Fault::Replace, Fault::Cancel, Fault::Queue];
const FAULTS: [Fault; 22] = [
    Fault::Join,
    Fault::Drain,
    Fault::Kill,
    Fault::Restart,
    Fault::Pause,
    Fault::Stall,
    Fault::StallUnderLargeWrites,
    Fault::CutReply,
    Fault::KillInMove,
    Fault::KillConsole,
    Fault::GatewayToNode(Cut::HoldRequests),
    Fault::GatewayToNode(Cut::HoldReplies),
    Fault::GatewayToNode(Cut::HoldBoth),
    Fault::GatewayToNode(Cut::Reset),
    Fault::GatewayToNode(Cut::HoldAndClose),
    Fault::RestartGatewayInSwitch,
    Fault::PausePostgres,
    Fault::CutWithoutPostgres,
    Fault::KillGatewayAndNode,
    Fault::KillGatewayInCut,
    Fault::KillConsoleAndNode,
    Fault::FailOverPastGateway,
];

/// The console is slow to miss a peer, so a round cuts each of its links in two of the four ways:
/// in one direction, and in both. The next round has the others.
fn faults(seed: u64) -> Vec<Fault> {
    let mut ways = [[Cut::HoldRequests, Cut::Reset], [Cut::HoldReplies, Cut::HoldBoth]];
    ways.rotate_left((seed % 2) as usize);
    [&FAULTS[..], &ways[0].map(Fault::ConsoleToNode), &ways[1].map(Fault::GatewayToConsole)]
        .concat()
}

fn number(variable: &str) -> Option<u64> {
    env::var(variable).ok().map(|text| text.parse().expect(variable))
}

/// Makes each of `changes` once, in the seed's order, and gives each bucket's history.
async fn play(seed: u64, setup: Setup, load: Load, changes: &[Fault]) -> Vec<OpHistory> {
    let (mut dice, mut changes) = (SmallRng::seed_from_u64(seed), changes.to_vec());
    changes.shuffle(&mut dice);
    // A bucket that adopts keys does not move.
    changes.sort_by_key(|change| !matches!(change, Fault::Buckets(BucketJob::Adopt, _)));
    println!("Seed {seed}: {changes:?}");
    let mut deployment = Deployment::start(setup, load, dice).await;
    for change in changes {
        deployment.undergo(change).await;
    }
    deployment.finish()
}

/// Each round has a cluster of its own, and is judged and dropped before the next.
async fn play_rounds(
    setup: Setup,
    changes: fn(u64) -> Vec<Fault>,
    promises: [Promise; BUCKETS.len()],
) {
    let (first, operations) = (number("HISTORY_SEED").unwrap_or(1), number("HISTORY_OPERATIONS"));
    let rounds: u64 = operations.map_or(number("HISTORY_ROUNDS").unwrap_or(1), |_| u64::MAX);
    let load: Load = match (operations, setup) {
        (Some(_), _) => HEAVY,
        (None, Setup::Sharing) => LIGHTER,
        (None, _) => LIGHT,
    };
    let mut figures: RunTotals = RunTotals::default();
    for seed in (0..rounds).map(|round| first.wrapping_add(round)) {
        let histories: Vec<OpHistory> = play(seed, setup, load, &changes(seed)).await;
        histories.iter().for_each(|history| println!("{history}"));
        figures.add_round(&changes(seed), &histories, &promises);
        assert!(figures.evidence.is_empty(), "\n{}\n\n{figures}", figures.evidence.join("\n"));
        histories.iter().for_each(OpHistory::assert_eventful);
        if operations.is_some_and(|wanted| figures.operations() >= wanted) {
            break;
        }
    }
    println!("\n{figures}");
}

#[tokio::test]
async fn while_nodes_join_and_drain_nothing_is_stale_lost_or_refused() {
    play_rounds(Setup::Patient, |_| PLANNED.to_vec(), [Promise::Seamless; 3]).await;
}

#[tokio::test]
async fn through_faults_no_read_is_stale_and_copies_lose_nothing() {
    play_rounds(Setup::Ordinary, faults, [Promise::Fresh, Promise::Durable, Promise::Durable])
        .await;
}

#[tokio::test]
async fn while_buckets_adopt_move_and_are_copied_nothing_is_stale_lost_or_refused() {
    let changes = |_| BucketJob::ALL.map(|job| Fault::Buckets(job, Crashes::None)).to_vec();
    play_rounds(Setup::Sharing, changes, [Promise::Seamless; 3]).await;
}

#[tokio::test]
async fn buckets_adopt_move_and_are_copied_through_kills_of_the_control_server() {
    let changes = |_| BucketJob::ALL.map(|job| Fault::Buckets(job, Crashes::Console)).to_vec();
    play_rounds(Setup::Sharing, changes, [Promise::Durable; 3]).await;
}

/// The clients, checks and loss of a node of the run with faults, but syncs no longer reach their copies.
#[tokio::test]
async fn a_broken_sync_is_caught() {
    let load: Load = Load { protocols: &[Protocol::Text; 3], calls: 150, ..LIGHT };
    let histories = play(1, Setup::BrokenSync, load, &[Fault::Kill]).await;
    let violations = check::violations(&histories[1], Promise::Durable);
    for anomaly in [Anomaly::StaleRead, Anomaly::LostIncrement, Anomaly::LockWonTwice] {
        let violation = violations.iter().find(|violation| violation.anomaly == anomaly);
        println!("{}", violation.unwrap_or_else(|| panic!("no {anomaly:?} was found")));
    }
}
