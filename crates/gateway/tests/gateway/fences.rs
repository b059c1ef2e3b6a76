//! Writes that wait for the console to fence a node, and what happens when it cannot.

use memdeck_model::link::FenceRequest;
use memdeck_protocol::keys;

use crate::rig::{NODE_FAILED, Rig, SHOP, eventually, id, on};

fn with_fences(nodes: usize) -> Rig {
    let rig = Rig::impatient(nodes).replicated();
    rig.console.set(|console| console.takes_fences = true);
    rig
}

fn await_call(rig: &Rig, is: impl Fn(&FenceRequest) -> bool) {
    eventually("a fence is called for", || rig.console.read(|state| state.fences.iter().any(&is)));
}

#[test]
fn a_write_in_doubt_fails_only_once_its_fence_is_released() {
    let (mut rig, mut client) = with_fences(2).with_client();
    client.set("k", "first");
    rig.nodes[0].pause().unwrap();
    client.send("set k 0 0 4\r\nlate\r\n");
    let slot = keys::slot(rig.console.snapshot().buckets[SHOP].id.0, b"k");
    await_call(&rig, |call| call.writes.iter().any(|it| (it.node, it.slot) == (id(0), slot)));
    rig.console.set(|console| console.releases_up_to = Some(console.snapshot.version));
    rig.console.change(on(&[1], &[]));
    client.expect_silence();
    rig.console.set(|console| console.releases_up_to = None);
    client.expect(NODE_FAILED).set("k", "new");
    rig.nodes[0].resume();
    eventually("the write lands", || rig.held_by(0, "k").unwrap() == "late");
    assert_eq!(client.get("k").unwrap(), "new");
}

#[test]
fn a_write_whose_connection_breaks_is_in_doubt_too() {
    let mut rig = Rig::start(1).replicated();
    rig.console.set(|console| console.takes_fences = true);
    let mut client = rig.client(SHOP);
    client.set("k", "first");
    rig.nodes[0].pause().unwrap();
    client.send("set k 0 0 4\r\nlate\r\n").expect_silence();
    rig.nodes[0].kill();
    await_call(&rig, |call| call.writes.len() == 1);
    client.expect(NODE_FAILED);
}

#[test]
fn with_no_console_a_write_that_lands_late_is_deleted_right_behind() {
    let (mut rig, mut client) = with_fences(1).with_client();
    client.set("k", "first").set("count", "5").set("lock", "held");
    rig.console.set(|console| console.down = true);
    rig.nodes[0].pause().unwrap();
    let refused = "add lock 0 0 1\r\nx\r\nms lock 1 ME\r\nx\r\ncas lock 0 0 1 1\r\nx\r\n";
    client
        .ask(&format!("set k 0 0 4\r\nlate\r\nincr count 1\r\n{refused}"), &NODE_FAILED.repeat(5));
    rig.nodes[0].resume();
    eventually("the node is used again", || client.get("count").as_deref() == Some("6"));
    assert_eq!((client.get("k"), client.get("lock").as_deref()), (None, Some("held")));

    rig.console.set(|console| console.down = false);
    await_call(&rig, |call| call.writes.len() == 3);
}

#[test]
fn writes_wait_for_a_dead_node_to_be_fenced_and_then_succeed() {
    for (dead, left) in [(0, 1), (1, 0)] {
        let mut rig = with_fences(2);
        let mut client = rig.client(SHOP);
        rig.nodes[dead].kill();
        client.send("set k 0 0 1\r\n1\r\n");
        await_call(&rig, |call| call.failed_nodes == [id(dead)]);
        rig.console.set(|console| console.releases_up_to = Some(console.snapshot.version));
        rig.console.change(on(&[left], &[]));
        client.expect_silence();
        rig.console.set(|console| console.releases_up_to = None);
        client.expect("STORED\r\n").ask("incr k 1\r\n", "2\r\n");
    }
}

#[test]
fn a_write_that_missed_a_copy_fails_if_that_copy_is_the_one_to_stay() {
    let (mut rig, mut client) = with_fences(2).with_client();
    client.set("k", "old");
    rig.nodes[1].pause().unwrap();
    client.send("set k 0 0 3\r\nnew\r\n");
    await_call(&rig, |call| call.failed_nodes == [id(1)]);
    rig.console.change(on(&[1], &[]));
    client.expect(crate::rig::COPY_FAILED);
}
