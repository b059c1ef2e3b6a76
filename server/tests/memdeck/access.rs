//! Who may call the API, and how it refuses.

use crate::prelude::*;

#[tokio::test]
async fn a_malformed_request_is_told_its_fault() {
    let memdeck = Memdeck::start().await;
    let api = &memdeck.api;
    api.send("POST", "/tenants", Some("{".into())).await.refused(400, "", "not JSON");
    api.send("POST", "/tenants", Some(" ".repeat(300_000))).await.refused(413, "", "limit");
    api.post("/tenants", json!({})).await.refused(422, "", "missing field `name`");
    let body = json!({"name": "a", "quota_mb": "much"});
    api.post("/tenants", body).await.refused(422, "quota_mb", "invalid type");
    let body = json!({"name": "a", "quota": 1});
    api.post("/tenants", body).await.refused(422, "quota", "unknown field");
    api.get("/tenants/a%00").await.refused(422, "", "NUL");
    api.get("/nodes/seven").await.refused(404, "", "seven");
    api.get("/clusters/default/stats?range=soon").await.refused(400, "", "5m");
    api.get("/events?cursor=x").await.refused(422, "cursor", "next");
    api.get("/nothing").await.refused(404, "", "no such route");
    api.send("PUT", "/tenants", None).await.refused(405, "", "method");
}

#[tokio::test]
async fn lists_come_in_pages_without_gaps_or_repeats() {
    let memdeck = Memdeck::start().await;
    for name in ["a", "b", "c", "e"] {
        memdeck.api.create("/tenants", json!({"name": name})).await;
    }
    for list in ["/tenants", "/events"] {
        let (mut paged, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(query) = cursor {
            let page = memdeck.api.read(&format!("{list}?limit=2{query}")).await;
            paged.extend(page["items"].list().clone());
            cursor = page["next"].as_str().map(|next| format!("&cursor={next}"));
        }
        assert_eq!(paged.len(), 5);
        assert_eq!(paged, memdeck.api.items(list).await);
    }
}

#[tokio::test]
async fn no_secret_reaches_the_log_or_the_database() {
    let (memdeck, _nodes, bucket) = Memdeck::with_shop(1).await;
    memdeck.log_in("shop", &bucket.secret).unwrap();
    let token: &str = &memdeck.api.create_token("ci", "admin").await;
    let listed = memdeck.api.with_token(Some(token)).read("/buckets").await.to_string();

    let stored: String =
        memdeck.query("select schema_to_xml('public', true, false, '')::text").await;
    assert!(stored.contains("$argon2id$"));
    for secret in [&bucket.secret, token, ADMIN_TOKEN, ADMIN_PASSWORD] {
        let texts = [&stored, &listed, &memdeck.log()];
        assert!(!texts.iter().any(|text| text.contains(secret)), "{secret}");
    }
}
