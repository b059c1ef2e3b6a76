//! Nodes that die, hang and return.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use super::{
    fill, hits, items,
    relay::{Script, relay},
};
use crate::prelude::*;

#[tokio::test]
async fn a_flapping_node_never_serves_an_older_value_and_is_held_out_longer_each_time() {
    let (memdeck, mut nodes, bucket) = Memdeck::with_shop(2).await;
    fill(&bucket, 200, "first");
    for (value, held_seconds) in [("second", 2), ("third", 4)] {
        nodes[0].pause().unwrap();
        assert_eq!(memdeck.await_failover(1).await["state"], "down");
        until("the gateway has turned away", async || {
            let mut client = bucket.client();
            (0..20).all(|n| client.try_set(&format!("probe{n}"), "v") == "STORED")
        })
        .await;
        fill(&bucket, 200, value);
        let mut client = bucket.client();
        (100..200).for_each(|n| assert_eq!(client.ask(&format!("delete k{n}")), "DELETED"));

        nodes[0].resume();
        memdeck.await_settled().await;
        assert_eq!((memdeck.shares().await, hits(&bucket, 200, value)), (vec![50, 50], 100));
        let rejoin = memdeck.api.items(OPERATIONS).await.remove(0);
        let held = time(&rejoin["created_at"]) - time(&memdeck.await_event("node.up").await["at"]);
        assert!(rejoin["kind"] == "rejoin", "{held}");
        assert!(held.num_milliseconds() > held_seconds * 1000 - 100, "{held}");
    }
}

#[tokio::test]
async fn a_node_that_restarts_empty_is_warmed_from_the_other_copies() {
    let (memdeck, mut nodes, bucket) = Memdeck::with_replicated_shop(2).await;
    fill(&bucket, 300, "v");
    nodes[0].restart().unwrap();
    assert_eq!(hits(&bucket, 300, "v"), 300);
    memdeck.await_event("node.restarted").await;
    memdeck.await_settled().await;
    assert_eq!(items(&nodes[0]), 300);

    nodes[1].kill();
    assert_eq!(hits(&bucket, 300, "v"), 300);
}

#[tokio::test]
async fn with_automatic_failover_off_a_node_keeps_its_slots_until_it_is_failed_over_by_hand() {
    let (memdeck, mut nodes, bucket) = Memdeck::with_shop(2).await;
    let change = json!({"down_after_seconds": 1});
    memdeck.api.patch(CLUSTER, change).await.refused(422, "down_after_seconds", "3");
    memdeck.api.change(CLUSTER, json!({"auto_failover": false, "down_after_seconds": 3})).await;
    nodes[0].kill();
    assert_eq!(memdeck.await_node_state(1, "down").await["failed_over"], false);
    let weighing = memdeck.api.change("/nodes/2", json!({"weight": 3})).await;
    let passes = |it: &Value| it["problem"].is_string();
    memdeck.operation_where(&weighing, "it waits for the node", passes).await;
    assert_eq!(memdeck.shares().await, [50, 50]);

    let post = async |path: &str| memdeck.api.post(path, json!({})).await;
    post("/nodes/2/failover").await.refused(409, "state", "the only node");
    post("/nodes/2/rejoin").await.refused(409, "state", "not failed over");
    post("/nodes/1/failover").await.expect(200);
    post("/nodes/1/rejoin").await.refused(409, "state", "does not answer");
    fill(&bucket, 200, "v");
    memdeck.await_operation(&weighing).await;

    nodes[0].restart().unwrap();
    memdeck.await_event("node.up").await;
    let node = memdeck.node(1).await;
    assert!(node["rejoins_at"].is_null() && node["problem"].text().contains("by hand"), "{node}");
    memdeck.await_operation(&post("/nodes/1/rejoin").await.expect(202)).await;
    assert_eq!((memdeck.shares().await, hits(&bucket, 200, "v")), (vec![25, 75], 200));
}

