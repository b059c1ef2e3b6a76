//! What Memdeck tells of itself: the diagnostic report, and the log as JSON.

use super::{NODE_PASSWORD, add_guarded_node, header};
use crate::prelude::*;

#[tokio::test]
async fn the_diagnostic_report_describes_the_installation_without_secrets_keys_or_values() {
    let memdeck = Memdeck::start().await;
    let (node, _logins) = add_guarded_node(&memdeck).await;
    let bucket = memdeck.create_bucket("shop").await;
    bucket.client().set("a-cached-key", "a-cached-value");
    let token = memdeck.api.create_token("ci", "viewer").await;

    let report = memdeck.api.read("/diagnostics").await;
    assert_eq!(report["nodes"][0]["address"], node.address());
    assert_eq!(report["nodes"][0]["has_login"], true);
    assert_eq!(report["buckets"][0]["name"], "shop");
    assert_eq!(report["consoles"][0]["leads"], true);
    assert!(report["installation"][0]["postgres"].text().starts_with("PostgreSQL"));

    let stored = "select secret_hash from buckets union all select token::text from buckets
                  union all select hash from tokens union all select password_hash from users
                  union all select encode(sealed_login, 'hex') from nodes";
    let mut db = memdeck.database().await;
    let mut secrets: Vec<String> = sqlx::query_scalar(stored).fetch_all(&mut db).await.unwrap();
    secrets.extend([ADMIN_PASSWORD, ADMIN_TOKEN, NODE_PASSWORD, "a-cached-"].map(String::from));
    secrets.extend([token, bucket.secret]);
    let text = report.to_string();
    secrets.iter().for_each(|secret| assert!(!text.contains(secret), "{secret}"));
}

#[tokio::test]
async fn a_json_log_gives_each_request_the_id_that_its_answer_has() {
    let memdeck = Memdeck::start_with(&["--log-format", "json"]).await;
    let request = memdeck.api.http.get(format!("{}/api/v1/buckets", memdeck.api.base));
    let answer = request.header("x-request-id", "a-strangers-choice").send().await.unwrap();
    let id = header(&answer, "x-request-id");
    assert_ne!(id, "a-strangers-choice");

    let line = eventually("the request is logged", async || {
        memdeck.log().lines().find(|line| line.contains(id)).map(str::to_owned)
    });
    let line: Value = serde_json::from_str(&line.await).unwrap();
    assert_eq!((&line["span"]["request_id"], &line["status"]), (&json!(id), &json!(401)));
    // The rest is the greeting, on standard output.
    for line in memdeck.log().split_inclusive('\n').filter(|line| line.ends_with('\n')) {
        let greets = ["Memdeck ", "  ", "\n"].iter().any(|start| line.starts_with(start));
        assert!(greets || serde_json::from_str::<Value>(line).is_ok(), "{line}");
    }
}
