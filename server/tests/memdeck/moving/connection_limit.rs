//! A node that has as many connections as it allows.

use std::{io::Read, net::TcpStream};

use super::{fill, hits};
use crate::prelude::*;

const WORDS: &str = "ERROR Too many open connections";

/// Connects until the node refuses.
fn take_connections(node: &Memcached, crowd: &mut Vec<Client>) {
    loop {
        let mut client = Client::connect(node.port());
        match client.ask("mn").as_str() {
            "MN" => crowd.push(client),
            refusal => return assert_eq!(refusal, WORDS),
        }
    }
}

async fn assert_is_shown_as_full(memdeck: &Memdeck, node: &Memcached, crowd: &mut Vec<Client>) {
    until("the node, a finding and the status say so", async || {
        take_connections(node, crowd);
        let shown = memdeck.node(2).await;
        assert!(shown["state"] == "active" && shown["problem"].is_null(), "{shown}");
        let findings = memdeck.api.read(FINDINGS).await;
        [&shown["limitations"], &findings].iter().all(|it| it.to_string().contains(WORDS))
    })
    .await;
    take_connections(node, crowd);
    let (status, _) = Shell::of(memdeck).exits(8, "status");
    assert!(status.contains(WORDS), "{status}");
}

#[tokio::test]
async fn a_node_at_its_connection_limit_is_shown_as_full_and_never_failed_over() {
    let (mut memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let node = node_with(&["-c", "60"]);
    memdeck.add_node(&node).await;
    memdeck.api.change(CLUSTER, json!({"down_after_seconds": 3})).await;
    let bucket = memdeck.create_bucket("shop").await;
    let double = memdeck.create_replicated("double").await;
    fill(&bucket, 200, "v");
    let mut crowd: Vec<Client> = Vec::new();
    assert_is_shown_as_full(&memdeck, &node, &mut crowd).await;

    memdeck.stop(Signal::SIGTERM);
    until("the crowd has every connection", async || {
        take_connections(&node, &mut crowd);
        crowd[0].stat("curr_connections") <= crowd.len() as u64 + 1
    })
    .await;
    take_connections(&node, &mut crowd);
    memdeck.start_again().await;
    // Each is a second or more, so a node that was silent would be down by the end.
    for _ in 0..3 {
        memdeck.await_samples("/nodes/1").await;
    }
    assert_is_shown_as_full(&memdeck, &node, &mut crowd).await;
    fill(&double, 200, "v");
    let alert =
        memdeck.await_alert("node-connection-limit", |it| it["resolved_at"].is_null()).await;
    assert!(alert["message"].text().contains(WORDS), "{alert}");

    drop(crowd);
    let check = async || memdeck.api.get("/nodes/2").await.body["limitations"] == json!([]);
    until("it is well again", check).await;
    assert_eq!(memdeck.events("node.down").await.len(), 0);
    memdeck.await_settled().await;
    assert_eq!([&bucket, &double].map(|bucket| hits(bucket, 200, "v")), [200; 2]);
}

#[tokio::test]
async fn a_full_node_takes_over_the_writes_of_a_dead_one() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(1).await;
    memdeck.api.change(CLUSTER, json!({"down_after_seconds": 600})).await;
    let node = node_with(&["-c", "60"]);
    memdeck.add_node(&node).await;
    let bucket = memdeck.create_replicated("shop").await;
    fill(&bucket, 200, "old");
    let mut crowd: Vec<Client> = Vec::new();
    assert_is_shown_as_full(&memdeck, &node, &mut crowd).await;
    nodes[0].kill();
    assert_eq!(hits(&bucket, 200, "old"), 200);
    fill(&bucket, 200, "new");
}

#[tokio::test]
async fn a_full_node_is_recognized_behind_tls_and_a_login() {
    let (memdeck, authority) = (Memdeck::start().await, Authority::create().unwrap());
    let (cert, key) = authority.server();
    let tls = format!("ssl_chain_cert={},ssl_key={}", cert.display(), key.display());
    let node = node_with(&["-c", "60", "-Z", "-o", &tls]);
    let connect = || TcpStream::connect(node.address()).unwrap();
    let (_crowd, mut refusal) = ([(); 60].map(|()| connect()), String::new());
    connect().read_to_string(&mut refusal).unwrap();
    assert_eq!(refusal.trim_end(), WORDS);

    for form in [
        json!({"address": node.address(), "tls": true, "tls_ca": authority.pem()}),
        json!({"address": node.address(), "username": "ops", "password": "secret"}),
    ] {
        memdeck.api.post("/probes", form).await.refused(422, "address", WORDS);
    }
}
