//! The binary protocol. The differential test compares every command with memcached.

use crate::rig::{Rig, packet::*};

#[test]
fn a_key_written_in_one_protocol_reads_in_the_others() {
    let (_rig, [mut text, mut binary]) = Rig::start(2).with_clients();
    let stored =
        binary.exchange(Packet { extras: vec![0, 0, 1, 2, 0, 0, 0, 0], ..Packet::set("k", "9") });
    text.ask("gets k\r\n", &format!("VALUE k 258 1 {}\r\n9\r\nEND\r\n", stored.cas))
        .ask(&format!("ms k 2 F3 C{}\r\n10\r\n", stored.cas), "HD\r\n");
    let read = binary.exchange(Packet::new(GET, "k"));
    assert_eq!((read.extras, read.value), (vec![0, 0, 0, 3], b"10".into()));
    assert_eq!(read.cas, text.cas_of("k"));

    assert_eq!(binary.exchange(Packet::set("a b", "v")).status, 0);
    text.ask("mg YSBi b v\r\n", "VA 1\r\nv\r\n");
    assert_eq!(text.get("a%20b"), None);
}

#[test]
fn quiet_commands_answer_in_order_across_nodes() {
    let (_rig, mut client) = Rig::start(3).with_client();
    for number in (0..200).step_by(2) {
        let set = Packet::set(format!("k{number}"), "v");
        client.send(Packet { opcode: SET_QUIETLY, ..set }.bytes());
    }
    for opaque in 0..200 {
        client
            .send(Packet { opaque, ..Packet::new(GET_KEY_QUIETLY, format!("k{opaque}")) }.bytes());
    }
    client.send(Packet::new(NOOP, "").bytes());
    for number in (0..200).step_by(2) {
        let hit = client.packet();
        assert_eq!((hit.opaque, hit.key), (number, format!("k{number}").into()));
    }
    assert_eq!(client.packet(), Packet::new(NOOP, ""));
}

#[test]
fn an_increment_can_create_its_counter() {
    let (_rig, mut client) = Rig::start(1).with_client();
    let increment = |expiry: u32| Packet {
        extras: [&5_u64.to_be_bytes()[..], &100_u64.to_be_bytes(), &expiry.to_be_bytes()].concat(),
        ..Packet::new(INCREMENT, "k")
    };
    assert_eq!(client.exchange(increment(u32::MAX)).status, 1);
    assert_eq!(client.exchange(increment(0)).value, 100_u64.to_be_bytes());
    assert_eq!(client.exchange(increment(0)).value, 105_u64.to_be_bytes());
}

#[test]
fn stats_flush_and_quit_work() {
    let (_rig, mut client) = Rig::start(1).with_client();
    client.exchange(Packet::set("k", "v"));
    client.send(Packet::new(STAT, "").bytes());
    let rows: Vec<_> = std::iter::repeat_with(|| client.packet())
        .map(|row| (row.key, row.value))
        .take_while(|(name, _)| !name.is_empty())
        .collect();
    assert!(rows.contains(&(b"cmd_set".into(), b"1".into())));
    assert_eq!(client.exchange(Packet::new(FLUSH, "")).status, 0);
    assert_eq!(client.exchange(Packet::new(GET, "k")).status, 1);
    assert_eq!(client.exchange(Packet::new(QUIT, "")).status, 0);
    client.expect_end();
}

#[test]
fn an_unknown_command_is_skipped_and_a_malformed_one_ends_the_connection() {
    let (_rig, mut client) = Rig::start(1).with_client();
    assert_eq!(client.exchange(Packet { opcode: 0x70, ..Packet::set("k", "v") }).status, 0x81);
    assert_eq!(client.exchange(Packet::set("k", vec![0; 2 << 20])).status, 3);
    assert_eq!(client.exchange(Packet::new(GET, "k".repeat(251))).status, 4);
    client.expect_end();
}
