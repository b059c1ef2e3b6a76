//! Looking up, searching, editing and deleting.

use std::sync::atomic::Ordering::SeqCst;

use super::{fill, with_key};
use crate::moving::relay::Dump;
use crate::prelude::*;

const SHOP: &str = "/buckets/shop";
const KEY: &str = "/buckets/shop/key";
const VALUE: &str = "/buckets/shop/value";

#[tokio::test]
async fn an_item_of_any_bytes_is_shown_edited_and_deleted_at_every_copy() {
    let (memdeck, nodes) = Memdeck::with_nodes(2).await;
    let (api, bucket) = (&memdeck.api, memdeck.create_replicated("shop").await);
    let mut client = bucket.client();
    let long = "k".repeat(250);
    for key in ["user:7/a%b", "größe", "<b>&amp;", &long] {
        assert_eq!(client.ask(&format!("set {key} 42 600 4\r\n{{\"a\"")), "STORED");
        let item = api.read(&with_key(KEY, key)).await;
        assert_fields(&item, json!({"key": key, "value_bytes": 4, "flags": 42}));
        assert!((500..=600).contains(&item["ttl_seconds"].as_u64().unwrap()));
        assert!(item.get("value").is_none());
        let node = &nodes[item["node"].as_u64().unwrap() as usize - 1];
        assert_eq!(item["node_name"], node.address());
        let line = client.ask(&format!("mg {key} c h"));
        assert!(line.ends_with(&format!("c{} h0", item["version"])));
        assert_eq!(api.read(&with_key(VALUE, key)).await["value"], "{\"a\"");
    }

    // No byte of a key can end a command.
    let odd = r"a b\x0d\x0aflush_all\xff\\";
    let sixty_days = 60 * 86_400;
    let hex =
        json!({"key": odd, "value": "00 ff0d0a", "encoding": "hex", "ttl_seconds": sixty_days});
    api.post(KEY, hex).await.expect(204);
    let read = api.read(&with_key(VALUE, odd)).await;
    let expected = (&json!(odd), &json!("hex"), &json!("00ff0d0a"));
    assert_eq!((&read["item"]["key"], &read["encoding"], &read["value"]), expected);
    assert!(read["item"]["ttl_seconds"].as_i64().unwrap().abs_diff(sixty_days) < 100, "{read}");
    assert_eq!(api.search(SHOP, "").await, ["<b>&amp;", odd, "größe", &long[..200], "user:7/a%b"]);

    let version = api.read(&with_key(KEY, "größe")).await["version"].clone();
    let edit = json!({"key": "größe", "value": "groß", "version": version});
    api.post(KEY, edit.clone()).await.expect(204);
    api.post(KEY, edit).await.refused(409, "version", "changed since");
    assert_eq!(client.get("größe").as_deref(), Some("groß"));
    api.delete(&with_key(KEY, "user:7/a%b")).await.expect(204);
    api.delete(&with_key(KEY, "user:7/a%b")).await.refused(404, "key", "no key user:7/a%b");
    assert_eq!(api.job(SHOP, "deletion", "kk").await["deleted"], 1);
    let items = nodes.iter().map(|node| stat_of(node, "curr_items"));
    assert_eq!(items.collect::<Vec<_>>(), [3, 3]);
    for id in [1, 2] {
        // Each node in turn is the only one, and has the edit.
        memdeck.fail_over(id).await;
        assert_eq!(client.get("größe").as_deref(), Some("groß"));
        memdeck.operate(&format!("/nodes/{id}/rejoin"), json!({})).await;
    }

    // A look must not take from the application its turn to renew a stale item.
    assert_eq!(client.ask("md größe I"), "HD");
    api.read(&with_key(KEY, "größe")).await;
    assert!(client.ask("mg größe").contains('W'));

    api.get(KEY).await.refused(422, "key", "Enter a key");
    api.get(&with_key(KEY, &"k".repeat(251))).await.refused(422, "key", "251 bytes");
    let body = json!({"key": "k", "value": "xyz", "encoding": "hex"});
    api.post(KEY, body).await.refused(422, "value", "hex");
    api.change(SHOP, json!({"mode": "read-only"})).await;
    api.post(KEY, json!({"key": "k", "value": ""})).await.refused(409, "key", "read-only");
    assert_eq!(api.job(SHOP, "deletion", "g").await["problem"], "The bucket is read-only.");
}

#[tokio::test]
async fn a_value_takes_more_than_a_viewer_and_its_reading_is_logged_without_it() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let [shop, _] = memdeck.add_two_tenants().await;
    shop.client().set("card", "4111-1111");
    let viewer = memdeck.api_as("tenant-viewer", Some("acme")).await;
    viewer.read(&with_key(KEY, "card")).await;
    viewer.get(&with_key(VALUE, "card")).await.expect(403);
    viewer.start_job(SHOP, "deletion", "c").await.expect(403);
    assert!(memdeck.messages("key").await.is_empty());

    let job = format!("/key-jobs/{}", viewer.job(SHOP, "search", "c").await["id"]);
    let stranger = memdeck.api_as("tenant-admin", Some("bolt")).await;
    stranger.get(&job).await.expect(404);
    stranger.get(&format!("{job}/keys")).await.expect(404);
    stranger.post(&format!("{job}/cancel"), json!({})).await.expect(404);

    let owner = memdeck.api_as("tenant-admin", Some("acme")).await;
    assert_eq!(owner.read(&with_key(VALUE, "card")).await["value"], "4111-1111");
    let logged = memdeck.messages("key.read").await;
    assert!(logged.len() == 1, "{logged:?}");
    assert!(logged[0].ends_with("acme Read the value of card in the bucket shop."), "{logged:?}");
    assert!(!memdeck.log().contains("4111-1111"));
}

