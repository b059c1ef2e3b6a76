//! Whose history a chart shows: each node's, a removed node's, and a bucket's with an old name.

use crate::prelude::*;

async fn miss(memdeck: &Memdeck, node: &Memcached, id: i64, count: u64) {
    let mut direct = Client::connect(node.port());
    (0..count).for_each(|_| drop(direct.get("absent")));
    memdeck.await_samples(&format!("/nodes/{id}")).await;
}

#[tokio::test]
async fn a_removed_nodes_charts_stay_and_go_on_when_its_address_returns() {
    let (memdeck, nodes) = Memdeck::with_nodes(2).await;
    let browser = Browser::of(&memdeck, "reader", Role::Viewer, None).await;
    memdeck.api.change("/nodes/1", json!({"name": "first"})).await;
    memdeck.api.change("/nodes/2", json!({"name": "=second é"})).await;
    tokio::join!(miss(&memdeck, &nodes[0], 1, 5), miss(&memdeck, &nodes[1], 2, 30));
    memdeck.remove_node(2).await;

    let listed = memdeck.api.items("/clusters/default/removed-nodes").await;
    assert_eq!((listed.len(), &listed[0]["address"]), (1, &json!(nodes[1].address())));
    assert_eq!(sum(&memdeck.points("/nodes/2", "1d").await, "misses"), 30);
    let series = Shell::of(&memdeck).json(&format!("stats node {} --range 1h", nodes[1].address()));
    assert_eq!(sum(series["points"].list(), "misses"), 30);
    for place in ["/nodes/2?metric=misses", "/analytics?metric=misses&node=2"] {
        assert_eq!(browser.totals(place).await, [30], "{place}");
    }
    let name = browser.export("/nodes/2").await.name;
    assert!(name.starts_with("memdeck-node-_second__-20"), "{name}");
    memdeck.api.get("/nodes/9/stats").await.expect(404);

    let by_node = "/analytics?metric=misses&split=nodes";
    assert_eq!(browser.totals(by_node).await, [5, 30]);
    let export = browser.export(by_node).await;
    assert!(export.name.starts_with("memdeck-cluster-default-by-node-20"), "{}", export.name);
    let misses = ["first", "'=second é (removed)"].map(|it| export.sum("misses", &[("node", it)]));
    assert_eq!(misses, [5, 30]);

    let id = memdeck.add_node(&nodes[1]).await;
    miss(&memdeck, &nodes[1], id, 400).await;
    for id in [2, id] {
        assert_eq!(sum(&memdeck.points(&format!("/nodes/{id}"), "1d").await, "misses"), 430);
    }
    assert_eq!(memdeck.api.items("/clusters/default/removed-nodes").await[0]["returned_as"], id);

    // Seen from tomorrow, all this is yesterday's.
    let compared = format!("{by_node}&compare=day&until={}", Utc::now().timestamp() + 86_400);
    assert_eq!(browser.totals(&compared).await, [5, 430]);
    assert!(browser.rendered(&compared).await.contains("first, a day before"));
    let cells = [("node", "first"), ("period", "a day before")];
    assert_eq!(browser.export(&compared).await.sum("misses", &cells), 5);
}

#[tokio::test]
async fn a_bucket_has_neither_the_history_nor_the_marks_of_a_deleted_namesake() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let browser = Browser::of(&memdeck, "reader", Role::Viewer, None).await;
    memdeck.create_bucket("shop").await.client().set("old", "v");
    memdeck.await_samples("/buckets/shop").await;
    memdeck.api.post("/buckets/shop/flush", json!({})).await.expect(200);
    memdeck.api.delete("/buckets/shop").await.expect(200);
    let mut client = memdeck.create_bucket("shop").await.client();
    client.set_many("k", 7, "v");
    memdeck.await_samples("/buckets/shop").await;

    let place = "/buckets/shop?metric=sets&range=1h";
    assert_eq!(browser.totals(place).await, [7]);
    let frame = browser.feed(place).await.frame().await.unwrap();
    let page = &frame["data"]["Ok"]["page"];
    let marks = page.get("tab").unwrap_or(page)["charts"]["marks"].list().iter();
    let labels = marks.map(|mark| mark["label"].text());
    let of_shop: Vec<&str> = labels.filter(|label| label.contains("shop")).collect();
    assert!(matches!(of_shop[..], [only] if only.starts_with("Created")), "{of_shop:?}");
}
