use std::time::Instant;

use memdeck_model::{
    address::NodeAddress,
    adoption::DirectTraffic,
    link::{ClientCommands, CopyCounters, NodeCounters, ReportedSecond},
    names::{BucketId, ClusterId, NodeId},
    routing::{BucketRoute, ClusterRoute, NodeRoute, Snapshot},
};
use memdeck_protocol::dialect::Dialect;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::{AdoptingBucket, arithmetic::*, may_use_any};

const OLD: NodeId = NodeId(-5);
/// The same server, as a node of a cluster.
const NODE: NodeId = NodeId(1);
const SECONDS: i64 = 20;

/// A server that was read 120 ms into each second, and had counted `totals` by then.
fn server(version: &str, totals: impl Fn(i64) -> (u64, u64)) -> ServerHistory {
    let reading = |at: i64| {
        let (reads, writes) = totals(at);
        let (counted, own) = (ReadsAndWrites { reads, writes }, ReadsAndWrites::default());
        ServerTotals { asked_at: at, answered_at: at + 1, counted, own }
    };
    let readings = (0..=SECONDS).map(|second| reading(second * 1000 + 120)).collect();
    ServerHistory { ids: vec![OLD, NODE], dialect: Dialect::of_old_server(Some(version)), readings }
}

fn sent(node: NodeId, commands: ClientCommands) -> ReportedSecond {
    let counters = NodeCounters { node, commands: Some(commands), ..NodeCounters::default() };
    ReportedSecond { nodes: vec![counters], ..ReportedSecond::default() }
}

fn plain(reads: u64, writes: u64) -> ClientCommands {
    ClientCommands { reads, writes, ..ClientCommands::default() }
}

/// One run of the gateway `a`, which has reported the seconds for which `second` gives something.
fn gateway(second: impl Fn(i64) -> Option<ReportedSecond>) -> GatewayHistories {
    let mut history = GatewayHistory::default();
    for at in 0..SECONDS {
        if let Some(second) = second(at) {
            let second = ReportedSecond { sequence: 100 + at.unsigned_abs(), ..second };
            history.add(&second, at * 1000);
            history.add(&second, at * 1000);
        }
    }
    [(("a".to_owned(), 1), history)].into()
}

fn idle() -> GatewayHistories {
    gateway(|_| Some(ReportedSecond::default()))
}

fn direct(server: &ServerHistory, gateways: &GatewayHistories) -> Option<(f64, f64)> {
    let traffic = measure(server, gateways, &["a".to_owned()], SECONDS * 1000 + 130)?.traffic;
    Some((traffic.reads_per_second.round(), (traffic.writes_per_second * 10.0).round() / 10.0))
}

/// What a rate comes to by the time `at`.
fn by(at: i64, per_second: u64) -> u64 {
    at.unsigned_abs() * per_second / 1000
}

#[test]
fn bursts_through_a_skewed_gateway_and_a_copy_are_no_direct_traffic() {
    for seed in 0..300 {
        let mut random = SmallRng::seed_from_u64(seed);
        // In steps of 100 ms, 50,000 a second on average. A fifth each are writes and syncs.
        let steps: Vec<u64> = (0..250).map(|_| random.random_range(0..=3) / 3 * 4000).collect();
        let until = |at: i64| steps[..usize::try_from(at / 100 + 10).unwrap()].iter().sum::<u64>();
        let skew = random.random_range(-7..=7) * 100;
        let mut server = server("1.6.18", |at| (3 * until(at) + by(at, 9000), 2 * until(at)));
        server.readings.iter_mut().for_each(|it| it.own.reads = by(it.asked_at, 9000));
        let gateways = gateway(|second| {
            let count = until(second * 1000 + 1000 + skew) - until(second * 1000 + skew);
            let copying = vec![CopyCounters { node: NODE, sets: count, ..CopyCounters::default() }];
            Some(ReportedSecond { copying, ..sent(OLD, plain(3 * count, count)) })
        });
        assert_eq!(direct(&server, &gateways), Some((0.0, 0.0)), "seed {seed}");
    }
}

#[test]
fn one_direct_write_shows_while_gateways_write_nothing_there() {
    let server = server("1.4.15", |at| (by(at, 50_000), u64::from(at > 15_000)));
    assert_eq!(direct(&server, &gateway(|_| Some(sent(OLD, plain(50_000, 0))))), Some((0.0, 0.1)));
    let elsewhere = gateway(|_| Some(sent(NodeId(2), plain(50_000, 9))));
    assert_eq!(direct(&server, &elsewhere), Some((50_000.0, 0.1)));
}

