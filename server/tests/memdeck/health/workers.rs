//! A vital worker that stays down.

use super::{add_webhook, await_message, standby, status_finds, worker};
use crate::metrics::{scrape, value};
use crate::prelude::*;

#[tokio::test]
async fn a_vital_worker_that_stays_down_is_shown_and_alerted_and_costs_the_lead() {
    let memdeck = Memdeck::start().await;
    let (_second, through_second, _data) = standby(&memdeck).await;
    let api = &memdeck.api;
    let hook = add_webhook(api).await;
    assert_eq!(api.read("/system").await["troubles"], json!([]));
    assert_eq!(worker(api, "deliveries").await["state"], "running");

    // The outbox's worker now fails at every step, so the alert cannot have gone through it.
    let mut db = memdeck.database().await;
    execute(&mut db, "alter table alert_outbox rename at to elsewhere").await;
    await_message(&hook, "alert.fired", "worker-stalled").await;
    until("the console is not ready", async || {
        let (status, causes) = api.fetch("/readyz").await;
        status == 503 && causes.contains("“deliveries” is failing")
    })
    .await;
    status_finds(api, "The worker “deliveries” is failing");
    let failing = worker(api, "deliveries").await;
    assert!(failing["last_error"].is_string() && failing["last_run_at"].is_string(), "{failing}");
    assert_eq!(worker(api, "health").await["state"], "running");
    let (_, text) = scrape(&memdeck, ADMIN_TOKEN).await;
    let name = r#"worker="deliveries""#;
    assert_eq!(value(&text, "memdeck_worker_state", &[name, r#"state="failing""#]), Some(1.0));
    let [run, error] = ["run", "error"].map(|last| {
        value(&text, &format!("memdeck_worker_last_{last}_timestamp_seconds"), &[name])
    });
    assert!(run.unwrap() < error.unwrap());

    let passes = |it: &Value| it["leads"] == true && it["gateway"] == "embedded-2";
    through_second.await_item("/consoles", "the other console leads", passes).await;
    execute(&mut db, "alter table alert_outbox rename elsewhere to at").await;
    assert_eq!(await_message(&hook, "alert.resolved", "worker-stalled").await["recovered"], true);
    api.await_ready().await;
    assert!(api.items("/consoles").await.iter().all(|console| console["present"] == true));
}
