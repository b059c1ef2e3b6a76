//! Moves and adoptions while nodes, old servers and the control server come and go.

use super::{OldFleet, busy_client, server_of};
use crate::prelude::*;

const PHASES: [&str; 5] = ["queued", "preparing", "copying", "switching", "finishing"];

#[tokio::test]
async fn a_rebalance_and_a_failover_lose_nothing_of_a_moving_or_a_taken_over_bucket() {
    let ((memdeck, mut nodes, shop), fleet) =
        (Memdeck::with_replicated_shop(3).await, OldFleet::start());
    let _far = memdeck.add_cluster("far", 2, 64).await;
    let mut direct = fleet.direct();
    direct.fill("k", 150, "v");
    let new = json!({"name": "legacy", "copies": 2, "adopt": fleet.adoption("")});
    let legacy = memdeck.create_bucket_with(new).await;
    memdeck.step("legacy", "take-over").await;
    shop.keys().fill("k", 150, "v");
    let assert_kept = |mark: &str, next: &str| {
        for mut keys in [shop.keys(), legacy.keys()] {
            assert_eq!(keys.hits("k", 150, mark), 150);
            keys.fill("k", 150, next);
        }
    };
    memdeck.throttle_new_moves(Some(2)).await;
    let moving = memdeck.api.change("/buckets/shop", json!({"cluster": "far"})).await;
    memdeck.await_copying(&moving).await;

    let busy = [&shop, &legacy].map(|bucket| busy_client(bucket, ""));
    nodes.push(node_of(64));
    memdeck.add_node(&nodes[3]).await;
    let written = busy.map(Background::stop);
    assert_kept("v", "rebalanced");
    memdeck.await_copying(&moving).await;
    nodes[0].kill();
    memdeck.await_failover(1).await;
    assert_kept("rebalanced", "failed over");

    assert_eq!(memdeck.hurry(&moving).await["keys_lost"], 0);
    memdeck.step("legacy", "go-back").await;
    assert_eq!(direct.hits("k", 150, "failed over"), 150);
    assert_kept("failed over", "done");
    written[0].assert_seen_by(&mut shop.keys());
    written[1].assert_seen_by(&mut direct);
}

#[tokio::test]
async fn an_old_server_that_is_down_costs_only_its_own_keys_and_is_never_passed_over() {
    let ((memdeck, _nodes), mut fleet) = (Memdeck::with_nodes(1).await, OldFleet::start());
    fleet.direct().fill("k", 90, "v");
    let shop = memdeck.adopt("shop", &fleet, "").await;
    let (dead, alive): (Vec<_>, Vec<_>) =
        (0..90).map(|n| format!("k{n}")).partition(|key| server_of(key, 3) == 0);
    let (mut client, key) = (shop.client(), &dead[0]);

    fleet.0[0].kill();
    assert!(alive.iter().all(|key| client.get(key).is_some()));
    assert!(client.try_set(key, "w").starts_with("SERVER_ERROR"));
    let flush = memdeck.api.post("/buckets/shop/flush", json!({})).await;
    flush.refused(503, "", "only in part");
    let answer = memdeck.ask_step("shop", "take-over", json!({})).await.expect(202);
    let address = fleet.0[0].address();
    memdeck.await_problem(&answer, &address).await;
    assert_ne!(memdeck.adoption_state("shop").await, "taken_over");

    fleet.0[0].restart().unwrap();
    until("the gateway has it back", async || client.try_set(key, "w") == "STORED").await;
    shop.keys().fill("k", 90, "w");
    memdeck.await_operation(&answer).await;

    // A write that the old place cannot get would be lost by going back.
    fleet.0[0].kill();
    assert_eq!(shop.keys().hits("k", 90, "w"), 90);
    assert!(client.try_set(key, "x").starts_with("SERVER_ERROR"));
    client.set(&alive[0], "x");
    let finish = memdeck.ask_step("shop", "finish", json!({"delete_old_keys": true})).await;
    let failed = memdeck.await_end(&finish.expect(202)).await;
    assert!(failed["state"] == "failed" && failed["problem"].text().contains(&address), "{failed}");
    assert_eq!(memdeck.adoption_state("shop").await, Value::Null);
    shop.keys().fill("k", 90, "x");
}

