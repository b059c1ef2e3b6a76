//! Whatever loses keys says so: on its operation, in the log and in an alert.

use super::{fill, hits, items};
use crate::prelude::*;

impl Memdeck {
    async fn remove_slowly(&self, node: i64, keys_per_second: u32) -> Value {
        let removal = json!({"remove": [node], "keys_per_second": keys_per_second});
        self.api.begin(REBALANCES, removal).await
    }

    /// Waits until a sweep has found that many items in the cluster's buckets.
    async fn await_counted(&self, items: u64) {
        let are_all = format!("select coalesce(sum(items) = {items}, false) from bucket_usage");
        self.await_query("the keys are counted", &are_all).await;
    }
}

/// Asserts that `operation` has lost `lost` of the `keys` of the bucket shop, and nothing else.
#[track_caller]
fn assert_lost(operation: &Value, lost: usize, keys: usize) {
    assert!(lost > 0, "{operation}");
    assert_eq!(operation["keys_lost"], lost, "{operation}");
    let [loss] = &operation["losses"].list()[..] else { panic!("{operation}") };
    assert_fields(loss, json!({"bucket": "shop", "keys": lost}));
    assert!((loss["share"].as_f64().unwrap() - lost as f64 / keys as f64).abs() < 1e-9, "{loss}");
}

#[tokio::test]
async fn keys_that_a_full_node_evicts_or_refuses_are_counted_also_across_a_restart() {
    let value = "v".repeat(4000);
    for flags in [&[][..], &["-M"]] {
        let (mut memdeck, _nodes, bucket) = Memdeck::with_shop(1).await;
        fill(&bucket, 1500, &value);
        let small = Memcached::builder().memory_mb(2).args(flags).start().unwrap();
        let adding = memdeck.add_slowly(&small).await;
        assert_eq!(memdeck.operation(&adding).await["keys_lost"], Value::Null);
        memdeck.restart(Signal::SIGKILL).await;
        let done = memdeck.finish_quickly(&adding).await;
        assert_lost(&done, 1500 - hits(&bucket, 1500, &value), 1500);

        let summary = done["loss_summary"].text();
        assert!(summary.contains("% of the bucket shop. The node new evicted"), "{summary}");
        let tells = |it: &Value| it["message"].text().starts_with(summary);
        assert!(tells(&memdeck.await_event("operation.keys_lost").await));
        memdeck.await_alert("keys-lost", tells).await;
    }
}

#[tokio::test]
async fn a_cancelled_move_counts_the_keys_that_its_copies_pushed_out() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let small = node_of(2);
    memdeck.add_node(&small).await;
    let bucket = memdeck.create_bucket("shop").await;
    let value = "v".repeat(4000);
    fill(&bucket, 1500, &value);
    let (before, mut direct) = (hits(&bucket, 1500, &value), Client::connect(small.port()));
    let evicted = direct.stat("evictions");
    let removing = memdeck.remove_slowly(1, 5).await;
    until("it evicts", async || direct.stat("evictions") > evicted + 3).await;
    memdeck.steer(&removing, "cancel").await;
    let cancelled =
        memdeck.operation_where(&removing, "it is measured", |it| it["keys_lost"].is_u64()).await;
    assert_lost(&cancelled, before - hits(&bucket, 1500, &value), before);
}

#[tokio::test]
async fn a_move_that_loses_nothing_says_zero_and_one_without_copying_counts_its_loss() {
    let (memdeck, _nodes, bucket) = Memdeck::with_shop(4).await;
    let safe = memdeck.create_replicated("safe").await;
    memdeck.create_bucket("empty").await;
    fill(&bucket, 600, "v");
    fill(&safe, 600, "v");
    // A key that a client deletes meanwhile is no loss.
    let removing = memdeck.remove_slowly(4, 2).await;
    memdeck.await_progress(&removing).await;
    let mut client = bucket.client();
    (500..600).for_each(|n| assert_eq!(client.ask(&format!("delete k{n}")), "DELETED"));
    let done = memdeck.finish_quickly(&removing).await;
    assert_eq!((&done["keys_lost"], &done["losses"]), (&json!(0), &json!([])), "{done}");
    assert!(memdeck.events("operation.keys_lost").await.is_empty());

    let shell = Shell::of(&memdeck);
    let (out, notes) = shell.exits(0, "node remove 1 --now");
    let lost = 500 - hits(&bucket, 500, "v");
    assert!(out.contains("Keys were lost."), "{out}");
    assert!(notes.contains(&format!("{lost} keys were lost: ")), "{notes}");
    let id = memdeck.await_event("operation.keys_lost").await["subject"].clone();
    let removed = shell.json(&format!("operation show {}", id.text()));
    assert_lost(&removed, lost, 500);
    assert_eq!((&removed["losses_estimated"], hits(&safe, 600, "v")), (&json!(false), 600));

    memdeck.await_settled().await;
    memdeck.fail_over(2).await;
    let more = 500 - lost - hits(&bucket, 500, "v");
    let words = format!("{more} keys were lost: ");
    memdeck.await_alert("keys-lost", |it| it["message"].text().starts_with(&words)).await;
}

