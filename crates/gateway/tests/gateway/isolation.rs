//! No command reaches another bucket's data, a guest's data or a whole node.

use std::thread;

use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::rig::{BLOG, Rig, SHOP, Tap, packet::*};
use memdeck_local::Memcached;

#[test]
fn buckets_and_guests_keep_their_own_values_under_one_key() {
    let rig = Rig::start(1);
    let (mut shop, mut blog, mut guest) = (rig.client(SHOP), rig.client(BLOG), rig.direct(0));
    guest.set("k", "guest's");
    shop.set("k", "shop's");
    blog.ask("get k\r\ndelete k\r\n", "END\r\nNOT_FOUND\r\n").set("k", "blog's");
    blog.ask("flush_all\r\nget k\r\n", "OK\r\nEND\r\n");
    assert_eq!([shop.get("k").unwrap(), guest.get("k").unwrap()], ["shop's", "guest's"]);
    assert_eq!((shop.stat("cmd_get"), shop.stat("cmd_flush"), guest.stat("cmd_flush")), (1, 0, 0));
}

#[test]
fn knowing_a_stored_key_is_of_no_use() {
    let rig = Rig::start(1);
    rig.client(SHOP).set("k", "v").set(&"k".repeat(250), "v");
    let mut node = rig.direct(0);
    node.send("lru_crawler metadump hash\r\n");
    for _ in 0..2 {
        let row = node.line();
        let stored = row.split(' ').next().unwrap().strip_prefix("key=").unwrap();
        assert_eq!(rig.direct(0).get(stored).unwrap(), "v");
        for bucket in [SHOP, BLOG] {
            let tails = (0..14).map(|start| &stored[start..]).filter(|tail| *tail != "k");
            let request = format!("get {}\r\n", tails.collect::<Vec<_>>().join(" "));
            rig.client(bucket).ask(&request, "END\r\n");
        }
    }
}

#[test]
fn keys_of_every_length_stay_apart() {
    let (_rig, mut client) = Rig::start(2).with_client();
    let keys = || (1..=250).flat_map(|length| ["a", "b"].map(|last| "k".repeat(length - 1) + last));
    for (number, key) in keys().enumerate() {
        client.set(&key, &number.to_string());
    }
    for (number, key) in keys().enumerate() {
        let values = client.send(format!("get {key}\r\n")).values();
        assert_eq!(values, [(key.clone(), number.to_string())]);
        client.ask(&format!("mg {key} k\r\n"), &format!("HD k{key}\r\n"));
    }
}

#[test]
fn a_regions_keys_share_a_node() {
    let (rig, mut client) = Rig::start(2).with_client();
    for number in 0..50 {
        client.set(&format!("{number}:{{user7}}:{number}"), "v");
    }
    assert!([0, 50].contains(&rig.direct(0).stat("curr_items")));
}

#[test]
fn commands_for_a_whole_node_reach_none() {
    let (node, tap) = (Memcached::start().unwrap(), Tap::default());
    let (_rig, mut client) = Rig::over(&[tap.before(&node)], |_| {}).with_client();
    client.set("k", "v");
    let before = tap.lines_but_pings();
    for command in [
        "shutdown",
        "shutdown graceful",
        "cache_memlimit 8",
        "lru_crawler metadump all",
        "lru mode flat",
        "watch fetchers",
        "slabs automove 0",
        "stats detail on",
        "stats conns",
        "extstore item_size 1",
        "refresh_certs",
    ] {
        let refusal =
            "CLIENT_ERROR that command acts on a whole node, so a bucket cannot use it\r\n";
        assert_eq!(client.say(command), refusal, "{command}");
    }
    assert!(client.say("stats cachedump 1 100").starts_with("ERROR the console"));
    assert_eq!(client.stat_of("stats slabs", "active_slabs"), 1);
    client
        .send("verbosity 3\r\nstats reset\r\nstats sizes\r\nflush_all\r\n")
        .expect("OK\r\nRESET\r\nEND\r\nOK\r\n");
    assert_eq!(client.stat("cmd_set"), 0);
    // Whatever was sent on before this has passed the tap by its answer.
    client.get("k");
    let sent = tap.lines_but_pings().split_off(before.len());
    assert!(matches!(&sent[..], [line] if line.starts_with("get ")), "{sent:?}");
}

/// Sound requests of every kind, for mangling.
fn requests() -> Vec<Vec<u8>> {
    let text = [
        "set k 1 0 7\r\nget k\r\n\r\n",
        "cas k 0 0 2 77 noreply\r\nhi\r\n",
        "gats 100 k other\r\n",
        "ms k 4 T10 F2 I C5 MA q k Oab\r\nmn\r\n\r\n",
        "mg aw== b v k c t N30 R10 q\r\n",
        "ma k N0 J1 D2 M+ q v\r\n",
        "md k I T5 q\r\nme k\r\n",
        "incr k 1\r\ntouch k 5\r\ndelete k 0\r\n",
    ];
    let binary = [Packet::set("k\r\nmn", "mn\r\n"), Packet::new(GET_KEY_QUIETLY, "k k")];
    text.map(Vec::from).into_iter().chain(binary.map(|packet| packet.bytes())).collect()
}

#[test]
fn mangled_requests_never_upset_the_shared_node_connection() {
    let rig = Rig::start(1);
    let (mut bystander, mut node) = (rig.client(BLOG), rig.direct(0));
    bystander.set("k", "blog's");
    let connections = node.stat("total_connections");
    let (requests, mut random) = (requests(), SmallRng::seed_from_u64(1));
    for _ in 0..1500 {
        let mut bytes = requests[random.random_range(0..requests.len())].clone();
        for _ in 0..random.random_range(1..4) {
            let at = random.random_range(0..bytes.len());
            let byte = b" \r\n\0\t-09kqvMT\x80\xff"[random.random_range(0..15)];
            match random.random_range(0..3) {
                0 => bytes[at] = byte,
                1 => bytes.insert(at, byte),
                _ => drop(bytes.remove(at)),
            }
        }
        let mut client = rig.client(SHOP);
        client.send(&bytes).socket.shutdown(std::net::Shutdown::Write).ok();
        std::io::copy(&mut client.stream, &mut std::io::sink()).ok();
        assert_eq!(bystander.get("k").as_deref(), Some("blog's"), "{}", bytes.escape_ascii());
    }
    assert_eq!(node.stat("total_connections"), connections);
}

#[test]
fn clients_on_many_threads_get_their_own_replies() {
    let rig = Rig::with(2, |config| config.engine.threads = 3);
    thread::scope(|scope| {
        for number in 0..12 {
            let mut client = rig.client(number % 2);
            scope.spawn(move || {
                let key = format!("k{}", number / 2);
                for round in 0..200 {
                    let value = format!("{number}:{round}:").repeat(round);
                    assert_eq!(client.set(&key, &value).get(&key), Some(value));
                }
            });
        }
    });
}
