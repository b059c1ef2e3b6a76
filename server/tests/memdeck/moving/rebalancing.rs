//! Planned changes of nodes.

use std::{sync::Arc, time::Duration};

use super::{
    fill, hits, items,
    relay::{Script, relay},
};
use crate::prelude::*;

#[tokio::test]
async fn keys_stay_through_every_kind_of_change_and_one_connection_sees_no_error() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let spare = [(); 3].map(|()| Memcached::start().unwrap());
    let bucket = memdeck.create_bucket("shop").await;
    fill(&bucket, 1000, "v");
    let mut client = bucket.client();
    let traffic = Background::start(Duration::ZERO, move |goes_on| {
        client.set_many("count", 200, "0");
        for round in (1..).take_while(|_| goes_on()) {
            (0..200).for_each(|n| {
                assert_eq!(client.ask(&format!("incr count{n} 1")), format!("{round}"))
            });
        }
    });

    let add = |n: usize| json!({"address": spare[n].address()});
    for (wanted, shares) in [
        (json!({"add": [add(0), add(1)]}), vec![25, 25, 25, 25]),
        (json!({"change": [{"id": 1, "weight": 2}]}), vec![40, 20, 20, 20]),
        (json!({"add": [add(2)], "remove": [1]}), vec![25, 25, 25, 25]),
        (json!({"remove": [2, 3]}), vec![50, 50]),
    ] {
        let done = memdeck.operate(REBALANCES, wanted).await;
        assert!(done["keys_done"].as_u64() > Some(100) && done["bytes_done"].as_u64() > Some(100));
        assert_eq!((memdeck.shares().await, hits(&bucket, 1000, "v")), (shares, 1000));
    }
    traffic.stop();
    let listed = memdeck.api.items("/clusters/default/operations?limit=2").await;
    assert!(listed[0]["summary"].text().starts_with("Remove") && listed.len() == 2);
}

#[tokio::test]
async fn a_moved_key_keeps_its_name_flags_and_time_to_live() {
    let (memdeck, _nodes, mut client) = Memdeck::with_client(1).await;
    let (long, sixty_days) = ("x".repeat(250), 60 * 24 * 3600);
    let now = || Utc::now().timestamp();
    let stored_at = now();
    let keys = [
        ("user:7/a%b", 0, -1),
        ("größe", 120, 120),
        (long.as_str(), stored_at + sixty_days, sixty_days),
    ];
    for (key, expiry, _) in keys {
        assert_eq!(client.ask(&format!("set {key} 4000000000 {expiry} 5\r\nvalue")), "STORED");
    }
    let new = Memcached::start().unwrap();
    let wanted = json!({"add": [{"address": new.address()}], "remove": [1]});
    memdeck.operate(REBALANCES, wanted).await;

    assert_eq!(items(&new), 3);
    for (key, _, life) in keys {
        let line = client.ask(&format!("mg {key} v f t"));
        let left: i64 = line.strip_prefix("VA 5 f4000000000 t").unwrap().parse().unwrap();
        let expected = if life < 0 { -1 } else { life - (now() - stored_at) };
        // memcached's clock has whole seconds, and each node's ticks at its own moment.
        assert!(left.abs_diff(expected) <= if life < 0 { 0 } else { 3 }, "{key}: {line}");
        assert_eq!(client.line(), "value");
    }
}

