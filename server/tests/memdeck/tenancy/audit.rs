//! The audit log.

use crate::prelude::*;

#[tokio::test]
async fn a_change_is_logged_with_actor_source_and_values_and_only_admins_see_all_of_it() {
    let (memdeck, _nodes, _) = Memdeck::with_shop(1).await;
    let operator = memdeck.api_as("operator", None).await;
    operator.change("/buckets/shop", json!({"quota_mb": 12})).await;
    operator.delete("/buckets/shop").await.expect(200);

    let changed = memdeck.await_event("bucket.changed").await;
    assert!(changed["actor"] == "token operator token", "{changed}");
    assert!(changed["source"] == "127.0.0.1", "{changed}");
    assert_eq!(changed["changes"], json!([{"field": "quota in MB", "before": "8", "after": "12"}]));
    let deleted = memdeck.await_event("bucket.deleted").await;
    let expected = json!({"field": "quota in MB", "before": "12", "after": null});
    assert_eq!(deleted["changes"][0], expected);
    let found = memdeck.api.items("/events?search=READ-WRITE").await.len();
    assert_eq!(found, 2, "values are searched");
    for (bound, count) in [("since", 2), ("until", 1)] {
        let path = format!("/events?kind=bucket&{bound}={}", changed["at"].text());
        assert_eq!(memdeck.api.items(&path).await.len(), count, "{path}");
    }

    assert!(operator.items("/events").await.iter().all(|event| event["source"].is_null()));
    assert!(operator.items("/events?kind=token").await.is_empty());
    assert!(operator.items("/events?kind=bucket&search=127.0.0.1").await.is_empty());
}

#[tokio::test]
async fn the_export_holds_no_cell_that_a_spreadsheet_would_run() {
    let memdeck = Memdeck::start().await;
    let name = "=HYPERLINK(\"x\",\"ü\")";
    memdeck.api.create("/tokens", json!({"name": name, "role": "viewer"})).await;
    let reply = memdeck.api.download("/events.csv?kind=token").await;
    assert_eq!(reply.headers()["content-type"], "text/csv; charset=utf-8");
    let text = reply.text().await.unwrap();
    let lines: Vec<&str> = text.trim_start_matches('\u{feff}').lines().collect();
    assert_eq!(lines[0], "time,actor,source,kind,severity,cluster,subject,message,before,after");
    assert!(lines[1].contains(r#",token.created,info,,"'=HYPERLINK(""x"",""ü"")","#), "{text}");
    assert!(lines[1].ends_with(",,role: viewer"), "{text}");
}

#[tokio::test]
async fn a_tenant_sees_that_its_bucket_is_no_longer_the_anonymous_one() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    memdeck.add_two_tenants().await;
    for bucket in ["/buckets/shop", "/buckets/store"] {
        memdeck.api.change(bucket, json!({"anonymous": true})).await;
    }
    for (tenant, count) in [("acme", 1), ("bolt", 0)] {
        let viewer = memdeck.api_as("tenant-viewer", Some(tenant)).await;
        let mut events = viewer.items("/events?kind=bucket.changed").await;
        events
            .retain(|event| event["message"] == "The bucket shop is no longer the anonymous one.");
        assert_eq!(events.len(), count, "{tenant}");
        assert!(events.iter().all(|event| event["cluster"] == "default"), "{events:?}");
    }
}
