//! Deleting all of a cluster's keys outside buckets.

use super::fill;
use crate::moving::relay::Dump;
use crate::prelude::*;

const OUTSIDE: &str = "/clusters/default/outside-keys";
const DELETE: &str = "/clusters/default/outside-keys/delete";

async fn await_count(memdeck: &Memdeck, items: u64) -> Value {
    let has_all = |it: &Value| it["amount"]["items"] == items;
    memdeck.api.read_until(OUTSIDE, "the keys are counted", has_all).await
}

#[tokio::test]
async fn all_keys_outside_buckets_are_counted_and_then_deleted_in_one_cluster_alone() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(2).await;
    let (api, shell, far) = (&memdeck.api, Shell::of(&memdeck), Memcached::start().unwrap());
    api.create("/clusters", json!({"name": "eu"})).await;
    assert!(shell.run("key remove-outside eu --dry-run").contains("is not known"));
    api.begin("/clusters/eu/nodes", json!({"address": far.address()})).await;
    let shop = memdeck.create_replicated("shop").await;
    let mut direct = [nodes[0].port(), nodes[1].port(), far.port()].map(Client::connect);
    fill(&mut shop.client(), "k", 50, 0, 1);
    direct.iter_mut().for_each(|client| fill(client, "k", 300, 0, 1));
    // The key `a b`, which only base64 can spell.
    assert_eq!(direct[0].ask("ms YSBi 1 b\r\nv"), "HD");

    let found: Value = await_count(&memdeck, 601).await;
    assert_fields(&found, json!({"nodes": [1, 2], "uncounted_nodes": []}));
    let said: String = shell.run("key remove-outside default --dry-run");
    assert!(said.contains("601 unmanaged keys (") && said.contains("on 2 nodes."), "{said}");
    let declined: String = shell.at_terminal("key remove-outside default", "n\n");
    assert!(declined.contains("601 unmanaged keys"), "{declined}");
    assert!(declined.contains("Nothing was changed"), "{declined}");
    for body in [json!({}), json!({"confirm": "eu"})] {
        api.post(DELETE, body).await.refused(422, "confirm", "default");
    }
    assert!(direct[0].get("k0").is_some() && memdeck.messages("key").await.is_empty());

    assert_eq!(shell.run("key remove-outside default"), "Deleted 601 keys.\n");
    assert_eq!(direct.each_mut().map(|client| client.stat("curr_items")), [50, 50, 300]);
    assert_eq!(api.search("/buckets/shop", "").await.len(), 50);
    let expected = "Deleted all unmanaged keys from the cluster default: 601 keys.";
    assert_eq!(memdeck.await_event("key.outside_deleted").await["message"], expected);

    // A node that is down is neither counted as empty nor passed over in silence.
    fill(&mut direct[1], "k", 7, 0, 1);
    nodes[0].kill();
    memdeck.await_node_state(1, "down").await;
    assert_eq!(await_count(&memdeck, 7).await["uncounted_nodes"], json!([1]));
    let (_, error) = shell.exits(7, "key remove-outside default");
    for words in ["more on 1 node", &nodes[0].address(), "Deleted 7 keys."] {
        assert!(error.contains(words), "{error}");
    }
    assert_eq!(memdeck.await_event("key.outside_deleted").await["severity"], "warning");
}

#[tokio::test]
async fn a_bucket_that_is_created_while_outside_keys_are_listed_keeps_its_own() {
    let (memdeck, node, script) = Memdeck::with_relayed_node().await;
    let api = &memdeck.api;
    fill(&mut Client::connect(node.port()), "guest", 3, 0, 1);
    script.dumps.lock().unwrap().push_back(Dump::Busy);
    let job: Value = api.begin(DELETE, json!({"confirm": "default"})).await;
    let path = format!("/key-jobs/{}", job["id"]);
    api.read_until(&path, "it waits for the node", |it| it["problem"].is_string()).await;

    let mut client: Client = memdeck.create_bucket("late").await.client();
    client.set("k", "v");
    script.dumps.lock().unwrap().clear();
    let job: Value = api.await_job(&job).await;
    assert_eq!(json!([job["state"], job["found"], job["deleted"]]), json!(["done", 3, 3]));
    assert_eq!(client.get("k").as_deref(), Some("v"));

    // A key that stays is no success.
    Client::connect(node.port()).set(&format!("\x01{}", "k".repeat(200)), "v");
    let job: Value = api.begin(DELETE, json!({"confirm": "default"})).await;
    let job: Value = api.await_job(&job).await;
    assert_eq!(job["state"], "failed");
    assert!(job["problem"].text().contains("keeps 1 key that no text command"), "{job}");
}