#[tokio::test]
async fn a_preview_tells_shares_what_moves_and_whether_it_fits_and_changes_nothing() {
    let (memdeck, _nodes, bucket) = Memdeck::with_shop(3).await;
    fill(&bucket, 400, &"v".repeat(10_000));
    memdeck.await_samples(CLUSTER).await;
    let small = node_of(4);
    let preview = async |wanted: Value| memdeck.api.post(PREVIEWS, wanted).await;
    let percents = |preview: &Value, field: &str| -> Vec<u32> {
        let percent = |node: &Value| (node[field].as_f64().unwrap() * 100.0).round() as u32;
        preview["nodes"].list().iter().map(percent).collect()
    };

    let grown = preview(json!({"add": [{"address": small.address()}]})).await.expect(200);
    assert_eq!(percents(&grown, "share_before"), [33, 33, 33, 0]);
    assert_eq!(percents(&grown, "share_after"), [25; 4]);
    assert!(grown["moved_keys"].as_u64().unwrap().abs_diff(100) <= 25, "{grown}");
    assert!(grown["fits"] == true, "{grown}");
    let replacing = json!({"add": [{"address": small.address()}], "remove": [1, 2, 3]});
    let shrunk = preview(replacing).await.expect(200);
    assert!(shrunk["fits"] == false, "{shrunk}");
    assert!(shrunk["needs_confirmation"] == false && shrunk["memory_mb"] == 4, "{shrunk}");
    assert_eq!(preview(json!({"remove": [1, 2, 3]})).await.expect(200)["needs_confirmation"], true);

    preview(json!({"remove": [9]})).await.refused(422, "remove", "no node 9");
    preview(json!({"remove": [1], "change": [{"id": 1}]})).await.refused(422, "change", "twice");
    preview(json!({"change": [{"id": 1, "weight": 0}]})).await.refused(422, "change.0.weight", "");
    let twins = json!({"add": [{"address": small.address()}, {"address": format!("localhost:{}", small.port())}]});
    preview(twins).await.refused(409, "add.1.address", "the same server");
    let rude = Arc::new(Script { hangs_up_at_a_set: true, ..Script::default() });
    let add = [small.address(), relay(small.port(), &rude)].map(|it| json!({"address": it}));
    preview(json!({"add": add})).await.refused(422, "add.1.address", "");
    memdeck.api.post(REBALANCES, json!({})).await.refused(422, "change", "nothing");
    assert_eq!(memdeck.shares().await, [33; 3]);
}

#[tokio::test]
async fn changes_queue_behind_a_throttled_one_and_cancelling_takes_each_back() {
    let (memdeck, _nodes, bucket) = Memdeck::filled(2, 900).await;
    let (_new, adding) = memdeck.add_new_slowly().await;
    let weighing = memdeck.api.change("/nodes/1", json!({"weight": 3})).await;
    let removing = memdeck.api.delete("/nodes/2").await.expect(202);
    memdeck.api.delete("/nodes/2").await.refused(409, "remove", "already");

    let states: Vec<Value> =
        memdeck.api.items(NODES).await.iter().map(|node| node["state"].clone()).collect();
    assert_eq!(states, ["active", "draining", "joining"]);
    let slow =
        memdeck.operation_where(&adding, "it has a rate", |it| it["seconds_left"].is_u64()).await;
    assert!(slow["rate"].as_f64() < Some(10.0) && slow["flows"].list().len() == 2, "{slow}");
    memdeck.operation_where(&weighing, "it waits", |it| it["phase"] == "queued").await;

    let cancel = async |answer: &Value| {
        memdeck.api.post(&(operation_path(answer) + "/cancel"), json!({})).await
    };
    for answer in [&removing, &weighing] {
        assert_eq!(cancel(answer).await.expect(200)["state"], "cancelled");
    }
    assert_eq!(memdeck.node(1).await["weight"], 1);
    let weighing = memdeck.api.change("/nodes/2", json!({"weight": 3})).await;
    cancel(&adding).await.expect(200);
    cancel(&adding).await.refused(409, "state", "has ended");
    memdeck.await_operation(&weighing).await;
    assert_eq!((memdeck.shares().await, hits(&bucket, 900, "v")), (vec![25, 75], 900));
}

#[tokio::test]
async fn an_operation_resumes_after_the_console_is_killed() {
    let (mut memdeck, _nodes, bucket) = Memdeck::filled(2, 900).await;
    let (_new, adding) = memdeck.add_new_slowly().await;
    memdeck.restart(Signal::SIGKILL).await;
    fill(&bucket, 300, "w");

    let done = memdeck.finish_quickly(&adding).await;
    assert_eq!(done["keys_done"], done["keys_total"]);
    assert_eq!((memdeck.shares().await, hits(&bucket, 300, "w")), (vec![33; 3], 300));
    let mut client = bucket.client();
    assert!((300..900).all(|n| client.get(&format!("k{n}")) == Some(format!("v{n}"))));
}

