//! What a gateway reports beyond counts: latency, top keys, traces and failed logins.

use std::collections::BTreeMap;

use memdeck_model::{
    link::{KeyRates, NodeCounters, ReportedSecond},
    names::BucketId,
    trace::{AccessOutcome, KeyAccess},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};

use crate::rig::{BLOG, COPY_FAILED, NODE_FAILED, PATIENCE, RUNTIME, Rig, SHOP, id};

/// Stops the gateway, and gives all that it has reported.
fn seconds(rig: &mut Rig) -> Vec<ReportedSecond> {
    rig.stop_gateway();
    let seconds = rig.console.seconds().into_iter();
    seconds.map(|s| (s.sequence, s)).collect::<BTreeMap<_, _>>().into_values().collect()
}

fn of_node(seconds: &[ReportedSecond], node: usize) -> NodeCounters {
    let mut sum = NodeCounters::default();
    for row in seconds.iter().flat_map(|second| &second.nodes).filter(|row| row.node == id(node)) {
        sum.latency += &row.latency;
        sum.errors += row.errors;
        sum.timeouts += row.timeouts;
    }
    sum
}

#[test]
fn a_hung_node_shows_in_its_own_latency_and_time_outs_and_in_its_buckets() {
    let mut rig = Rig::impatient(2);
    let (stuck, free) = (rig.key_on(0), rig.key_on(1));
    let mut client = rig.client(SHOP);
    client.set(&stuck, "v").set(&free, "v");
    assert!(client.say(&format!("incr {free} 1")).starts_with("CLIENT_ERROR"));
    rig.nodes[0].pause().unwrap();
    assert_eq!(client.try_set(&stuck, "w"), NODE_FAILED);
    assert_eq!(client.try_set(&stuck, "w"), NODE_FAILED);
    let seconds = seconds(&mut rig);

    let (hung, sound) = (of_node(&seconds, 0), of_node(&seconds, 1));
    assert_eq!((hung.errors, hung.timeouts, sound.errors, sound.timeouts), (2, 1, 0, 0));
    let slowest = |node: &NodeCounters| node.latency.per_mille(999).unwrap();
    assert!(slowest(&hung) > 1_800_000 && slowest(&sound) < slowest(&hung));
    assert_eq!(rig.console.counted(SHOP, |row| row.timeouts), 1);
    assert_eq!(rig.console.counted(SHOP, |row| row.latency.count()), 4);
    assert_eq!(rig.console.counted(BLOG, |row| row.latency.count()), 0);
}

#[test]
fn a_write_that_a_hung_copy_fails_is_a_time_out_of_that_node() {
    let (mut rig, mut client) = Rig::impatient(2).replicated().with_client();
    client.set("k", "v");
    rig.nodes[1].pause().unwrap();
    assert_eq!(client.try_set("k", "w"), COPY_FAILED);
    let seconds = seconds(&mut rig);
    assert_eq!((of_node(&seconds, 0).timeouts, of_node(&seconds, 1).timeouts), (0, 1));
    assert_eq!(rig.console.counted(SHOP, |row| row.timeouts), 1);
    assert_eq!(rig.console.counted(SHOP, |row| row.latency.count()), 2);
}

#[test]
fn top_keys_are_merged_over_threads_and_keep_any_bytes() {
    let mut rig = Rig::with(2, |config| config.engine.threads = 2);
    let hot = rig.key_on(1);
    let mut clients = [rig.client(SHOP), rig.client(SHOP)];
    clients[0].get(&hot);
    clients[1].set(&hot, "12345");
    for client in &mut clients {
        (0..4).for_each(|_| assert!(client.get(&hot).is_some()));
    }
    // The bytes 00 ff, a space and a backslash.
    clients[0].ask("mg AP8gXA== b\r\n", "EN\r\n");
    let seconds = seconds(&mut rig);

    let list: &[KeyRates] = seconds.last().unwrap().top_keys.as_ref().unwrap();
    let [first, odd] = list else { panic!("{list:?}") };
    assert_eq!((&first.key, first.node, first.value_bytes), (&hot, id(1), Some(5)));
    assert_eq!((odd.key.as_str(), odd.value_bytes), ("\\x00\\xff \\\\", None));
    let counts = [first.ops, first.hits, first.misses, first.bytes].map(|n| (n / odd.ops).round());
    assert_eq!(counts, [10.0, 8.0, 1.0, 45.0]);
}

