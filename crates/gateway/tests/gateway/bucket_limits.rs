//! A bucket's own limits and modes.

use std::time::{Instant, SystemTime, UNIX_EPOCH};

use memdeck_model::{
    limits::{BucketMode, Limits},
    link::BucketCounters,
};

use crate::rig::{BLOG, Client, Rig, SHOP, TOO_LARGE, eventually, packet::*};

const TOO_FAST: &str = "SERVER_ERROR the bucket is over its ops a second\r\n";
const TOO_MANY: &str = "ERROR Too many open connections\r\n";
const READ_ONLY: &str = "SERVER_ERROR the bucket is read-only\r\n";
const SUSPENDED: &str = "SERVER_ERROR the bucket is suspended\r\n";

impl Rig {
    fn limit(&self, edit: impl FnOnce(&mut Limits)) {
        self.console.change(|snapshot| edit(&mut snapshot.buckets[SHOP].limits));
    }

    fn set_mode(&self, mode: BucketMode) {
        self.console.change(|snapshot| snapshot.buckets[SHOP].mode = mode);
    }

    #[track_caller]
    pub fn expect_count(&self, counter: fn(&BucketCounters) -> u64, count: u64) {
        eventually("it is reported", || self.console.counted(SHOP, counter) >= count);
        assert_eq!(self.console.counted(SHOP, counter), count);
    }
}

/// Checks that `key` has `seconds` to live, less what a slow machine takes.
#[track_caller]
pub fn expect_ttl(client: &mut Client, key: &str, seconds: i64) {
    let reply = client.say(&format!("mg {key} t"));
    let left: i64 = reply.split_whitespace().nth(1).unwrap()[1..].parse().unwrap();
    assert!((seconds - 60..=seconds + 2).contains(&left), "{key} has {left} s for {seconds}");
}

pub fn with_ttl(opcode: u8, key: &str, before: usize, ttl: u32) -> Packet {
    let extras = [&vec![0; before][..], &ttl.to_be_bytes()].concat();
    Packet { extras, ..Packet::new(opcode, key) }
}

#[test]
fn a_read_only_bucket_refuses_every_change_and_a_suspended_one_every_request() {
    let (rig, [mut text, mut binary]) = Rig::start(1).with_clients();
    text.set("k", "1");
    rig.set_mode(BucketMode::ReadOnly);
    let changes = [
        "set k 0 0 1\r\n2",
        "append k 0 0 1\r\n2",
        "incr k 1",
        "delete k",
        "touch k -1",
        "gat -1 k k",
        "flush_all",
        "ms k 1 q\r\n2",
        "md k",
        "ma k",
        "mg k T-1",
        "mg new N30",
    ];
    for change in changes {
        assert_eq!(text.say(change), READ_ONLY, "{change}");
    }
    text.send(format!("set k 0 0 20000000 noreply\r\n{}\r\n", "v".repeat(20_000_000)));
    for change in [Packet::set("k", "2"), with_ttl(TOUCH, "k", 0, 1), Packet::new(FLUSH, "")] {
        let reply = binary.exchange(change);
        assert_eq!((reply.status, &reply.value[..]), (0x83, &b"the bucket is read-only"[..]));
    }
    text.ask("mg k v t\r\nget new\r\n", "VA 1 t-1\r\n1\r\nEND\r\n");
    assert_eq!(binary.exchange(Packet::new(GET, "k")).value, b"1");

    rig.set_mode(BucketMode::Suspended);
    text.ask("get k k\r\nmg k q\r\nmn\r\n", &format!("{SUSPENDED}{SUSPENDED}MN\r\n"));
    assert_eq!(binary.exchange(Packet::new(GET_KEY_QUIETLY, "k")).status, 0x83);
    rig.client(BLOG).set("k", "v");

    rig.set_mode(BucketMode::ReadWrite);
    text.ask("incr k 1\r\n", "2\r\n");
    rig.expect_count(|row| row.refused.mode, 21);
}

#[test]
fn ops_past_the_rate_are_refused_and_a_line_of_keys_is_never_served_in_part() {
    let rig = Rig::start(2);
    let mut clients = [rig.client(SHOP), rig.client(SHOP)];
    clients[0].set("k", "v");
    rig.limit(|limits| limits.ops_per_second = Some(20));
    let (start, mut served) = (Instant::now(), 0);
    for client in &mut clients {
        client.send("mg k\r\n".repeat(500));
        let replies = (0..500).map(|_| client.line()).filter(|reply| reply != TOO_FAST);
        served += replies.inspect(|reply| assert_eq!(reply, "HD\r\n")).count() as u64;
    }
    assert!((20..=21 + start.elapsed().as_millis() as u64 / 50).contains(&served), "{served}");
    rig.expect_count(|row| row.refused.rate, 1000 - served);
    eventually("the bucket is served again", || clients[0].say("mg k") == "HD\r\n");

    // Its keys leave the bucket in debt for longer than a test can take.
    rig.limit(|limits| limits.ops_per_second = Some(1));
    assert_eq!(clients[0].send(format!("get{}\r\n", " k".repeat(900))).values().len(), 900);
    clients[1].ask("get k k k\r\nset k 0 0 1\r\nw\r\n", &TOO_FAST.repeat(2));
    assert_eq!(rig.client(SHOP).exchange(Packet::new(GET, "k")).status, 0x86);
    rig.client(BLOG).set("k", "v");
    rig.limit(|limits| limits.ops_per_second = Some(2));
    assert_eq!(clients[1].get("k").as_deref(), Some("v"));
}

