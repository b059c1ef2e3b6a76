//! Concurrent gets of one key, in a bucket where they share trips to the node.

use memdeck_local::Memcached;
use memdeck_model::link::ReportedSecond;

use crate::rig::{
    BLOG, Client, ReplyGate, Rig, SHOP, endpoint, eventually, on,
    packet::{self, Packet},
};

const GET: &str = "get k\r\n";
const OLD: &str = "VALUE k 0 3\r\nold\r\nEND\r\n";
const NEW: &str = "VALUE k 0 3\r\nnew\r\nEND\r\n";

fn coalescing(rig: Rig) -> Rig {
    rig.console.change(|snapshot| snapshot.buckets[SHOP].coalesce_gets = true);
    rig.client(SHOP).set("k", "old");
    rig
}

/// All slots are on the first of two nodes, which has the gate.
fn gated() -> (Rig, ReplyGate) {
    let (nodes, gate) = ([(); 2].map(|()| Memcached::start().unwrap()), ReplyGate::default());
    let endpoints = [gate.before(&nodes[0]), endpoint(&nodes[1].address())];
    let rig = Rig { nodes: nodes.into(), ..Rig::over(&endpoints, |_| {}) };
    (coalescing(rig.placed(&[0], &[])), gate)
}

/// A new client, once the gateway has taken `requests` from it. They come in one piece with a no-op,
/// whose reply tells that.
fn arrived(rig: &Rig, requests: impl AsRef<[u8]>) -> Client {
    let (mut client, requests) = (rig.client(SHOP), requests.as_ref());
    if requests[0] == 0x80 {
        client.send([&Packet::new(packet::NOOP, "").bytes(), requests].concat()).packet();
    } else {
        client.send([b"mn\r\n", requests].concat()).expect("MN\r\n");
    }
    client
}

/// A client whose `get` the node has answered, behind the gate.
fn in_flight(rig: &Rig, gate: &ReplyGate, get: impl AsRef<[u8]>) -> Client {
    gate.shut(true);
    let before = rig.nodes_stat("cmd_get");
    let client = arrived(rig, get);
    eventually("the node has read the item", || rig.nodes_stat("cmd_get") == before + 1);
    client
}

#[test]
fn sixty_four_gets_take_two_trips_and_each_is_counted() {
    let (rig, gate) = gated();
    let mut clients = vec![in_flight(&rig, &gate, GET)];
    clients.extend((1..64).map(|_| arrived(&rig, GET)));
    gate.shut(false);
    clients.iter_mut().for_each(|client| _ = client.expect(OLD));
    assert_eq!(rig.nodes_stat("cmd_get"), 2);

    eventually("all are reported", || rig.console.counted(SHOP, |row| row.hits) == 64);
    eventually("62 as coalesced", || rig.console.counted(SHOP, |row| row.coalesced_gets) == 62);
    let reads = |second: &ReportedSecond| -> u64 {
        second.nodes.iter().map(|node| node.commands.unwrap().reads).sum()
    };
    assert_eq!(rig.console.seconds().iter().map(reads).sum::<u64>(), 2);
}

#[test]
fn only_a_bucket_that_asks_for_it_shares_and_its_rate_limit_counts_every_get() {
    let rig = coalescing(Rig::start(1));
    rig.client(BLOG).set("k", "old").ask(&GET.repeat(20), &OLD.repeat(20));
    assert_eq!(rig.nodes_stat("cmd_get"), 20);
    rig.client(SHOP).ask(&GET.repeat(20), &OLD.repeat(20));
    assert_eq!(rig.nodes_stat("cmd_get"), 21);
    rig.client(SHOP).ask(&"get none\r\n".repeat(20), &"END\r\n".repeat(20));
    assert_eq!(rig.nodes_stat("cmd_get"), 22);

    rig.console.change(|snapshot| snapshot.buckets[SHOP].limits.ops_per_second = Some(5));
    rig.client(SHOP).run(GET.repeat(20).trim_end());
    eventually("most are refused", || rig.console.counted(SHOP, |row| row.refused.rate) >= 14);
}