#[tokio::test]
async fn the_death_of_a_source_replans_and_that_of_the_new_node_fails_with_the_cause() {
    let (memdeck, mut nodes, bucket) = Memdeck::with_replicated_shop(3).await;
    fill(&bucket, 900, "v");
    let mut doomed = Memcached::start().unwrap();
    let adding = memdeck.add_slowly(&doomed).await;
    doomed.kill();
    let failed = memdeck.operation_where(&adding, "it fails", |it| it["state"] == "failed").await;
    assert!(failed["problem"].text().contains("new went down"), "{failed}");
    assert_eq!(memdeck.shares().await, [33; 3]);

    let (_new, adding) = memdeck.add_new_slowly().await;
    nodes[0].kill();
    memdeck.await_failover(1).await;
    memdeck.finish_quickly(&adding).await;
    assert_eq!((memdeck.shares().await, hits(&bucket, 900, "v")), (vec![0, 33, 33, 33], 900));
}

#[tokio::test]
async fn remove_now_copies_nothing_and_the_last_node_needs_a_confirmation() {
    let (memdeck, nodes, bucket) = Memdeck::filled(2, 200).await;
    let kept = items(&nodes[1]);
    memdeck.await_operation(&memdeck.api.delete("/nodes/1?now=true").await.expect(202)).await;
    assert_eq!((items(&nodes[1]), hits(&bucket, 200, "v") as u64), (kept, kept));

    memdeck.api.delete("/nodes/2").await.refused(409, "confirm", "last node");
    memdeck.api.delete("/nodes/2?confirm=true").await.expect(202);
    assert!(bucket.client().try_set("k", "v").starts_with("SERVER_ERROR"));
    memdeck.add_node(&nodes[1]).await;
    assert_eq!(hits(&bucket, 200, "none of the old values"), 0);
}

#[tokio::test]
async fn copying_is_no_traffic_on_the_charts_and_what_it_leaves_behind_is_swept_but_for_guests() {
    let (memdeck, nodes, bucket) = Memdeck::with_shop(1).await;
    Client::connect(nodes[0].port()).set("guest", "stays");
    fill(&bucket, 2000, "v");
    let new = Memcached::start().unwrap();
    memdeck.add_node(&new).await;

    until("the old node is swept", async || items(&nodes[0]) + items(&new) == 2001).await;
    let points = memdeck.await_samples(CLUSTER).await;
    let found = ["sets", "hits", "misses", "deletes"].map(|field| sum(&points, field));
    assert_eq!(found, [2001, 0, 0, 0]);
    assert_eq!(hits(&bucket, 2000, "v"), 2000);
    assert_eq!(Client::connect(nodes[0].port()).get("guest").unwrap(), "stays");
}

#[tokio::test]
async fn a_gateway_out_of_contact_holds_up_a_move_until_it_returns_or_is_forgotten() {
    let (memdeck, _nodes, bucket) = Memdeck::filled(2, 200).await;
    let data = tempdir().unwrap();
    let start = async || {
        let mut gateway = Run::gateway(&memdeck.api, data.path(), |it| it.args(["--name", "edge"]));
        gateway.gateway_port().await;
        gateway
    };

    start().await.stop(Signal::SIGKILL);
    let weighing = memdeck.api.change("/nodes/1", json!({"weight": 3})).await;
    memdeck.await_problem(&weighing, "gateway edge").await;
    assert_eq!(memdeck.shares().await, [50, 50]);
    let mut gateway = start().await;
    memdeck.await_operation(&weighing).await;

    gateway.stop(Signal::SIGKILL);
    let removing = memdeck.api.delete("/nodes/1").await.expect(202);
    memdeck.await_problem(&removing, "gateway edge").await;
    let gateways = memdeck.api.items("/gateways").await;
    let edge = gateways.iter().find(|gateway| gateway["name"] == "edge").unwrap();
    memdeck.api.delete(&format!("/gateways/{}", edge["id"].text())).await.expect(204);
    memdeck.await_operation(&removing).await;
    assert_eq!(hits(&bucket, 200, "v"), 200);
}
