//! Tenants and buckets, and what their changes do to clients.

use std::net::TcpListener;

use crate::{harness::merged, prelude::*};

#[tokio::test]
async fn bad_input_blames_its_field_and_changes_nothing() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let api = &memdeck.api;
    api.create("/tenants", json!({"name": "acme", "quota_mb": 20})).await;
    api.create("/clusters", json!({"name": "empty"})).await;
    let shop = memdeck.create_bucket_with(json!({"name": "shop", "tenant": "acme"})).await;
    let busy = TcpListener::bind("127.0.0.1:0").unwrap();
    let state = async || {
        (api.items("/events").await, api.items("/tenants").await, api.items("/clusters").await)
    };
    let before = state().await;

    for (fields, status, field, words) in [
        (json!({"name": "SHOP"}), 409, "name", "already named shop"),
        (json!({"name": "a b"}), 422, "name", "Use only"),
        (json!({"quota_mb": 0}), 422, "quota_mb", "from 1"),
        (json!({"quota_mb": 57}), 409, "quota_mb", "room for 56 MB of its 64 MB"),
        (json!({"quota_mb": 13, "tenant": "acme"}), 409, "quota_mb", "room for 12 MB of its 20 MB"),
        (json!({"cluster": "empty"}), 409, "quota_mb", "no nodes"),
        (json!({"tenant": "nobody"}), 422, "tenant", "no tenant"),
        (json!({"port": shop.port}), 409, "port", "the bucket shop"),
        (json!({"port": memdeck.launch.gateway_port}), 409, "port", "shared port"),
        (json!({"port": busy.local_addr().unwrap().port()}), 409, "port", "another program"),
        (json!({"port": 70_000}), 422, "port", "65535"),
        (json!({"networks": ["10.0.0.0/33"]}), 422, "networks", "not a network"),
    ] {
        let body = merged(json!({"name": "new", "quota_mb": 1}), fields);
        api.post("/buckets", body).await.refused(status, field, words);
    }
    let change = json!({"quota_mb": 21});
    api.patch("/buckets/shop", change).await.refused(409, "quota_mb", "room for 20 MB");
    api.patch("/tenants/acme", json!({"quota_mb": 7})).await.refused(409, "quota_mb", "8 MB");
    api.post("/tenants", json!({"name": "Acme"})).await.refused(409, "name", "already");
    api.delete("/tenants/acme").await.refused(409, "name", "still has a bucket");
    api.delete("/tenants/default").await.refused(409, "name", "cannot be deleted");
    let change = json!({"discovery_port": shop.port});
    api.patch("/clusters/empty", change).await.refused(409, "discovery_port", "shop");

    assert_eq!(state().await, before);
    assert_eq!(api.items("/buckets").await.len(), 1);
}

#[tokio::test]
async fn each_kind_of_flush_empties_its_buckets_alone() {
    let (memdeck, nodes) = Memdeck::with_nodes(2).await;
    memdeck.api.create("/tenants", json!({"name": "acme"})).await;
    let mut direct = Client::connect(nodes[0].port());
    direct.set("k", "guest");
    let mut clients = Vec::new();
    for (name, tenant, application) in
        [("a", "acme", "shop"), ("b", "acme", "blog"), ("c", "default", "shop")]
    {
        let fields = json!({"name": name, "tenant": tenant, "application": application});
        clients.push(memdeck.create_bucket_with(fields).await.client());
    }

    for (flush, left) in [
        ("/buckets/a", "bc"),
        ("/tenants/acme", "c"),
        ("/applications/shop", "b"),
        ("flush_all", "ab"),
    ] {
        clients.iter_mut().zip(["a", "b", "c"]).for_each(|(client, name)| client.set("k", name));
        if flush == "flush_all" {
            assert_eq!(clients[2].ask(flush), "OK");
        } else {
            let applied =
                memdeck.api.send("POST", &format!("{flush}/flush"), None).await.expect(200);
            assert_eq!(applied, json!({"gateways_out_of_contact": []}));
        }
        let found = clients.iter_mut().filter_map(|client| client.get("k")).collect::<String>();
        assert_eq!(found, left, "{flush}");
    }
    assert_eq!(direct.get("k").unwrap(), "guest");
    assert_eq!(direct.stat("cmd_flush"), 0);
    assert_eq!(memdeck.await_event("bucket.flushed").await["actor"], "cache client");
}

#[tokio::test]
async fn a_delayed_flush_waits_and_then_holds() {
    let (_memdeck, _nodes, mut client) = Memdeck::with_client(1).await;
    client.set("k", "old");
    assert_eq!(client.ask("flush_all 3600"), "OK");
    assert_eq!(client.get("k").unwrap(), "old");
    assert_eq!(client.ask("flush_all 2"), "OK");
    until("the flush happens", async || client.get("k").is_none()).await;

    client.set("k", "new");
    assert_eq!(client.ask("flush_all 3600"), "OK");
    assert_eq!(client.get("k").unwrap(), "new");
}

#[tokio::test]
async fn an_old_secret_lasts_for_its_grace_and_no_longer() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let log_in = |secret: &str| memdeck.log_in("shop", secret);
    let rotate = async |body| {
        memdeck.api.post("/buckets/shop/secret", body).await.expect(200)["secret"].text().to_owned()
    };
    let first = memdeck.create_bucket("shop").await.secret;
    let mut on_first = log_in(&first).unwrap();
    on_first.set("k", "v");

    let second = rotate(json!({"grace_seconds": 3600})).await;
    let mut on_second = log_in(&second).unwrap();
    assert!(log_in(&first).is_some());
    assert_eq!(on_first.get("k").unwrap(), "v");

    memdeck.api.delete("/buckets/shop/old-secret").await.expect(200);
    assert_eq!(on_first.ask("get k"), "");
    assert!(log_in(&first).is_none());
    assert_eq!(on_second.get("k").unwrap(), "v");

    let mut on_third = log_in(&rotate(json!({})).await).unwrap();
    assert_eq!(on_second.ask("get k"), "");
    memdeck.api.delete("/buckets/shop").await.expect(200);
    assert_eq!(on_third.ask("get k"), "");
    assert_eq!(memdeck.create_bucket("shop").await.client().get("k"), None);
}

#[tokio::test]
async fn an_edit_is_in_force_when_it_returns_and_is_logged() {
    let (memdeck, _nodes, shop) = Memdeck::with_shop(1).await;
    memdeck.create_bucket_with(json!({"name": "blog", "anonymous": true})).await;
    shop.client().set("k", "v");

    let port = free_port().unwrap();
    let change =
        json!({"port": port, "quota_mb": 16, "anonymous": true, "networks": ["127.0.0.9/8"]});
    let expected = json!(["127.0.0.0/8"]);
    assert_eq!(memdeck.api.change("/buckets/shop", change).await["networks"], expected);
    assert_eq!(Client::connect(port).get("k").unwrap(), "v");
    assert_eq!(Client::connect(memdeck.launch.gateway_port).get("k").unwrap(), "v");
    assert!(std::net::TcpStream::connect(("127.0.0.1", shop.port)).is_err());
    assert_eq!(memdeck.api.read("/buckets/blog").await["anonymous"], false);

    let event = memdeck.await_event("bucket.changed").await;
    assert_eq!(event["actor"], "token MEMDECK_ADMIN_TOKEN");
    assert!(event["message"].text().contains("quota in MB from 8 to 16"), "{event}");
}
