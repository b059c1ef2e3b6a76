//! Going from one snapshot to the next, and doing without the console.

use std::{fs, os::unix::fs::PermissionsExt, sync::Arc};

use tempfile::TempDir;

use crate::rig::{BLOG, Rig, SHOP, eventually, spread};

#[test]
fn a_node_that_leaves_and_returns_never_gives_an_older_value() {
    let (rig, mut client) = Rig::start(2).with_client();
    for round in 0..6 {
        let value = round.to_string();
        assert_eq!(client.set("k", &value).get("k"), Some(value));
        rig.console
            .change(|snapshot| snapshot.clusters[0].maps = spread([round % 2], 10 + round as u32));
        assert_eq!(client.get("k"), None);
    }
}

#[test]
fn a_cas_value_from_a_former_replica_matches_nothing() {
    let rig = Rig::start(2);
    let (key, mut client) = (rig.key_on(0), rig.client(SHOP));
    let former = client.set(&key, "first").cas_of(&key);
    rig.console.change(|snapshot| snapshot.clusters[0].maps = spread([1], 10));
    // Each node numbers its first item alike.
    let present = client.set(&key, "second").cas_of(&key);
    client
        .ask(&format!("cas {key} 0 0 1 {former}\r\nx\r\n"), "EXISTS\r\n")
        .ask(&format!("md {key} C{former}\r\n"), "EX\r\n")
        .ask(&format!("cas {key} 0 0 1 {present}\r\nx\r\n"), "STORED\r\n");
}

#[test]
fn a_snapshot_is_acknowledged_only_when_earlier_requests_have_ended() {
    let mut rig = Rig::start(2);
    let (stuck, free, mut client) = (rig.key_on(0), rig.key_on(1), rig.client(SHOP));
    client.set(&stuck, "v");
    rig.nodes[0].pause().unwrap();
    client.ask(&format!("get {free}\r\nget {stuck}\r\n"), "END\r\n");
    let version = rig.console.publish(|snapshot| {
        snapshot.clusters[0].nodes.remove(0);
        snapshot.clusters[0].maps = spread([1], 10);
    });
    eventually("it is received", || rig.console.position().received == version);
    assert_eq!(rig.console.position().acknowledged, version - 1);
    rig.nodes[0].resume();
    assert_eq!(client.values().len(), 1);
    eventually("it is acknowledged", || rig.console.position().acknowledged == version);
}

#[test]
fn requests_whose_place_changes_wait_for_the_release() {
    let rig = Rig::start(1);
    let (mut moved, mut unmoved) = (rig.client(SHOP), rig.client(BLOG));
    moved.set("k", "v");
    rig.console.set(|console| console.releases_up_to = Some(1));
    rig.console.change(|snapshot| snapshot.buckets[SHOP].namespace ^= 1);
    moved.send("get k\r\n").expect_silence();
    unmoved.set("k", "v");
    rig.console.set(|console| console.releases_up_to = None);
    moved.expect("END\r\n");
}

#[test]
fn held_requests_go_on_if_the_console_is_lost() {
    let rig = Rig::start(1);
    rig.console.set(|console| console.releases_up_to = Some(1));
    rig.console.change(|snapshot| snapshot.buckets[SHOP].namespace ^= 1);
    rig.console.set(|console| console.down = true);
    rig.client(SHOP).set("k", "v");
}

#[test]
fn an_older_snapshot_is_refused_unless_it_is_of_another_installation() {
    let rig = Rig::start(1);
    let older = rig.console.snapshot();
    let mut client = rig.client(SHOP);
    client.set("k", "flushed").ask("flush_all\r\n", "OK\r\n");
    rig.console.set(|console| console.snapshot = Arc::clone(&older));
    rig.console.await_problem("is older than the gateway's");
    assert_eq!(client.get("k"), None);

    rig.console.change(|snapshot| (snapshot.installation, snapshot.version) = ("new".into(), 1));
    client.expect_end();
    assert_eq!(rig.client(SHOP).get("k").unwrap(), "flushed");
}

