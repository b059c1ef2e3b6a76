//! Writes that meet a node as it hangs or dies.

use super::{fill, hits};
use crate::prelude::*;

/// A cluster that fails no node over within a test, so that what happens is a fence's doing.
async fn start_cluster(nodes: usize) -> (Memdeck, Vec<Memcached>) {
    let memdeck = Memdeck::start().await;
    memdeck.api.change(CLUSTER, json!({"down_after_seconds": 600})).await;
    let start = |_| node_with(&["-t", "4"]);
    let nodes: Vec<_> = (0..nodes).map(start).collect();
    memdeck.add_nodes(&nodes).await;
    (memdeck, nodes)
}

/// A client of the bucket `shop`, through a new gateway with the default time-out.
async fn impatient_client(memdeck: &Memdeck, secret: &str) -> (Client, Run) {
    let mut gateway = Run::new_gateway(&memdeck.api, |it| it.env_remove("MEMDECK_NODE_TIMEOUT_MS"));
    (gateway.log_in("shop", secret).await, gateway)
}

/// Sends a large `set` of `key` to nodes that hang until it has failed.
fn set_unanswered(client: &mut Client, key: &str, nodes: &mut [Memcached]) {
    nodes.iter_mut().for_each(|node| node.pause().unwrap());
    let reply = client.try_set(key, &"o".repeat(600_000));
    nodes.iter_mut().for_each(Memcached::resume);
    assert_eq!(reply, "SERVER_ERROR the key's node is not answering");
}

#[tokio::test]
async fn a_write_that_timed_out_at_one_gateway_is_never_read_after_a_write_through_another() {
    for (copies, outcome) in [(1, "starts empty"), (2, "Other copies have the keys")] {
        let (memdeck, mut nodes) = start_cluster(copies).await;
        let bucket = memdeck.create_bucket_with(json!({"name": "shop", "copies": copies})).await;
        let (mut first, _gateway) = impatient_client(&memdeck, &bucket.secret).await;
        let mut second = bucket.client();
        fill(&bucket, 300, "v");
        for (key, later) in [("a", Some("new")), ("b", None), ("c", Some("new"))] {
            memdeck.await_settled().await;
            until("the nodes are used", async || first.try_set(key, "first") == "STORED").await;
            set_unanswered(&mut first, key, &mut nodes);
            match later {
                Some(value) => second.set(key, value),
                None => assert!(!second.ask(&format!("delete {key}")).contains("ERROR")),
            }
            eventually("the node has run the late write", async || first.get("k0").map(drop)).await;
            memdeck.await_samples(CLUSTER).await;
            assert!(second.get(key).as_deref() == later, "{key} with {copies} copies");
        }
        let event = memdeck.await_event("node.fenced").await;
        assert!(event["message"].text().contains(outcome), "{event}");
        memdeck.await_settled().await;
        assert_eq!(hits(&bucket, 300, "v"), 300, "the other slots keep their keys");
    }
}

#[tokio::test]
async fn a_write_that_a_killed_gateway_had_not_delivered_never_arrives() {
    let (memdeck, mut nodes) = start_cluster(1).await;
    let bucket = memdeck.create_bucket("shop").await;
    let mut gateway = Run::new_gateway(&memdeck.api, |command| command);
    let mut client = gateway.log_in("shop", &bucket.secret).await;
    client.set("k", "first");
    nodes[0].pause().unwrap();
    let writer = std::thread::spawn(move || client.try_set("k", &"o".repeat(900_000)));
    let node_end = format!(":{:04X}", nodes[0].port());
    eventually("the gateway's kernel holds most of it", async || {
        let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let rows = sockets.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
        let mut to_node = rows.filter(|row| row[2].ends_with(&node_end));
        to_node.find(|row| u64::from_str_radix(&row[4][..8], 16).unwrap() > 500_000).map(drop)
    })
    .await;
    gateway.stop(Signal::SIGKILL);
    assert_eq!(writer.join().unwrap(), "");
    nodes[0].resume();
    memdeck.await_samples("/nodes/1").await;
    assert!(bucket.client().get("k").as_deref() == Some("first"));
}

#[tokio::test]
async fn with_copies_no_write_fails_when_a_node_dies() {
    for copies in [json!(2), json!("all")] {
        let (memdeck, mut nodes) = start_cluster(3).await;
        let bucket = memdeck.create_bucket_with(json!({"name": "shop", "copies": copies})).await;
        let single = memdeck.create_bucket("single").await;
        fill(&single, 300, "v");
        fill(&bucket, 1000, "old");
        memdeck.await_samples("/nodes/1").await;
        nodes[0].kill();
        // A write that is sent before the gateway has seen the connection close is in doubt.
        assert!(hits(&single, 300, "v") < 300);
        fill(&bucket, 1000, "new");
        assert_eq!(hits(&bucket, 1000, "new"), 1000);
        assert_eq!(memdeck.node(1).await["failed_over"], false);
        let resilience = memdeck.api.read(RESILIENCE).await;
        assert_eq!(resilience["settled"], false);
    }
}

#[tokio::test]
async fn a_copy_that_hangs_fails_no_write_and_is_refilled_when_it_returns() {
    let (memdeck, mut nodes) = start_cluster(2).await;
    let bucket = memdeck.create_replicated("shop").await;
    let (mut client, _gateway) = impatient_client(&memdeck, &bucket.secret).await;
    fill(&bucket, 300, "old");
    // Only the primary counts the hit of a get.
    let before = stat_of(&nodes[0], "get_hits");
    client.get("k0").unwrap();
    let copy = usize::from(stat_of(&nodes[0], "get_hits") > before);

    nodes[copy].pause().unwrap();
    (0..300).for_each(|n| client.set(&format!("k{n}"), &format!("new{n}")));
    nodes[copy].resume();
    assert_eq!(memdeck.await_settled().await["survives_nodes"], 1);
    nodes[1 - copy].kill();
    assert_eq!(hits(&bucket, 300, "new"), 300);
}

