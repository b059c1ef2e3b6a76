//! What raises an alert, and what ends it.

use super::{fires, is_resolved, titles};
use crate::prelude::*;

fn said(call: &super::Call) -> String {
    let message = call.json();
    format!("{} {}", message["type"].text(), message["alert"]["kind"].text())
}

#[tokio::test]
async fn each_built_in_rule_sends_one_message_for_its_event() {
    let memdeck = Memdeck::start().await;
    let (api, hook) = (&memdeck.api, memdeck.add_webhook().await);
    // No keys can be moved off the first, so adding the second fails.
    let (mut first, second) = (node_with(&["-X"]), Memcached::start().unwrap());
    // Else a slow restart would be an outage.
    api.change(CLUSTER, json!({"down_after_seconds": 60})).await;
    memdeck.add_node(&first).await;
    let bucket = memdeck.create_bucket("shop").await;
    (0..20).for_each(|n| bucket.client().set(&format!("k{n}"), "v"));
    api.begin(NODES, json!({"address": second.address()})).await;
    (0..3).for_each(|_| assert!(memdeck.log_in("shop", "wrong").is_none()));
    let failed = memdeck.await_alert("operation-failed", fires).await;
    memdeck.await_alert("logins-failed", |alert| fires(alert) && alert["subject"] == "shop").await;
    first.restart().unwrap();
    memdeck.await_alert("node-restarted", fires).await;
    api.delete("/buckets/shop").await.expect(200);
    memdeck.await_quiet().await;

    let mut kinds: Vec<_> = hook.got().iter().map(said).collect();
    kinds.sort();
    let expected = [
        "bucket-created",
        "bucket-deleted",
        "keys-lost",
        "logins-failed",
        "node-joined",
        "node-joined",
        "node-left",
        "node-restarted",
        "operation-failed",
    ];
    assert_eq!(kinds, expected.map(|kind| format!("alert.fired {kind}")));
    assert_eq!(api.items("/alerts?firing=true").await.len(), 4);
    let seen =
        api.post(&format!("/alerts/{}/acknowledge", failed["id"]), json!({})).await.expect(200);
    assert!(is_resolved(&seen) && seen["acknowledged_by"].is_string(), "{seen}");

    api.change(&memdeck.rule_path("bucket-deleted").await, json!({"enabled": false})).await;
    api.change("/channels/1", json!({"min_severity": "warning"})).await;
    memdeck.create_bucket("quiet").await;
    api.delete("/buckets/quiet").await.expect(200);
    memdeck.await_quiet().await;
    assert_eq!((api.items("/alerts").await.len(), hook.got().len()), (10, 9));
}

#[tokio::test]
async fn a_lost_gateway_and_missing_copies_fire_and_resolve_and_a_silence_holds_messages_back() {
    let (memdeck, _nodes, _) = Memdeck::with_replicated_shop(2).await;
    let (api, hook) = (&memdeck.api, memdeck.add_webhook().await);
    memdeck.fire_at_once(&["copies-missing", "gateway-out-of-contact"]).await;
    let rejoin = async || memdeck.operate("/nodes/2/rejoin", json!({})).await;
    memdeck.fail_over(2).await;
    let first = memdeck.await_alert("copies-missing", fires).await;
    assert!(first["message"].text().ends_with("shop have 1 of 2."), "{first}");
    let silence = async |seconds: i64| {
        api.post(&format!("/alerts/{}/silence", first["id"]), json!({"seconds": seconds})).await
    };
    silence(-1).await.refused(422, "seconds", "from 0");
    silence(3600).await.expect(200);
    rejoin().await;
    memdeck.await_alert("copies-missing", is_resolved).await;
    memdeck.fail_over(2).await;
    assert!(memdeck.await_alert("copies-missing", fires).await["silenced_until"].is_string());
    memdeck.await_quiet().await;
    assert_eq!(hook.got().len(), 1);
    silence(0).await.expect(200);
    hook.await_count(2).await;
    rejoin().await;
    hook.await_count(3).await;

    let mut gateway = Run::new_gateway(api, |command| command);
    until("the gateway is listed", async || api.items("/gateways").await.len() == 2).await;
    gateway.stop(Signal::SIGKILL);
    let lost = memdeck.await_alert("gateway-out-of-contact", fires).await;
    api.delete(&format!("/gateways/{}", lost["subject"].text())).await.expect(204);
    let messages: Vec<_> = hook.await_count(5).await.iter().map(said).collect();
    let copies = ["fired", "fired", "resolved"].map(|it| format!("alert.{it} copies-missing"));
    assert_eq!(messages[..3], copies);
    let expected = ["alert.fired gateway-out-of-contact", "alert.resolved gateway-out-of-contact"];
    assert_eq!(messages[3..], expected);
    assert!(titles(&hook, "copies-missing")[2].starts_with("Resolved: "));
    assert!(titles(&hook, "gateway-out-of-contact")[1].starts_with("Ended without recovery: "));
}

