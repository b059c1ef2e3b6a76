//! Gets of large values, which take a second connection to their node.

use std::time::Duration;

use memdeck_local::Memcached;

use crate::rig::{Client, PATIENCE, ReplyGate, Rig, SHOP, eventually};

const LARGE: usize = 100_000;

fn hit(key: &str, value: &str) -> String {
    format!("VALUE {key} 0 {}\r\n{value}\r\nEND\r\n", value.len())
}

fn connections(rig: &Rig) -> u64 {
    rig.nodes_stat("curr_connections")
}

/// With `large` stored behind the gate, and read until the gateway has had a second connection.
fn with_second_link() -> (Rig, ReplyGate, String) {
    let (node, gate) = (Memcached::start().unwrap(), ReplyGate::default());
    let rig = Rig::over(&[gate.before(&node)], |config| {
        config.engine.threads = 1;
        config.engine.limits.large_value_bytes = LARGE;
    });
    let (rig, large) = (Rig { nodes: vec![node], ..rig }, "L".repeat(LARGE));
    let mut client = rig.client(SHOP);
    client.set("large", &large).set("number", "0");
    eventually("a large get holds up no other request", || {
        let mut reader = held(&rig, &gate);
        client.send("incr number 1\r\n");
        client.socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let is_apart = client.socket.peek(&mut [0]).is_ok();
        client.socket.set_read_timeout(Some(PATIENCE)).unwrap();
        gate.shut(false);
        reader.expect(&hit("large", &large));
        client.line();
        is_apart
    });
    (rig, gate, large)
}

/// A client whose get of `large` the node has answered, behind the gate.
fn held(rig: &Rig, gate: &ReplyGate) -> Client {
    gate.shut(true);
    let (before, mut reader) = (rig.nodes_stat("cmd_get"), rig.client(SHOP));
    reader.send("get large\r\n");
    eventually("the node has read the item", || rig.nodes_stat("cmd_get") > before);
    reader
}

#[test]
fn other_clients_pass_a_large_get_and_its_own_clients_write_does_not() {
    let (rig, gate, large) = with_second_link();
    let mut reader = held(&rig, &gate);
    reader.send("get number\r\nset large 0 0 5\r\nsmall\r\nget large\r\n");
    let stores = rig.nodes_stat("cmd_set");
    rig.client(SHOP).set("other", "v").ask("get absent\r\n", "END\r\n");
    assert_eq!(rig.nodes_stat("cmd_set"), stores + 1);
    gate.shut(false);
    reader.expect(&hit("large", &large));
    assert!(reader.line().starts_with("VALUE number "));
    reader.line();
    reader.expect(&format!("END\r\nSTORED\r\n{}", hit("large", "small")));
}

#[test]
fn pipelines_of_large_and_small_values_keep_their_order() {
    let (rig, _gate, large) = with_second_link();
    let (mut client, mut last) = (rig.client(SHOP), large);
    for round in 0..40 {
        let next = format!("{round:04}").repeat(if round % 4 == 3 { 1 } else { LARGE / 4 });
        let set = format!("set large 0 0 {} noreply\r\n{next}\r\n", next.len());
        client.send(format!("get large\r\n{set}get large\r\n"));
        client.expect(&[hit("large", &last), hit("large", &next)].concat());
        last = next;
    }
}

#[test]
fn a_second_connection_is_opened_only_for_large_values_and_goes_with_its_node() {
    for (large_value_bytes, links) in [(usize::MAX, 0), (LARGE + 1, 0), (LARGE, 1)] {
        let rig = Rig::with(1, |config| {
            config.engine.threads = 1;
            config.engine.limits.large_value_bytes = large_value_bytes;
        });
        let (mut client, large) = (rig.client(SHOP), "L".repeat(LARGE));
        client.set("large", &large);
        // Its first link, its pings, and the connection that asks.
        eventually("the gateway is connected", || connections(&rig) == 3);
        for _ in 0..20 {
            client.ask("get large\r\n", &hit("large", &large));
        }
        eventually("it has its links", || connections(&rig) == 3 + links);
        rig.console.change(|snapshot| {
            let cluster = &mut snapshot.clusters[0];
            (cluster.nodes, cluster.maps) = Default::default();
        });
        eventually("it has left the node", || connections(&rig) == 1);
    }
}