#[test]
fn a_get_never_shares_a_trip_that_left_before_it_arrived() {
    let (rig, gate) = gated();
    let second = rig.second_gateway();
    let mut writer = rig.client_of(&second, SHOP);
    let value = |client: &mut Client, get: &[u8]| match get[0] {
        0x80 => client.packet().value,
        _ => {
            client.line();
            client.bytes(3)
        }
    };
    for get in [GET.into(), "mg k v\r\n".into(), Packet::new(packet::GET, "k").bytes()] {
        writer.set("k", "old");
        let mut early = in_flight(&rig, &gate, &get);
        writer.set("k", "new");
        let mut late = arrived(&rig, &get);
        gate.shut(false);
        assert_eq!(value(&mut early, &get), b"old");
        assert_eq!(value(&mut late, &get), b"new");
    }
}

#[test]
fn a_clients_requests_for_the_key_keep_their_order() {
    let (rig, gate) = gated();
    let _first = in_flight(&rig, &gate, GET);
    let mut other = arrived(&rig, GET);
    let mut client = arrived(&rig, "get k\r\nset k 0 0 3\r\nnew\r\nget k\r\ndelete k\r\nget k\r\n");
    gate.shut(false);
    client.expect(&format!("{OLD}STORED\r\n{NEW}DELETED\r\nEND\r\n"));
    other.expect(OLD);

    // Were its `get` to wait while its `mg` went ahead, it would read the new value and then the old.
    rig.plant(0, "k", "old");
    let _first = in_flight(&rig, &gate, GET);
    let before = rig.nodes_stat("cmd_get");
    let mut client = arrived(&rig, "get k\r\nmg k v\r\n");
    eventually("the node has read the item again", || rig.nodes_stat("cmd_get") > before);
    rig.plant(0, "k", "new");
    gate.shut(false);
    client.expect(OLD);
}

#[test]
fn classic_and_binary_gets_share_one_trip_and_each_has_its_own_reply() {
    let (rig, gate) = gated();
    let cas = rig.client(SHOP).set("other", "x").cas_of("k");
    let _first = in_flight(&rig, &gate, GET);
    let before = rig.nodes_stat("cmd_get");
    let [mut plain, mut with_cas, mut many] =
        [GET, "gets k\r\n", "get none k other\r\n"].map(|get| arrived(&rig, get));
    let get = Packet { opaque: 7, ..Packet::new(packet::GET_KEY_QUIETLY, "k") };
    let mut binary = arrived(&rig, get.bytes());
    gate.shut(false);
    plain.expect(OLD);
    with_cas.expect(&format!("VALUE k 0 3 {cas}\r\nold\r\nEND\r\n"));
    many.expect("VALUE k 0 3\r\nold\r\nVALUE other 0 1\r\nx\r\nEND\r\n");
    assert_eq!(binary.packet(), Packet { cas, extras: vec![0; 4], value: "old".into(), ..get });
    assert_eq!(rig.nodes_stat("cmd_get") - before, 3);
}

#[test]
fn meta_gets_keep_their_opaques_and_only_one_wins_a_stale_item() {
    let (rig, mut client) = coalescing(Rig::start(1)).with_client();
    client.ask(
        "mg k k v O1\r\nmg aw== b k q v O22\r\nmg k k v O\r\nmg k s\r\n",
        "VA 3 kk O1\r\nold\r\nVA 3 kaw== b O22\r\nold\r\nVA 3 kk O\r\nold\r\nHD s3\r\n",
    );
    assert_eq!(rig.nodes_stat("cmd_get"), 2);
    client.ask("mg none v q\r\nmg none v\r\nmn\r\n", "EN\r\nMN\r\n");
    assert_eq!(rig.nodes_stat("cmd_get"), 3);

    client.ask("md k I\r\n", "HD\r\n").send("mg k s\r\n".repeat(3));
    let marks = [(); 3].map(|()| client.line()).map(|line| {
        ['X', 'W', 'Z'].into_iter().filter(|mark| line.contains(*mark)).collect::<String>()
    });
    assert_eq!((marks, rig.nodes_stat("cmd_get")), (["XW", "XZ", "XZ"].map(String::from), 4));
}

#[test]
fn reads_that_change_the_item_or_tell_of_the_read_before_go_alone() {
    let (rig, mut client) = coalescing(Rig::start(1)).with_client();
    let reads = || rig.nodes_stat("get_hits") + rig.nodes_stat("touch_hits");
    for read in ["gat 90 k", "mg k v T90", "mg k v N90", "mg k v R30", "mg k v h", "mg k v l"] {
        let before = reads();
        client.run(&[read; 3].join("\r\n"));
        assert_eq!(reads() - before, 3, "{read}");
    }
}

