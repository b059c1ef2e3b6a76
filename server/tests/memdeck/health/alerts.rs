//! How alerts about Memdeck itself change and end.

use super::{add_webhook, standby};
use crate::alerts::titles;
use crate::prelude::*;

#[tokio::test]
async fn an_alert_about_memdeck_follows_its_rule_and_is_not_resolved_unless_it_recovers() {
    let mut memdeck = Memdeck::start().await;
    let (mut second, _, _data) = standby(&memdeck).await;
    let rule: String = memdeck.rule_path("console-lost").await;
    memdeck.api.change(&rule, json!({"for_seconds": 0, "severity": "warning"})).await;
    let hook = add_webhook(&memdeck.api).await;
    memdeck.api.change("/channels/1", json!({"min_severity": "error"})).await;
    second.stop(Signal::SIGKILL);
    let await_titles = async |count: usize| {
        let enough = async || Some(titles(&hook, "console-lost")).filter(|it| it.len() >= count);
        eventually("the messages arrive", enough).await
    };
    let fired: Value = memdeck.await_alert("console-lost", |it| it["severity"] == "warning").await;
    memdeck.api.change(&rule, json!({"severity": "error"})).await;
    await_titles(1).await;
    let alert: Value = hook.got()[0].json()["alert"].clone();
    assert!(alert["id"] == fired["id"] && alert["severity"] == "error", "{alert}");

    memdeck.api.change(&rule, json!({"enabled": false})).await;
    await_titles(2).await;
    memdeck.api.change(&rule, json!({"enabled": true})).await;
    await_titles(3).await;
    let age = "update consoles set seen_at = now() - interval '2 hours' where number = 2";
    memdeck.execute(age).await;
    let titles: Vec<String> = await_titles(4).await;
    let is_end = |title: &String| title.starts_with("Ended without recovery: Memdeck has lost");
    assert_eq!(titles.iter().map(is_end).collect::<Vec<bool>>(), [false, true, false, true]);

    // A worker that runs only on demand has had no run since the restart, good or bad.
    memdeck.stop(Signal::SIGTERM);
    let left_open = "insert into alerts (rule_id, kind, rule, severity, subject_kind, subject, message, announced)
         select id, kind, name, severity, 'worker', 'an idle one', 'It is failing.', true
         from alert_rules where kind = 'worker-stalled'";
    memdeck.execute(left_open).await;
    memdeck.start_again().await;
    let is_idle_one = |alert: &Value| alert["subject"] == "an idle one";
    let passes = |it: &Value| is_idle_one(it) && it["no_data_since"].is_string();
    let open: Value = memdeck.await_alert("worker-stalled", passes).await;
    assert!(open["resolved_at"].is_null(), "{open}");
}
