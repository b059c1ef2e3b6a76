//! Nodes that die, hang, talk nonsense, move house or ask for a login.

use std::{env, fs, process::Command, time::Instant};

use memdeck_local::{Memcached, free_port};
use memdeck_model::routing::{NodeEndpoint, NodeLogin};
use tempfile::NamedTempFile;

use crate::rig::{
    Client, NODE_FAILED, NODE_TIMEOUT, Rig, SHOP, endpoint, eventually, packet::*, scripted_node,
};

fn await_recovery(client: &mut Client, key: &str) {
    eventually("the node is used again", || client.say(&format!("touch {key} 0")) != NODE_FAILED);
}

#[test]
fn a_dead_node_gives_misses_and_errors_until_it_is_back() {
    let mut rig = Rig::start(2);
    let (lost, kept) = (rig.key_on(0), rig.key_on(1));
    let (mut client, mut binary) = (rig.client(SHOP), rig.client(SHOP));
    client.set(&lost, "v").set(&kept, "v");
    rig.nodes[0].kill();
    assert_eq!(client.send(format!("get {lost} {kept}\r\n")).values(), [(kept, "v".into())]);
    client
        .ask(&format!("mg {lost} v k O1\r\nmg {lost} v q\r\n"), &format!("EN k{lost} O1\r\n"))
        .ask(&format!("delete {lost}\r\nincr {lost} 1\r\nmd {lost} q\r\n"), &NODE_FAILED.repeat(3))
        .ask(&format!("delete {lost} noreply\r\nmn\r\n"), "MN\r\n");
    assert_eq!(client.try_set(&lost, "v"), NODE_FAILED);
    assert_eq!(binary.exchange(Packet::new(GET, &lost)).status, 1);
    let quiet_set = Packet { opcode: SET_QUIETLY, ..Packet::set(&lost, "v") };
    assert_eq!(binary.exchange(quiet_set).status, 0x86);

    rig.nodes[0].restart().unwrap();
    await_recovery(&mut client, &lost);
    assert_eq!(client.set(&lost, "new").get(&lost).unwrap(), "new");
}

#[test]
fn a_hung_node_costs_one_time_out() {
    let mut rig = Rig::impatient(2);
    let (stuck, free) = (rig.key_on(0), rig.key_on(1));
    let mut client = rig.client(SHOP);
    client.set(&stuck, "v").set(&free, "v");
    rig.nodes[0].pause().unwrap();
    assert_eq!(client.send(format!("get {stuck} {free}\r\n")).values(), [(free, "v".into())]);
    let start = Instant::now();
    for _ in 0..20 {
        assert_eq!((client.get(&stuck), client.try_set(&stuck, "x")), (None, NODE_FAILED.into()));
    }
    assert!(start.elapsed() < NODE_TIMEOUT * 10, "each request waited for a time-out");
    rig.nodes[0].resume();
    await_recovery(&mut client, &stuck);
    assert_eq!(client.get(&stuck).unwrap(), "v");
}

#[test]
fn a_hung_node_delays_no_other_client_and_no_earlier_reply() {
    let mut rig = Rig::start(2);
    let (stuck, free) = (rig.key_on(0), rig.key_on(1));
    let mut waiting = rig.client(SHOP);
    waiting.set(&stuck, "v");
    rig.nodes[0].pause().unwrap();
    waiting.ask(&format!("get {free}\r\nget {stuck}\r\n"), "END\r\n");
    rig.client(SHOP).set(&free, "v");
    rig.nodes[0].resume();
    assert_eq!(waiting.values().len(), 1);
}

#[test]
fn a_write_that_timed_out_never_overtakes_a_later_one() {
    let mut rig = Rig::with(1, |config| {
        config.engine.limits.node_timeout = NODE_TIMEOUT;
        config.engine.threads = 2;
    });
    let (mut first, mut second) = (rig.client(SHOP), rig.client(SHOP));
    first.set("k", "v");
    second.set("k", "v");
    rig.nodes[0].pause().unwrap();
    first.send("set k 0 0 3 noreply\r\nold\r\n".repeat(50));
    assert_eq!(first.try_set("k", "old"), NODE_FAILED);
    rig.nodes[0].resume();
    eventually("a write is taken", || second.try_set("k", "new") == "STORED\r\n");
    await_recovery(&mut first, "k");
    assert_eq!(first.get("k").unwrap(), "new");
}

