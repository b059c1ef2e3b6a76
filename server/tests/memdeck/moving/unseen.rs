//! One node that the console has lost, and that gateways may still reach.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use super::{
    fill, hits,
    relay::{Script, relay},
};
use crate::prelude::*;

/// Three nodes, the first of them behind a relay.
async fn cluster() -> (Memdeck, [Memcached; 3], Arc<Script>) {
    let memdeck = Memdeck::start().await;
    let nodes = [(); 3].map(|()| Memcached::start().unwrap());
    let script = Arc::new(Script::default());
    for address in [relay(nodes[0].port(), &script), nodes[1].address(), nodes[2].address()] {
        memdeck.api.begin(NODES, json!({"address": address})).await;
    }
    memdeck.await_samples("/nodes/1").await;
    (memdeck, nodes, script)
}

async fn await_unseen(memdeck: &Memdeck) {
    eventually("the console says that it cannot see the node", async || {
        let node = memdeck.node(1).await;
        assert!(node["state"] == "active" && node["failed_over"] == false, "{node}");
        node["problem"].as_str()?.contains("gateways can").then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_node_that_only_the_console_has_lost_keeps_its_keys_until_it_restarts() {
    let (mut memdeck, mut nodes, script) = cluster().await;
    let single = memdeck.create_bucket("single").await;
    let double = memdeck.create_replicated("double").await;
    fill(&single, 200, "v");
    fill(&double, 200, "v");

    script.cuts_the_console.store(true, SeqCst);
    await_unseen(&memdeck).await;
    memdeck.stop(Signal::SIGKILL);
    memdeck.execute("update nodes set problem = null").await;
    memdeck.start_again().await;
    await_unseen(&memdeck).await;
    assert_eq!((memdeck.shares().await, hits(&single, 200, "v")), (vec![33; 3], 200));

    // Gateways do not use a restarted node for copies, and the console cannot tell them to.
    nodes[0].restart().unwrap();
    memdeck.await_failover(1).await;
    until("every key can be written", async || {
        let mut client = double.client();
        (0..50).all(|n| client.try_set(&format!("new{n}"), "v") == "STORED")
    })
    .await;
    assert_eq!(hits(&double, 200, "v"), 200);
}

#[tokio::test]
async fn an_unseen_node_is_failed_over_once_a_gateway_misses_it_too() {
    let (memdeck, _nodes, script) = cluster().await;
    // The embedded gateway keeps the connection that it has, and no one gets a new one.
    script.blind.store(true, SeqCst);
    await_unseen(&memdeck).await;

    let _gateway = Run::new_gateway(&memdeck.api, |command| command);
    memdeck.await_failover(1).await;
}
