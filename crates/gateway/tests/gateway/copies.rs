//! Writes to a key that has several replicas.

use std::thread;

use memdeck_model::link::CopyCounters;
use memdeck_protocol::keys::PLACEHOLDER_FLAGS;

use crate::rig::{COPY_FAILED, Rig, SHOP, eventually, id, packet::*};

#[test]
fn every_kind_of_write_is_on_every_replica_when_it_is_answered() {
    let (rig, [mut text, mut binary]) = Rig::start(3).placed(&[0, 1], &[2]).with_clients();
    let everywhere = |value: Option<&str>, after: &str| {
        for node in 0..3 {
            assert_eq!(rig.held_by(node, "k").as_deref(), value, "node {node} after {after}");
        }
    };
    for (command, value) in [
        ("add k 0 0 1\r\n1", Some("1")),
        ("append k 0 0 1\r\n0", Some("10")),
        ("prepend k 0 0 1 noreply\r\n2", Some("210")),
        ("incr k 5", Some("215")),
        ("decr k 1 noreply", Some("214")),
        ("ma k D2 q", Some("216")),
        ("replace k 0 0 1\r\nr", Some("r")),
        ("md k I", None),
        ("ms k 1 q\r\nm", Some("m")),
        ("touch k -1", None),
        ("ma k N0 J7", Some("7")),
        ("md k q", None),
        ("set k 0 0 0\r\n", Some("")),
        ("delete k noreply", None),
    ] {
        text.run(command);
        if command == "md k I" {
            // The primary keeps a stale item, and its first reader still wins the recache.
            assert_eq!((rig.held_by(1, "k"), rig.held_by(2, "k")), (None, None));
            text.ask("mg k\r\n", "HD X W\r\n");
        } else {
            everywhere(value, command);
        }
    }
    let cas = text.set("k", "v").cas_of("k");
    text.ask(&format!("cas k 0 0 1 {cas}\r\nc\r\n"), "STORED\r\n");
    everywhere(Some("c"), "cas");
    binary.send(Packet { opcode: SET_QUIETLY, ..Packet::set("k", "b") }.bytes());
    binary.exchange(Packet::new(NOOP, ""));
    everywhere(Some("b"), "a quiet binary set");
}

#[test]
fn a_copy_has_the_flags_and_the_time_to_live() {
    let rig = Rig::start(2).replicated();
    let (mut client, mut binary, key) = (rig.client(SHOP), rig.client(SHOP), "k".repeat(250));
    let lives = |seconds: u64| {
        let reply = rig.direct(1).say(&format!("mg {} f t", rig.stored_key(1, &key)));
        let left = reply.trim().strip_prefix("HD f77 t").and_then(|left| left.parse::<u64>().ok());
        left.is_some_and(|left| left.abs_diff(seconds) < 100)
    };
    let in_60_days = client.stat("time") + 60 * 86_400;
    client.ask(&format!("set {key} 77 {in_60_days} 1\r\nv\r\n"), "STORED\r\n");
    assert!(lives(60 * 86_400));
    client.ask(&format!("touch {key} 1000\r\n"), "TOUCHED\r\n");
    assert!(lives(1000));
    binary.exchange(Packet { extras: 2000_u32.to_be_bytes().into(), ..Packet::new(TOUCH, &key) });
    assert!(lives(2000));
    client.send(format!("gat 3000 {key}\r\n")).values();
    eventually("a gat reaches the copy", || lives(3000));
    client.ask(&format!("mg {key} T4000\r\n"), "HD\r\n");
    eventually("an mg with T reaches the copy", || lives(4000));
}

#[test]
fn a_refused_write_reaches_no_copy() {
    let rig = Rig::start(2).replicated();
    rig.plant(0, "lock", "held");
    rig.client(SHOP)
        .ask("add lock 0 0 1\r\nx\r\ncas lock 0 0 1 1\r\nx\r\n", "NOT_STORED\r\nEXISTS\r\n")
        .ask("md lock C1\r\nreplace none 0 0 1\r\nx\r\n", "EX\r\nNOT_STORED\r\n")
        .ask("incr none 1\r\ntouch none 0\r\n", "NOT_FOUND\r\nNOT_FOUND\r\n");
    let mut copy = rig.direct(1);
    assert_eq!((copy.stat("cmd_get"), copy.stat("cmd_set")), (0, 0));
}

