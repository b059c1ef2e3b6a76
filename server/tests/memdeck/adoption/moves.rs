//! Giving a bucket other copies or another cluster, and copying it into a new one.

use super::busy_client;
use crate::prelude::*;

/// In base64: `a b`, a line break with a zero byte, and `100%`.
const ODD_KEYS: [&str; 3] = ["YSBi", "DQoA", "MTAwJQ=="];

#[tokio::test]
async fn a_bucket_changes_copies_and_cluster_with_its_keys_port_secret_and_connections() {
    let (memdeck, nodes, shop) = Memdeck::with_shop(3).await;
    let far = memdeck.add_cluster("far", 2, 64).await;
    let (mut keys, busy) = (shop.keys(), busy_client(&shop, ""));
    let mut logged_in = memdeck.log_in("shop", &shop.secret).unwrap();
    let prefixes = ["k", "{user:7}:", &"k".repeat(248), "~AAAAAAAAAAAA"];
    prefixes.iter().for_each(|prefix| keys.fill(prefix, 50, "v"));
    for key in ODD_KEYS {
        assert_eq!(logged_in.ask(&format!("ms {key} 3 b\r\nodd")), "HD");
    }

    for (field, value, copies) in [
        ("copies", json!(2), 2),
        ("copies", json!("all"), 3),
        ("copies", json!(1), 1),
        ("cluster", json!("far"), 0),
    ] {
        let answer = memdeck.api.change("/buckets/shop", json!({field: value})).await;
        assert_eq!(answer[field], value);
        let done = memdeck.await_operation(&answer).await;
        assert_fields(&done, json!({"bucket_action": "move", "keys_lost": 0}));
        let bucket = memdeck.api.read("/buckets/shop").await;
        assert_fields(&bucket, json!({field: value, "port": shop.port, "operation_id": null}));
        assert_eq!(prefixes.map(|prefix| keys.hits(prefix, 50, "v")), [50; 4], "{value}");
        assert_eq!(ODD_KEYS.map(|key| logged_in.ask(&format!("mg {key} b s"))), ["HD s3"; 3]);
        assert!(total(&nodes, "curr_items") >= 203 * copies, "{value}");
    }
    let written = busy.stop();
    until("the old cluster is swept", async || total(&nodes, "curr_items") == 0).await;
    assert_eq!(total(&far, "curr_items"), 203 + written.0.values().flatten().count() as u64);
    written.assert_seen_by(&mut keys);
    assert_eq!(memdeck.log_in("shop", &shop.secret).unwrap().get("k7").unwrap(), "v7");
}

#[tokio::test]
async fn a_move_can_be_replaced_cancelled_or_flushed_and_an_earlier_cas_value_stays_void() {
    let (memdeck, _nodes, shop) = Memdeck::with_shop(1).await;
    let far = memdeck.add_cluster("far", 1, 64).await;
    let (api, mut keys, mut client) = (&memdeck.api, shop.keys(), shop.client());
    let change = async |body: Value| api.change("/buckets/shop", body).await;
    // New nodes count alike, so the copy gets a number that the original has had.
    let mut earlier = Vec::new();
    for _ in 0..8 {
        earlier.push(client.ask("ms lock 1 c\r\nv").strip_prefix("HD c").unwrap().to_owned());
    }
    client.set("lock", "w");
    for cluster in ["far", "default"] {
        memdeck.await_operation(&change(json!({"cluster": cluster})).await).await;
        for cas in &earlier {
            assert_eq!(client.ask(&format!("cas lock 0 0 1 {cas}\r\nx")), "EXISTS", "{cas}");
        }
    }

    keys.fill("k", 100, "v");
    let busy = busy_client(&shop, "");
    memdeck.throttle_new_moves(Some(5)).await;
    let cancelled = change(json!({"cluster": "far"})).await;
    memdeck.await_copying(&cancelled).await;
    assert_eq!(api.read("/buckets/shop").await["operation_id"], cancelled["operation_id"]);
    memdeck.steer(&cancelled, "cancel").await;
    let bucket = api.read("/buckets/shop").await;
    assert_fields(&bucket, json!({"cluster": "default", "operation_id": null}));
    until("the copies are swept", async || total(&far, "curr_items") == 0).await;

    let first = change(json!({"cluster": "far"})).await;
    memdeck.await_copying(&first).await;
    let second = change(json!({"copies": 2})).await;
    assert_eq!(memdeck.operation(&first).await["state"], "cancelled");
    memdeck.hurry(&second).await;
    assert_fields(&api.read("/buckets/shop").await, json!({"cluster": "far", "copies": 2}));
    assert_eq!(keys.hits("k", 100, "v"), 100);
    busy.stop().assert_seen_by(&mut keys);

    let flushed = change(json!({"cluster": "default"})).await;
    memdeck.await_copying(&flushed).await;
    assert_eq!(client.ask("flush_all"), "OK");
    keys.fill("k", 10, "w");
    memdeck.hurry(&flushed).await;
    assert_eq!(keys.hits("k", 100, "w"), 10);
}

