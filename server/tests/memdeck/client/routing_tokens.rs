//! Routing tokens: who may issue one, what it reaches, and its end.

use memdeck_client::{Cache, Error};

use super::{
    HOUR,
    fixture::{routing_token, routing_url},
};
use crate::prelude::*;

fn position(id: &str) -> Value {
    let identity = json!({"id": id, "name": "app", "version": "", "address": ""});
    let mut position = first_position(identity, false);
    position["census"] = json!(0);
    position
}

/// Every call of a gateway that names `bucket`, with the status that it has if it is allowed.
fn calls(bucket: &Value, namespace: &Value) -> Vec<(&'static str, Value, u16)> {
    let report = |field: &str| {
        let mut second = json!({"sequence": 1, "at": Utc::now(), "load": {}, "buckets": []});
        second[field] = json!([{"bucket": bucket}]);
        let body =
            json!({"gateway": "client:a", "run": 1, "sent_at": Utc::now(), "seconds": [second]});
        ("report", body, 204)
    };
    let write = json!({"bucket": bucket, "slot": 0, "node": 1, "epoch": 0});
    let changes = json!([[bucket, memdeck_model::feed::FeedChange::Gap]]);
    let publication =
        json!({"gateway": "client:a", "snapshot": 1, "changes": changes, "last": false});
    let mut calls = vec![
        ("dump", json!({"bucket": bucket, "token": namespace, "limit": 1}), 200),
        ("sweep", json!({"buckets": [bucket]}), 204),
        ("fence", json!({"writes": [write]}), 204),
        ("publish", publication, 200),
        ("poll", json!({"cursor": {"log": 0, "position": 0}, "buckets": [bucket]}), 200),
        ("flush", json!({"bucket": bucket, "delay_seconds": 0}), 204),
    ];
    calls.extend(["buckets", "top_keys", "cached", "key_samples"].map(report));
    calls
}

#[tokio::test]
async fn a_routing_token_sees_and_affects_its_own_bucket_alone() {
    let (memdeck, _nodes, shop) = Memdeck::with_shop(1).await;
    let (api, neighbour) = (&memdeck.api, memdeck.create_bucket("neighbour").await);
    api.create("/clusters", json!({"name": "elsewhere"})).await;
    for (name, bucket) in [("shop", &shop), ("neighbour", &neighbour)] {
        bucket.client().set("key", "value");
        let path = format!("/buckets/{name}");
        api.read_until(&path, "it is swept", |it| it["usage"]["items"] == 1).await;
    }
    let token = routing_token(api, "web", "shop").await;
    let holder = api.with_token(Some(token["token"].text()));
    let [own, other] = [api.read("/buckets/shop").await, api.read("/buckets/neighbour").await];

    let update = holder.post("/gateway/follow", position("client:a")).await.expect(200);
    let snapshot = &update["snapshot"];
    assert_eq!((snapshot["buckets"].list().len(), snapshot["clusters"].list().len()), (1, 1));
    assert_fields(&snapshot["buckets"][0], json!({"name": "shop", "secrets": []}));
    for rows in [&update["censuses"][0]["used"], &update["usage"][0]["buckets"]] {
        assert_eq!(rows.list().iter().map(|row| &row[0]).collect::<Vec<_>>(), [&own["id"]]);
    }
    assert!(!["neighbour", "elsewhere"].iter().any(|name| update.to_string().contains(name)));
    let mut leaving = position("client:a");
    leaving["leaving"] = json!(true);
    holder.post("/gateway/follow", leaving).await.expect(200);

    let namespace = &snapshot["buckets"][0]["token"];
    for (call, body, _) in calls(&other["id"], namespace) {
        holder.post(&format!("/gateway/{call}"), body).await.refused(403, "", "its own bucket");
    }
    for (call, body, status) in calls(&own["id"], namespace) {
        holder.post(&format!("/gateway/{call}"), body).await.expect(status);
    }
    let found = [&shop, &neighbour].map(|bucket| bucket.client().get("key"));
    assert_eq!(found, [None, Some("value".to_owned())]);
    for path in ["/buckets", "/buckets/shop", "/gateways", "/tokens", NODES] {
        holder.get(path).await.refused(403, "", "its own bucket");
    }
    holder.post("/gateway/follow", position("a")).await.refused(403, "", "cannot run a gateway");
    let refusal = Cache::connect(&routing_url(api, ADMIN_TOKEN, "")).await.unwrap_err();
    let names_it = matches!(&refusal, Error::Setup(it) if it.contains("needs a routing token"));
    assert!(names_it, "{refusal}");
}

#[tokio::test]
async fn only_an_admin_issues_a_routing_token_and_it_ends_when_revoked_or_its_bucket_goes() {
    let (memdeck, _nodes, _shop) = Memdeck::with_shop(1).await;
    let api = &memdeck.api;
    let wanted = |role: &str, bucket: &str| json!({"name": "web", "role": role, "bucket": bucket});
    api.post("/tokens", wanted("admin", "shop")).await.refused(422, "bucket", "role gateway");
    api.post("/tokens", wanted("gateway", "none")).await.refused(422, "bucket", "no bucket");
    let tenant = memdeck.api_as("tenant-admin", Some("default")).await;
    tenant.post("/tokens", wanted("gateway", "shop")).await.refused(403, "", "an admin");

    api.create("/tenants", json!({"name": "buyer", "quota_mb": 16})).await;
    for end in ["revoked", "transferred", "deleted"] {
        let token = routing_token(api, end, "shop").await;
        let listed = api.await_item("/tokens", "it is listed", |it| it["name"] == end).await;
        assert_fields(&listed, json!({"role": "gateway", "bucket": "shop"}));
        let url = routing_url(api, token["token"].text(), "");
        let cache = Cache::connect(&url).await.unwrap();
        until("it serves", async || cache.put("key", &1, HOUR).await.is_ok()).await;
        let transfer = json!({"tenant": "buyer", "rotate_secret": true});
        match end {
            "revoked" => api.delete(&format!("/tokens/{}", token["id"])).await.expect(204),
            "transferred" => api.change("/buckets/shop", transfer).await,
            _ => api.delete("/buckets/shop").await.body,
        };
        let is_refused = |error: Error| error.to_string().contains("unknown, revoked or expired");
        until(end, async || cache.get::<u32>("key").await.is_err_and(is_refused)).await;
        assert!(matches!(Cache::connect(&url).await, Err(Error::Setup(_))));
    }
}