#[tokio::test]
async fn a_threshold_on_each_figure_fires_after_its_duration_and_only_for_its_subject() {
    let (memdeck, node) = Memdeck::with_node(|| node_of(4)).await;
    let (api, mut direct) = (&memdeck.api, Client::connect(node.port()));
    let limited = json!({"name": "shop", "quota_mb": 1, "limits": {"value_bytes": 50_000}});
    let mut client = memdeck.create_bucket_with(limited).await.client();
    let mut other = memdeck.create_sized("other", 1).await.client();
    let rule = |name: &str, seconds: u32, scope: &str, metric: &str, comparison: &str, value| {
        let subject = (scope == "bucket").then_some("shop");
        let threshold = json!({"scope": scope, "subject": subject, "metric": metric, "comparison": comparison, "value": value});
        json!({"name": name, "for_seconds": seconds, "threshold": threshold})
    };
    let mut paths = Vec::new();
    for new in [
        rule("memory", 0, "bucket", "memory", "above", 0.03),
        rule("ratio", 2, "bucket", "hit-ratio", "below", 0.5),
        rule("errors", 0, "bucket", "errors", "above", 0.0),
        rule("latency", 0, "node", "latency", "above", 0.001),
        rule("evictions", 0, "cluster", "evictions", "above", 0.0),
        rule("patient", 3600, "bucket", "hit-ratio", "below", 0.5),
        rule("unmet", 0, "bucket", "memory", "above", 0.9),
    ] {
        paths.push(format!("/alert-rules/{}", api.create("/alert-rules", new).await["id"]));
    }
    client.set("kept", &"v".repeat(40_000));
    let (large, mut round) = ("v".repeat(100_000), 0);
    let firing = async || {
        let alerts = api.items("/alerts?firing=true").await;
        let name = |it: &Value| format!("{} {}", it["rule"], it["subject"]).replace('"', "");
        let mut names: Vec<_> = alerts.iter().map(name).collect();
        names.sort();
        names
    };
    let fired = eventually("five rules fire", async || {
        round += 1;
        (0..5).for_each(|n| direct.set(&format!("{round}.{n}"), &large));
        (0..5)
            .for_each(|_| assert!(client.get("absent").is_none() && other.get("absent").is_none()));
        assert!(client.try_set("large", &large).starts_with("SERVER_ERROR"));
        Some(firing().await).filter(|names| names.len() >= 5)
    })
    .await;
    let expected = ["errors shop", "evictions default", "latency 1", "memory shop", "ratio shop"];
    assert_eq!(fired, expected);
    let of = |rule: &'static str| move |alert: &Value| alert["rule"] == rule && is_resolved(alert);
    assert_eq!(client.ask("delete kept"), "DELETED");
    api.delete(&paths[1]).await.expect(204);
    let expected = "It is no longer past the threshold.";
    assert_eq!(memdeck.await_alert("threshold", of("memory")).await["resolution"], expected);
    let expected = "The hit ratio of the bucket shop is 0%, below 50%.";
    assert_eq!(memdeck.await_alert("threshold", of("ratio")).await["message"], expected);

    let reply = api.post("/alert-rules", rule("x", 0, "bucket", "memory", "above", 90.0)).await;
    reply.refused(422, "value", "0 to 1");
    let reply = api.post("/alert-rules", rule("x", 0, "gateway", "errors", "above", 1.0)).await;
    reply.refused(422, "scope", "node, bucket");
    let reply = api.post("/alert-rules", rule("MEMORY", 0, "node", "errors", "above", 1.0)).await;
    reply.refused(409, "name", "already");
    api.delete(&memdeck.rule_path("node-down").await).await.refused(409, "kind", "built in");
}
