//! Alerts about a low hit ratio say why it fell, and do not wait long for that.

use crate::{
    alerts::receivers::{Call, Receiver},
    prelude::*,
};

/// Gives its path.
async fn add_rule(memdeck: &Memdeck, name: &str, scope: &str) -> String {
    let threshold =
        json!({"scope": scope, "metric": "hit-ratio", "comparison": "below", "value": 0.5});
    memdeck.add_rule(name, threshold).await
}

/// The messages that `hook` has got about the alerts of a `rule`.
fn messages(hook: &Receiver<Call>, rule: &str) -> Vec<Value> {
    hook.got().iter().map(Call::json).filter(|it| it["alert"]["rule"] == rule).collect()
}

#[tokio::test]
async fn the_first_message_names_the_cause_and_the_family() {
    let (memdeck, _nodes, mut client) = Memdeck::with_client(1).await;
    let (hook, scopes) = (memdeck.add_webhook().await, ["bucket", "cluster", "node"]);
    for scope in scopes {
        add_rule(&memdeck, scope, scope).await;
    }
    for n in 0..100 {
        client.set(&format!("user:{n}"), "v");
        client.set(&format!("product:{n}"), "v");
        assert_eq!(client.ask(&format!("delete product:{n}")), "DELETED");
    }
    let calm_until = Utc::now() + TimeDelta::seconds(4);
    until("it has hit for long enough", async || {
        client.count_hits("user:", 40);
        Utc::now() > calm_until
    })
    .await;
    let fell_at = Utc::now();
    until("each rule has sent its message", async || {
        client.count_hits("product:", 100);
        scopes.iter().all(|scope| !messages(&hook, scope).is_empty())
    })
    .await;

    for scope in scopes {
        let message = messages(&hook, scope).remove(0);
        let (alert, why) = (&message["alert"], message["alert"]["explanation"].text());
        assert!(why.contains("`product:*`") && why.contains("deleted"), "{message}");
        assert!(message["text"].text().contains(why), "{message}");
        let stretch = time(&alert["explained_from"])..=time(&alert["explained_to"]);
        assert!(stretch.contains(&fell_at), "{message}");
        let stored = memdeck.await_alert("threshold", |it| it["id"] == alert["id"]).await;
        assert_eq!(stored["explanation"], why);
        assert!(Shell::of(&memdeck).run("alert list").contains(why));
    }
}

#[tokio::test]
async fn an_explanation_that_hangs_neither_holds_an_alert_up_nor_loses_one_that_ends() {
    let (memdeck, _nodes, mut client) = Memdeck::with_client(1).await;
    let (hook, mut db) = (memdeck.add_webhook().await, memdeck.database().await);
    add_rule(&memdeck, "lasting", "bucket").await;
    let brief = add_rule(&memdeck, "brief", "bucket").await;
    execute(&mut db, "begin; lock table family_samples").await;
    until("both fire", async || {
        client.count_hits("product:", 20);
        let firing = memdeck.api.items("/alerts?firing=true").await;
        firing.iter().filter(|it| it["kind"] == "threshold").count() == 2
    })
    .await;
    memdeck.api.delete(&brief).await.expect(204);
    let counts = || ["lasting", "brief"].map(|rule| messages(&hook, rule).len());
    until("all is sent", async || counts() == [1, 2]).await;

    let sent = messages(&hook, "lasting").remove(0);
    let waited = time(&sent["timestamp"]) - time(&sent["alert"]["fired_at"]);
    assert!(sent["alert"]["explanation"].is_null() && waited.num_seconds() < 10, "{sent}");
    let types: Vec<Value> = messages(&hook, "brief").iter().map(|it| it["type"].clone()).collect();
    assert_eq!(types, ["alert.fired", "alert.resolved"]);
    execute(&mut db, "rollback").await;
    let is_explained = |it: &Value| it["rule"] == "lasting" && it["explanation"].is_string();
    memdeck.await_alert("threshold", is_explained).await;
}