#[test]
fn connections_past_the_limit_are_closed_however_they_reach_the_bucket() {
    let rig = Rig::start(1);
    rig.limit(|limits| limits.connections = Some(2));
    let (mut own, mut logged_in) = (rig.client(SHOP), rig.stranger());
    own.set("k", "v");
    for _ in 0..2 {
        assert_eq!(logged_in.exchange(Packet::login("shop", "shop-secret")).status, 0);
    }
    assert_eq!(own.stat_of("stats settings", "maxconns"), 2);

    rig.client(SHOP).expect(TOO_MANY).expect_end();
    rig.stranger().ask("set auth 0 0 16\r\nshop shop-secret\r\n", TOO_MANY).expect_end();
    let mut binary = rig.stranger();
    assert_eq!(binary.exchange(Packet::login("shop", "shop-secret")).status, 0x86);
    binary.expect_end();
    rig.console.change(|snapshot| snapshot.buckets[SHOP].anonymous = true);
    rig.stranger().ask("get k\r\n", TOO_MANY).expect_end();
    rig.expect_count(|row| row.refused.connections, 4);

    assert_eq!(logged_in.exchange(Packet::login("blog", "blog-secret")).status, 0);
    let mut next = rig.client(SHOP);
    assert_eq!(next.get("k").as_deref(), Some("v"));
    drop(own);
    eventually("its seat is free", || rig.stranger().say("mg k") == "HD\r\n");
}

#[test]
fn a_value_past_the_limit_is_refused_as_by_memcached_and_cannot_be_built_by_appending() {
    let rig = Rig::start(2).replicated();
    rig.limit(|limits| limits.value_bytes = Some(4));
    let (mut text, mut binary) = (rig.stranger(), rig.client(SHOP));
    assert_eq!(text.log_in("shop", "shop-secret"), "STORED\r\n");
    for (store, is_kept) in [
        ("set k 0 0 5\r\n12345", false),
        ("ms k 5\r\n12345", false),
        ("replace k 0 0 5\r\n12345", true),
        ("append k 0 0 2\r\n45", true),
        ("ms k 2 MP\r\n45", true),
    ] {
        assert_eq!(text.set("k", "123").say(store), TOO_LARGE, "{store}");
        assert_eq!([0, 1].map(|node| rig.held_by(node, "k").is_some()), [is_kept; 2], "{store}");
    }
    text.send("append k 0 0 1\r\n4\r\n".repeat(2)).expect("STORED\r\n").expect(TOO_LARGE);
    assert_eq!(binary.exchange(Packet::set("k", "1234")).status, 0);
    assert_eq!(binary.exchange(Packet::set("k", "12345")).status, 3);
    assert_eq!(text.get("k"), None);
    rig.client(BLOG).set("k", "12345");
    rig.expect_count(|row| row.refused.size, 7);
}

#[test]
fn every_way_of_setting_an_expiry_gets_the_default_and_is_cut_to_the_maximum() {
    let rig = Rig::start(1);
    rig.limit(|limits| {
        (limits.default_ttl_seconds, limits.max_ttl_seconds) = (Some(1000), Some(5000));
    });
    let (mut text, mut binary) = (rig.client(SHOP), rig.client(SHOP));
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as u32;
    for (asked, given) in
        [(0, 1000), (3000, 3000), (9000, 5000), (now + 3000, 3000), (now + 9000, 5000)]
    {
        for commands in [
            "set k 0 @ 1\r\n1",
            "add k 0 @ 1\r\n1",
            "ms k 1 T@\r\n1",
            "mg k N@",
            "ma k N@",
            "ms k 1 T99\r\n1\r\ntouch k @",
            "ms k 1 T99\r\n1\r\ngat @ k",
            "ms k 1 T99\r\n1\r\nmg k T@",
            "ms k 1 T99\r\n1\r\nma k T@",
            "ms k 1 T99\r\n1\r\nmd k I T@",
        ] {
            text.run(&format!("md k\r\n{}", commands.replace('@', &asked.to_string())));
            expect_ttl(&mut text, "k", given);
        }
        for (opcode, before) in [(0x01, 4), (INCREMENT, 16), (TOUCH, 0), (0x1d, 0)] {
            text.say(if before == 0 { "ms k 1 T99\r\n1" } else { "md k" });
            assert_eq!(binary.exchange(with_ttl(opcode, "k", before, asked)).status, 0);
            expect_ttl(&mut text, "k", given);
        }
    }
    // As many flags as a node takes, and no T among them.
    assert!(text.say("ms k 1 c f h k l s t u v I N9 R9 F1 J1 D1 MS\r\n1").starts_with("HD"));
    expect_ttl(&mut text, "k", 1000);
    text.ask("touch k -1\r\nmg k\r\n", "TOUCHED\r\nEN\r\n");

    let year = 365 * 24 * 3600;
    rig.limit(|limits| *limits = Limits { max_ttl_seconds: Some(year), ..Limits::default() });
    expect_ttl(text.set("k", "v"), "k", year.into());
    rig.client(BLOG).set("k", "v").ask("mg k t\r\n", "HD t-1\r\n");
}
