//! What full nodes evict of a bucket is counted, apart from what its quota does.

use crate::metrics::scrape;
use crate::prelude::*;

fn store(client: &mut Client, prefix: &str, count: u64, size: usize) {
    let value = "v".repeat(size);
    (0..count).for_each(|n| client.set(&format!("{prefix}{n:04}"), &value));
}

/// Leaves the keys as idle as they were.
fn missing(client: &mut Client, count: u64) -> u64 {
    (0..count).filter(|n| client.ask(&format!("me k{n:04}")) == "EN").count() as u64
}

async fn await_usage(memdeck: &Memdeck, bucket: &str, is: impl Fn([u64; 3]) -> bool) -> [u64; 3] {
    eventually(&format!("a sweep has counted {bucket}"), async || {
        let usage = memdeck.api.get(&format!("/buckets/{bucket}")).await.body["usage"].take();
        let counts = ["items", "evictions", "node_evictions"].map(|it| usage[it].as_u64().unwrap());
        is(counts).then_some(counts)
    })
    .await
}

#[tokio::test]
async fn a_bucket_that_full_nodes_evict_is_told_from_one_that_deletes_or_is_over_its_quota() {
    let memdeck = Memdeck::start().await;
    // Pages stay with their class, so that the bucket of larger items loses none to the node.
    let node = Memcached::builder().memory_mb(10).args(["-o", "slab_automove=0"]).start().unwrap();
    memdeck.add_node(&node).await;
    let create =
        async |name: &str, quota_mb: u64| memdeck.create_sized(name, quota_mb).await.client();
    let (mut shop, mut tidy) = (create("shop", 4).await, create("tidy", 1).await);
    let mut over = create("over", 1).await;
    store(&mut shop, "k", 900, 3000);
    store(&mut tidy, "k", 100, 3000);
    store(&mut over, "k", 110, 10_000);
    await_usage(&memdeck, "shop", |[items, ..]| items == 900).await;
    let [_, for_quota, _] = await_usage(&memdeck, "over", |[_, evicted, _]| evicted > 0).await;

    (0..50).for_each(|n| assert_eq!(tidy.ask(&format!("delete k{n:04}")), "DELETED"));
    await_usage(&memdeck, "tidy", |[items, ..]| items == 50).await;
    let (mut direct, mut round) = (Client::connect(node.port()), 0);
    while direct.stat("evictions") < 400 {
        round += 1;
        store(&mut direct, &format!("guest-{round}-"), 50, 3000);
    }
    let lost = missing(&mut shop, 900);
    assert_eq!(lost, direct.stat("evictions"), "the oldest went");
    await_usage(&memdeck, "shop", |counts| counts == [900 - lost, 0, lost]).await;
    assert_eq!(await_usage(&memdeck, "tidy", |_| true).await, [50, 0, 0]);
    assert_eq!(await_usage(&memdeck, "over", |_| true).await[1..], [for_quota, 0]);

    for (subject, expected) in [
        ("/buckets/shop", [lost, lost, 0]),
        ("/buckets/over", [for_quota, 0, for_quota]),
        ("/tenants/default", [lost + for_quota, lost, for_quota]),
        ("/clusters/default", [lost + for_quota, lost, for_quota]),
    ] {
        let points = memdeck.await_samples(subject).await;
        let found = ["evictions", "node_evictions", "quota_evictions"].map(|it| sum(&points, it));
        assert_eq!(found, expected, "{subject}");
    }
    let browser = Browser::of(&memdeck, "reader", Role::Viewer, None).await;
    assert_eq!(browser.totals("/buckets/shop?metric=evictions").await, [lost, 0]);
    assert_eq!(browser.export("/buckets/shop").await.sum("node_evictions", &[]), lost);
    let (_, metrics) = scrape(&memdeck, ADMIN_TOKEN).await;
    let is_counted = |line: &str| {
        line.starts_with("memdeck_bucket_node_evictions_total")
            && line.ends_with(&format!("bucket=\"shop\"}} {lost}"))
    };
    assert!(metrics.lines().any(is_counted), "{metrics}");

    let names_all = |it: &Value| {
        it["kind"] == "evicted-by-nodes" && it["evidence"].text().contains(&format!("{lost} items"))
    };
    let found = memdeck.api.await_item(FINDINGS, "there is such a finding", names_all).await;
    assert_fields(&found, json!({"bucket": "shop", "node": 1}));
    assert!(found["evidence"].text().contains("Unmanaged keys"), "{found}");
}

#[tokio::test]
async fn keys_that_are_evicted_before_any_sweep_saw_them_are_counted() {
    let memdeck = Memdeck::start().await;
    let node = Memcached::builder().memory_mb(8).args(["-o", "slab_automove=0"]).start().unwrap();
    memdeck.add_node(&node).await;
    let mut shop = memdeck.create_sized("shop", 6).await.client();
    store(&mut shop, "k", 1, 3000);
    await_usage(&memdeck, "shop", |[items, ..]| items == 1).await;
    // Guests of another size take every page but the bucket's one, and evict their own.
    let mut direct = Client::connect(node.port());
    store(&mut direct, "guest", 500, 20_000);
    assert!(direct.stat("evictions") > 0);
    store(&mut shop, "k", 1200, 3000);
    let lost = missing(&mut shop, 1200);
    assert!(lost > 800, "{lost}");
    await_usage(&memdeck, "shop", |counts| counts == [1200 - lost, 0, lost]).await;
    until("its stats have them", async || shop.stat("evictions") == lost).await;
    // The node's own finding lasts only while it evicts.
    let young = eventually("the node's finding names the bucket", async || {
        store(&mut shop, "k", 400, 3000);
        let findings = memdeck.api.items(FINDINGS).await;
        findings.into_iter().find(|it| it["kind"] == "young-evictions" && it["bucket"] == "shop")
    })
    .await;
    assert!(young["next_step"].text().contains("unmanaged"), "{young}");
}
