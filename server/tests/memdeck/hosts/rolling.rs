//! Rolling restarts: their plan, their steering, and when they stop by themselves.

use std::time::Duration;

use super::{
    restarts::{KEYS, hits, stat, unnoticed},
    stages::{ROLLING, ROLLING_PREVIEWS, of_steps},
};
use crate::prelude::*;

fn with_threads(threads: u32) -> Value {
    json!({"settings": {"threads": threads}, "check_seconds": 1})
}

impl Memdeck {
    /// What each node itself says.
    async fn threads(&self) -> Vec<u64> {
        self.api.items(NODES).await.iter().map(|node| stat(node, "threads")).collect()
    }

    async fn await_stop(&self, answer: &Value, cause: &str) -> Value {
        let has_stopped = |it: &Value| it["paused"] == true || it["state"] != "running";
        let stopped = self.operation_where(answer, "it stops", has_stopped).await;
        let problem = stopped["problem"].as_str().unwrap_or_default();
        assert!(stopped["paused"] == true && problem.contains(cause), "{stopped}");
        assert!(self.await_event("operation.stopped").await["message"].text().contains(cause));
        stopped
    }
}

#[tokio::test]
async fn a_rolling_restart_follows_its_plan_by_node_or_zone_and_can_be_steered() {
    let (memdeck, alpha) = Memdeck::with_managed_nodes(2).await;
    let beta = memdeck.join("beta").await;
    memdeck.start_node(&beta, 64).await;
    memdeck.start_node(&beta, 64).await;
    for (id, zone) in [(1, "a"), (2, "b"), (3, "a"), (4, "b")] {
        let change = json!({"name": format!("n{id}"), "zone": zone});
        memdeck.api.change(&format!("/nodes/{id}"), change).await;
    }
    let (api, buckets) = (&memdeck.api, memdeck.filled_buckets().await);
    let starts = || [&alpha, &beta].map(|agent| agent.host.starts().unwrap());

    let plan = api.post(ROLLING_PREVIEWS, with_threads(2)).await.expect(200);
    assert_eq!(of_steps(&plan, "title"), ["n1", "n2", "n3", "n4"]);
    assert_eq!(of_steps(&plan, "method"), ["warm"; 4]);
    assert_eq!(plan["steps"][0]["nodes"][0]["changes"], json!(["threads from 4 to 2"]));
    assert_eq!(starts(), [2, 2]);

    let steered = async {
        memdeck.hold_at("checking", false).await;
        let answer = api.begin(ROLLING, with_threads(2)).await;
        memdeck.await_stage(&answer, "checking").await;
        let second = api.post("/nodes/4/restart", json!({})).await;
        second.refused(409, "state", "has a restart running");
        assert_eq!(memdeck.steer(&answer, "pause").await["paused"], true);
        memdeck.release().await;
        // For longer than its check would have taken.
        for _ in 0..2 {
            memdeck.await_samples("/buckets/one").await;
        }
        assert_eq!(memdeck.operation(&answer).await["restart"]["steps_done"], 0);
        assert_eq!(memdeck.threads().await, [2, 4, 4, 4]);
        let differences = memdeck.node(1).await["differences"].take();
        assert_eq!(differences, json!(["Its number of threads is 2, and its cluster's is 4."]));
        assert_eq!(memdeck.node(2).await["differences"], json!([]));

        memdeck.hold_at("returning", false).await;
        memdeck.steer(&answer, "resume").await;
        memdeck.await_stage(&answer, "returning").await;
        tokio::join!(memdeck.steer(&answer, "cancel"), async {
            memdeck.await_event("operation.cancelling").await;
            memdeck.release().await;
        });
        memdeck.await_end(&answer).await
    };
    let cancelled = unnoticed(&buckets, steered).await;
    assert_fields(&cancelled, json!({"state": "cancelled", "keys_lost": 0}));
    let outcomes = of_steps(&cancelled["restart"], "outcome");
    assert!(outcomes[0].contains("The hit ratio is"), "{cancelled}");
    assert_eq!((memdeck.threads().await, starts()), (vec![2, 2, 4, 4], [4, 2]));

    let mut by_zone = with_threads(3);
    by_zone["by"] = "zone".into();
    let done = unnoticed(&buckets, memdeck.operate(ROLLING, by_zone)).await;
    assert_eq!(of_steps(&done["restart"], "title"), ["the zone a", "the zone b"]);
    assert_fields(&done, json!({"keys_lost": 0, "problem": null, "progress": 1.0}));
    assert_eq!((memdeck.threads().await, starts()), (vec![3; 4], [6, 4]));
    let nodes = memdeck.await_one_process_each(&[&alpha, &beta]).await;
    assert!(nodes.iter().all(|node| node["differences"] == json!([])), "{nodes:?}");
    memdeck.assert_no_outage().await;
}