#[tokio::test]
async fn a_prefix_is_found_and_deleted_in_one_bucket_or_among_the_guests_alone() {
    let (memdeck, nodes) = Memdeck::with_nodes(2).await;
    let (api, [shop, store]) = (&memdeck.api, memdeck.add_two_tenants().await);
    let mut direct = Client::connect(nodes[0].port());
    fill(&mut shop.client(), "flushed:", 5, 0, 1);
    api.post("/buckets/shop/flush", json!({})).await.expect(200);
    for client in [&mut shop.client(), &mut store.client(), &mut direct] {
        fill(client, "user:", 600, 0, 1);
        fill(client, "item:", 3, 0, 1);
    }
    assert_eq!(api.search(SHOP, "").await.len(), 603);
    assert_eq!(api.search(SHOP, "user:59").await.len(), 11);

    // What the limit refuses is sent again.
    api.change(SHOP, json!({"limits": {"ops_per_second": 300}})).await;
    api.start_job(SHOP, "deletion", "").await.refused(422, "prefix", "Enter a prefix");
    let job = api.job(SHOP, "deletion", "user:").await;
    assert_fields(&job, json!({"state": "done", "progress": 1.0, "found": 600, "deleted": 600}));
    assert_eq!(api.search(SHOP, "").await, ["item:0", "item:1", "item:2"]);
    assert_eq!(memdeck.messages("key.prefix_deleted").await.len(), 1);

    assert_eq!(api.search("/nodes/1", "").await.len(), 603);
    assert_eq!(api.job("/nodes/1", "deletion", "~").await["deleted"], 0);
    assert_eq!(api.job("/nodes/1", "deletion", "user:").await["deleted"], 600);
    api.post("/nodes/1/key", json!({"key": "item:1", "value": "new"})).await.expect(204);
    assert_eq!((direct.get("item:1").as_deref(), direct.get("user:1")), (Some("new"), None));
    assert_eq!(api.read(&with_key("/nodes/1/value", "item:1")).await["value"], "new");
    assert_eq!(api.search("/buckets/store", "").await.len(), 603);

    fill(&mut direct, "many:", 10_001, 0, 1);
    let job = api.job("/nodes/1", "search", "many:").await;
    assert_fields(&job, json!({"found": 10_000, "truncated": true}));
}

#[tokio::test]
async fn a_search_waits_for_a_busy_node_tolerates_repeats_and_gives_up_on_an_endless_list() {
    let (memdeck, node, script) = Memdeck::with_relayed_node().await;
    let api = &memdeck.api;
    fill(&mut Client::connect(node.port()), "a%b/ö", 3, 0, 1);
    let answer = |dumps: &[Dump]| *script.dumps.lock().unwrap() = dumps.iter().copied().collect();

    answer(&[Dump::Busy, Dump::Busy, Dump::OpensWithOkAndRepeats]);
    assert_eq!(api.search("/nodes/1", "a%b").await, ["a%b/ö0", "a%b/ö1", "a%b/ö2"]);
    answer(&[Dump::Endless]);
    let job = api.job("/nodes/1", "search", "a").await;
    assert!(job["state"] == "failed" && job["problem"].text().contains("does not end"), "{job}");
    assert!(!script.dump_was_pipelined.load(SeqCst));

    answer(&[Dump::Busy]);
    let mut waiting = Vec::new();
    for _ in 0..3 {
        let job = api.start_job("/nodes/1", "search", "").await.expect(202);
        waiting.push(format!("/key-jobs/{}", job["id"]));
    }
    api.start_job("/nodes/1", "search", "").await.refused(429, "", "Too many");
    eventually("it says why it waits", async || {
        api.get(&waiting[0]).await.body["problem"].as_str()?.contains("someone else").then_some(())
    })
    .await;
    let found = &api.post(&format!("{}/cancel", waiting[0]), json!({})).await.expect(200)["state"];
    assert_eq!(found, "cancelled");
    api.start_job("/nodes/1", "search", "").await.expect(202);
}

#[tokio::test]
async fn subscribers_get_a_gap_for_deleted_keys_that_cannot_be_named() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let bucket = memdeck.create_bucket_with(json!({"name": "shop", "notifications": true})).await;
    let (mut reader, mut cursor) = (bucket.client(), String::new());
    // Whether the next answer has a gap, and whether it has a lag.
    let mut changes = || {
        let (lines, has_lag) = reader.changes(&mut cursor);
        (lines.iter().any(|line| line == "GAP"), has_lag)
    };
    bucket.client().set(&"k".repeat(250), "v");
    until("the feed is sound", async || changes() == (false, true)).await;

    assert_eq!(memdeck.api.job(SHOP, "deletion", "kk").await["deleted"], 1);
    until("there is a gap", async || changes().0).await;
}