#[test]
fn what_the_primary_has_lost_or_dropped_goes_from_the_copy() {
    let rig = Rig::with(2, |config| config.engine.limits.max_value_bytes = 3 << 20).replicated();
    let mut client = rig.client(SHOP);
    rig.plant(1, "evicted", "old");
    client.ask("delete evicted\r\n", "NOT_FOUND\r\n");
    assert_eq!(rig.held_by(1, "evicted"), None);
    // Too large for the node, and too large for the gateway.
    for size in [2 << 20, 4 << 20] {
        let reply = client.set("k", "old").try_set("k", &"x".repeat(size));
        assert_eq!(reply, "SERVER_ERROR object too large for cache\r\n");
        assert_eq!((rig.held_by(0, "k"), rig.held_by(1, "k")), (None, None));
    }
}

#[test]
fn a_reply_waits_for_the_copy_and_the_sync_outlives_its_client() {
    let (mut rig, [mut patient, mut hasty]) = Rig::start(2).replicated().with_clients();
    patient.set("a", "old").set("b", "old");
    rig.nodes[1].pause().unwrap();
    patient.send("set a 0 0 3\r\nnew\r\n").expect_silence();
    hasty.send("set b 0 0 3\r\nnew\r\n");
    eventually("the primary has it", || rig.held_by(0, "b").unwrap() == "new");
    drop(hasty);
    rig.nodes[1].resume();
    patient.expect("STORED\r\n");
    eventually("the copy has it", || rig.held_by(1, "b").unwrap() == "new");
}

#[test]
fn a_write_fails_if_its_copy_does_and_the_next_is_not_begun() {
    let (mut rig, [mut client, mut binary]) = Rig::impatient(2).replicated().with_clients();
    client.set("k", "1");
    rig.nodes[1].pause().unwrap();
    assert_eq!(client.try_set("k", "2"), COPY_FAILED);
    client.ask("incr k 1\r\nmd k q\r\ndelete k noreply\r\n", &COPY_FAILED.repeat(2));
    assert_eq!(binary.exchange(Packet::set("k", "3")).status, 0x86);
    assert_eq!(client.send("gat 0 k\r\n").values(), [("k".into(), "2".into())]);
    rig.nodes[1].resume();
    eventually("writes are taken again", || client.try_set("k", "4") == "STORED\r\n");
    assert_eq!(rig.held_by(1, "k").unwrap(), "4");
}

#[test]
fn writers_that_race_through_two_gateways_leave_the_replicas_alike() {
    let rig = Rig::start(3).replicated();
    let second = rig.second_gateway();
    for round in 0..10 {
        rig.client(SHOP).set("count", "1000000");
        let clients = [rig.client(SHOP), rig.client(SHOP), rig.client_of(&second, SHOP)];
        thread::scope(|scope| {
            for (number, mut client) in clients.into_iter().enumerate() {
                let mut writes = [&format!("set k 0 0 1\r\n{number}\r\n"), "delete k\r\n"];
                writes.rotate_left((round + number) % 2);
                let burst = format!("incr count 1\r\n{}", writes.concat()).repeat(40);
                scope.spawn(move || {
                    client.send(burst);
                    (0..120).for_each(|_| assert!(!client.line().contains("ERROR")));
                });
            }
        });
        for node in 0..3 {
            assert_eq!(rig.held_by(node, "count").unwrap(), "1000120");
            assert_eq!(rig.held_by(node, "k"), rig.held_by(0, "k"), "round {round}");
        }
    }
}

