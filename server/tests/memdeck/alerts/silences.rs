//! Silences, after their alerts are over.

use super::{fires, is_resolved, titles};
use crate::prelude::*;

#[tokio::test]
async fn a_silence_that_outlives_its_alert_is_listed_and_can_be_lifted() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(1).await;
    let (api, hook, shell) = (&memdeck.api, memdeck.add_webhook().await, Shell::of(&memdeck));
    api.change("/nodes/1", json!({"name": "cache1"})).await;
    api.change(CLUSTER, json!({"down_after_seconds": 3})).await;
    nodes[0].kill();
    let id: Value = memdeck.await_alert("node-down", fires).await["id"].clone();
    shell.run(&format!("alert acknowledge {id}"));
    for (seconds, words) in [(5400, "1 hour 30 minutes"), (2_592_000, "30 days")] {
        shell.run(&format!("alert silence {id} {seconds}"));
        let logged: Value = memdeck.await_event("alert.silenced").await;
        let opening = format!("Silenced for {words}: “The node cache1 is down.");
        assert!(logged["message"].text().starts_with(&opening), "{logged}");
    }
    assert!(shell.run("alert list").contains("acknowledged,silenced"));
    nodes[0].restart().unwrap();
    assert_eq!(memdeck.await_alert("node-down", is_resolved).await["recovered"], true);

    let silences: Vec<Value> = api.items("/silences").await;
    let [silence] = &silences[..] else { panic!("{silences:?}") };
    let expected = ["Node down", "1", "cache1"];
    assert_eq!([&silence["rule"], &silence["subject"], &silence["subject_name"]], expected);
    assert!(silence["silenced_by"].is_string(), "{silence}");
    for (filter, count) in
        [("subject_kind=node&subject=1", 1), ("subject=2", 0), ("subject_kind=bucket", 0)]
    {
        assert_eq!(api.items(&format!("/silences?{filter}")).await.len(), count, "{filter}");
    }
    assert!(shell.run("alert silences").contains("node cache1"));

    nodes[0].kill();
    memdeck.await_alert("node-down", fires).await;
    memdeck.await_quiet().await;
    assert_eq!(titles(&hook, "node-down").len(), 1);
    api.delete(&format!("/silences/{}", i64::MAX)).await.refused(404, "", "no silence");
    shell.run(&format!("alert unsilence {}", silence["id"]));
    hook.await_count(2).await;
    assert_eq!(titles(&hook, "node-down"), ["The node cache1 is down"; 2]);
    assert_eq!(api.items("/silences").await.len(), 0);
    let expected = "Lifted the silence on “Node down” for the node cache1.";
    assert_eq!(memdeck.await_event("alert.unsilenced").await["message"], expected);
}