#[tokio::test]
async fn a_console_that_loses_sight_of_most_nodes_believes_the_gateways() {
    let memdeck = Memdeck::start().await;
    let nodes = [(); 3].map(|()| Memcached::start().unwrap());
    let script = Arc::new(Script::default());
    for address in
        [relay(nodes[0].port(), &script), relay(nodes[1].port(), &script), nodes[2].address()]
    {
        memdeck.api.begin(NODES, json!({"address": address})).await;
    }
    let bucket = memdeck.create_bucket("shop").await;
    fill(&bucket, 200, "v");
    memdeck.await_samples("/nodes/2").await;
    let doubted = async |count: usize| {
        until("the console's doubts show", async || {
            let nodes = memdeck.api.items(NODES).await;
            assert!(nodes.iter().all(|node| node["state"] == "active"), "{nodes:?}");
            nodes.iter().filter(|node| node["problem"].is_string()).count() == count
        })
        .await;
    };

    script.blind.store(true, SeqCst);
    doubted(2).await;
    assert!(memdeck.await_event("node.unseen").await["message"].text().contains("gateways can"));
    script.blind.store(false, SeqCst);
    doubted(0).await;
    assert_eq!((memdeck.shares().await, hits(&bucket, 200, "v")), (vec![33; 3], 200));
}

#[tokio::test]
async fn a_cluster_that_hangs_as_a_whole_is_not_failed_over_and_returns_with_its_keys() {
    let (memdeck, mut nodes, bucket) = Memdeck::filled(3, 200).await;
    nodes.iter_mut().for_each(|node| node.pause().unwrap());
    for id in 1..=3 {
        memdeck.await_node_state(id, "down").await;
    }
    nodes.iter_mut().for_each(Memcached::resume);
    memdeck.await_settled().await;
    assert_eq!(memdeck.api.items(OPERATIONS).await.len(), 3, "one for each node added");
    until("every key hits", async || hits(&bucket, 200, "v") == 200).await;
}

#[tokio::test]
async fn a_replacement_takes_over_at_once_when_the_only_node_dies() {
    let (memdeck, mut nodes, bucket) = Memdeck::filled(1, 300).await;
    let new = Memcached::start().unwrap();
    let wanted = json!({"add": [{"address": new.address()}], "remove": [1], "keys_per_second": 2});
    let replacing = memdeck.api.begin(REBALANCES, wanted).await;
    memdeck.operation_where(&replacing, "it copies", |it| it["phase"] == "copying").await;
    nodes[0].kill();
    memdeck.await_operation(&replacing).await;
    fill(&bucket, 300, "w");
    assert_eq!((memdeck.shares().await, hits(&bucket, 300, "w")), (vec![100], 300));
}

#[tokio::test]
async fn missing_copies_do_not_wait_for_a_throttled_move() {
    let (memdeck, mut nodes, bucket) = Memdeck::with_replicated_shop(3).await;
    fill(&bucket, 900, "v");
    let (_new, adding) = memdeck.add_new_slowly().await;
    let mended = async |kind: &str| {
        let is_mended = |all: &[Value]| all[0]["kind"] == kind && all[0]["state"] == "done";
        memdeck.api.items_until(OPERATIONS, "it is mended while the move waits", is_mended).await;
        memdeck.operation_where(&adding, "the move goes on", |it| it["phase"] == "copying").await;
    };
    nodes[0].kill();
    mended("refill").await;
    memdeck.fail_over(2).await;
    memdeck.operation_where(&adding, "the move goes on", |it| it["phase"] == "copying").await;
    memdeck.api.begin("/nodes/2/rejoin", json!({})).await;
    mended("rejoin").await;
    assert_eq!(hits(&bucket, 900, "v"), 900);
}

#[tokio::test]
async fn the_last_node_that_works_needs_a_confirmation_too() {
    let (memdeck, _nodes, _) = Memdeck::with_shop(2).await;
    memdeck.fail_over(1).await;
    let preview = memdeck.api.post(PREVIEWS, json!({"remove": [2]})).await.expect(200);
    assert!(preview["needs_confirmation"] == true && preview["fits"] == false, "{preview}");
    memdeck.api.delete("/nodes/2?now=true").await.refused(409, "confirm", "last node");
    memdeck.api.delete("/nodes/2?confirm=true").await.expect(202);
    memdeck.operate("/nodes/1/rejoin", json!({})).await;
    assert_eq!(memdeck.shares().await, [100]);
}

#[tokio::test]
async fn a_removal_that_is_overtaken_says_that_its_keys_were_not_copied() {
    let (memdeck, _nodes, _) = Memdeck::filled(2, 600).await;
    let slow = memdeck.api.begin(REBALANCES, json!({"remove": [1], "keys_per_second": 2})).await;
    memdeck.api.delete("/nodes/1?now=true").await.expect(202);
    let ended = memdeck.await_end(&slow).await;
    assert!(ended["state"] == "failed", "{ended}");
    assert!(ended["problem"].text().contains("before its keys"), "{ended}");
    assert_eq!(memdeck.shares().await, [100]);
}