#[test]
fn more_writes_than_may_wait_for_a_copy_are_held_back_and_none_is_lost() {
    let mut rig = Rig::start(2).replicated();
    let mut clients: Vec<_> = (0..8).map(|_| rig.client(SHOP)).collect();
    let burst = |client: usize, value: &str| -> String {
        (0..400).map(|key| format!("set k{client}-{key} 0 0 1\r\n{value}\r\n")).collect()
    };
    for (number, client) in clients.iter_mut().enumerate() {
        client.ask(&burst(number, "a"), &"STORED\r\n".repeat(400));
    }
    rig.nodes[1].pause().unwrap();
    let stores = || rig.direct(0).stat("cmd_set") - 3200;
    for (number, client) in clients.iter_mut().enumerate() {
        client.send(burst(number, "b"));
        eventually("it reaches the primary", || stores() >= (400 * (number as u64 + 1)).min(1152));
    }
    clients[7].expect_silence();
    assert!(stores() < 3200, "nothing was held back");
    rig.nodes[1].resume();
    for (number, client) in clients.iter_mut().enumerate() {
        client.expect(&"STORED\r\n".repeat(400));
        assert_eq!(rig.held_by(1, &format!("k{number}-399")).unwrap(), "b");
    }
}

#[test]
fn a_placeholder_is_a_miss_and_no_client_can_store_one() {
    let rig = Rig::start(1).replicated();
    let placeholder = format!("set {} {PLACEHOLDER_FLAGS} 0 0\r\n\r\n", rig.stored_key(0, "k"));
    rig.direct(0).ask(&placeholder, "STORED\r\n");
    let (mut text, mut binary) = (rig.client(SHOP), rig.client(SHOP));
    text.ask("get k\r\ngets k k\r\ngat 0 k\r\n", &"END\r\n".repeat(3))
        .ask("mg k v q\r\nmg k\r\nmg k f v k O7\r\n", "EN\r\nEN kk O7\r\n");
    assert_eq!(binary.exchange(Packet::new(GET, "k")).status, 1);

    let refusal = "CLIENT_ERROR that value of the flags is reserved\r\n";
    let wrapped = u64::from(PLACEHOLDER_FLAGS) + (1 << 32);
    for flags in [PLACEHOLDER_FLAGS.into(), wrapped] {
        let stores = format!("set a {flags} 0 1\r\nx\r\nms a 1 F{flags}\r\nx\r\n");
        text.ask(&stores, &refusal.repeat(2));
    }
    let extras = [PLACEHOLDER_FLAGS.to_be_bytes(), [0; 4]].concat();
    assert_eq!(binary.exchange(Packet { extras, ..Packet::set("a", "x") }).status, 4);
    assert_eq!((text.get("a"), rig.direct(0).stat("curr_items")), (None, 1));
}

#[test]
fn what_syncs_add_to_each_nodes_counters_is_reported() {
    let mut rig = Rig::with(2, |config| config.engine.threads = 2).replicated();
    for mut client in [rig.client(SHOP), rig.client(SHOP)] {
        for key in (0..20).map(|number| format!("k{number}")) {
            client.set(&key, "1").set(&key, "2").get(&key);
            client.ask(&format!("delete {key}\r\ndelete {key}\r\n"), "DELETED\r\nNOT_FOUND\r\n");
        }
    }
    rig.stop_gateway();
    let seconds = rig.console.seconds();
    let rows = || seconds.iter().flat_map(|second| &second.copying);
    for (node, of_clients) in [(0, [40, 0, 80, 80]), (1, [0; 4])] {
        let mut direct = rig.direct(node);
        let less_syncs = |counted: u64, counter: fn(&CopyCounters) -> u64| {
            counted - rows().filter(|row| row.node == id(node)).map(counter).sum::<u64>()
        };
        let deletes = direct.stat("delete_hits") + direct.stat("delete_misses");
        let left = [
            less_syncs(direct.stat("get_hits"), |row| row.hits),
            less_syncs(direct.stat("get_misses"), |row| row.misses),
            less_syncs(direct.stat("cmd_set"), |row| row.sets),
            less_syncs(deletes, |row| row.deletes),
        ];
        assert_eq!(left, of_clients, "node {node}");
    }
    assert_eq!(rig.console.counted(SHOP, |row| row.sets), 80);
}
