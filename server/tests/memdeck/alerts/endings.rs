//! An alert follows its trouble while it fires, and is resolved only by a measured recovery.

use super::{Receiver, fires, is_resolved, titles};
use crate::prelude::*;

fn threshold(scope: &str, subject: &str, metric: &str, comparison: &str, value: f64) -> Value {
    json!({"scope": scope, "subject": subject, "metric": metric, "comparison": comparison, "value": value})
}

fn says(alert: &Value, field: &str, words: &str) -> bool {
    alert[field].as_str().is_some_and(|text| text.contains(words))
}

impl Memdeck {
    async fn rule(&self, name: &str) -> Value {
        self.api.items("/alert-rules").await.into_iter().find(|it| it["name"] == name).unwrap()
    }

    /// Waits until the newest alert of the rule `name` passes `check`.
    async fn await_newest(&self, name: &str, check: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("the alert of {name} has come that far"), async || {
            let alerts: Vec<Value> = self.api.items("/alerts").await;
            alerts.into_iter().find(|alert| alert["rule"] == name).filter(&check)
        })
        .await
    }
}

#[tokio::test]
async fn an_alert_follows_its_figure_its_rule_and_its_nodes_name_and_says_how_it_ended() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    let (api, hook, pager) =
        (&memdeck.api, memdeck.add_webhook().await, Receiver::listening().await);
    let errors_only =
        json!({"name": "pager", "kind": "webhook", "url": pager.url("/"), "min_severity": "error"});
    api.create("/channels", errors_only).await;
    api.change("/nodes/1", json!({"name": "first"})).await;
    let (mut direct, value) = (Client::connect(nodes[0].port()), "v".repeat(100_000));
    direct.set_many("a", 20, &value);
    let memory = |name: &str, value: f64| threshold("node", name, "memory", "above", value);
    let rule: String = memdeck.add_rule("full", memory("first", 0.001)).await;
    let fired: Value = memdeck.await_newest("full", fires).await;

    direct.set_many("b", 100, &value);
    let change = json!({"severity": "error", "threshold": memory("first", 0.002)});
    api.change(&rule, change).await;
    api.change("/nodes/1", json!({"name": "second"})).await;
    assert_eq!(memdeck.rule("full").await["threshold"], memory("second", 0.002));
    let percent = |alert: &Value| {
        let (_, rest) = alert["message"].as_str()?.split_once("of the node second is ")?;
        rest.strip_suffix("%, above 0.2%.")?.parse::<f64>().ok()
    };
    let now: Value = memdeck.await_newest("full", |alert| percent(alert) > Some(4.0)).await;
    assert!(now["id"] == fired["id"] && fires(&now) && now["severity"] == "error", "{now}");
    assert_eq!(pager.await_count(1).await[0].json()["alert"]["id"], fired["id"]);

    // The pager has heard of it, so it hears of its end, though it is only a warning by then.
    api.change(&rule, json!({"severity": "warning"})).await;
    for (change, cause) in [
        (json!({"threshold": memory("second", 0.9)}), "threshold was changed"),
        (
            json!({"threshold": threshold("node", "second", "evictions", "above", 9.0)}),
            "something else",
        ),
        (json!({"enabled": false}), "turned off"),
    ] {
        api.change(&rule, json!({"threshold": memory("second", 0.002)})).await;
        memdeck.await_newest("full", fires).await;
        api.change(&rule, change).await;
        let ended: Value = memdeck.await_newest("full", is_resolved).await;
        assert!(ended["recovered"] == false && says(&ended, "resolution", cause), "{ended}");
    }
    memdeck.await_quiet().await;
    let (fires, ends) = ("The memory use", "Ended without recovery: The memory use");
    for (receiver, expected) in [(&hook, [fires, ends].repeat(3)), (&pager, vec![fires, ends])] {
        let titles: Vec<String> = titles(receiver, "threshold");
        let openings: Vec<&str> =
            titles.iter().map(|it| it.split(" of the").next().unwrap()).collect();
        assert_eq!(openings, expected);
    }
}

#[tokio::test]
async fn no_alert_is_resolved_while_all_nodes_are_dead_or_by_a_restart_of_the_console() {
    let (mut memdeck, mut nodes, mut client) = Memdeck::with_client(1).await;
    let hook = memdeck.add_webhook().await;
    memdeck.api.change("/nodes/1", json!({"name": "only"})).await;
    client.set_many("k", 20, &"v".repeat(100_000));
    let rules = [
        ("node", threshold("node", "only", "memory", "above", 0.001)),
        ("cluster", threshold("cluster", "default", "memory", "above", 0.001)),
        ("ratio", threshold("bucket", "shop", "hit-ratio", "below", 0.5)),
    ];
    for (name, threshold) in rules.clone() {
        memdeck.add_rule(name, threshold).await;
    }
    until("all three fire", async || {
        (0..5).for_each(|_| assert_eq!(client.get("absent"), None));
        titles(&hook, "threshold").len() == 3
    })
    .await;

    nodes[0].kill();
    let lacks_data = |alert: &Value| {
        assert!(fires(alert), "{alert}");
        alert["no_data_since"].is_string()
    };
    for (name, _) in &rules {
        memdeck.await_newest(name, lacks_data).await;
    }
    memdeck.restart(Signal::SIGTERM).await;
    for cause in ["only just started", "The node only does not answer."] {
        for (name, _) in &rules {
            memdeck.await_newest(name, |it| lacks_data(it) && says(it, "note", cause)).await;
        }
    }
    assert_eq!(titles(&hook, "threshold").len(), 3);

    // It comes back empty, which is measured. Nothing measures the hit ratio of no gets.
    nodes[0].restart().unwrap();
    for name in ["node", "cluster"] {
        assert_eq!(memdeck.await_newest(name, is_resolved).await["recovered"], true);
    }
    memdeck.await_newest("ratio", |it| lacks_data(it) && says(it, "note", "little traffic")).await;
    memdeck.execute("update alerts set no_data_since = no_data_since - interval '1 day'").await;
    memdeck.await_newest("ratio", |alert| says(alert, "resolution", "no data for a day")).await;
    memdeck.await_quiet().await;
    let titles: Vec<String> = titles(&hook, "threshold");
    let openings: Vec<&str> = titles[3..].iter().map(|it| it.split(':').next().unwrap()).collect();
    assert_eq!(openings, ["Resolved", "Resolved", "Ended without recovery"]);
}

