//! Pausing, resuming and cancelling an operation.

use super::{fill, hits, items};
use crate::prelude::*;

#[tokio::test]
async fn a_pause_survives_a_restart_and_progress_goes_on_from_where_it_was() {
    let (mut memdeck, _nodes, bucket) = Memdeck::filled(2, 1500).await;
    let (new, adding) = memdeck.add_new_slowly().await;
    let (id, shell) = (&adding["operation_id"], Shell::of(&memdeck));
    let path = format!("/operations/{id}");
    let progress = |operation: &Value| operation["progress"].as_f64().unwrap();
    memdeck.api.change(&path, json!({"keys_per_second": 40})).await;
    memdeck.operation_where(&adding, "it is under way", |it| progress(it) > 0.2).await;

    let paused = shell.json(&format!("operation pause {id}"));
    assert_fields(&paused, json!({"paused": true, "state": "running"}));
    memdeck.restart(Signal::SIGKILL).await;
    let copied = items(&new);
    memdeck.await_samples(CLUSTER).await;
    assert!(items(&new) <= copied);
    assert_eq!(memdeck.api.read(&path).await, paused);
    assert_row(&shell.run("operation list"), &format!("{id} paused"));
    assert!(shell.run("status --wait").contains("done and paused"));
    fill(&bucket, 300, "w");

    // Each time, the new attempt has to list the keys again.
    let mut last = progress(&paused);
    shell.run(&format!("operation resume {id}"));
    for restarts in [true, false] {
        let goal = last + 0.05;
        until("it goes on", async || {
            let now = progress(&memdeck.api.read(&path).await);
            assert!((last..0.99).contains(&now), "from {last} to {now}");
            last = now;
            now > goal
        })
        .await;
        if restarts {
            memdeck.restart(Signal::SIGKILL).await;
        }
    }
    let done = memdeck.finish_quickly(&adding).await;
    assert_eq!((&done["keys_lost"], &done["keys_done"]), (&json!(0), &done["keys_total"]));
    assert_eq!(hits(&bucket, 300, "w"), 300);
    shell.fails(5, &format!("operation pause {id}"), "has ended");
    shell.fails(5, &format!("operation resume {id}"), "has ended");
}

#[tokio::test]
async fn a_paused_move_holds_up_neither_a_refill_nor_a_rejoin() {
    let (memdeck, mut nodes, bucket) = Memdeck::with_replicated_shop(3).await;
    fill(&bucket, 600, "v");
    nodes[0].kill();
    memdeck.await_failover(1).await;
    let (_new, adding) = memdeck.add_new_slowly().await;
    memdeck.steer(&adding, "pause").await;

    // No copy is missing, so a move that was not paused would go first.
    nodes[0].restart().unwrap();
    memdeck.await_node_state(1, "active").await;
    nodes[1].kill();
    memdeck.await_failover(2).await;
    let is_refilled = |all: &[Value]| all[0]["kind"] == "refill" && all[0]["state"] == "done";
    memdeck.api.items_until(OPERATIONS, "the copies are refilled", is_refilled).await;
    assert_eq!(memdeck.operation(&adding).await["paused"], true);

    memdeck.lift_throttle(&adding).await;
    memdeck.steer(&adding, "resume").await;
    assert_eq!(memdeck.await_operation(&adding).await["keys_lost"], 0);
    assert_eq!((memdeck.shares().await, hits(&bucket, 600, "v")), (vec![33, 0, 33, 33], 600));
}

#[tokio::test]
async fn a_down_node_stays_if_its_replacement_is_cancelled_and_goes_when_that_is_done() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(2).await;
    memdeck.api.change(CLUSTER, json!({"auto_failover": false})).await;
    fill(&memdeck.create_bucket("shop").await, 400, "v");
    nodes[0].kill();
    memdeck.await_node_state(1, "down").await;
    let new = Memcached::start().unwrap();
    let ids = async || -> Vec<Value> {
        memdeck.api.items(NODES).await.iter().map(|node| node["id"].clone()).collect()
    };
    // With the dead node's share alone, it might have no key to copy, and be done at once.
    let add = json!([{"address": new.address(), "weight": 3}]);
    let mut wanted = json!({"add": add, "remove": [1], "keys_per_second": 1});
    let replacing = memdeck.api.begin(REBALANCES, wanted.clone()).await;
    let copying =
        memdeck.operation_where(&replacing, "it copies", |it| it["phase"] == "copying").await;
    assert_eq!(copying["losses"][0]["share"], 0.5, "{copying}");
    memdeck.steer(&replacing, "cancel").await;
    assert_eq!(ids().await, [1, 2]);

    wanted["keys_per_second"] = Value::Null;
    memdeck.operate(REBALANCES, wanted).await;
    assert_eq!((ids().await, memdeck.shares().await), (vec![json!(2), json!(4)], vec![25, 75]));
}
