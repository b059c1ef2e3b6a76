//! A bucket that shares its old servers with their direct clients.

use std::net::Ipv4Addr;

use memdeck_checker::{
    record::{Op, OpKey, OpResult, Protocol},
    wire::{OpReply, OpRequest, TestClient},
};

use super::{HASHING, OldFleet, server_of};
use crate::prelude::*;

fn call(client: &mut TestClient, key: OpKey, command: Op, cas: Option<u64>) -> OpReply {
    let request = OpRequest { key, command, cas };
    client.send(&[request]).unwrap();
    client.receive(&request).unwrap()
}

/// Each client reads what the other wrote, and can use the other's CAS value, but only once.
fn assert_one_cache(clients: &mut [TestClient; 2], key: OpKey) {
    for _ in 0..2 {
        let [one, other] = clients;
        assert_eq!(call(one, key, Op::Set(1), None).answer, OpResult::Done);
        let [own, seen] = [&mut *one, &mut *other].map(|it| call(it, key, Op::Get, Some(0)));
        assert_eq!((seen.answer, seen.cas), (OpResult::Value(1), Some(own.cas.unwrap())));
        let swap = Op::Cas { old: 1, new: 2 };
        assert_eq!(call(other, key, swap, own.cas).answer, OpResult::Done);
        assert_eq!(call(one, key, swap, own.cas).answer, OpResult::Refused);
        assert_eq!(call(one, key, Op::Add(3), None).answer, OpResult::Refused);
        assert_eq!(call(one, key, Op::Get, None).answer, OpResult::Value(2));
        assert_eq!(call(one, key, Op::Delete, None).answer, OpResult::Done);
        assert_eq!(call(other, key, Op::Get, None).answer, OpResult::Absent);
        clients.reverse();
    }
}

#[tokio::test]
async fn gateways_and_direct_clients_see_one_cache_which_outlives_the_bucket() {
    let ((memdeck, nodes), fleet) = (Memdeck::with_nodes(1).await, OldFleet::start());
    let mut direct = fleet.direct();
    direct.fill("old:", 300, "v");
    let adopt = json!({"servers": fleet.addresses()});
    let shop = memdeck.create_bucket_with(json!({"name": "shop", "adopt": adopt})).await;
    let adoption = memdeck.api.read("/buckets/shop").await["adoption"].take();
    assert_fields(&adoption, json!({"state": "sharing", "hashing": HASHING, "keys": 300}));

    let mut keys = shop.keys();
    assert_eq!(keys.hits("old:", 300, "v"), 300);
    // Neither a region nor a length that a bucket's own keys are hashed at changes the place.
    for prefix in ["new:", "{user:7}:", &"k".repeat(248)] {
        keys.fill(prefix, 50, "w");
        assert_eq!(direct.hits(prefix, 50, "w"), 50);
    }
    for (number, protocol) in (0..9).zip(Protocol::ALL.into_iter().cycle()) {
        let key = OpKey::Register(number);
        let ports = [shop.port, fleet.0[server_of(&key.to_string(), 3)].port()];
        let open =
            |port| TestClient::connect((Ipv4Addr::LOCALHOST, port).into(), protocol, PATIENCE);
        assert_one_cache(&mut ports.map(|port| open(port).unwrap()), key);
    }
    assert_eq!((total(&fleet.0, "curr_items"), total(&nodes, "total_items")), (450, 0));

    memdeck.step("shop", "take-over").await;
    memdeck.api.delete("/buckets/shop").await.expect(200);
    until("the bucket's own keys are swept", async || total(&nodes, "curr_items") == 0).await;
    assert_eq!((direct.hits("old:", 300, "v"), total(&fleet.0, "curr_items")), (300, 450));
}