#[tokio::test]
async fn every_operation_survives_a_kill_of_the_control_server_in_every_phase() {
    let ((mut memdeck, _nodes), fleet) = (Memdeck::with_nodes(2).await, OldFleet::start());
    let _far = memdeck.add_cluster("far", 1, 64).await;
    let mut buckets = Vec::new();
    for name in ["takes", "returns", "finishes"] {
        fleet.direct().fill(name, 40, "v");
        buckets.push((name, memdeck.adopt(name, &fleet, name).await));
    }
    for name in ["copies", "cluster", "original"] {
        let bucket = memdeck.create_bucket(name).await;
        bucket.keys().fill(name, 40, "v");
        buckets.push((name, bucket));
    }
    memdeck.step("returns", "take-over").await;
    memdeck.step("finishes", "take-over").await;
    memdeck.hold_moves_in(&PHASES).await;
    let port = free_port().unwrap();
    let twin = json!({"name": "twin", "quota_mb": 8, "port": port, "copy_from": "original"});
    let answers = [
        memdeck.ask_step("takes", "take-over", json!({})).await.expect(202),
        memdeck.ask_step("returns", "go-back", json!({})).await.expect(202),
        memdeck.ask_step("finishes", "finish", json!({"delete_old_keys": true})).await.expect(202),
        memdeck.api.change("/buckets/copies", json!({"copies": 2})).await,
        memdeck.api.change("/buckets/cluster", json!({"cluster": "far"})).await,
        memdeck.api.create("/buckets", twin).await,
    ];

    let mut mark = "v";
    for (place, phase) in PHASES.into_iter().enumerate() {
        // One that skips this phase waits in its next.
        let is_held = |it: &Value| {
            assert!(it["state"] == "running" || it["state"] == "done", "{it}");
            it["state"] == "done" || PHASES[place..].contains(&it["phase"].text())
        };
        let mut phases = Vec::new();
        for answer in &answers {
            phases.push(memdeck.operation_where(answer, phase, is_held).await["phase"].take());
        }
        assert_eq!(phases[3..5], [phase; 2]);
        for (name, bucket) in &buckets {
            assert_eq!(bucket.keys().hits(name, 40, "v"), 40, "{name} in {phase}");
            bucket.keys().fill(&format!("{name}:changed"), 10, phase);
        }
        memdeck.stop(Signal::SIGKILL);
        memdeck.hold_moves_in(&PHASES[place + 1..]).await;
        memdeck.start_again().await;
        for (name, bucket) in &buckets {
            assert_eq!(bucket.keys().hits(&format!("{name}:changed"), 10, phase), 10, "{name}");
        }
        mark = phase;
    }

    for answer in &answers {
        memdeck.await_operation(answer).await;
    }
    for (name, bucket) in &buckets {
        let changed = bucket.keys().hits(&format!("{name}:changed"), 10, mark);
        assert_eq!((bucket.keys().hits(name, 40, "v"), changed), (40, 10), "{name}");
    }
    assert_eq!(Bucket { port, secret: String::new() }.keys().hits("original", 40, "v"), 40);
    for (name, state, old_keys) in
        [("takes", Some("taken_over"), 40), ("returns", Some("sharing"), 40), ("finishes", None, 0)]
    {
        assert_eq!(memdeck.adoption_state(name).await, json!(state));
        assert_eq!(fleet.direct().hits(name, 40, "v"), old_keys, "{name}");
    }
}

#[tokio::test]
async fn a_restored_adoption_serves_nothing_until_an_operator_resumes_it() {
    let ((mut memdeck, _nodes, other), fleet) = (Memdeck::with_shop(2).await, OldFleet::start());
    fleet.direct().fill("k", 50, "v");
    other.keys().fill("k", 50, "v");
    let legacy = memdeck.adopt("legacy", &fleet, "").await;
    memdeck.throttle_new_moves(Some(2)).await;
    let moving = memdeck.api.change("/buckets/shop", json!({"copies": 2})).await;
    let taking = memdeck.take_over_slowly("legacy").await;
    memdeck.await_copying(&moving).await;
    let folder = tempdir().unwrap();
    let backup = folder.path().join("backup");
    memdeck.run_with_file(&["backup"], &backup);

    // From here on the old servers are stale, which the backup cannot know.
    memdeck.hurry(&taking).await;
    memdeck.step("legacy", "finish").await;
    legacy.keys().fill("k", 50, "w");
    other.keys().fill("k", 50, "w");
    memdeck.stop(Signal::SIGTERM);
    memdeck.run_with_file(&["restore", "--replace"], &backup);
    memdeck.start_again().await;

    assert_eq!(memdeck.api.read("/buckets/legacy").await["mode"], "suspended");
    assert_eq!(memdeck.adoption_state("legacy").await, "sharing");
    assert!(!legacy.client().ask("get k1").starts_with("VALUE"));
    assert_eq!(memdeck.operation(&taking).await["state"], "cancelled");
    memdeck.hurry(&moving).await;
    assert_eq!(other.keys().hits("k", 50, ""), 0);

    fleet.direct().fill("k", 50, "x");
    memdeck.api.change("/buckets/legacy", json!({"mode": "read-write"})).await;
    memdeck.hurry(&memdeck.ask_step("legacy", "take-over", json!({})).await.expect(202)).await;
    assert_eq!(legacy.keys().hits("k", 50, "x"), 50);
}
