//! Moves and repairs, with gateways that are dead or are copies of each other.

use std::{fs, path::Path};

use super::{fill, hits};
use crate::prelude::*;

async fn start(memdeck: &Memdeck, data: &Path, name: &str) -> Run {
    let mut gateway = Run::gateway(&memdeck.api, data, |command| command.args(["--name", name]));
    gateway.gateway_port().await;
    gateway
}

/// The standalone gateways, by name.
async fn listed(memdeck: &Memdeck) -> Vec<Value> {
    let mut gateways = memdeck.api.items("/gateways").await;
    gateways.retain(|gateway| gateway["embedded"] == false);
    gateways.sort_by_key(|gateway| gateway["name"].to_string());
    gateways
}

#[tokio::test]
async fn copies_are_refilled_and_a_node_rejoins_while_a_gateway_is_dead() {
    let (memdeck, mut nodes, bucket) = Memdeck::with_replicated_shop(3).await;
    fill(&bucket, 500, "v");
    let data = tempdir().unwrap();
    start(&memdeck, data.path(), "beside node 1").await.stop(Signal::SIGKILL);
    nodes[0].kill();
    memdeck.await_failover(1).await;
    let passes = |it: &Value| it["survives_nodes"] == 1;
    memdeck.api.read_until(RESILIENCE, "every key has two copies again", passes).await;
    nodes[0].restart().unwrap();
    memdeck.await_settled().await;
    nodes[1].kill();
    assert_eq!(hits(&bucket, 500, "v"), 500);
    assert_eq!(listed(&memdeck).await[0]["in_contact"], false);
}

#[tokio::test]
async fn gateways_cloned_from_one_data_folder_are_each_waited_for() {
    let (memdeck, _nodes, _) = Memdeck::filled(2, 100).await;
    let [image, first, second] = [(); 3].map(|()| tempdir().unwrap());
    start(&memdeck, image.path(), "image").await.stop(Signal::SIGTERM);
    for copy in [&first, &second] {
        fs::create_dir(copy.path().join("gateway")).unwrap();
        for file in fs::read_dir(image.path().join("gateway")).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), copy.path().join("gateway").join(file.file_name())).unwrap();
        }
    }
    let _first = start(&memdeck, first.path(), "first").await;
    let mut cut_off = start(&memdeck, second.path(), "second").await;
    let ids = async || -> Vec<Value> {
        listed(&memdeck).await.into_iter().map(|mut gateway| gateway["id"].take()).collect()
    };
    let before = ids().await;
    assert_eq!(before.len(), 2, "{before:?}");
    let check = async || listed(&memdeck).await.iter().all(|gateway| gateway["load"].is_object());
    until("each reports under its own id", check).await;

    cut_off.process.pause().unwrap();
    let flushed = memdeck.api.post("/buckets/shop/flush", json!({})).await.expect(200);
    assert_eq!(flushed["gateways_out_of_contact"], json!(["second"]));
    let removal = memdeck.api.begin(REBALANCES, json!({"remove": [1]})).await;
    memdeck.await_problem(&removal, "gateway second").await;
    let passes = |alert: &Value| alert.to_string().contains("second");
    memdeck.api.await_item("/alerts", "an alert names it", passes).await;

    cut_off.stop(Signal::SIGKILL);
    let _second = start(&memdeck, second.path(), "second").await;
    memdeck.await_operation(&removal).await;
    assert_eq!(ids().await, before);
}
