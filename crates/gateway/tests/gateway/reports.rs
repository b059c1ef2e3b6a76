//! The counters that a gateway reports.

use crate::rig::{BLOG, Rig, SHOP, eventually, packet::*};

#[test]
fn a_buckets_counters_equal_the_nodes() {
    let mut rig = Rig::with(3, |config| config.engine.threads = 2);
    let (mut text, mut binary) = (rig.client(SHOP), rig.client(SHOP));
    for number in 0..100 {
        let key = format!("k{number}");
        if number < 70 {
            text.set(&key, "1");
        }
        for command in [
            "get K K absent",
            "gets K",
            "mg K v q",
            "mg K T0",
            "gat 0 K",
            "touch K 0",
            "me K",
            "incr K 1",
            "decr K 1 noreply",
            "ma K q",
            "ma K MD",
            "append K 0 0 1\r\n0",
            "cas K 0 0 1 1\r\n0",
            "ms K 1 MR\r\n5",
            "mg new-K N0",
        ] {
            text.send(command.replace('K', &key) + "\r\n");
        }
        text.send("mn\r\n");
        while text.line() != "MN\r\n" {}
        binary.exchange(Packet::new(GET, &key));
        binary.exchange(Packet::set(&key, "v"));
        text.ask(&format!("delete {key}\r\nmd {key}\r\n"), "DELETED\r\nNF\r\n");
    }
    let nodes = |names: &[&str]| names.iter().map(|name| rig.nodes_stat(name)).sum::<u64>();
    let updates =
        ["touch_hits", "touch_misses", "incr_hits", "incr_misses", "decr_hits", "decr_misses"];
    let at_nodes = [
        nodes(&["get_hits"]),
        nodes(&["get_misses"]),
        nodes(&["cmd_set"]),
        nodes(&updates),
        nodes(&["delete_hits", "delete_misses"]),
    ];
    assert_eq!(["get_hits", "get_misses", "cmd_set"].map(|name| text.stat(name)), at_nodes[..3]);
    rig.stop_gateway();
    let reported = [
        rig.console.counted(SHOP, |row| row.hits),
        rig.console.counted(SHOP, |row| row.misses),
        rig.console.counted(SHOP, |row| row.sets),
        rig.console.counted(SHOP, |row| row.updates),
        rig.console.counted(SHOP, |row| row.deletes),
    ];
    assert_eq!(reported, at_nodes);
    assert_eq!(rig.console.counted(BLOG, |row| row.hits + row.misses + row.sets), 0);
}

#[test]
fn bytes_errors_connections_and_latency_are_reported() {
    let rig = Rig::start(1);
    let (request, reply) = ("set k 0 0 1\r\nv\r\nnonsense\r\n", "STORED\r\nERROR\r\n");
    let mut client = rig.client(SHOP);
    client.ask(request, reply);
    eventually("it is reported", || {
        rig.console.counted(SHOP, |row| row.bytes_out) == reply.len() as u64
    });
    assert_eq!(rig.console.counted(SHOP, |row| row.bytes_in), request.len() as u64);
    assert_eq!(rig.console.counted(SHOP, |row| row.errors), 1);
    let seconds = rig.console.seconds();
    assert!(seconds.iter().any(|second| second.load.latency_p99_us.is_some()));
    let last = seconds.last().unwrap();
    assert_eq!((last.load.connections, last.buckets[0].connections), (1, 1));
}

#[test]
fn no_second_is_lost_or_doubled_by_an_outage_or_a_lost_answer() {
    let (mut rig, mut client) = Rig::start(1).with_client();
    let mut misses = 0;
    rig.console.set(|console| console.answers_to_lose = 3);
    eventually("three answers are lost", || {
        misses += u64::from(client.get("k").is_none());
        rig.console.read(|console| console.answers_to_lose == 0)
    });
    rig.console.set(|console| console.down = true);
    let outage_ends = client.stat("uptime") + 2;
    eventually("seconds have passed", || {
        misses += u64::from(client.get("k").is_none());
        client.stat("uptime") >= outage_ends
    });
    rig.console.set(|console| console.down = false);
    rig.stop_gateway();

    assert_eq!(rig.console.counted(SHOP, |row| row.misses), misses);
    let mut sequences: Vec<_> = rig.console.seconds().iter().map(|it| it.sequence).collect();
    let sent = sequences.len();
    sequences.sort_unstable();
    sequences.dedup();
    assert!(sequences.len() < sent, "nothing was sent again");
    assert!(sequences.iter().copied().eq(1..=sequences.len() as u64), "{sequences:?}");
}
