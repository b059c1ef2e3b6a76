//! What an edit keeps and refuses, what the log says of it, and what a tenant learns of nodes.

use super::{fill, with_key};
use crate::moving::relay::Dump;
use crate::prelude::*;

const SHOP: &str = "/buckets/shop";
const KEY: &str = "/buckets/shop/key";

#[tokio::test]
async fn an_edit_keeps_the_expiry_and_a_first_store_replaces_nothing() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let (api, shell) = (&memdeck.api, Shell::of(&memdeck));
    let mut client = memdeck.create_replicated("shop").await.client();
    assert_eq!(client.ask("set k 0 9000 3\r\nold"), "STORED");
    let version: Value = api.read(&with_key(KEY, "k")).await["version"].clone();
    // In place of the time that passes while a person types.
    assert_eq!(client.ask("touch k 470"), "TOUCHED");
    let edit = json!({"key": "k", "value": "n", "version": version, "keep_ttl": true});
    api.post(KEY, edit.clone()).await.expect(204);
    assert!((400..=470).contains(&client.seconds_left("k")));
    let expected = "Stored 1 byte as k in the bucket shop.";
    assert_eq!(memdeck.await_event("key.stored").await["message"], expected);
    api.post(KEY, edit).await.refused(409, "version", "changed since");
    client.set("lasting", "old");
    shell.run("key set shop lasting new --keep-ttl");
    assert_eq!(client.seconds_left("lasting"), -1);
    shell.fails(4, "key set shop none new --keep-ttl", "no key none");

    let first = |key: &str| json!({"key": key, "value": "mine", "if_absent": true});
    api.post(KEY, first("k")).await.refused(409, "if_absent", "meanwhile");
    shell.fails(5, "key set shop k mine --if-absent", "meanwhile");
    api.post(KEY, first("free")).await.expect(204);
    assert_eq!(["k", "free"].map(|key| client.get(key).unwrap()), ["n", "mine"]);
    for (more, field) in [("ttl_seconds", "keep_ttl"), ("if_absent", "if_absent")] {
        let mut both = json!({"key": "k", "value": "", "keep_ttl": true});
        both[more] = if more == "if_absent" { json!(true) } else { json!(5) };
        api.post(KEY, both).await.refused(422, field, "time to live");
    }
}

#[tokio::test]
async fn no_key_changes_without_its_entry_and_the_entry_has_the_outcome() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let (api, mut client) = (&memdeck.api, memdeck.create_bucket("shop").await.client());
    let mut db = memdeck.database().await;
    let mut sql = async |text: &'static str| execute(&mut db, text).await;
    let store = |value: &str| json!({"key": "k0", "value": value});
    fill(&mut client, "k", 5, 0, 1);

    sql("alter table events add constraint closed check (kind not like 'key.%')").await;
    api.post(KEY, store("new")).await.expect(500);
    api.delete(&with_key(KEY, "k0")).await.expect(500);
    assert_eq!(api.job(SHOP, "deletion", "k").await["state"], "failed");
    assert_eq!(client.get("k0").as_deref(), Some("v"));

    // The log fails between the change and its outcome.
    sql("alter table events drop constraint closed, add constraint closed check (kind <> 'key.stored')")
        .await;
    api.post(KEY, store("new")).await.expect(204);
    assert_eq!(client.get("k0").as_deref(), Some("new"));
    let began: Value = memdeck.await_event("key").await;
    assert_eq!(began["message"], "Began to store 3 bytes as k0 in the bucket shop.");
    sql("alter table events drop constraint closed").await;
    memdeck.await_event("key.stored").await;
    assert_eq!(memdeck.messages("key").await.len(), 1);

    let newest = async || {
        let event: Value = memdeck.await_event("key").await;
        json!([event["kind"], event["severity"], event["message"]])
    };
    api.change(SHOP, json!({"mode": "read-only"})).await;
    api.post(KEY, store("no")).await.expect(409);
    assert_eq!(newest().await[0], "key.change_failed");
    api.job(SHOP, "deletion", "k").await;
    let refused = "Could not delete the keys that start with k from the bucket shop. \
                   The bucket is read-only. Deleted 0 keys.";
    assert_eq!(newest().await, json!(["key.prefix_deleted", "warning", refused]));
    api.change(SHOP, json!({"mode": "read-write"})).await;
    api.job(SHOP, "deletion", "k").await;
    let done = "Deleted the keys that start with k from the bucket shop: 5 keys.";
    assert_eq!(newest().await, json!(["key.prefix_deleted", "info", done]));
}

#[tokio::test]
async fn a_tenant_is_told_no_address_and_its_deletion_ends_when_its_bucket_is_given_away() {
    let (memdeck, mut node, script) = Memdeck::with_relayed_node().await;
    let (api, address) = (&memdeck.api, memdeck.node(1).await["address"].text().to_owned());
    api.change(CLUSTER, json!({"auto_failover": false})).await;
    let [shop, _] = memdeck.add_two_tenants().await;
    let acme = memdeck.api_as("tenant-admin", Some("acme")).await;
    let bolt = memdeck.api_as("tenant-admin", Some("bolt")).await;
    shop.client().set("k", "v");

    // An operator's search is the tenant's to read too.
    let keys = format!("/key-jobs/{}/keys", api.job(SHOP, "search", "").await["id"]);
    assert_eq!(api.items(&keys).await[0]["node_name"], address);
    let mut told: Vec<Value> = vec![
        acme.items(&keys).await.remove(0),
        acme.read(&with_key(KEY, "k")).await,
        acme.read(&with_key("/buckets/shop/value", "k")).await,
    ];
    script.dumps.lock().unwrap().push_back(Dump::Busy);
    let job =
        format!("/key-jobs/{}", acme.start_job(SHOP, "deletion", "k").await.expect(202)["id"]);
    let waits = async || Some(acme.get(&job).await.body).filter(|job| job["problem"].is_string());
    told.push(eventually("it says why it waits", waits).await);

    api.change(SHOP, json!({"tenant": "bolt"})).await;
    let stopped: Value = memdeck.await_event("key.prefix_deleted").await;
    assert_eq!(stopped["changes"][0]["after"], "cancelled");
    bolt.get(&keys).await.expect(404);
    script.dumps.lock().unwrap().clear();

    node.kill();
    told.push(bolt.get(&with_key(KEY, "k")).await.expect(503));
    let failed: Value = bolt.job(SHOP, "deletion", "k").await;
    let for_operator: Value = api.read(&format!("/key-jobs/{}", failed["id"])).await;
    assert!(for_operator["problem"].text().contains(&address), "{for_operator}");
    told.push(failed);
    told.extend(bolt.items("/events").await);
    let counted = async || {
        let contents: Value = bolt.get("/buckets/shop/contents").await.body;
        contents["problem"].is_string().then_some(contents)
    };
    told.push(eventually("the count fails", counted).await);
    for answer in told {
        assert!(!answer.to_string().contains("127.0.0.1"), "{answer}");
    }
}
