//! Who may call the API, and how it refuses.

use serde_json::json;

use crate::harness::{ADMIN_PASSWORD, ADMIN_TOKEN, Client, Memdeck};

/// A body that each route accepts, so that only authorization can refuse it.
fn body_for(method: &str, path: &str) -> serde_json::Value {
    let gateway = json!({"id": "g", "name": "g", "version": "1", "address": "127.0.0.1:1"});
    match (method, path) {
        ("post", "/clusters" | "/tenants") => json!({"name": "x"}),
        ("post", "/buckets") => json!({"name": "x", "quota_mb": 1}),
        ("post", "/tokens") => json!({"name": "x", "role": "admin"}),
        ("post", "/probes" | "/clusters/{cluster}/nodes") => json!({"address": ""}),
        ("post", "/gateway/flush") => json!({"bucket": 1, "delay_seconds": 0}),
        ("post", "/gateway/report") => {
            json!({"gateway": "g", "run": 1, "sent_at": "2026-01-01T00:00:00Z", "seconds": []})
        }
        ("post", "/gateway/follow") => json!({
            "gateway": gateway, "installation": "", "received": 0, "acknowledged": 0, "released": 0,
            "problems": [], "leaving": true,
        }),
        _ => json!({}),
    }
}

#[tokio::test]
async fn every_route_checks_the_token_and_its_role() {
    let memdeck = Memdeck::start().await;
    let admin = &memdeck.api;
    let issued =
        admin.post("/tokens", json!({"name": "edge", "role": "gateway"})).await.expect(201);
    let gateway = admin.with_token(issued["token"].as_str());
    let document = admin.get("/openapi.json").await.expect(200);
    assert_eq!(admin.with_token(None).get("/openapi.json").await.status, 401);

    let mut routes = 0;
    for (template, methods) in document["paths"].as_object().unwrap() {
        let path =
            template.replace("{cluster}", "none").replace("{name}", "none").replace("{id}", "999");
        for method in methods.as_object().unwrap().keys() {
            let body = Some(body_for(method, template).to_string());
            let status = async |api: &crate::harness::Api| {
                api.send(&method.to_uppercase(), &path, body.clone()).await.status
            };
            let route = format!("{method} {template}");
            assert_eq!(status(&admin.with_token(None)).await, 401, "{route}");
            assert_eq!(status(&admin.with_token(Some("wrong"))).await, 401, "{route}");
            assert_eq!(
                status(&gateway).await == 403,
                !template.starts_with("/gateway/"),
                "{route}"
            );
            assert!(matches!(status(admin).await, 200..=204 | 404 | 409 | 422), "{route}");
            routes += 1;
        }
    }
    assert!(routes > 35, "{routes}");
    assert_eq!((admin.status_of("/healthz").await, admin.status_of("/readyz").await), (200, 200));

    admin.delete(&format!("/tokens/{}", issued["id"])).await.expect(204);
    gateway
        .post("/gateway/flush", body_for("post", "/gateway/flush"))
        .await
        .refused(401, "", "revoked");
}

#[tokio::test]
async fn a_malformed_request_is_told_its_fault() {
    let memdeck = Memdeck::start().await;
    let api = &memdeck.api;
    api.send("POST", "/tenants", Some("{".into())).await.refused(400, "", "not JSON");
    api.send("POST", "/tenants", Some(" ".repeat(300_000))).await.refused(413, "", "limit");
    api.post("/tenants", json!({})).await.refused(422, "", "missing field `name`");
    api.post("/tenants", json!({"name": "a", "quota_mb": "much"})).await.refused(
        422,
        "quota_mb",
        "invalid type",
    );
    api.post("/tenants", json!({"name": "a", "quota": 1})).await.refused(
        422,
        "quota",
        "unknown field",
    );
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
        memdeck.api.post("/tenants", json!({"name": name})).await.expect(201);
    }
    for list in ["/tenants", "/events"] {
        let (mut paged, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(query) = cursor {
            let page = memdeck.api.get(&format!("{list}?limit=2{query}")).await.expect(200);
            paged.extend(page["items"].as_array().unwrap().clone());
            cursor = page["next"].as_str().map(|next| format!("&cursor={next}"));
        }
        assert_eq!(paged.len(), 5);
        assert_eq!(paged, memdeck.api.items(list).await);
    }
}

#[tokio::test]
async fn no_secret_reaches_the_log_or_the_database() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let bucket = memdeck.create_bucket("shop").await;
    Client::log_in(memdeck.launch.gateway_port, "shop", &bucket.secret).unwrap();
    let issued =
        memdeck.api.post("/tokens", json!({"name": "ci", "role": "admin"})).await.expect(201);
    let token = issued["token"].as_str().unwrap();
    let listed = memdeck.api.with_token(Some(token)).get("/buckets").await.expect(200).to_string();

    let stored: String =
        sqlx::query_scalar("select schema_to_xml('public', true, false, '')::text")
            .fetch_one(&mut memdeck.database().await)
            .await
            .unwrap();
    assert!(stored.contains("$argon2id$"));
    for secret in [&bucket.secret, token, ADMIN_TOKEN, ADMIN_PASSWORD] {
        assert!(
            ![&stored, &listed, &memdeck.log()].iter().any(|text| text.contains(secret)),
            "{secret}"
        );
    }
}
