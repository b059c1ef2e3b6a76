//! Which replica answers a read.

use memdeck_model::routing::ALL_COPIES;

use crate::rig::{COPY_FAILED, NODE_FAILED, Rig, SHOP, eventually, on, packet::*};

#[test]
fn every_kind_of_read_goes_on_to_the_next_replica() {
    let (mut rig, [mut text, mut binary]) = Rig::start(3).replicated().with_clients();
    text.set("k", "v");
    for dead in 0..2 {
        rig.nodes[dead].kill();
        for command in ["get k", "gets k", "gat 0 k"] {
            assert_eq!(text.send(format!("{command}\r\n")).values(), [("k".into(), "v".into())]);
        }
        text.ask("mg k v k T0 O1\r\n", "VA 1 kk O1\r\nv\r\n");
        assert_eq!(binary.exchange(Packet::new(GET, "k")).value, b"v");
        assert_eq!(text.try_set("k", "x"), NODE_FAILED);
    }
    rig.nodes[2].kill();
    assert_eq!(text.get("k"), None);
}

#[test]
fn reads_in_flight_when_their_node_dies_are_answered_by_a_copy() {
    let (mut rig, [mut text, mut binary]) = Rig::start(2).replicated().with_clients();
    text.set("a", "1").set("b", "2");
    rig.nodes[0].pause().unwrap();
    binary.send(Packet::new(GET, "a").bytes());
    text.send("get a none b\r\ngat 500 a\r\nmg b v s\r\nmg none v N30\r\n").expect_silence();
    rig.nodes[0].kill();
    text.expect("VALUE a 0 1\r\n1\r\nVALUE b 0 1\r\n2\r\nEND\r\nVALUE a 0 1\r\n1\r\nEND\r\n")
        .expect("VA 1 s1\r\n2\r\nEN\r\n");
    let item = binary.packet();
    assert!(item.value == b"1" && item.cas != 0, "{item:?}");
    assert_ne!(text.say("mg a t"), "HD t-1\r\n");
    // Only the primary hands out the right to fill a missing item.
    text.ask("mg none v N30\r\n", "EN\r\n");
}

#[test]
fn a_primary_that_hangs_costs_a_read_time_but_not_its_value() {
    let (mut rig, mut client) = Rig::impatient(2).replicated().with_client();
    let former = client.set("k", "v").cas_of("k");
    rig.nodes[0].pause().unwrap();
    assert_eq!(client.get("k").unwrap(), "v");
    let of_copy = client.cas_of("k");
    rig.nodes[0].resume();
    eventually("the primary answers", || client.cas_of("k") == former);
    client.ask(&format!("cas k 0 0 1 {of_copy}\r\nx\r\n"), "EXISTS\r\n");
}

#[test]
fn a_backfilling_replica_is_never_read() {
    let (mut rig, mut client) = Rig::start(2).placed(&[0], &[1]).with_client();
    client.set("k", "v");
    rig.nodes[0].kill();
    assert_eq!((client.get("k"), client.get("k")), (None, None));
    assert_eq!(rig.held_by(1, "k").unwrap(), "v");
}

#[test]
fn a_restarted_node_serves_only_slots_that_have_no_other_replica() {
    let (mut rig, mut client) = Rig::start(2).replicated().with_client();
    client.set("lock", "held");
    rig.nodes[0].restart().unwrap();
    for _ in 0..3 {
        client.ask("add lock 0 0 1\r\nx\r\n", NODE_FAILED);
        assert_eq!(client.get("lock").unwrap(), "held");
    }
    assert_eq!(rig.direct(0).stat("cmd_set"), 0);

    rig.console.change(on(&[1], &[0]));
    assert_eq!(client.try_set("k", "v"), COPY_FAILED);
    rig.console.change(on(&[0], &[]));
    client.set("k", "alone");
    rig.console.change(on(&[1], &[0]));
    rig.note_incarnation(0);
    client.set("k", "filled");
    assert_eq!(rig.held_by(0, "k").unwrap(), "filled");
}

/// Three replicas, each in a zone of its own, that each answer `k` with their number.
fn in_zone_2(copies: u8) -> Rig {
    let rig = Rig::with(3, |config| config.engine.zone = Some("zone-2".into()));
    rig.console.change(|snapshot| {
        snapshot.buckets[SHOP].copies = copies;
        for (number, node) in snapshot.clusters[0].nodes.iter_mut().enumerate() {
            node.zone = Some(format!("zone-{number}"));
        }
    });
    let rig = rig.replicated();
    (0..3).for_each(|node| rig.plant(node, "k", &node.to_string()));
    rig
}

#[test]
fn a_bucket_on_every_node_is_read_in_the_gateways_zone() {
    let (mut rig, mut client) = in_zone_2(ALL_COPIES).with_client();
    assert_eq!(client.get("k").unwrap(), "2");
    client.ask("mg k v\r\n", "VA 1\r\n2\r\n");
    for command in ["gets k", "mg k v c", "mg k v N30", "mg k v R30", "gat 0 k"] {
        client.say(command);
        assert_eq!(client.line(), "0\r\n", "{command}");
        client.send("mn\r\n");
        while client.line() != "MN\r\n" {}
    }
    rig.nodes[2].kill();
    assert_eq!(client.get("k").unwrap(), "0");
    assert_eq!(in_zone_2(3).client(SHOP).get("k").unwrap(), "0");
}

#[test]
fn a_read_in_the_zone_never_overtakes_its_clients_write() {
    let (rig, mut client) = in_zone_2(ALL_COPIES).with_client();
    for value in 10..60 {
        let pipeline = format!("delete k noreply\r\nset k 0 0 2 noreply\r\n{value}\r\nget k\r\n");
        client.ask(&pipeline, &format!("VALUE k 0 2\r\n{value}\r\nEND\r\n"));
    }
    rig.plant(2, "k", "near");
    assert_eq!(client.get("k").unwrap(), "near");
}