#[tokio::test]
async fn removing_a_dead_node_resolves_neither_its_death_nor_its_limit_nor_the_missing_copies() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let mut node = node_with(&["-c", "60"]);
    memdeck.add_node(&node).await;
    memdeck.create_replicated("shop").await;
    let hook = memdeck.add_webhook().await;
    memdeck.fire_at_once(&["copies-missing", "node-connection-limit"]).await;
    let mut crowd: Vec<Client> = Vec::new();
    eventually("it turns clients away", async || {
        let mut client = Client::connect(node.port());
        crowd.extend((client.ask("mn") == "MN").then_some(client));
        titles(&hook, "node-connection-limit").pop()
    })
    .await;

    node.kill();
    memdeck.await_alert("node-down", fires).await;
    memdeck.await_alert("copies-missing", fires).await;
    memdeck.await_alert("node-connection-limit", |it| it["no_data_since"].is_string()).await;
    memdeck.remove_node(2).await;
    for (kind, cause) in [
        ("node-down", "The node was removed."),
        ("node-connection-limit", "The node was removed."),
        ("copies-missing", "some keys stay at 1 of 2 copies"),
    ] {
        let ended: Value = memdeck.await_alert(kind, is_resolved).await;
        assert!(says(&ended, "resolution", cause), "{ended}");
        memdeck.await_quiet().await;
        let titles: Vec<String> = titles(&hook, kind);
        assert!(titles.len() == 2, "{titles:?}");
        assert!(titles[1].starts_with("Ended without recovery: "), "{titles:?}");
    }
}

#[tokio::test]
async fn a_new_bucket_takes_no_rule_alert_or_silence_from_a_deleted_one_of_its_name() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let api = &memdeck.api;
    let open_shop = async || {
        memdeck.create_bucket("shop").await.client().set("k", &"v".repeat(100_000));
        assert!(memdeck.log_in("shop", "wrong").is_none());
    };
    open_shop().await;
    let of_shop: Value = threshold("bucket", "shop", "memory", "above", 0.001);
    let mut of_each: Value = of_shop.clone();
    of_each["subject"] = Value::Null;
    let rule: String = memdeck.add_rule("own", of_shop.clone()).await;
    memdeck.add_rule("each", of_each).await;
    let mut old: Vec<Value> = Vec::new();
    for name in ["own", "each", "Failed bucket logins"] {
        let id: Value = memdeck.await_newest(name, fires).await["id"].clone();
        api.post(&format!("/alerts/{id}/silence"), json!({"seconds": 3600})).await.expect(200);
        old.push(id);
    }
    assert_eq!(api.items("/silences?subject=shop").await.len(), 3);

    api.delete("/buckets/shop").await.expect(200);
    // A rule whose subject is gone can still be saved as it is.
    api.change(&rule, json!({"severity": "error", "threshold": of_shop})).await;
    open_shop().await;
    assert_eq!(api.items("/silences?subject=shop").await.len(), 0);
    for name in ["each", "Failed bucket logins"] {
        let new: Value = memdeck.await_newest(name, |alert| !old.contains(&alert["id"])).await;
        assert!(new["silenced_until"].is_null() && new["subject_gone"] == false, "{new}");
    }
    let ended: Value = memdeck.await_newest("own", |_| true).await;
    assert!(ended["id"] == old[0] && ended["subject_gone"] == true, "{ended}");
    assert!(ended["recovered"] == false && says(&ended, "resolution", "was deleted"), "{ended}");
    let idle: Value = memdeck.rule("own").await;
    assert_eq!((&idle["subject_gone"], &idle["threshold"]), (&json!(true), &of_shop));
    let check = async || api.items("/silences").await.len() == 1;
    until("only the silence of the open alert is left", check).await;

    // A file that names the bucket means the present one.
    let shell = Shell::of(&memdeck);
    shell.write("all.toml", shell.run("export"));
    assert!(shell.run("apply all.toml").contains("shop (gone)"));
    assert_eq!(memdeck.rule("own").await["subject_gone"], false);
    assert!(memdeck.await_newest("own", fires).await["silenced_until"].is_null());
}
