//! Users and tokens, through the API.

use crate::prelude::*;

#[tokio::test]
async fn a_token_ends_when_it_expires_or_is_revoked_and_shows_its_last_use() {
    let memdeck = Memdeck::start().await;
    let admin = &memdeck.api;
    let wanted = |name: &str, seconds: i64| json!({"name": name, "role": "viewer", "expires_at": Utc::now() + TimeDelta::seconds(seconds)});
    admin.post("/tokens", wanted("past", -1)).await.refused(422, "expires_at", "next 100 years");
    let body = json!({"name": "t", "role": "tenant-viewer"});
    admin.post("/tokens", body).await.refused(422, "tenant", "needs a tenant");
    let body = json!({"name": "t", "role": "admin", "tenant": "default"});
    admin.post("/tokens", body).await.refused(422, "tenant", "not tied");

    let long = admin.create("/tokens", wanted("long", 3600)).await;
    let api = admin.with_token(long["token"].as_str());
    let last_use = async || {
        admin.items("/tokens").await.iter().find(|token| token["name"] == "long").unwrap()["last_used_at"].clone()
    };
    assert!(last_use().await.is_null());
    api.read("/buckets").await;
    assert!(last_use().await.is_string());
    admin.delete(&format!("/tokens/{}", long["id"])).await.expect(204);
    api.get("/buckets").await.refused(401, "", "revoked");

    let short =
        admin.with_token(admin.create("/tokens", wanted("short", 3)).await["token"].as_str());
    until("it expires", async || short.get("/buckets").await.status == 401).await;
}

#[tokio::test]
async fn the_last_admin_who_can_log_in_stays() {
    let memdeck = Memdeck::start().await;
    let api = &memdeck.api;
    for name in ["First@Example.org", "second"] {
        let invited = api.create("/users", json!({"name": name, "role": "admin"})).await;
        assert!(invited["code"].text().len() >= 32 && invited["name"] == name.to_lowercase());
    }
    let body = json!({"name": "SECOND", "role": "viewer"});
    api.post("/users", body).await.refused(409, "name", "already");
    let body = json!({"name": "a b", "role": "viewer"});
    api.post("/users", body).await.refused(422, "name", "letters");
    let body = json!({"name": "c", "role": "gateway"});
    api.post("/users", body).await.refused(422, "role", "tokens");
    let only_first =
        "update users set password_hash = case when name like 'first%' then 'a hash' end";
    memdeck.execute(only_first).await;

    let first = "/users/first@example.org";
    api.delete(first).await.refused(409, "name", "last admin");
    api.patch(first, json!({"role": "viewer"})).await.refused(409, "role", "last admin");
    api.patch(first, json!({"disabled": true})).await.refused(409, "disabled", "last admin");
    let change = json!({"role": "tenant-admin", "tenant": "default", "disabled": true});
    let second = api.change("/users/second", change).await;
    assert!(second["state"] == "disabled" && second["tenant"] == "default");
    api.post("/users/second/invitation", json!({})).await.refused(409, "name", "disabled");
    assert!(api.change("/users/second", json!({"role": "operator"})).await["tenant"].is_null());
    api.delete("/users/second").await.expect(204);
}

#[tokio::test]
async fn a_deleted_tenants_tokens_end_and_its_namesake_sees_none_of_its_events() {
    let memdeck = Memdeck::start().await;
    let api = &memdeck.api;
    api.create("/tenants", json!({"name": "acme", "quota_mb": 777})).await;
    let old = memdeck.api_as("tenant-viewer", Some("acme")).await;
    api.create("/users", json!({"name": "viewer", "role": "tenant-viewer", "tenant": "acme"}))
        .await;
    api.delete("/tenants/acme").await.refused(409, "name", "the user viewer");
    api.delete("/users/viewer").await.expect(204);
    api.delete("/tenants/acme").await.expect(204);
    assert_eq!(old.get("/buckets").await.status, 401);

    api.create("/tenants", json!({"name": "acme"})).await;
    assert_eq!(memdeck.api_as("tenant-viewer", Some("acme")).await.items("/events").await.len(), 1);
}

#[tokio::test]
async fn the_first_admin_can_still_be_made_after_a_token_has_invited_users() {
    let mut memdeck = Memdeck::start().await;
    memdeck.execute("delete from users").await;
    for (name, role) in [("admin", "viewer"), ("other", "admin")] {
        memdeck.api.create("/users", json!({"name": name, "role": role})).await;
    }
    memdeck.restart(Signal::SIGTERM).await;
    let admin = memdeck.api.items("/users").await.remove(0);
    assert!(admin["name"] == "admin", "{admin}");
    assert!(admin["role"] == "admin" && admin["state"] == "active", "{admin}");
}
