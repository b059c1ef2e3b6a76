//! Maintenance, of nodes that no agent runs.

use super::restarts::{KEYS, hits, unnoticed};
use crate::prelude::*;

const MAINTENANCE: &str = "/nodes/1/maintenance";

impl Memdeck {
    async fn leave_maintenance(&self) -> Value {
        self.api.delete(MAINTENANCE).await.expect(202)
    }
}

#[tokio::test]
async fn a_node_in_maintenance_is_stopped_unnoticed_and_gets_its_share_back() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(3).await;
    let (api, buckets) = (&memdeck.api, memdeck.filled_buckets().await);
    let share = memdeck.node(1).await["share"].take();
    api.delete(MAINTENANCE).await.refused(409, "state", "not in maintenance");

    let serviced = async {
        assert_eq!(memdeck.operate(MAINTENANCE, json!({})).await["keys_lost"], 0);
        let expected = json!({"maintenance": "on", "share": 0.0, "monitored_only": false});
        assert_fields(&memdeck.node(1).await, expected);
        api.post(MAINTENANCE, json!({})).await.refused(409, "state", "in maintenance already");

        nodes[0].kill();
        memdeck.await_event("node.stopped").await;
        api.delete(MAINTENANCE).await.refused(409, "state", "cannot leave maintenance");
        assert_eq!(api.read(RESILIENCE).await["settled"], true);
        assert_eq!(hits(&buckets), [KEYS; 2]);
        memdeck.await_samples("/nodes/2").await;

        // A script asks at once, before a health check has found it.
        nodes[0].restart().unwrap();
        memdeck.await_operation(&memdeck.leave_maintenance().await).await
    };
    assert_eq!(unnoticed(&buckets, serviced).await["keys_lost"], 0);
    let expected = json!({"maintenance": null, "share": share, "state": "active"});
    assert_fields(&memdeck.node(1).await, expected);
    assert!(stat_of(&nodes[0], "curr_items") > KEYS as u64 / 2);
    memdeck.assert_no_outage().await;
    memdeck.await_samples("/nodes/1").await;
    let mut alerts = api.items("/alerts").await;
    alerts.retain(|alert| alert["kind"] != "bucket-created" && alert["kind"] != "node-joined");
    assert_eq!(alerts, [] as [Value; 0]);
}

#[tokio::test]
async fn maintenance_is_cancelled_in_either_direction_and_a_node_is_removed_while_in_it() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let (api, buckets) = (&memdeck.api, memdeck.filled_buckets().await);
    let standing = async || {
        let node = memdeck.node(1).await;
        json!([node["maintenance"], node["share"]])
    };
    let steps = async {
        memdeck.hold_at("", true).await;
        let entering = api.begin(MAINTENANCE, json!({})).await;
        memdeck.await_move_in_copying().await;
        assert_eq!(standing().await[0], "entering");
        api.delete(MAINTENANCE).await.refused(409, "state", "still moving off");
        api.delete("/nodes/1").await.refused(409, "remove", "entering maintenance");
        api.post("/nodes/2/maintenance", json!({})).await.refused(409, "state", "no other node");
        memdeck.cancel_held(&entering).await;
        assert_eq!(standing().await, json!([null, 0.5]));

        memdeck.operate(MAINTENANCE, json!({})).await;
        memdeck.hold_at("", true).await;
        let leaving = memdeck.leave_maintenance().await;
        memdeck.await_move_in_copying().await;
        assert_eq!(standing().await[0], "leaving");
        api.delete(MAINTENANCE).await.refused(409, "state", "returning already");
        api.post(MAINTENANCE, json!({})).await.refused(409, "state", "still returning");
        memdeck.cancel_held(&leaving).await;
        assert_eq!(standing().await, json!(["on", 0.0]));

        memdeck.remove_node(1).await;
        api.get("/nodes/1").await.expect(404);
    };
    unnoticed(&buckets, steps).await;
    memdeck.assert_no_outage().await;
}
