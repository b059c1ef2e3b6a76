//! Requests for a node that the control server is restarting.

use crate::rig::{COPY_FAILED, NODE_FAILED, Rig, eventually};

fn mark(rig: &Rig, node: usize, restarting: bool) {
    rig.console.change(|snapshot| snapshot.clusters[0].nodes[node].restarting = restarting);
}

#[test]
fn only_its_own_keys_wait_and_they_go_on_when_it_is_back() {
    let (mut rig, [mut held, mut other]) = Rig::start(2).with_clients();
    let (key, elsewhere) = (rig.key_on(0), rig.key_on(1));
    held.set(&key, "old");
    mark(&rig, 0, true);
    rig.nodes[0].kill();
    held.send(format!("set {key} 0 0 3\r\nnew\r\nget {key}\r\n")).expect_silence();
    assert_eq!(other.set(&elsewhere, "v").get(&elsewhere).unwrap(), "v");
    rig.nodes[0].restart().unwrap();
    mark(&rig, 0, false);
    assert_eq!(held.expect("STORED\r\n").values(), [(key, "new".into())]);
}

#[test]
fn a_copy_serves_plain_reads_while_writes_and_cas_values_wait() {
    let (rig, [mut reader, mut writer, mut comparer]) = Rig::start(2).replicated().with_clients();
    let cas = reader.set("k", "v").cas_of("k");
    rig.plant(1, "k", "copy");
    mark(&rig, 0, true);
    assert_eq!(reader.get("k").unwrap(), "copy");
    writer.send("set other 0 0 1\r\nw\r\n").expect_silence();
    comparer.send("gets k\r\n").expect_silence();
    mark(&rig, 0, false);
    writer.expect("STORED\r\n");
    comparer.expect(&format!("VALUE k 0 1 {cas}\r\nv\r\nEND\r\n"));

    mark(&rig, 1, true);
    assert_eq!(reader.cas_of("k"), cas);
    writer.send("delete k\r\n").expect_silence();
    mark(&rig, 1, false);
    writer.expect("DELETED\r\n");
}

#[test]
fn a_read_waits_for_it_if_the_copy_is_down() {
    let (mut rig, mut client) = Rig::start(2).replicated().with_client();
    client.set("k", "v");
    rig.nodes[1].kill();
    eventually("the copy is known to be down", || client.try_set("other", "v") == COPY_FAILED);
    mark(&rig, 0, true);
    client.send("get k\r\n").expect_silence();
    mark(&rig, 0, false);
    assert_eq!(client.values(), [("k".into(), "v".into())]);
}

#[test]
fn a_hold_that_no_control_server_ends_lapses() {
    let (mut rig, mut client) = Rig::start(1).with_client();
    mark(&rig, 0, true);
    rig.nodes[0].kill();
    client.send("set k 0 0 1\r\nv\r\n").expect_silence();
    assert_eq!(client.line(), NODE_FAILED);
}
