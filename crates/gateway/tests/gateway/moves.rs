//! The snapshots of a planned move, and what a gateway tells its console and does without it.

use std::time::Duration;

use tempfile::TempDir;

use crate::rig::{LOST, Rig, SHOP, eventually, id, on};

fn withhold_releases(rig: &Rig) {
    eventually("all is released", || {
        rig.console.position().released == rig.console.snapshot().version
    });
    rig.console.set(|console| console.releases_up_to = Some(console.snapshot.version));
}

#[test]
fn each_step_of_a_move_holds_writes_until_its_release_and_lets_reads_pass() {
    let (rig, [mut writer, mut reader]) = Rig::start(2).placed(&[0], &[]).with_clients();
    writer.set("k", "0");
    for (value, step) in [on(&[0], &[1]), on(&[1, 0], &[]), on(&[1], &[])].into_iter().enumerate() {
        withhold_releases(&rig);
        rig.console.change(step);
        writer.send("incr k 1\r\n").expect_silence();
        assert_eq!(reader.get("k"), Some(value.to_string()));
        rig.console.set(|console| console.releases_up_to = None);
        writer.expect(&format!("{}\r\n", value + 1));
    }
    assert_eq!([0, 1].map(|node| rig.held_by(node, "k").unwrap()), ["2", "3"]);
}

#[test]
fn a_new_primary_that_is_never_released_takes_no_write_but_serves_reads() {
    let (rig, mut client) = Rig::start(2).placed(&[0], &[1]).with_client();
    client.set("k", "0");
    withhold_releases(&rig);
    rig.console.change(on(&[1, 0], &[]));
    client.ask("incr k 1\r\n", LOST);
    assert_eq!(client.get("k").unwrap(), "0");
    rig.console.set(|console| console.releases_up_to = None);
    withhold_releases(&rig);
    client.ask("incr k 1\r\n", "1\r\n");
}

#[test]
fn a_restart_does_not_release_a_new_primary() {
    let folder = TempDir::new().unwrap();
    let mut rig = Rig::with(2, |config| config.snapshot_file = Some(folder.path().join("saved")));
    rig.console.change(on(&[0], &[1]));
    rig.client(SHOP).set("k", "0");
    withhold_releases(&rig);
    rig.console.change(on(&[1, 0], &[]));
    // From its file, twice, and then from a console that releases nothing.
    for down in [true, true, false] {
        rig.console.set(|console| console.down = down);
        rig.restart_gateway();
        let mut client = rig.client(SHOP);
        client.ask("incr k 1\r\n", LOST);
        assert_eq!(client.get("k").unwrap(), "0");
    }
    rig.console.set(|console| console.releases_up_to = None);
    withhold_releases(&rig);
    rig.console.set(|console| console.down = true);
    rig.restart_gateway();
    rig.client(SHOP).ask("incr k 1\r\n", "1\r\n");
}

#[test]
fn a_copy_that_takes_over_with_no_release_takes_no_write() {
    let rig = Rig::start(2).replicated();
    withhold_releases(&rig);
    rig.console.change(on(&[1], &[]));
    assert_eq!(rig.client(SHOP).try_set("k", "v"), LOST);
}

#[test]
fn a_read_of_a_replica_that_other_gateways_do_not_write_to_is_held() {
    let rig = Rig::start(2).placed(&[0], &[]);
    withhold_releases(&rig);
    rig.console.change(on(&[1], &[]));
    let mut client = rig.client(SHOP);
    client.send("get k\r\n").expect_silence();
    rig.console.set(|console| console.releases_up_to = None);
    client.expect("END\r\n");
}

#[test]
fn a_snapshot_is_acknowledged_only_when_earlier_syncs_have_ended() {
    let (mut rig, mut client) = Rig::start(2).placed(&[0], &[1]).with_client();
    client.set("k", "old");
    rig.nodes[1].pause().unwrap();
    client.send("set k 0 0 3 noreply\r\nnew\r\n");
    eventually("the primary has it", || rig.held_by(0, "k").unwrap() == "new");
    let version = rig.console.publish(|snapshot| {
        on(&[1], &[])(snapshot);
        snapshot.clusters[0].nodes.remove(0);
    });
    eventually("it is received", || rig.console.position().received == version);
    assert_eq!(rig.console.position().acknowledged, version - 1);
    client.send("get k\r\n").expect_silence();
    rig.nodes[1].resume();
    client.expect("VALUE k 0 3\r\nnew\r\nEND\r\n");
    eventually("it is acknowledged", || rig.console.position().acknowledged == version);
}

#[test]
fn the_console_is_told_which_nodes_answer() {
    let mut rig = Rig::start(3);
    let console = rig.console.clone();
    let reaches = |nodes: &[usize]| {
        let ids: Vec<_> = nodes.iter().copied().map(id).collect();
        eventually(&format!("it reaches {nodes:?}"), || console.position().reaches == ids);
    };
    reaches(&[0, 1, 2]);
    rig.nodes[0].kill();
    rig.nodes[1].pause().unwrap();
    reaches(&[2]);
    rig.nodes[0].restart().unwrap();
    rig.nodes[1].resume();
    reaches(&[0, 1, 2]);
}

#[test]
fn a_gateway_can_be_set_to_stop_serving_out_of_contact() {
    let folder = TempDir::new().unwrap();
    let mut rig = Rig::with(1, |config| {
        config.engine.stop_after = Some(Duration::from_secs(3));
        config.snapshot_file = Some(folder.path().join("saved"));
    });
    let other = rig.second_gateway();
    let mut client = rig.client(SHOP);
    client.set("k", "v");
    rig.console.set(|console| console.down = true);
    eventually("it stops", || client.get("k").is_none());
    assert_eq!(client.try_set("k", "x"), LOST);
    assert_eq!(rig.client_of(&other, SHOP).get("k").unwrap(), "v");

    // A saved snapshot may be of any age.
    rig.restart_gateway();
    let mut client = rig.client(SHOP);
    assert_eq!(client.try_set("k", "x"), LOST);
    rig.console.set(|console| console.down = false);
    eventually("it serves again", || client.get("k").is_some());
}