#[tokio::test]
async fn a_copy_starts_with_the_originals_keys_and_then_goes_its_own_way() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let _far = memdeck.add_cluster("far", 2, 64).await;
    let [shop, store] = memdeck.add_two_tenants().await;
    let (mut keys, long) = (shop.keys(), "k".repeat(248));
    keys.fill("k", 100, "v");
    keys.fill(&long, 20, "v");
    store.keys().fill("k", 10, "private");
    let acme = memdeck.api_as("tenant-admin", Some("acme")).await;
    let copy = |of: &str| json!({"name": "twin", "quota_mb": 8, "copy_from": of});
    for original in ["store", "missing"] {
        acme.post("/buckets", copy(original)).await.refused(422, "copy_from", "no bucket named");
    }
    acme.get("/buckets/twin").await.expect(404);

    memdeck.throttle_new_moves(Some(5)).await;
    let answer = acme.create("/buckets", copy("shop")).await;
    memdeck.await_copying(&answer).await;
    assert_eq!(acme.read(&operation_path(&answer)).await["bucket_action"], "copy");
    keys.fill("k", 50, "w");
    (50..100).for_each(|n| keys.delete(&format!("k{n}")));
    memdeck.hurry(&answer).await;
    let port = free_port().unwrap();
    memdeck.api.change("/buckets/twin", json!({"port": port})).await;
    let mut twin = Bucket { port, secret: String::new() }.keys();
    assert_eq!((twin.hits("k", 100, "w"), twin.hits(&long, 20, "v")), (50, 20));

    keys.fill("k", 100, "original");
    twin.fill(&long, 20, "twin");
    assert_eq!((twin.hits("k", 100, "w"), keys.hits(&long, 20, "v")), (50, 20));

    // Once a bucket is another tenant's, its writes reach no copy that the old one asked for.
    memdeck.api.change("/tenants/acme", json!({"quota_mb": 40})).await;
    memdeck.api.change("/tenants/bolt", json!({"quota_mb": 40})).await;
    let late =
        acme.create("/buckets", json!({"name": "late", "quota_mb": 1, "copy_from": "shop"})).await;
    memdeck.await_copying(&late).await;
    memdeck.api.change("/buckets/shop", json!({"tenant": "bolt"})).await;
    assert_eq!(memdeck.operation(&late).await["state"], "cancelled");

    // A copy of a copy, elsewhere, outlives both.
    memdeck.throttle_new_moves(None).await;
    let new = json!({"name": "third", "copy_from": "twin", "cluster": "far", "copies": 2});
    let third = memdeck.create_bucket_with(new).await;
    let is_filled = |it: &Value| it["operation_id"].is_null();
    memdeck.api.read_until("/buckets/third", "it is filled", is_filled).await;
    memdeck.api.delete("/buckets/shop").await.expect(200);
    assert_eq!(twin.hits("k", 100, "w"), 50);
    memdeck.api.post("/buckets/twin/flush", json!({})).await.expect(200);
    let mut third = third.keys();
    assert_eq!((third.hits("k", 100, "w"), third.hits(&long, 20, "twin")), (50, 20));
}
