//! A thread or a loop that panics is restarted, and takes up where the gateway stands.

use std::time::Instant;

use memdeck_model::gateways::TaskFailures;

use crate::rig::{LOST, Rig, SHOP, eventually, id, on};

fn failures(rig: &Rig) -> TaskFailures {
    rig.console.load().failures.unwrap_or_default()
}

/// The first thread also runs the ports.
fn fail_thread(rig: &Rig) {
    rig.gateway.as_ref().unwrap().panic_thread(0);
}

fn restart_thread(rig: &Rig) {
    let total = failures(rig).total + 1;
    fail_thread(rig);
    eventually("it has restarted", || failures(rig) == TaskFailures { total, down: 0 });
}

/// Its pause grows each time, until a report falls into one.
fn keep_thread_down(rig: &Rig) {
    eventually("it is reported down", || {
        fail_thread(rig);
        failures(rig).down == 1
    });
}

#[test]
fn a_dead_thread_gets_no_connections_holds_up_no_snapshot_and_is_reported() {
    let mut rig = Rig::with(1, |config| config.engine.threads = 2);
    keep_thread_down(&rig);
    rig.console.await_problem("thread 1 failed");
    for _ in 0..6 {
        rig.client(SHOP).set("k", "v");
    }
    rig.client(SHOP).ask("flush_all\r\n", "OK\r\n");
    rig.console.await_problem("thread 1 failed, and was restarted");
    for _ in 0..6 {
        assert_eq!(rig.client(SHOP).get("k"), None);
    }
    fail_thread(&rig);
    rig.stop_gateway();
}

#[test]
fn a_restarted_thread_has_the_routes_and_the_end_of_service() {
    let (rig, mut before) = Rig::start(1).with_client();
    before.set("k", "v");
    restart_thread(&rig);
    before.expect_end();
    assert_eq!(rig.client(SHOP).get("k").unwrap(), "v");

    rig.gateway.as_ref().unwrap().serve_until(Some(Instant::now()));
    restart_thread(&rig);
    assert_eq!(rig.client(SHOP).try_set("k", "x"), LOST);
}

#[test]
fn a_restarted_thread_takes_no_write_for_a_switch_that_is_not_released() {
    let rig = Rig::start(2).placed(&[0], &[1]);
    rig.client(SHOP).set("k", "v");
    rig.console.set(|console| console.releases_up_to = Some(console.snapshot.version));
    rig.console.change(on(&[1, 0], &[]));
    restart_thread(&rig);
    let mut client = rig.client(SHOP);
    assert_eq!(client.try_set("k", "x"), LOST);
    rig.console.set(|console| console.releases_up_to = None);
    eventually("it is released", || client.try_set("k", "x") == "STORED\r\n");
}

#[test]
fn the_writes_that_a_dead_thread_had_at_a_node_are_fenced() {
    let mut rig = Rig::start(2);
    rig.console.set(|console| console.takes_fences = true);
    let (stuck, free, mut client) = (rig.key_on(0), rig.key_on(1), rig.client(SHOP));
    client.set(&stuck, "v");
    rig.nodes[0].pause().unwrap();
    client.send(format!("delete {stuck}\r\nset {free} 0 0 1\r\nv\r\n"));
    eventually("both are sent", || rig.direct(1).stat("cmd_set") == 1);
    fail_thread(&rig);
    eventually("the console is asked", || {
        let fences = rig.console.read(|state| state.fences.clone());
        fences.iter().flat_map(|fence| &fence.writes).any(|write| write.node == id(0))
    });
}

#[test]
fn a_loop_that_panics_is_restarted_and_the_others_go_on() {
    let (rig, mut client) = Rig::start(1).with_client();
    for (call, name) in [("follow", "snapshot loop"), ("report", "report loop")] {
        rig.console.set(|console| console.call_to_panic = Some(call));
        rig.console.await_problem(&format!("{name} failed, and was restarted"));
    }
    rig.console.set(|console| console.call_to_panic = Some("flush"));
    client
        .set("k", "v")
        .ask("flush_all\r\n", "SERVER_ERROR the console did not confirm the flush\r\n");
    assert_eq!(client.ask("flush_all\r\n", "OK\r\n").get("k"), None);
    eventually("all are counted", || failures(&rig) == TaskFailures { total: 3, down: 0 });
}