#[tokio::test]
async fn a_rolling_restart_stops_when_the_hit_ratio_falls_or_another_node_dies() {
    let (memdeck, agent) = Memdeck::with_managed_nodes(3).await;
    let (api, buckets) = (&memdeck.api, memdeck.filled_buckets().await);
    let mut keys = buckets[0].keys();
    let _reading = Background::start(Duration::from_millis(50), move |goes_on| {
        while goes_on() {
            keys.hits("k", 20, "v");
        }
    });
    until("hits are counted", async || {
        sum(&memdeck.points("/buckets/one", "5m").await, "hits") > 100
    })
    .await;

    memdeck.hold_at("returning", false).await;
    let answer = api.begin(ROLLING, with_threads(2)).await;
    memdeck.await_stage(&answer, "returning").await;
    api.post("/buckets/one/flush", json!({})).await.expect(200);
    memdeck.release().await;
    let stopped = memdeck.await_stop(&answer, "The hit ratio fell from 100").await;
    assert_eq!(stopped["restart"]["steps_done"], 1);
    assert_eq!(memdeck.threads().await, [2, 4, 4]);

    memdeck.hold_at("returning", false).await;
    memdeck.steer(&answer, "resume").await;
    memdeck.await_stage(&answer, "returning").await;
    let (gate, first) = (agent.gate_starts(), memdeck.node(1).await);
    agent.process_of(&first).unwrap().signal(Signal::SIGKILL);
    memdeck.await_node_state(1, "down").await;
    memdeck.release().await;
    memdeck.await_stop(&answer, &format!("The node {} is down.", first["name"].text())).await;

    memdeck.steer(&answer, "resume").await;
    memdeck.await_problem(&answer, "which is down").await;
    assert_eq!(stat(&memdeck.node(3).await, "threads"), 4);
    drop(gate);
    assert_eq!(memdeck.resume_to_end(&answer).await["state"], "done");
    memdeck.await_one_process_each(&[&agent]).await;
    assert_eq!((memdeck.threads().await, hits(&buckets)), (vec![2; 3], [0, KEYS]));
}

#[tokio::test]
async fn full_nodes_restart_warm_without_loss_and_a_drain_says_beforehand_that_it_may_evict() {
    const STORED: usize = 900;
    let (memdeck, agent) = Memdeck::with_managed_nodes(2).await;
    let (shop, value) = (memdeck.create_sized("shop", 110).await, "v".repeat(100_000));
    shop.keys().fill("k", STORED, &value);
    for node in memdeck.api.items(NODES).await {
        assert!(stat(&node, "evictions") > 0);
    }
    let count = || shop.keys().hits("k", STORED, &value);
    let kept = count();

    let done = memdeck.operate(ROLLING, with_threads(2)).await;
    assert_fields(&done, json!({"keys_lost": 0, "problem": null}));
    assert_eq!(count(), kept);

    memdeck.await_samples("/nodes/2").await;
    let request = json!({"settings": {"memory_mb": 128}});
    let plan = memdeck.api.post("/nodes/1/restart-previews", request.clone()).await.expect(200);
    assert!(plan["warnings"].to_string().contains("they may evict"), "{plan}");
    let done = memdeck.operate("/nodes/1/restart", request).await;
    let (lost, said) = (kept - count(), done["keys_lost"].as_u64().unwrap() as usize);
    assert!(lost > 0 && said.abs_diff(lost) <= lost / 10, "{lost} are lost: {done}");
    memdeck.await_one_process_each(&[&agent]).await;
}
