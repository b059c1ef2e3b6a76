//! Slab classes, a bucket's contents, and captures.

use super::fill;
use crate::prelude::*;

fn items(bands: &Value) -> Vec<u64> {
    bands.list().iter().map(|band| band["amount"]["items"].as_u64().unwrap()).collect()
}

#[tokio::test]
async fn a_buckets_sizes_ttls_and_prefixes_count_each_item_once() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let mut client = memdeck.create_replicated("shop").await.client();
    fill(&mut memdeck.create_bucket("other").await.client(), "page:", 7, 0, 1);
    fill(&mut client, "user:", 100, 0, 10);
    fill(&mut client, "page:html:", 20, 500, 3000);
    let contents = Shell::of(&memdeck).json("bucket contents shop");
    assert!(contents["counted_at"].is_string(), "the first answer is a count: {contents}");
    assert_eq!(items(&contents["sizes"]), [100, 0, 0, 20, 0, 0, 0, 0]);
    assert_eq!(items(&contents["ttls"]), [0, 20, 0, 0, 0, 0, 0]);
    assert_eq!(contents["never_expiring"]["items"], json!(100));
    assert_eq!(contents["total"]["items"], json!(120));
    assert_eq!(items(&contents["prefixes"]), vec![20, 100]);
    assert_eq!(contents["prefixes"][0]["prefix"], json!("page:html:"));
}

#[tokio::test]
async fn contents_that_cannot_be_counted_are_unknown_and_not_zero() {
    let (memdeck, _node) = Memdeck::with_node(|| node_with(&["-X"])).await;
    memdeck.create_bucket("shop").await.client().set("k", "v");
    let contents = memdeck.api.read("/buckets/shop/contents").await;
    assert!(contents["total"].is_null() && contents["counted_at"].is_null(), "{contents}");
    Shell::of(&memdeck).fails(1, "bucket contents shop", "Not counted");
}

#[tokio::test]
async fn a_capture_shows_direct_traffic_and_evictions_and_the_slabs_show_the_waste() {
    let (memdeck, node) = Memdeck::with_node(|| node_of(4)).await;
    let (api, mut direct) = (&memdeck.api, Client::connect(node.port()));
    let mut client = memdeck.create_sized("shop", 4).await.client();
    direct.set("user:7/a%b", "v");
    api.get("/nodes/1/capture").await.expect(404);
    api.post("/nodes/1/capture", json!({"seconds": 301})).await.refused(422, "seconds", "1 to 300");
    api.begin("/nodes/1/capture", json!({"seconds": 300})).await;

    fill(&mut client, "größe", 10, 0, 100_000);
    for _ in 0..30 {
        assert!(direct.get("user:7/a%b").is_some() && client.get("unseen").is_none());
    }
    (0..20).for_each(|_| assert_eq!(direct.get("absent"), None));
    fill(&mut direct, "big", 30, 0, 100_000);
    let until = async |is: fn(&Value) -> bool| {
        api.read_until("/nodes/1/capture", "the capture shows it", is).await
    };
    until(|capture| capture["ops"] == 80).await;
    api.delete("/nodes/1/capture").await.expect(204);
    let capture = until(|capture| capture["running"] == false).await;
    let first =
        |list: &str| (capture[list][0]["key"].text(), capture[list][0]["hit_ratio"].as_f64());
    let found = ["hottest", "most_missed", "largest"].map(first);
    assert_eq!(found, [("user:7/a%b", Some(1.0)), ("absent", Some(0.0)), ("big0", None)]);
    let evictions = direct.stat("evictions");
    assert_eq!([&capture["ops"], &capture["evictions"], &capture["lost"]], [80, evictions, 0]);
    let own = capture["evicted"].list().iter().find(|item| item["bucket"] == "shop").unwrap();
    assert!(own["key"].text().starts_with("größe") && own["was_read"] == false, "{own}");

    let slabs = api.read("/nodes/1/slabs").await;
    let class = slabs["classes"].list().last().unwrap();
    let figure = |name: &str| class[name].as_u64().unwrap();
    assert_eq!([figure("evictions"), figure("items") + evictions], [evictions, 40]);
    let found = figure("item_bytes") + figure("wasted_bytes");
    assert_eq!(found, figure("items") * figure("chunk_bytes"));
    assert!(evictions > 0 && figure("wasted_bytes") > 0);
    assert!(figure("evicted_age_seconds") < 60 && figure("age_seconds") < 60);

    api.begin("/nodes/1/capture", json!({"seconds": 1})).await;
    assert_eq!(until(|capture| capture["running"] == false).await["ops"], 0);
    let unwatchable = node_with(&["-W"]);
    memdeck.add_node(&unwatchable).await;
    api.post("/nodes/2/capture", json!({})).await.refused(409, "state", "-W");
}

#[tokio::test]
async fn a_fifth_capture_is_refused_and_not_logged() {
    let (memdeck, _nodes) = Memdeck::with_nodes(5).await;
    let (api, wanted) = (&memdeck.api, json!({"seconds": 300}));
    for id in 1..=4 {
        api.begin(&format!("/nodes/{id}/capture"), wanted.clone()).await;
    }
    api.post("/nodes/5/capture", wanted).await.refused(429, "", "4 captures are running");
    assert_eq!(memdeck.messages("key.captured").await.len(), 4);
}
