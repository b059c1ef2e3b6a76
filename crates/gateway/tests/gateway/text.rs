//! The classic text protocol.

use std::{net::Shutdown, process::Command};

use crate::rig::{Rig, SHOP};

#[test]
fn every_classic_command_does_what_memcached_does() {
    let (_rig, mut client) = Rig::start(2).with_client();
    client
        .ask("replace k 0 0 1\r\nx\r\n", "NOT_STORED\r\n")
        .ask("add k 7 0 1\r\n2\r\n", "STORED\r\n")
        .ask("add k 0 0 1\r\nx\r\n", "NOT_STORED\r\n")
        .ask("append k 0 0 1\r\n3\r\n", "STORED\r\n")
        .ask("prepend k 0 0 1\r\n1\r\n", "STORED\r\n")
        .ask("incr k 7\r\n", "130\r\n")
        .ask("decr k 10\r\n", "120\r\n")
        .ask("touch k 1000\r\n", "TOUCHED\r\n")
        .ask("gat 0 absent k\r\n", "VALUE k 7 3\r\n120\r\nEND\r\n");
    let cas = client.cas_of("k");
    let with_cas = format!("VALUE k 7 3 {cas}\r\n120\r\nEND\r\n");
    client
        .ask("gets k\r\n", &with_cas)
        .ask("gats 0 k\r\n", &with_cas)
        .ask(&format!("cas k 0 0 1 {cas}\r\ny\r\n"), "STORED\r\n")
        .ask(&format!("cas k 0 0 1 {cas}\r\nz\r\n"), "EXISTS\r\n")
        .ask("delete k\r\ndelete k\r\n", "DELETED\r\nNOT_FOUND\r\n")
        .ask(&format!("cas k 0 0 1 {cas}\r\nz\r\n"), "NOT_FOUND\r\n")
        .ask("verbosity 1\r\n", "OK\r\n")
        .ask("nonsense\r\n", "ERROR\r\n")
        .send("quit\r\n")
        .expect_end();
}

#[test]
fn memccapable_passes_all_its_tests() {
    let rig = Rig::start(3);
    let output = Command::new("memccapable")
        .args(["-h", "127.0.0.1", "-t", "60", "-p", &rig.port(SHOP).to_string()])
        .output()
        .expect("memccapable is not installed. On Debian or Ubuntu it is in libmemcached-tools");
    let said = String::from_utf8_lossy(&output.stdout);
    assert_eq!(said.matches("[pass]").count(), 54, "{said}");
    assert!(output.status.success(), "{said}");
}

#[test]
fn a_get_of_many_keys_spans_the_nodes_and_keeps_its_order() {
    let (rig, mut client) = Rig::start(3).with_client();
    let keys: Vec<_> = (0..3000).map(|number| format!("key:{number}")).collect();
    let stored: Vec<_> = keys.iter().step_by(3).map(|key| (key.clone(), key.repeat(3))).collect();
    for (key, value) in &stored {
        client.send(format!("set {key} 0 0 {} noreply\r\n{value}\r\n", value.len()));
    }
    assert_eq!(client.send(format!("get {}\r\n", keys.join(" "))).values(), stored);
    assert_eq!(client.send("get key:0 key:1 key:0\r\n").values().len(), 2);
    for node in 0..3 {
        assert!(rig.direct(node).stat("curr_items") > 250);
    }
}

#[test]
fn a_pipelined_delete_and_set_with_noreply_leave_a_hit() {
    let (_rig, mut client) = Rig::with(2, |config| config.engine.threads = 2).with_client();
    for round in 1000..2000 {
        let pipeline = format!("delete k noreply\r\nset k 0 0 4 noreply\r\n{round}\r\nget k\r\n");
        client.ask(&pipeline, &format!("VALUE k 0 4\r\n{round}\r\nEND\r\n"));
    }
}

#[test]
fn noreply_sends_no_bytes_even_for_a_failure() {
    let rig = Rig::start(1);
    let large = "x".repeat(2 << 20);
    rig.client(SHOP)
        .set("number", "1")
        .set("word", "abc")
        .send("incr number 1 noreply\r\nincr word 1 noreply\r\nincr absent 1 noreply\r\n")
        .send(format!("set large 0 0 {} noreply\r\n{large}\r\n", large.len()))
        .send("touch word 0 noreply\r\nverbosity 1 noreply\r\n")
        .ask("get number\r\n", "VALUE number 0 1\r\n2\r\nEND\r\n");
}

#[test]
fn loose_spellings_are_accepted() {
    let (_rig, mut client) = Rig::start(1).with_client();
    client.ask("set  k 0 0 1 \nv\r\n", "STORED\r\n").ask("get k\n", "VALUE k 0 1\r\nv\r\nEND\r\n");
    assert_eq!(client.stat_of("stats ", "get_hits"), 1);
}

#[test]
fn the_version_is_bare() {
    Rig::start(1).client(SHOP).ask("version\r\n", "VERSION 1.6.18\r\n");
}

#[test]
fn a_bad_key_or_block_is_an_error_for_that_client_alone() {
    let (rig, [mut careless, mut other]) = Rig::start(1).with_clients();
    other.set("k", "v");
    let connections = rig.nodes_stat("total_connections");
    let long = "k".repeat(251);
    let bad_format = "CLIENT_ERROR bad command line format\r\n";
    for (request, reply) in [
        (format!("get k {long}\r\n"), bad_format.to_owned()),
        (format!("mg {long} v\r\n"), bad_format.to_owned()),
        (format!("set {long} 0 0 1\r\nx\r\n"), format!("{bad_format}ERROR\r\n")),
        ("set k 0 0 1\r\nxyz\r\n".into(), "CLIENT_ERROR bad data chunk\r\nERROR\r\n".into()),
        ("set k 0 0 6\r\nx\r\nmn\r\n\n".into(), "CLIENT_ERROR bad data chunk\r\n".into()),
        ("set k 0 0 -1\r\n".into(), bad_format.to_owned()),
    ] {
        careless.ask(&request, &reply).ask("mn\r\n", "MN\r\n");
        assert_eq!(other.get("k").unwrap(), "v");
    }
    // The one new connection is that which asks for the figure.
    assert_eq!(rig.nodes_stat("total_connections"), connections + 1);
}

#[test]
fn a_value_too_large_for_the_node_is_refused_and_the_connection_goes_on() {
    let (_rig, mut client) = Rig::start(1).with_client();
    let (fits, large) = ("x".repeat(1_000_000), "x".repeat(2 << 20));
    assert_eq!(client.set("k", &fits).get("k").unwrap(), fits);
    assert_eq!(client.try_set("k", &large), "SERVER_ERROR object too large for cache\r\n");
    assert_eq!(client.get("k"), None);
}

#[test]
fn a_client_that_closes_its_side_still_gets_its_replies() {
    let (rig, mut client) = Rig::start(1).with_client();
    client.send("set k 0 0 1\r\nv\r\nget k\r\nset half 0 0 5\r\nab");
    client.socket.shutdown(Shutdown::Write).unwrap();
    client.expect("STORED\r\nVALUE k 0 1\r\nv\r\nEND\r\n").expect_end();
    assert_eq!(rig.client(SHOP).get("half"), None);
}

#[test]
fn a_web_request_runs_no_command() {
    let rig = Rig::start(1);
    rig.client(SHOP)
        .send("POST / HTTP/1.1\r\nHost: cache\r\n\r\nset k 0 0 1\r\nv\r\n")
        .expect("CLIENT_ERROR this port speaks memcached, not HTTP\r\n")
        .expect_end();
    assert_eq!(rig.nodes_stat("cmd_set"), 0);
}