#[test]
fn steady_direct_traffic_shows_from_a_fiftieth_of_that_of_gateways_and_a_burst_from_a_fifth() {
    let gateways = gateway(|_| Some(sent(OLD, plain(1000, 100))));
    let with = |reads: u64, writes: u64| {
        server("1.6.18", |at| (by(at, 1000 + reads), by(at, 100 + writes)))
    };
    assert_eq!(direct(&with(21, 1), &gateways), Some((21.0, 0.0)));
    assert_eq!(direct(&with(19, 3), &gateways), Some((0.0, 3.0)));
    let burst = |at: i64, size: u64| if at > 15_000 { size } else { 0 };
    let bursts =
        server("1.6.18", |at| (by(at, 1000) + burst(at, 2010), by(at, 100) + burst(at, 200)));
    assert_eq!(direct(&bursts, &gateways), Some((201.0, 0.0)));
    let measured = measure(&with(0, 0), &gateways, &[], SECONDS * 1000).unwrap();
    assert_eq!((measured.traffic.gateway_ops_per_second.round(), measured.since), (1100.0, 9120));
}

#[test]
fn the_commands_that_the_adapter_adds_are_taken_off_where_it_adds_them() {
    let commands = ClientCommands { touching_reads: 100, creating_counts: 100, ..plain(0, 200) };
    for (version, node, expected) in [
        ("1.4.15", OLD, (0.0, 0.0)),
        ("1.5.22", OLD, (100.0, 0.0)),
        ("1.6.18", OLD, (100.0, 100.0)),
        ("1.6.12", NODE, (100.0, 100.0)),
    ] {
        let server = server(version, |at| (by(at, 100), by(at, 300)));
        assert_eq!(direct(&server, &gateway(|_| Some(sent(node, commands)))), Some(expected));
    }
}

#[test]
fn what_is_not_reported_is_unknown() {
    let quiet = || server("1.6.18", |_| (7, 7));
    assert_eq!(direct(&quiet(), &idle()), Some((0.0, 0.0)));
    let reported = |is: fn(i64) -> bool| gateway(|at| is(at).then(ReportedSecond::default));
    assert_eq!(direct(&quiet(), &reported(|at| at < 17)), Some((0.0, 0.0)), "a little late");
    assert_eq!(direct(&quiet(), &reported(|at| at < 14)), None, "silent");
    assert_eq!(direct(&quiet(), &reported(|at| at != 12)), None, "a second is missing");
    assert_eq!(direct(&quiet(), &GatewayHistories::new()), None, "never heard");

    let mut restarted = idle();
    restarted.extend(reported(|at| at < 12).into_values().map(|it| (("a".to_owned(), 2), it)));
    assert_eq!(direct(&quiet(), &restarted), None, "killed within the window");
    restarted.extend(reported(|at| at < 3).into_values().map(|it| (("a".to_owned(), 2), it)));
    assert_eq!(direct(&quiet(), &restarted), Some((0.0, 0.0)), "killed before it");

    for (commands, timeouts) in [(None, 0), (Some(plain(1, 1)), 1)] {
        let nodes = vec![NodeCounters { node: NODE, commands, timeouts, ..Default::default() }];
        let unsure =
            gateway(|_| Some(ReportedSecond { nodes: nodes.clone(), ..Default::default() }));
        assert_eq!(direct(&quiet(), &unsure), None, "an older gateway, or a time-out");
    }
    let mut young = quiet();
    young.readings.drain(..12);
    assert_eq!(direct(&young, &idle()), None);
}

#[test]
fn only_writes_under_a_mirror_are_warned_of_and_not_again_at_once() {
    let warning = |writes_per_second: f64, mirrored_since: Option<i64>, warned_at| {
        let traffic = DirectTraffic { writes_per_second, ..DirectTraffic::default() };
        let measured = Some((Instant::now(), DirectMeasurement { traffic, since: 5000 }));
        AdoptingBucket { measured, mirrored_since, warned_at }.writes_to_warn_of()
    };
    assert_eq!(warning(0.1, Some(5000), None), Some(0.1));
    assert_eq!(warning(0.0, Some(5000), None), None);
    assert_eq!(warning(0.1, None, None), None);
    assert_eq!(warning(0.1, Some(6000), None), None);
    assert_eq!(warning(0.1, Some(5000), Some(Instant::now())), None);
}

#[test]
fn a_routing_client_is_waited_for_only_if_its_bucket_can_be_on_an_old_server() {
    let node = |id| NodeRoute::new(id, "127.0.0.1:1".parse::<NodeAddress>().unwrap().into());
    let cluster =
        |id, on| ClusterRoute { id: ClusterId(id), nodes: vec![node(on)], ..Default::default() };
    let bucket =
        |id| BucketRoute { id: BucketId(id), cluster: ClusterId(id), ..Default::default() };
    let snapshot = Snapshot {
        clusters: vec![cluster(1, NODE), cluster(2, NodeId(2))].into(),
        buckets: vec![bucket(1), bucket(2)].into(),
        ..Snapshot::default()
    };
    let counts = |id: &str| may_use_any(&snapshot, id, &[OLD, NODE].into());
    assert_eq!(["edge", "client:1:a", "client:2:a"].map(counts), [true, true, false]);
}