#[test]
fn a_trace_tells_what_became_of_each_request() {
    let (mut rig, mut client) = Rig::start(1).with_client();
    client
        .ask("get k\r\n", "END\r\n")
        .ask("set k 0 60 3\r\nabc\r\n", "STORED\r\n")
        .ask("add k 0 0 1\r\nx\r\n", "NOT_STORED\r\n")
        .ask("append k 0 0 2\r\nde\r\n", "STORED\r\n")
        .ask("mg k v\r\n", "VA 5\r\nabcde\r\n")
        .ask("touch k 90\r\n", "TOUCHED\r\n")
        .ask("ms k 1 T30\r\nx\r\n", "HD\r\n");
    let inspected = client.say("me k");
    client.ask("set k 0 -1 1\r\nx\r\n", "STORED\r\n").ask("delete k\r\n", "NOT_FOUND\r\n");
    let seconds = seconds(&mut rig);

    let traces = seconds.iter().flat_map(|second| &second.buckets).flat_map(|row| &row.trace);
    let accesses: Vec<KeyAccess> = traces.flat_map(|trace| trace.accesses.clone()).collect();
    assert!(accesses.iter().all(|access| access.key == accesses[0].key));
    assert!(inspected.contains("size=74"), "{inspected}");
    use AccessOutcome::*;
    let effects = accesses.iter().map(|access| (access.effect, access.size, access.ttl));
    let (effects, sizes, ttls): (Vec<_>, Vec<_>, Vec<_>) = effects.collect();
    assert_eq!(effects, [Miss, Store, Extend, Hit, Touch, Store, Delete, Delete]);
    assert_eq!(sizes, [0, 76, 2, 78, 0, 74, 0, 0]);
    assert_eq!(ttls, [0, 60, 0, 0, 90, 30, 0, 0]);
}

#[test]
fn failed_logins_are_counted_under_their_bucket_or_as_unknown() {
    let mut rig = Rig::start(1);
    for (name, secret) in [("shop", "wrong"), ("shop", "shop-secret"), ("nobody", "hunter2")] {
        rig.stranger().log_in(name, secret);
    }
    rig.client(BLOG).log_in("shop", "shop-secret");
    let seconds = seconds(&mut rig);
    assert_eq!(rig.console.counted(SHOP, |row| row.failed_logins), 2);
    assert_eq!(rig.console.counted(BLOG, |row| row.failed_logins), 0);
    assert_eq!(seconds.iter().map(|second| second.unknown_logins).sum::<u64>(), 1);
    assert!(!format!("{seconds:?}").contains("hunter2"));
}

#[test]
fn the_in_process_connector_leads_into_a_bucket_until_the_gateway_stops() {
    let mut rig = Rig::start(1);
    let (connector, shop) =
        (rig.gateway.as_ref().unwrap().connector(), rig.console.snapshot().buckets[SHOP].id);
    let mut reply = String::new();
    RUNTIME.block_on(async {
        let mut stream = connector.open(shop).unwrap();
        stream.write_all(b"set auth 0 0 6\r\nblog x\r\nquit\r\n").await.unwrap();
        stream.read_to_string(&mut reply).await.unwrap();
    });
    assert_eq!(reply, "STORED\r\n");
    assert_eq!(rig.client(SHOP).get("auth").unwrap(), "blog x");
    rig.stop_gateway();
    assert!(connector.open(shop).is_none());
}

#[test]
fn an_in_process_connection_to_an_unknown_bucket_gives_one_error_and_closes() {
    let rig = Rig::start(0);
    let mut stream = rig.gateway.as_ref().unwrap().connector().open(BucketId(99)).unwrap();
    let mut reply = String::new();
    RUNTIME.block_on(async {
        timeout(PATIENCE, stream.read_to_string(&mut reply)).await.unwrap().unwrap();
    });
    assert_eq!(reply, "SERVER_ERROR the gateway has not reached its console yet\r\n");
}