#[test]
fn a_trip_outlives_the_client_that_began_it() {
    let (rig, gate) = gated();
    let leaders = [in_flight(&rig, &gate, GET), arrived(&rig, "get k\r\nget k\r\n")];
    let mut follower = arrived(&rig, GET);
    drop(leaders);
    // The gateway answers it after it has seen those two go.
    let mut newcomer = arrived(&rig, "get none\r\n");
    gate.shut(false);
    follower.expect(OLD);
    newcomer.expect("END\r\n");
    eventually("only these two are left", || newcomer.stat("curr_connections") == 2);
}

#[test]
fn when_the_primary_hangs_or_dies_every_get_is_answered_by_the_copy() {
    for dies in [false, true] {
        let mut rig = coalescing(Rig::impatient(2).replicated());
        rig.plant(1, "k", "new");
        rig.nodes[0].pause().unwrap();
        let mut clients = [(); 4].map(|()| arrived(&rig, GET.repeat(2)));
        if dies {
            rig.nodes[0].kill();
        }
        clients.iter_mut().for_each(|client| _ = client.expect(&NEW.repeat(2)));
    }
}

#[test]
fn without_a_copy_they_miss_and_the_key_is_served_again_later() {
    let mut rig = coalescing(Rig::impatient(1));
    rig.nodes[0].pause().unwrap();
    let mut clients = [(); 4].map(|()| arrived(&rig, GET.repeat(2)));
    clients.iter_mut().for_each(|client| _ = client.expect("END\r\nEND\r\n"));
    eventually("each is an error", || rig.console.counted(SHOP, |row| row.errors) == 8);
    assert_eq!(rig.console.counted(SHOP, |row| row.timeouts), 2);
    assert_eq!(rig.console.counted(SHOP, |row| row.coalesced_gets), 0);
    rig.nodes[0].resume();
    eventually("it hits", || clients[0].get("k").is_some());
}

#[test]
fn a_snapshot_waits_for_the_gets_that_wait_and_later_ones_follow_it() {
    let (rig, gate) = gated();
    rig.plant(1, "k", "new");
    let mut early = [in_flight(&rig, &gate, GET), arrived(&rig, GET), arrived(&rig, GET)];
    let version = rig.console.publish(on(&[1], &[]));
    eventually("their trip has left", || rig.nodes_stat("cmd_get") == 2);
    let mut late = arrived(&rig, GET);
    assert!(rig.console.position().acknowledged < version);
    gate.shut(false);
    early.iter_mut().for_each(|client| _ = client.expect(OLD));
    late.expect(NEW).ask("get k\r\nflush_all\r\nget k\r\n", &format!("{NEW}OK\r\nEND\r\n"));
}

#[test]
fn a_large_value_reaches_more_followers_than_one_round_of_copies_serves() {
    let (rig, gate) = gated();
    let value: String = (0..80_000).map(|number| format!("{number:06}")).collect();
    rig.client(SHOP).set("k", &value);
    for (get, head, tail) in
        [(GET, "VALUE k 0 480000\r\n", "\r\nEND\r\n"), ("mg k v\r\n", "VA 480000\r\n", "\r\n")]
    {
        let before = rig.nodes_stat("cmd_get");
        let mut clients = vec![in_flight(&rig, &gate, get)];
        clients.extend((0..30).map(|_| arrived(&rig, get)));
        gate.shut(false);
        for client in &mut clients {
            assert!(client.expect(head).bytes(value.len()) == value.as_bytes());
            client.expect(tail);
        }
        assert_eq!(rig.nodes_stat("cmd_get") - before, 2);
    }
}

#[test]
fn a_full_trip_leaves_at_once() {
    let (rig, gate) = gated();
    let mut first = in_flight(&rig, &gate, GET);
    let mut clients = [(); 10].map(|()| arrived(&rig, GET.repeat(60)));
    eventually("two trips of 256 have left", || rig.nodes_stat("cmd_get") == 3);
    gate.shut(false);
    first.expect(OLD);
    clients.iter_mut().for_each(|client| _ = client.expect(&OLD.repeat(60)));
    assert_eq!(rig.nodes_stat("cmd_get"), 4);
}
