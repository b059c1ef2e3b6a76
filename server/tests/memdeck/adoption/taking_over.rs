//! Taking over, going back and finishing.

use super::{OldFleet, busy_client, server_of};
use crate::prelude::*;

#[tokio::test]
async fn under_traffic_it_keeps_values_flags_and_ttls_and_can_be_steered() {
    let ((memdeck, nodes), mut fleet) = (Memdeck::with_nodes(2).await, OldFleet::start());
    let mut direct = fleet.direct();
    direct.fill("k", 400, "v");
    let new = json!({"name": "shop", "copies": 2, "adopt": fleet.adoption("")});
    let shop = memdeck.create_bucket_with(new).await;
    let (mut keys, busy) = (shop.keys(), busy_client(&shop, ""));
    for step in ["go-back", "finish"] {
        memdeck.ask_step("shop", step, json!({})).await.refused(409, "state", "has not taken over");
    }
    let moving = memdeck.api.patch("/buckets/shop", json!({"copies": 1})).await;
    moving.refused(409, "copies", "is adopting");

    let cancelled = memdeck.take_over_slowly("shop").await;
    assert_eq!(memdeck.adoption_state("shop").await, "copying");
    memdeck.ask_step("shop", "finish", json!({})).await.refused(409, "state", "is taking over");
    assert_eq!(memdeck.steer(&cancelled, "cancel").await["state"], "cancelled");
    assert_eq!(memdeck.adoption_state("shop").await, "sharing");
    assert_eq!(keys.hits("k", 400, "v"), 400);

    let answer = memdeck.take_over_slowly("shop").await;
    let paused = memdeck.steer(&answer, "pause").await;
    assert_fields(&paused, json!({"bucket_action": "take_over", "keys_per_second": 5}));
    assert!((0.0..0.5).contains(&paused["progress"].as_f64().unwrap()), "{paused}");
    memdeck.lift_throttle(&answer).await;
    memdeck.await_samples(CLUSTER).await;
    assert!(total(&nodes, "curr_items") < 400, "it went on copying");
    assert_eq!(keys.hits("k", 400, "v"), 400);
    memdeck.steer(&answer, "resume").await;
    let done = memdeck.await_operation(&answer).await;
    assert_fields(&done, json!({"progress": 1.0, "keys_lost": 0, "keys_total": done["keys_done"]}));
    assert!(done["keys_done"].as_u64() >= Some(800), "{done}");
    assert_eq!(memdeck.adoption_state("shop").await, "taken_over");
    memdeck.ask_step("shop", "take-over", json!({})).await.refused(409, "state", "already");

    memdeck.step("shop", "finish").await;
    let written = busy.stop();
    assert_eq!(memdeck.api.read("/buckets/shop").await["adoption"], Value::Null);
    memdeck.ask_step("shop", "go-back", json!({})).await.refused(409, "state", "not adopting");
    keys.set("later", "v");
    assert_eq!((direct.hits("k", 400, "v"), direct.get("later")), (400, None));
    fleet.0.iter_mut().for_each(Memcached::kill);
    assert_eq!(keys.hits("k", 400, "v"), 400);
    written.assert_seen_by(&mut keys);
}

#[tokio::test]
async fn going_back_loses_nothing_and_no_take_over_brings_an_old_value_back() {
    let ((memdeck, _nodes), fleet) = (Memdeck::with_nodes(2).await, OldFleet::start());
    let mut direct = fleet.direct();
    direct.fill("app:k", 200, "v");
    // As after a change of the server list. One of them has a newer value in its right place.
    for key in ["app:gone", "app:k7"] {
        Client::connect(fleet.0[(server_of(key, 3) + 1) % 3].port()).set(key, "leftover");
    }
    let shop = memdeck.adopt("shop", &fleet, "app:").await;
    let mut keys = shop.keys();
    keys.fill("own:", 50, "v");
    let busy = ["app:", "own:"].map(|prefix| busy_client(&shop, prefix));
    memdeck.step("shop", "take-over").await;
    assert_eq!((keys.hits("app:k", 200, "v"), keys.hits("own:", 50, "v")), (200, 50));
    assert_eq!(keys.get("app:gone"), None);

    keys.fill("app:new", 50, "w");
    keys.fill("own:new", 50, "w");
    (100..200).for_each(|n| keys.delete(&format!("app:k{n}")));
    keys.set("app:count", "1");
    assert_eq!(keys.to("").ask("incr app:count 4"), "5");
    assert_eq!(keys.to("").ask("append app:count 0 0 1\r\n0"), "STORED");
    assert_eq!(keys.to("").ask("touch app:count 50"), "TOUCHED");
    assert_eq!((direct.hits("app:new", 50, "w"), direct.hits("app:k", 200, "v")), (50, 100));
    assert_eq!(direct.get("app:count").unwrap(), "50");
    let left = direct.to("app:count").seconds_left("app:count");
    assert!((1..=51).contains(&left), "{left}");

    memdeck.step("shop", "go-back").await;
    assert_eq!(memdeck.adoption_state("shop").await, "sharing");
    let written = busy.map(Background::stop);
    written[0].assert_seen_by(&mut direct);
    assert_eq!((keys.hits("app:new", 50, "w"), keys.hits("app:k", 200, "v")), (50, 100));
    assert_eq!((keys.hits("own:new", 50, "w"), keys.hits("own:", 50, "v")), (50, 50));

    // Going back also ends a take-over that is under way.
    let ended = memdeck.take_over_slowly("shop").await;
    memdeck.step("shop", "go-back").await;
    assert_eq!(memdeck.operation(&ended).await["state"], "cancelled");
    direct.fill("app:k", 50, "direct");
    (50..100).for_each(|n| direct.delete(&format!("app:k{n}")));
    memdeck.step("shop", "take-over").await;
    assert_eq!((keys.hits("app:k", 200, "direct"), keys.get("app:gone")), (50, None));
    assert_eq!((keys.hits("own:new", 50, "w"), direct.hits("own:", 50, "")), (50, 0));
    written.iter().for_each(|it| it.assert_seen_by(&mut keys));
}

