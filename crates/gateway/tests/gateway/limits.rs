//! Past a limit, that client gets a clear error or is held back, and the others notice nothing.

use std::{io::Write, thread, time::Duration};

use memdeck_local::Memcached;
use memdeck_protocol::decoder::{MAX_KEYS, MAX_KEYS_LINE, MAX_LINE};

use crate::rig::{BLOG, Rig, SHOP, TOO_LARGE, endpoint, eventually, packet::*};

const LONG_LINE: &str = "CLIENT_ERROR line too long\r\n";

#[test]
fn a_line_has_a_longest_length() {
    let rig = Rig::start(1);
    let padded = |line: &str, length: usize| line.to_owned() + &" ".repeat(length - line.len());
    for (line, longest, reply) in [("mn", MAX_LINE, "MN\r\n"), ("get k", MAX_KEYS_LINE, "END\r\n")]
    {
        let mut client = rig.client(SHOP);
        client.ask(&(padded(line, longest) + "\n"), reply);
        client.ask(&padded(line, longest + 1), LONG_LINE).expect_end();
    }
}

#[test]
fn a_get_has_a_most_keys() {
    let rig = Rig::start(2);
    let get = |keys: usize| format!("get {}last\r\n", "k ".repeat(keys - 1));
    rig.client(SHOP)
        .set("last", "v")
        .ask(&get(MAX_KEYS), "VALUE last 0 1\r\nv\r\nEND\r\n")
        .ask(&get(MAX_KEYS + 1), "CLIENT_ERROR too many keys in one get\r\n")
        .ask("mn\r\n", "MN\r\n");
}

#[test]
fn a_value_has_a_largest_size_and_a_refused_set_removes_the_old_one() {
    let rig = Rig::with(1, |config| config.engine.limits.max_value_bytes = 5000);
    let (mut client, mut binary) = (rig.client(SHOP), rig.client(SHOP));
    let (fits, large) = ("x".repeat(5000), "x".repeat(5001));
    client.set("k", &fits).ask(&format!("append k 0 0 5001\r\n{large}\r\n"), TOO_LARGE);
    assert_eq!(client.get("k").unwrap(), fits);
    for command in ["set k 0 0 5001", "ms k 5001"] {
        client.set("k", "v").ask(&format!("{command}\r\n{large}\r\n"), TOO_LARGE);
        assert_eq!(client.get("k"), None);
    }
    assert_eq!(binary.exchange(Packet::set("k", &large)).status, 3);
    assert_eq!(binary.exchange(Packet::new(NOOP, "")).status, 0);
    // The error does not wait for the value.
    client.ask("set k 0 0 2000000000\r\n", TOO_LARGE);
}

#[test]
fn connections_have_a_most() {
    let rig = Rig::with(1, |config| config.engine.limits.max_connections = 3);
    let mut seated: Vec<_> = (0..3).map(|_| rig.client(SHOP)).collect();
    for client in &mut seated {
        client.set("k", "v");
    }
    rig.client(BLOG).expect("ERROR Too many open connections\r\n").expect_end();
    seated.pop();
    assert_eq!(seated[0].get("k").unwrap(), "v");
    eventually("a seat is free", || {
        let mut reply = [0; 2];
        let mut stream = rig.client(BLOG).stream;
        let sent = stream.get_mut().write_all(b"mn\r\n");
        sent.and_then(|()| std::io::Read::read_exact(&mut stream, &mut reply)).is_ok()
            && reply == *b"MN"
    });
}

#[test]
fn requests_past_the_most_in_flight_wait_their_turn() {
    let mut rig = Rig::start(2);
    let (stuck, free) = (rig.key_on(0), rig.key_on(1));
    let mut client = rig.client(SHOP);
    client.set(&stuck, "v");
    (0..200).for_each(|_| assert_eq!(client.get(&free), None));
    let mut node = rig.direct(1);
    rig.nodes[0].pause().unwrap();
    client.send(format!("get {stuck}\r\n{}", format!("get {free}\r\n").repeat(2000)));
    eventually("the limit is reached", || node.stat("cmd_get") >= 200 + 511);
    client.expect_silence();
    assert_eq!(node.stat("cmd_get"), 200 + 511);
    rig.nodes[0].resume();
    assert_eq!(client.values().len(), 1);
    client.expect(&"END\r\n".repeat(2000));
}

#[test]
fn a_client_that_never_reads_is_held_back_and_loses_nothing() {
    const GETS: u64 = 2000;
    let (rig, [mut deaf, mut other]) = Rig::start(1).with_clients();
    let value = "x".repeat(100_000);
    deaf.set("k", &value).send("get k\r\n".repeat(GETS as usize));
    let mut taken = 0;
    eventually("no more of its requests are taken", || {
        thread::sleep(Duration::from_millis(200));
        other.set("other", "v");
        let now = rig.nodes_stat("cmd_get");
        now > 0 && now == std::mem::replace(&mut taken, now)
    });
    // Most of these are in the kernel's buffers.
    assert!(taken < GETS / 4, "{taken} of its requests were taken");
    for _ in 0..GETS {
        assert_eq!(deaf.values()[0].1.len(), value.len());
    }
}

#[test]
fn a_client_that_never_reads_cannot_go_on_sending() {
    let (rig, mut deaf) = Rig::start(1).with_client();
    deaf.socket.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    let batch = "stats\r\n".repeat(10_000);
    assert!((0..1000).any(|_| deaf.socket.write_all(batch.as_bytes()).is_err()));
    rig.client(SHOP).set("k", "v");
}

#[test]
fn large_values_after_small_ones_all_arrive() {
    let (_rig, mut client) = Rig::start(2).with_client();
    client.set("large", &"x".repeat(500_000));
    (0..200).for_each(|_| assert_eq!(client.get("absent"), None));
    assert_eq!(client.send(format!("get{}\r\n", " large".repeat(100))).values().len(), 100);
}

#[test]
fn a_large_value_arrives_whole_in_every_protocol_whether_or_not_the_socket_takes_it_at_once() {
    let node = Memcached::builder().args(["-I", "16m"]).start().unwrap();
    let rig = Rig::over(&[endpoint(&node.address())], |_| {});
    for size in [20 << 10, 12 << 20] {
        let value: String = (0..size / 8).map(|number| format!("{number:08}")).collect();
        let (mut text, mut binary) = (rig.client(SHOP), rig.client(SHOP));
        let before = text.set("k", &value).stat("bytes_written");
        assert!(text.get("k").unwrap() == value);
        text.ask("mg k v s\r\n", &format!("VA {size} s{size}\r\n"));
        assert!(text.bytes(size) == value.as_bytes());
        text.expect("\r\n");
        assert!(binary.exchange(Packet::new(GET, "k")).value == value.as_bytes());
        let counted = text.stat("bytes_written") - before;
        assert!((3 * size..3 * size + 2000).contains(&(counted as usize)), "{counted}");
    }
}