#[test]
fn a_delta_that_does_not_fit_its_digest_gives_way_to_one_whole_snapshot() {
    let (rig, mut client) = Rig::start(1).with_client();
    let whole_snapshots = || rig.console.read(|console| console.whole_snapshots_sent);
    let at_first = whole_snapshots();
    for (is_spoilt, more) in [(false, 0), (true, 1), (false, 1)] {
        rig.console.set(|console| console.spoils_deltas = is_spoilt);
        client.set("k", "v");
        rig.console.change(|snapshot| snapshot.buckets[SHOP].namespace += 1);
        assert_eq!((client.get("k"), whole_snapshots()), (None, at_first + more));
    }
}

#[test]
fn a_gateway_that_was_killed_restarts_from_the_deltas_in_its_file() {
    let folder = TempDir::new().unwrap();
    let (file, copy) = (folder.path().join("snapshot.json"), folder.path().join("copy.json"));
    let mut rig = Rig::with(1, |config| config.snapshot_file = Some(file.clone()));
    rig.client(SHOP).set("flushed", "v").ask("flush_all\r\n", "OK\r\n").set("kept", "v");
    fs::copy(&file, &copy).unwrap();
    assert!(fs::read_to_string(&copy).unwrap().lines().count() > 1);
    rig.console.set(|console| console.down = true);
    rig.config.snapshot_file = Some(copy);
    rig.restart_gateway();
    rig.client(SHOP).ask("get flushed kept\r\n", "VALUE kept 0 1\r\nv\r\nEND\r\n");
    assert_eq!(fs::read_to_string(&file).unwrap().lines().count(), 1);
}

#[test]
fn a_gateway_restarts_from_its_file_while_the_console_is_down() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("snapshot.json");
    let mut rig = Rig::with(2, |config| config.snapshot_file = Some(file.clone()));
    rig.client(SHOP).set("flushed", "v").ask("flush_all\r\n", "OK\r\n").set("kept", "v");
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    rig.console.set(|console| console.down = true);
    rig.restart_gateway();
    rig.client(SHOP).ask("get flushed kept\r\n", "VALUE kept 0 1\r\nv\r\nEND\r\n");
    assert_eq!(rig.stranger().log_in("shop", "shop-secret"), "STORED\r\n");
}

#[test]
fn a_file_that_is_out_of_date_is_not_served_while_the_console_is_up() {
    let folder = TempDir::new().unwrap();
    let mut rig = Rig::with(1, |config| config.snapshot_file = Some(folder.path().join("saved")));
    rig.client(SHOP).set("k", "v");
    rig.stop_gateway();
    rig.console.change(|snapshot| snapshot.buckets[SHOP].namespace ^= 1);
    rig.gateway = Some(rig.console.start_gateway(&rig.config));
    assert_eq!(rig.client(SHOP).get("k"), None);
}

#[test]
fn with_a_damaged_file_and_no_console_clients_are_told_to_wait() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("snapshot.json");
    let mut rig = Rig::with(1, |config| config.snapshot_file = Some(file.clone()));
    rig.stop_gateway();
    fs::write(&file, "{\"installation\":").unwrap();
    rig.console.set(|console| console.down = true);
    rig.gateway = rig.console.try_to_start(&rig.config).ok();
    let mut client = rig.stranger();
    let reply = client.log_in("shop", "shop-secret");
    assert_eq!(reply, "SERVER_ERROR the gateway has not reached its console yet\r\n");
    rig.console.set(|console| console.down = false);
    eventually("it can log in", || client.log_in("shop", "shop-secret") == "STORED\r\n");
}

#[test]
fn a_file_that_cannot_be_written_is_reported() {
    let folder = TempDir::new().unwrap();
    let rig = Rig::with(1, |config| config.snapshot_file = Some(folder.path().join("no/such")));
    rig.console.await_problem("The snapshot cannot be saved");
    rig.client(SHOP).set("k", "v");
}