#[tokio::test]
async fn what_nodes_or_a_quota_have_no_room_for_is_not_reported_as_no_loss() {
    let (memdeck, fleet) = (Memdeck::start().await, OldFleet::start());
    let (mut direct, mark) = (fleet.direct(), "v".repeat(50_000));
    let mut nodes = Vec::new();
    for (name, flags) in [("evicts", &[][..]), ("refuses", &["-M"])] {
        memdeck.api.create("/clusters", json!({"name": name})).await;
        let (cluster, node) = (format!("/clusters/{name}"), Memcached::builder().memory_mb(4));
        memdeck.api.change(&cluster, json!({"overcommit": true})).await;
        let node = node.args(flags).start().unwrap();
        memdeck.operate(&format!("{cluster}/nodes"), json!({"address": node.address()})).await;
        nodes.push(node);
        direct.fill(name, 200, &mark);
        let adopt = fleet.adoption(name);
        let new = json!({"name": name, "cluster": name, "quota_mb": 64, "adopt": adopt});
        let mut keys = memdeck.create_bucket_with(new).await.keys();

        let done = memdeck.step(name, "take-over").await;
        let lost = 200 - keys.hits(name, 200, &mark);
        assert!(lost > 0 && done["loss_summary"].is_string(), "{lost} are lost: {done}");
        assert!(done["keys_lost"].is_null() || done["keys_lost"] == lost, "{lost}: {done}");
        memdeck.step(name, "go-back").await;
        assert_eq!(keys.hits(name, 200, &mark), 200);
    }

    // Here the node has room, and it is the next sweep that will evict.
    nodes.push(node_of(64));
    memdeck.add_node(&nodes[2]).await;
    direct.fill("quota", 40, &mark);
    let new = json!({"name": "small", "quota_mb": 1, "adopt": fleet.adoption("quota")});
    memdeck.create_bucket_with(new).await;
    let done = memdeck.step("small", "take-over").await;
    assert!(done["keys_lost"] != 0 && done["loss_summary"].text().contains("quota"), "{done}");
}

#[tokio::test]
async fn where_servers_list_no_keys_the_bucket_warms_on_reads() {
    let ((memdeck, _nodes), fleet) = (Memdeck::with_nodes(1).await, OldFleet::with_flags(&["-X"]));
    fleet.direct().fill("k", 100, "v");
    let mut keys = memdeck.adopt("shop", &fleet, "").await.keys();
    let adoption = memdeck.api.read("/buckets/shop").await["adoption"].take();
    assert_eq!(adoption["servers"][0]["listing"], "unavailable");
    let flush = memdeck.api.post("/buckets/shop/flush", json!({})).await;
    flush.refused(409, "adoption", "Nothing was flushed");

    let waiting = memdeck.ask_step("shop", "take-over", json!({})).await.expect(202);
    memdeck.await_problem(&waiting, "that are read").await;
    memdeck.steer(&waiting, "cancel").await;

    memdeck.hold_moves_in(&["copying"]).await;
    let answer =
        memdeck.ask_step("shop", "take-over", json!({"warm_seconds": 0})).await.expect(202);
    memdeck.operation_where(&answer, "reads are copied", |it| it["phase"] == "copying").await;
    assert_eq!(keys.hits("k", 40, "v"), 40);
    keys.fill("new", 20, "w");
    memdeck.hold_moves_in(&[]).await;
    let done = memdeck.await_operation(&answer).await;
    assert!(done["keys_lost"].is_null() && done["loss_summary"].is_string(), "{done}");
    assert_eq!((keys.hits("k", 100, "v"), keys.hits("new", 20, "w")), (40, 20));

    let deleting = memdeck.ask_step("shop", "finish", json!({"delete_old_keys": true})).await;
    deleting.refused(409, "delete_old_keys", "does not list its keys");
    memdeck.step("shop", "go-back").await;
    assert_eq!(keys.hits("k", 100, "v"), 100);
}
