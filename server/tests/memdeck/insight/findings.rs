//! Each finding is provoked, and a healthy cluster has none.

use memdeck_local::{ZipfClient, ZipfWorkload};

use crate::prelude::*;

/// Nearly even reads of so many keys, with values of `size`.
fn even(keys: u32, size: usize) -> ZipfWorkload {
    ZipfWorkload { keys, skew: 0.01, scanned_keys: 0, value_bytes: Some(size..=size) }
}

impl Memdeck {
    /// Repeats `provoke` until there is a finding of `kind`.
    async fn finding(&self, kind: &str, mut provoke: impl FnMut()) -> Value {
        let found = eventually(kind, async || {
            provoke();
            self.api.items(FINDINGS).await.into_iter().find(|finding| finding["kind"] == kind)
        })
        .await;
        println!("{found}");
        found
    }
}

#[tokio::test]
async fn a_healthy_cluster_has_none_until_a_key_is_hot_and_skews_its_node() {
    let (memdeck, _nodes, bucket) = Memdeck::with_shop(3).await;
    let mut zipf_client = bucket.zipf_client(&ZipfWorkload { skew: 0.7, ..even(2000, 100) });
    until("the worker has seen five seconds of it", async || {
        zipf_client.visit(200).unwrap();
        assert_eq!(memdeck.api.items(FINDINGS).await, [] as [Value; 0]);
        let points = memdeck.points("/buckets/shop", "1m").await;
        points.iter().filter(|point| point["ops"].as_u64() > Some(0)).count() > 5
    })
    .await;

    let mut zipf_client = bucket.zipf_client(&even(1, 100));
    let hot = memdeck.finding("hot-key", || _ = zipf_client.visit(2000).unwrap()).await;
    assert_fields(&hot, json!({"bucket": "shop", "key": "k1"}));
    assert!(hot["next_step"].text().contains("Have its bucket coalesce gets"), "{hot}");
    let skewed = memdeck.finding("skewed-node", || _ = zipf_client.visit(2000).unwrap()).await;
    assert_eq!(skewed["node"], hot["node"]);
    assert_eq!(memdeck.finding("hot-key", || ()).await["since"], hot["since"]);
}

#[tokio::test]
async fn a_small_node_evicts_young_items_and_runs_short_of_connections() {
    let memdeck = Memdeck::start().await;
    let node = Memcached::builder().memory_mb(8).args(["-c", "200"]).start().unwrap();
    let id = memdeck.add_node(&node).await;
    let address = node.address().parse().unwrap();
    let mut guests = ZipfClient::connect(address, &even(1_000_000, 10_000), 1).unwrap();
    let young = memdeck.finding("young-evictions", || _ = guests.visit(200).unwrap()).await;
    assert_fields(&young, json!({"node": id, "severity": "warning"}));

    let crowd: Vec<Client> = (0..165).map(|_| Client::connect(node.port())).collect();
    let crowded = memdeck.finding("connections-near-limit", || ()).await;
    assert!(crowded["evidence"].text().contains("of 200 are open"), "{crowded}");
    drop(crowd);
    let passes = |findings: &[Value]| findings.iter().all(|it| it["kind"] != crowded["kind"]);
    memdeck.api.items_until(FINDINGS, "it has gone", passes).await;
}

#[tokio::test]
async fn buckets_are_found_unread_too_small_too_large_and_short_of_connections() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let create = async |name: &str, quota_mb: u64| {
        let fields = json!({"name": name, "quota_mb": quota_mb, "limits": {"connections": 5}});
        memdeck.create_bucket_with(fields).await
    };
    let (unread, small) = (create("unread", 2).await, create("small", 4).await);
    let large = create("large", 100).await;
    let age = "update buckets set created_at = now() - interval '1 day'";
    memdeck.execute(age).await;
    let _crowd: Vec<Client> = (0..3).map(|_| large.client()).collect();
    let mut zipf_client = [
        unread.zipf_client(&even(100_000_000, 2000)),
        small.zipf_client(&even(800, 10_000)),
        large.zipf_client(&even(100, 100)),
    ];
    for (kind, bucket, quota_mb) in [
        ("never-read", "unread", None),
        ("bucket-too-small", "small", Some(8)),
        ("bucket-too-large", "large", Some(25)),
        ("connections-near-limit", "large", None),
    ] {
        let visit = || zipf_client.iter_mut().for_each(|it| _ = it.visit(200).unwrap());
        let found = memdeck.finding(kind, visit).await;
        assert_fields(&found, json!({"bucket": bucket, "quota_mb": quota_mb}));
    }

    let cluster = memdeck.api.read(CLUSTER).await;
    let spare = cluster["usable_mb"].as_u64().unwrap() - cluster["allocated_mb"].as_u64().unwrap();
    memdeck.api.change("/buckets/large", json!({"quota_mb": 100 + spare - 1})).await;
    let sizing = memdeck.api.read("/buckets/small/sizing").await;
    assert!(sizing["summary"].text().contains("quota of 5 MB at most"), "{sizing}");
    assert!(sizing["summary"].text().contains("may evict"), "{sizing}");
    eventually("no quota is advised that does not fit", async || {
        zipf_client[1].visit(200).unwrap();
        let mut findings = memdeck.api.items(FINDINGS).await.into_iter();
        let small = findings.find(|finding| finding["kind"] == "bucket-too-small")?;
        let has_no_room = small["next_step"].as_str()?.contains("no room");
        (has_no_room && small["quota_mb"].is_null()).then_some(())
    })
    .await;
}
