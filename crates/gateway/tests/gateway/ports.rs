//! Bucket ports and discovery ports.

use std::net::{TcpListener, TcpStream};

use memdeck_gateway::GatewayStartError;
use memdeck_local::{Memcached, free_port};

use crate::rig::{BLOG, Client, Rig, SHOP, endpoint, eventually, loopback};

#[test]
fn a_port_follows_its_bucket() {
    let rig = Rig::start(1);
    let (old, mut client) = (rig.port(SHOP), rig.client(SHOP));
    client.set("k", "v");
    rig.console.change(|snapshot| snapshot.buckets[SHOP].port = free_port().ok());
    assert_eq!(rig.client(SHOP).get("k").unwrap(), "v");
    client.expect_end();
    eventually("the old port is closed", || TcpStream::connect(loopback(old)).is_err());
}

#[test]
fn a_port_that_passes_to_another_bucket_takes_no_client_along() {
    let rig = Rig::start(1);
    let (port, mut client) = (rig.port(SHOP), rig.client(SHOP));
    client.set("k", "shop's");
    rig.console.change(|snapshot| {
        snapshot.buckets[BLOG].port = snapshot.buckets[SHOP].port.take();
    });
    client.expect_end();
    assert_eq!(Client::connect(loopback(port)).get("k"), None);
}

#[test]
fn a_port_admits_only_its_networks() {
    let rig = Rig::start(1);
    let admit = |networks: &[&str]| {
        let networks = networks.iter().map(|network| network.parse().unwrap()).collect();
        rig.console.change(|snapshot| snapshot.buckets[SHOP].networks = networks);
    };
    admit(&["10.0.0.0/8", "127.0.0.0/30"]);
    let mut client = rig.client(SHOP);
    client.set("k", "v");

    admit(&["10.0.0.0/8"]);
    client.expect_end();
    rig.client(SHOP)
        .ask("get k\r\n", "CLIENT_ERROR this address may not use this port\r\n")
        .expect_end();
    assert_eq!(rig.stranger().log_in("shop", "shop-secret"), "STORED\r\n");
}

#[test]
fn a_port_in_use_is_reported_and_opened_once_it_is_free() {
    let rig = Rig::start(1);
    let port = free_port().unwrap();
    let squatter = TcpListener::bind(loopback(port)).unwrap();
    rig.console.change(|snapshot| snapshot.buckets[SHOP].port = Some(port));
    rig.console.await_problem(&format!("Port {port}, for bucket shop, cannot be opened"));
    drop(squatter);
    eventually("the problem is gone", || rig.console.position().problems.is_empty());
    rig.client(SHOP).set("k", "v");
}

#[test]
fn a_shared_port_in_use_stops_the_start() {
    let rig = Rig::start(0);
    let started = rig.console.try_to_start(&rig.config);
    assert!(matches!(started, Err(GatewayStartError::Listen { .. })));
}

#[test]
fn a_discovery_port_lists_the_nodes_as_they_change() {
    let (node, [first, down]) =
        (Memcached::start().unwrap(), [(); 2].map(|()| free_port().unwrap()));
    let addresses = [("127.0.0.1", first), ("localhost", node.port()), ("localhost", down)];
    let rig = Rig::over(&addresses.map(|(host, port)| endpoint(&format!("{host}:{port}"))), |_| {});
    let port = free_port().unwrap();
    rig.console.change(|snapshot| snapshot.clusters[0].discovery_port = Some(port));
    let mut client = Client::connect(loopback(port));
    let by_ip = format!("127.0.0.1|127.0.0.1|{first}");
    let listing =
        format!("1\n{by_ip} localhost|127.0.0.1|{} localhost|127.0.0.1|{down}\n", node.port());
    eventually("the names are resolved, of a node that is down too", || {
        let listed = client.get("AmazonElastiCache:cluster").unwrap();
        assert!(!listed.contains("||"), "{listed}");
        listed == listing
    });
    let config = format!("CONFIG cluster 0 {}\r\n{listing}\r\nEND\r\n", listing.len());
    client.ask("version\r\n", "VERSION 1.6.18\r\n").ask("config get cluster\r\n", &config);

    rig.console.change(|snapshot| {
        snapshot.clusters[0].nodes.truncate(1);
        snapshot.clusters[0].nodes_version = 2;
    });
    assert_eq!(client.get("AmazonElastiCache:cluster").unwrap(), format!("2\n{by_ip}\n"));
    let refusal = "CLIENT_ERROR this port only lists the cluster's nodes\r\n";
    assert_eq!(client.log_in("shop", "shop-secret"), refusal);
    client.ask("flush_all\r\n", refusal);
    rig.client(SHOP).ask("config get cluster\r\n", "ERROR\r\n");

    rig.console.change(|snapshot| snapshot.clusters[0].discovery_port = None);
    client.expect_end();
}