async fn fence(memdeck: &Memdeck, request: Value) {
    memdeck.api.post("/gateway/fence", request).await.expect(204);
}

#[tokio::test]
async fn a_node_keeps_its_copies_if_the_console_reaches_it_or_failover_is_off() {
    let (memdeck, mut nodes) = start_cluster(2).await;
    memdeck.create_replicated("shop").await;
    let unknown = json!({"bucket": 1, "slot": 65_535, "node": 9, "epoch": 0});
    fence(&memdeck, json!({"failed_nodes": [1, 2, 9], "writes": [unknown]})).await;
    memdeck.api.change(CLUSTER, json!({"auto_failover": false})).await;
    nodes[0].kill();
    fence(&memdeck, json!({"failed_nodes": [1]})).await;
    assert_eq!(memdeck.events("node.fenced").await, [] as [Value; 0]);
    let too_many = memdeck.api.post("/gateway/fence", json!({"failed_nodes": vec![1; 2001]}));
    too_many.await.refused(422, "failed_nodes", "at most 2000");
}

#[tokio::test]
async fn a_fence_of_both_replicas_of_a_slot_says_that_it_starts_empty() {
    let (memdeck, _nodes) = start_cluster(2).await;
    memdeck.create_replicated("shop").await;
    let homes = "select runs->0->'homes' from slot_maps where copies = 2";
    let mut writes: Value = memdeck.query(homes).await;
    for write in writes.as_array_mut().unwrap() {
        (write["bucket"], write["slot"]) = (json!(1), json!(0));
    }
    fence(&memdeck, json!({"writes": writes})).await;
    let events = memdeck.events("node.fenced").await;
    let is_emptied = |event: &Value| event["message"].text().contains("starts empty");
    assert_eq!(events.iter().map(is_emptied).collect::<Vec<_>>(), [true, false]);
}

#[tokio::test]
async fn a_fence_does_not_send_a_move_back_and_the_move_copies_what_it_took() {
    let (memdeck, mut nodes) = start_cluster(2).await;
    let bucket = memdeck.create_replicated("shop").await;
    let (mut client, _gateway) = impatient_client(&memdeck, &bucket.secret).await;
    fill(&bucket, 300, "v");
    client.set("{region}kept", "v");
    let new = [(); 2].map(|()| Memcached::start().unwrap());
    let add = new.each_ref().map(|node| json!({"address": node.address()}));
    let wanted = json!({"add": add, "remove": [1, 2], "keys_per_second": 5});
    let moving = memdeck.api.begin(REBALANCES, wanted).await;
    let done = |operation: &Value| operation["keys_done"].as_u64().unwrap();
    let before = memdeck.await_progress(&moving).await;

    set_unanswered(&mut client, "{region}late", &mut nodes);
    memdeck.await_event("node.fenced").await;
    let after = memdeck.operation(&moving).await;
    assert!(after["phase"] == "copying" && done(&after) >= done(&before), "{after}");
    memdeck.finish_quickly(&moving).await;
    assert_eq!(memdeck.await_settled().await["survives_nodes"], 1);
    nodes.clear();
    assert_eq!(hits(&bucket, 300, "v"), 300);
    assert_eq!(client.get("{region}kept").as_deref(), Some("v"));
    assert_eq!(client.get("{region}late"), None);
}

#[tokio::test]
async fn a_fenced_copy_is_refilled_while_a_planned_move_waits_for_a_dead_gateway() {
    let (memdeck, mut nodes) = start_cluster(2).await;
    let bucket = memdeck.create_replicated("shop").await;
    let (mut client, mut gateway) = impatient_client(&memdeck, &bucket.secret).await;
    fill(&bucket, 100, "v");
    client.set("k", "v");
    let (_new, adding) = memdeck.add_new_slowly().await;
    set_unanswered(&mut client, "k", &mut nodes);
    memdeck.await_event("node.fenced").await;
    gateway.stop(Signal::SIGKILL);
    let passes = |it: &Value| it["in_contact"] == false;
    memdeck.api.await_item("/gateways", "it is out of contact", passes).await;
    memdeck.lift_throttle(&adding).await;
    let passes = |it: &Value| it["survives_nodes"] == 1;
    memdeck.api.read_until(RESILIENCE, "every key has two copies again", passes).await;
    memdeck.await_problem(&adding, "the gateway").await;
}

#[tokio::test]
async fn a_node_is_fenced_and_failed_over_while_other_work_has_every_connection_to_postgres() {
    let (memdeck, mut nodes, bucket) = Memdeck::with_replicated_shop(2).await;
    fill(&bucket, 100, "old");
    let mut locker = memdeck.database().await;
    execute(&mut locker, "begin; lock table users").await;
    let mut readers = tokio::task::JoinSet::new();
    for api in vec![memdeck.api.clone(); 40] {
        readers.spawn(async move {
            loop {
                api.try_send("GET", "/users", None).await;
            }
        });
    }
    let all_taken = "select count(*) >= 7 from pg_locks where not granted";
    memdeck.await_query("the pool is used up", all_taken).await;

    nodes[0].kill();
    assert_eq!(hits(&bucket, 100, "old"), 100);
    fill(&bucket, 100, "new");
    let failed_over = "select failed_over from nodes where id = 1";
    memdeck.await_query("the node is failed over", failed_over).await;
}
