//! Health, and whether a node can be stopped.

use super::{cluster_of, present, settle, store, words};
use crate::prelude::*;

const KEYS: usize = 2000;

async fn stop_preview(memdeck: &Memdeck, id: i64) -> Value {
    memdeck.api.read(&format!("/nodes/{id}/stop-preview")).await
}

#[tokio::test]
async fn a_script_that_waits_for_status_restarts_every_node_and_loses_no_key() {
    let (memdeck, mut nodes) = cluster_of(&[16, 16, 16]).await;
    let shop = memdeck.create_replicated("shop").await;
    store(shop.port, "k", KEYS, 10);
    let shell = Shell::of(&memdeck);
    for (id, node) in (1..).zip(&mut nodes) {
        assert!(shell.run(&format!("node can-stop {id}")).contains("No key will be lost."));
        node.restart().unwrap();
        assert!(shell.run("status --wait --timeout 60").contains("No trouble."));
    }
    assert_eq!(present(shop.port, "k", KEYS), KEYS);
    assert_eq!(Client::connect(nodes[1].port()).ask("flush_all"), "OK");
    shell.run("status --wait --timeout 60");
    assert_eq!(present(shop.port, "k", KEYS), KEYS, "a flushed node's copies were not awaited");

    // A node that hangs is not good news, however recently it answered.
    nodes[0].pause().unwrap();
    let resilience = memdeck.api.read(RESILIENCE).await;
    assert!(resilience["healthy"] == false && resilience["settled"] == false, "{resilience}");
    shell.fails(9, "status --wait --timeout 1", "Waiting: ");
}

#[tokio::test]
async fn while_copies_are_missing_nothing_is_healthy_and_a_stop_is_foretold_to_the_key() {
    let (memdeck, mut nodes) = cluster_of(&[16, 16, 16]).await;
    let shop = memdeck.create_replicated("shop").await;
    store(shop.port, "k", KEYS, 10);
    // No refill can begin while a node that keeps its slots is down.
    memdeck.api.change(CLUSTER, json!({"auto_failover": false})).await;
    nodes[0].kill();
    let shell = Shell::of(&memdeck);
    let (status, _) = shell.exits(8, "status");
    assert!(status.contains("only one copy") && status.contains(" 2 of 3 "), "{status}");
    assert!(shell.exits(8, "node can-stop 2").0.contains("The bucket shop will lose about"));
    assert_eq!(stop_preview(&memdeck, 1).await["risk"], "safe");
    let removal = memdeck.api.post(PREVIEWS, json!({"remove": [2]})).await.expect(200);
    assert_eq!(removal["forecast"]["risk"], "uncertain", "keys would be copied to a dead node");

    let forecast = stop_preview(&memdeck, 2).await;
    for id in [2, 1] {
        memdeck.fail_over(id).await;
    }
    let lost = KEYS - present(shop.port, "k", KEYS);
    assert!(lost > 0 && forecast["buckets"][0]["keys"] == lost, "{lost}: {forecast}");
    let resilience = memdeck.api.read(RESILIENCE).await;
    assert_eq!(resilience["healthy"], false, "one node cannot hold two copies");
}

#[tokio::test]
async fn a_copy_that_its_node_has_evicted_is_not_counted_on() {
    let (memdeck, nodes) = cluster_of(&[16, 4]).await;
    let shop = memdeck.create_replicated("shop").await;
    store(shop.port, "k", 1000, 1000);
    assert_eq!(stop_preview(&memdeck, 1).await["risk"], "safe");
    store(nodes[1].port(), "guest", 3000, 1000);
    let resilience = memdeck.api.read(RESILIENCE).await;
    assert!(words(&resilience).contains("single keys may lack a copy"), "{resilience}");
    assert!(!words(&resilience).contains("loses nothing"), "{resilience}");

    let (forecast, before) = (stop_preview(&memdeck, 1).await, present(shop.port, "k", 1000));
    memdeck.fail_over(1).await;
    settle(&memdeck, "default").await;
    let lost = before - present(shop.port, "k", 1000);
    assert!(lost > 0 && forecast["buckets"][0]["keys"] == lost, "{lost}: {forecast}");
}