#[tokio::test]
async fn a_drain_whose_node_is_killed_and_a_restart_give_an_estimate() {
    let (memdeck, mut nodes, bucket) = Memdeck::filled(2, 2000).await;
    memdeck.await_counted(2000).await;
    let removing = memdeck.remove_slowly(1, 2).await;
    memdeck.await_progress(&removing).await;
    nodes[0].kill();
    let done = memdeck.await_operation(&removing).await;
    let left = hits(&bucket, 2000, "v") as u64;
    assert!(done["keys_lost"].as_u64().unwrap().abs_diff(2000 - left) < 200, "{left} left: {done}");
    assert_eq!(done["losses_estimated"], json!(true));
    assert_eq!(done["losses"][0]["share"], json!(0.5));

    memdeck.await_counted(left).await;
    nodes[1].restart().unwrap();
    let event = memdeck.await_event("cluster.keys_lost").await;
    let message = event["message"].text();
    assert!(message.starts_with("About "), "{event}");
    assert!(message.contains("100% of the bucket shop"), "{event}");
    memdeck.await_alert("keys-lost", |alert| alert["message"] == message).await;
}

#[tokio::test]
async fn the_loss_of_keys_that_were_never_counted_is_unknown_and_not_zero() {
    let (memdeck, _nodes) = Memdeck::with_each(2, || node_with(&["-X"])).await;
    fill(&memdeck.create_bucket("shop").await, 50, "v");
    let done = memdeck.operate(REBALANCES, json!({"remove": [1], "now": true})).await;
    assert_eq!(done["keys_lost"], Value::Null);
    assert_eq!(done["losses"], json!([{"bucket": "shop", "keys": null, "share": 0.5}]));
    assert!(done["loss_summary"].text().starts_with("An unknown number"), "{done}");
}

#[tokio::test]
async fn a_flush_sent_straight_to_a_node_is_logged_and_its_copies_are_refilled() {
    let (memdeck, mut nodes, bucket) = Memdeck::with_shop(2).await;
    let safe = memdeck.create_replicated("safe").await;
    fill(&bucket, 400, "v");
    fill(&safe, 400, "v");
    assert!(Client::connect(nodes[1].port()).ask("flush_all never").contains("ERROR"));
    // A delayed one, so that a refill at the time of the command would be too early.
    assert_eq!(Client::connect(nodes[0].port()).ask("flush_all 3"), "OK");

    let event = memdeck.await_event("node.flushed").await;
    let message = event["message"].text();
    assert!(message.contains(&nodes[0].address()) && message.contains("safe, shop"), "{event}");
    let alert = memdeck.await_alert("keys-lost", |_| true).await;
    let message = alert["message"].text();
    assert!(message.contains("lost: 50.0% of the bucket shop. "), "{alert}");
    memdeck.await_settled().await;
    assert_eq!(memdeck.events("node.flushed").await.len(), 1);
    for (bucket, losses) in [("shop", 1), ("safe", 0)] {
        let events = memdeck.api.items(&format!("/events?bucket={bucket}")).await;
        let count =
            |ending: &str| events.iter().filter(|it| it["kind"].text().ends_with(ending)).count();
        assert_eq!((count("node.flushed"), count(".keys_lost")), (1, losses), "{events:?}");
    }
    assert!(items(&nodes[0]) >= 400 && hits(&bucket, 400, "v") < 300);
    nodes[1].kill();
    memdeck.await_failover(2).await;
    assert_eq!(hits(&safe, 400, "v"), 400);
}