#[test]
fn no_part_of_a_broken_reply_reaches_a_client() {
    let scripts: [fn(&str) -> String; 4] = [
        |key| format!("VALUE {key} 0 100\r\nthe first half"),
        |key| format!("VALUE {key} 0 2\r\ntoo long\r\nEND\r\n"),
        |_| "VALUE another 0 1\r\nx\r\nEND\r\n".into(),
        |_| "HTTP/1.1 400 Bad Request\r\n\r\n".into(),
    ];
    let sound = Memcached::start().unwrap();
    for script in scripts {
        let endpoints = [scripted_node(script), endpoint(&sound.address())];
        let rig = Rig::over(&endpoints, |config| config.engine.limits.node_timeout = NODE_TIMEOUT);
        let (broken, free) = (rig.key_on(0), rig.key_on(1));
        rig.client(SHOP)
            .set(&free, "v")
            .ask(&format!("get {broken} {free}\r\n"), &format!("VALUE {free} 0 1\r\nv\r\nEND\r\n"))
            .ask("mn\r\n", "MN\r\n");
    }
}

#[test]
fn a_bucket_without_nodes_misses_and_says_why() {
    let (_rig, mut client) = Rig::start(0).with_client();
    assert_eq!(client.get("k"), None);
    assert_eq!(client.try_set("k", "v"), "SERVER_ERROR no node holds this key\r\n");
}

#[test]
fn a_node_may_be_on_a_unix_socket() {
    let node = Memcached::builder().unix_socket().start().unwrap();
    let rig = Rig::over(&[endpoint(&node.address())], |_| {});
    assert_eq!(rig.client(SHOP).set("k", "v").get("k").unwrap(), "v");
}

#[test]
fn the_gateway_logs_in_to_a_node() {
    let passwords = NamedTempFile::new().unwrap();
    fs::write(&passwords, "gateway:right\n").unwrap();
    let node = Memcached::builder().args(["-Y".as_ref(), passwords.path()]).start().unwrap();
    let with = |password: &str| NodeEndpoint {
        login: Some(NodeLogin { username: "gateway".into(), password: password.into() }),
        ..endpoint(&node.address())
    };
    let (rig, mut client) = Rig::over(&[endpoint(&node.address())], |_| {}).with_client();
    assert_eq!(client.try_set("k", "gateway right"), NODE_FAILED);
    for (password, reply) in [("wrong", NODE_FAILED), ("right", "STORED\r\n")] {
        rig.console.change(|snapshot| snapshot.clusters[0].nodes[0].endpoint = with(password));
        assert_eq!(client.try_set("k", "v"), reply);
    }
}

/// Runs itself again under nss_wrapper, which makes a file of the test's the list of hosts.
#[test]
fn a_host_name_is_resolved_again_on_reconnect() {
    let Some(hosts) = env::var_os("NSS_WRAPPER_HOSTS") else {
        let hosts = NamedTempFile::new().unwrap();
        let output = Command::new(env::current_exe().unwrap())
            .args(["--exact", "nodes::a_host_name_is_resolved_again_on_reconnect"])
            .env("LD_PRELOAD", "libnss_wrapper.so")
            .env("NSS_WRAPPER_HOSTS", hosts.path())
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        return assert!(said.contains("1 passed"), "{said}");
    };
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    assert!(maps.contains("libnss_wrapper"), "libnss-wrapper is not installed");

    let port = free_port().unwrap();
    let mut nodes = ["127.0.0.2", "127.0.0.3"]
        .map(|ip| Memcached::builder().args(["-l", &format!("{ip}:{port}")]).start().unwrap());
    // The file is read again when its time, in seconds, changes.
    let point_to = |ip: &str, time: u64| {
        fs::write(&hosts, format!("{ip} cache.test\n")).unwrap();
        let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(time);
        fs::File::open(&hosts).unwrap().set_modified(time).unwrap();
        // nss_wrapper reads it without a lock, so the gateway's threads must not be the first to ask.
        let mut found = std::net::ToSocketAddrs::to_socket_addrs(&("cache.test", port)).unwrap();
        assert_eq!(found.next().unwrap().ip().to_string(), ip);
    };
    point_to("127.0.0.2", 1000);
    let rig = Rig::over(&[endpoint(&format!("cache.test:{port}"))], |_| {});
    let mut client = rig.client(SHOP);
    client.set("k", "first");
    point_to("127.0.0.3", 2000);
    nodes[0].kill();
    await_recovery(&mut client, "k");
    assert_eq!(client.get("k"), None);
}
