//! Previews of changes, and the room for buckets.

use super::{cluster_of, evictions, present, store, words};
use crate::prelude::*;

#[track_caller]
fn assert_near(foretold: &Value, happened: usize) {
    let foretold = foretold.as_u64().unwrap() as usize;
    assert!(foretold.abs_diff(happened) <= happened / 20, "{foretold} for {happened}");
}

#[tokio::test]
async fn a_preview_counts_what_a_new_node_holds_already_and_so_does_an_import() {
    let (memdeck, _nodes) = cluster_of(&[32]).await;
    let shop = memdeck.create_sized("shop", 16).await;
    store(shop.port, "k", 5000, 1000);
    let (empty, full) = (node_of(8), node_of(8));
    store(full.port(), "guest", 500, 20_000);
    let adding = |node: &Memcached| json!({"add": [{"address": node.address()}]});

    let fine = memdeck.api.post(PREVIEWS, adding(&empty)).await.expect(200);
    assert!(fine["fits"] == true && fine["forecast"]["risk"] == "safe", "{fine}");
    let preview = memdeck.api.post(PREVIEWS, adding(&full)).await.expect(200);
    assert!(preview["fits"] == false && preview["forecast"]["risk"] == "loss", "{preview}");
    let list = json!({"text": full.address()});
    let import = memdeck.api.post("/clusters/default/import-previews", list).await.expect(200);
    assert_eq!(import["forecast"], preview["forecast"]);
    let shell = Shell::of(&memdeck);
    shell.write("nodes.txt", full.address());
    assert!(shell.exits(0, "node import nodes.txt --dry-run").1.contains("will not fit"));
    let contents = format!("[[clusters.default.nodes]]\naddress = \"{}\"", full.address());
    shell.write("file.toml", contents);
    assert!(shell.exits(0, "apply file.toml --dry-run").1.contains("will not fit"));

    let started = memdeck.api.begin(REBALANCES, adding(&full)).await;
    assert_eq!(memdeck.await_operation(&started).await["keys_total"], preview["moved_keys"]);
    assert_near(&preview["forecast"]["evictions"], 5000 - present(shop.port, "k", 5000));
}

#[tokio::test]
async fn a_preview_rounds_values_up_to_their_chunks_and_counts_what_remove_now_loses() {
    let (memdeck, nodes) = cluster_of(&[32, 32]).await;
    let shop = memdeck.create_sized("shop", 60).await;
    store(shop.port, "k", 3300, 9000);
    let preview = memdeck.api.post(PREVIEWS, json!({"remove": [2]})).await.expect(200);
    let staying = &preview["nodes"][0];
    assert!(staying["bytes_after"].as_u64() < staying["limit_bytes"].as_u64(), "{preview}");
    assert!(preview["fits"] == false && words(&preview["forecast"]).contains("will not fit"));

    let now = memdeck.api.post(PREVIEWS, json!({"remove": [2], "now": true})).await.expect(200);
    let on_second = stat_of(&nodes[1], "curr_items");
    let lost = &now["forecast"]["buckets"][0];
    assert!(lost["bucket"] == "shop" && lost["keys"] == on_second, "{now}");
    assert!((0.45..0.55).contains(&lost["share"].as_f64().unwrap()), "{now}");

    memdeck.operate(REBALANCES, json!({"remove": [2]})).await;
    assert_near(&preview["forecast"]["evictions"], evictions(&nodes[0]) as usize);
}

#[tokio::test]
async fn a_preview_says_when_fewer_nodes_are_left_than_a_bucket_has_copies() {
    let (memdeck, _nodes) = cluster_of(&[16, 16, 16]).await;
    memdeck.create_replicated("shop").await;
    let warnings = async |remove: &[i64]| {
        memdeck.api.post(PREVIEWS, json!({"remove": remove})).await.expect(200)["warnings"].clone()
    };
    assert_eq!(warnings(&[1]).await, json!([]));
    assert_eq!(
        warnings(&[1, 2]).await,
        json!(["Only 1 node will be left, so buckets that keep 2 copies of each key will have 1."])
    );
}

#[tokio::test]
async fn keys_outside_buckets_take_their_part_of_the_room() {
    let (memdeck, nodes) = cluster_of(&[20, 20]).await;
    let shop = memdeck.create_bucket("shop").await;
    store(shop.port, "k", 400, 10_000);
    let is_empty = |cluster: &Value| cluster["outside_mb"] == 0 && cluster["fitting_mb"] == 28;
    memdeck.api.read_until(CLUSTER, "a bucket's own keys take no room", is_empty).await;

    for node in &nodes {
        store(node.port(), "guest", 1250, 10_000);
    }
    let cluster =
        memdeck.api.read_until(CLUSTER, "guests are counted", |it| it["outside_mb"] == 24).await;
    assert!(cluster["fitting_mb"].as_u64() < Some(6) && cluster["usable_mb"] == 40, "{cluster}");
    let status = Shell::of(&memdeck).run("status");
    assert_row(&status, "default 2 of 2 1 8 MB of 40 MB 24 MB 0 MB");
    assert!(status.contains("Unmanaged keys take 24 MB"), "{status}");
}

#[tokio::test]
async fn flash_counts_as_room_and_is_shown_apart_from_memory() {
    let (memdeck, folder) = (Memdeck::start().await, tempdir().unwrap());
    let flash = format!("ext_path={}/flash:512M,ext_item_age=1", folder.path().display());
    let node = node_with(&["-o", &flash]);
    memdeck.add_node(&node).await;
    let shop = memdeck.create_sized("shop", 200).await;
    let cluster = memdeck.api.read(CLUSTER).await;
    assert_eq!(["memory_mb", "flash_mb", "usable_mb"].map(|it| &cluster[it]), [64, 512, 576]);

    store(shop.port, "k", 200, 50_000);
    let is_moved = |it: &Value| it["facts"]["flash_bytes"].as_u64() >= Some(10_000_000);
    let node = memdeck.api.read_until("/nodes/1", "the values are in flash", is_moved).await;
    let facts = &node["facts"];
    assert!(facts["bytes"].as_u64() < Some(1 << 20), "{facts}");
    assert_eq!(facts["flash_limit_bytes"], 512 << 20);

    // What is in flash needs memory on a node that has none.
    let small = node_of(8);
    let replacing = json!({"add": [{"address": small.address()}], "remove": [1]});
    assert_eq!(memdeck.api.post(PREVIEWS, replacing).await.expect(200)["fits"], false);
}