#[tokio::test]
async fn prefixes_make_several_buckets_of_one_fleet_and_only_an_admin_adopts() {
    let ((memdeck, _nodes), fleet) = (Memdeck::with_nodes(1).await, OldFleet::start());
    let mut direct = fleet.direct();
    ["cart:", "user:", "rest:"].iter().for_each(|prefix| direct.fill(prefix, 60, prefix));
    memdeck.api.create("/tenants", json!({"name": "acme", "quota_mb": 20})).await;
    let new = json!({"name": "carts", "tenant": "acme", "adopt": fleet.adoption("cart:")});
    let mut carts = memdeck.create_bucket_with(new).await.keys();
    let mut users = memdeck.adopt("users", &fleet, "user:").await.keys();
    let third = |prefix| json!({"name": "third", "quota_mb": 1, "adopt": fleet.adoption(prefix)});
    for prefix in ["", "car", "cart:", "cart:1"] {
        let refusal = memdeck.api.post("/buckets", third(prefix)).await.expect(409);
        assert!(refusal["detail"].text().contains("carts"), "{refusal}");
    }

    assert_eq!((carts.hits("cart:", 60, "cart:"), carts.hits("user:", 60, "")), (60, 0));
    assert_eq!((users.hits("user:", 60, "user:"), users.hits("rest:", 60, "")), (60, 0));
    carts.fill("user:", 60, "of carts");
    assert_eq!(direct.hits("user:", 60, "user:"), 60);

    let tenant = memdeck.api_as("tenant-admin", Some("acme")).await;
    for api in [&memdeck.api_as("operator", None).await, &tenant] {
        api.post("/buckets", third("rest:")).await.expect(403);
        api.post("/adoption-previews", json!({"servers": fleet.addresses()})).await.expect(403);
        for step in ["take-over", "go-back", "finish"] {
            api.post(&format!("/buckets/carts/adoption/{step}"), json!({})).await.expect(403);
        }
    }
    let seen = tenant.read("/buckets/carts").await;
    assert_fields(&seen["adoption"], json!({"state": "sharing", "servers": []}));

    memdeck.step("carts", "take-over").await;
    let finish = memdeck.ask_step("carts", "finish", json!({"delete_old_keys": true})).await;
    assert_eq!(memdeck.await_operation(&finish.expect(202)).await["keys_done"], 60);
    assert_eq!((carts.hits("cart:", 60, "cart:"), carts.hits("user:", 60, "of carts")), (60, 60));
    assert_eq!((direct.hits("cart:", 60, ""), direct.hits("rest:", 60, "rest:")), (0, 60));
    assert_eq!(users.hits("user:", 60, "user:"), 60);
    assert_eq!(memdeck.adoption_state("users").await, "sharing");
}

#[tokio::test]
async fn on_the_clusters_own_nodes_it_reaches_no_other_buckets_keys() {
    let (memdeck, nodes, other) = Memdeck::with_shop(3).await;
    let (fleet, mut other) = (OldFleet(nodes), other.keys());
    other.fill("k", 60, "private");
    // Those that the clients' hashing would find, were they passed on as they are.
    let mut stored = Vec::new();
    for (place, server) in fleet.0.iter().enumerate() {
        let listed = Client::connect(server.port()).stored_keys();
        stored.extend(listed.into_iter().filter(|key| server_of(key, 3) == place));
    }
    let mut direct = fleet.direct();
    assert!(!stored.is_empty() && stored.iter().all(|key| direct.get(key).is_some()));
    direct.fill("k", 200, "v");
    let mut keys = memdeck.adopt("legacy", &fleet, "").await.keys();
    assert_eq!(memdeck.api.read("/buckets/legacy").await["adoption"]["keys"], 200);

    let finish = json!({"delete_old_keys": true});
    for (step, body) in [("take-over", json!({})), ("finish", finish)] {
        for key in &stored {
            assert_eq!(keys.get(key), None);
            for command in [format!("delete {key}"), format!("touch {key} -1")] {
                assert_eq!(keys.to(key).ask(&command), "NOT_FOUND");
            }
            keys.set(key, "overwritten");
            assert_eq!(keys.get(key).unwrap(), "overwritten");
            keys.delete(key);
        }
        memdeck.api.post("/buckets/legacy/flush", json!({})).await.expect(200);
        direct.fill("k", 100, "w");
        keys.fill("k", 200, "w");
        memdeck.await_operation(&memdeck.ask_step("legacy", step, body).await.expect(202)).await;
        assert_eq!((keys.hits("k", 200, "w"), other.hits("k", 60, "private")), (200, 60));
    }
    assert!(stored.iter().all(|key| keys.get(key).is_none()));
    assert_eq!((direct.hits("k", 200, ""), total(&fleet.0, "cmd_flush")), (0, 0));
}
