//! Users and tokens, through the API.

use chrono::{TimeDelta, Utc};
use serde_json::json;

use crate::harness::{Memdeck, until};

#[tokio::test]
async fn a_token_ends_when_it_expires_or_is_revoked_and_shows_its_last_use() {
    let memdeck = Memdeck::start().await;
    let admin = &memdeck.api;
    let wanted = |name: &str, seconds: i64| json!({"name": name, "role": "viewer", "expires_at": Utc::now() + TimeDelta::seconds(seconds)});
    admin.post("/tokens", wanted("past", -1)).await.refused(422, "expires_at", "next 100 years");
    admin.post("/tokens", json!({"name": "t", "role": "tenant-viewer"})).await.refused(
        422,
        "tenant",
        "needs a tenant",
    );
    admin
        .post("/tokens", json!({"name": "t", "role": "admin", "tenant": "default"}))
        .await
        .refused(422, "tenant", "not tied");

    let long = admin.post("/tokens", wanted("long", 3600)).await.expect(201);
    let api = admin.with_token(long["token"].as_str());
    let last_use = async || {
        admin.items("/tokens").await.iter().find(|token| token["name"] == "long").unwrap()["last_used_at"].clone()
    };
    assert!(last_use().await.is_null());
    api.read("/buckets").await;
    assert!(last_use().await.is_string());
    admin.delete(&format!("/tokens/{}", long["id"])).await.expect(204);
    api.get("/buckets").await.refused(401, "", "revoked");

    let short = admin
        .with_token(admin.post("/tokens", wanted("short", 3)).await.expect(201)["token"].as_str());
    until("it expires", async || short.get("/buckets").await.status == 401).await;
}

#[tokio::test]
async fn the_last_admin_who_can_log_in_stays() {
    let memdeck = Memdeck::start().await;
    let api = &memdeck.api;
    for name in ["First@Example.org", "second"] {
        let invited = api.post("/users", json!({"name": name, "role": "admin"})).await.expect(201);
        assert!(
            invited["code"].as_str().unwrap().len() >= 32 && invited["name"] == name.to_lowercase()
        );
    }
    api.post("/users", json!({"name": "SECOND", "role": "viewer"}))
        .await
        .refused(409, "name", "already");
    api.post("/users", json!({"name": "a b", "role": "viewer"}))
        .await
        .refused(422, "name", "letters");
    api.post("/users", json!({"name": "c", "role": "gateway"}))
        .await
        .refused(422, "role", "tokens");
    let only_first =
        "update users set password_hash = case when name like 'first%' then 'a hash' end";
    sqlx::query(only_first).execute(&mut memdeck.database().await).await.unwrap();

    let first = "/users/first@example.org";
    api.delete(first).await.refused(409, "name", "last admin");
    api.patch(first, json!({"role": "viewer"})).await.refused(409, "role", "last admin");
    api.patch(first, json!({"disabled": true})).await.refused(409, "disabled", "last admin");
    let second = api
        .patch(
            "/users/second",
            json!({"role": "tenant-admin", "tenant": "default", "disabled": true}),
        )
        .await
        .expect(200);
    assert!(second["state"] == "disabled" && second["tenant"] == "default");
    api.post("/users/second/invitation", json!({})).await.refused(409, "name", "disabled");
    assert!(
        api.patch("/users/second", json!({"role": "operator"})).await.expect(200)["tenant"]
            .is_null()
    );
    api.delete("/users/second").await.expect(204);
}

#[tokio::test]
async fn a_deleted_tenants_tokens_end_and_its_namesake_sees_none_of_its_events() {
    let memdeck = Memdeck::start().await;
    let api = &memdeck.api;
    api.post("/tenants", json!({"name": "acme", "quota_mb": 777})).await.expect(201);
    let old = memdeck.api_as("tenant-viewer", Some("acme")).await;
    api.post("/users", json!({"name": "viewer", "role": "tenant-viewer", "tenant": "acme"}))
        .await
        .expect(201);
    api.delete("/tenants/acme").await.refused(409, "name", "the user viewer");
    api.delete("/users/viewer").await.expect(204);
    api.delete("/tenants/acme").await.expect(204);
    assert_eq!(old.get("/buckets").await.status, 401);

    api.post("/tenants", json!({"name": "acme"})).await.expect(201);
    assert_eq!(memdeck.api_as("tenant-viewer", Some("acme")).await.items("/events").await.len(), 1);
}

#[tokio::test]
async fn the_first_admin_can_still_be_made_after_a_token_has_invited_users() {
    let mut memdeck = Memdeck::start().await;
    sqlx::query("delete from users").execute(&mut memdeck.database().await).await.unwrap();
    for (name, role) in [("admin", "viewer"), ("other", "admin")] {
        memdeck.api.post("/users", json!({"name": name, "role": role})).await.expect(201);
    }
    memdeck.stop(memdeck_local::Signal::SIGTERM);
    memdeck.start_again().await;
    let admin = memdeck.api.items("/users").await.remove(0);
    assert!(
        admin["name"] == "admin" && admin["role"] == "admin" && admin["state"] == "active",
        "{admin}"
    );
}
