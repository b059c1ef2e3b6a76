//! The sweeper, and the sums of quotas.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    thread,
};

use memdeck_model::MB;

use crate::prelude::*;

/// Sets `count` keys with pipelined commands, and gives how many were refused for want of memory.
pub(super) fn store(
    bucket: &Bucket,
    name: impl Fn(usize) -> String + Send,
    count: usize,
    size: usize,
) -> usize {
    let stream = TcpStream::connect(("127.0.0.1", bucket.port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    thread::scope(|scope| {
        let mut out = std::io::BufWriter::with_capacity(1 << 16, &stream);
        scope.spawn(move || {
            let value = "v".repeat(size);
            (0..count)
                .for_each(|n| write!(out, "set {} 0 0 {size}\r\n{value}\r\n", name(n)).unwrap());
            out.flush().unwrap();
        });
        let replies = BufReader::new(&stream).lines().take(count).map(Result::unwrap);
        replies
            .filter(|reply| reply != "STORED")
            .inspect(|reply| assert_eq!(reply, "SERVER_ERROR out of memory storing object"))
            .count()
    })
}

fn hits(bucket: &Bucket, prefix: &str, keys: std::ops::Range<usize>) -> usize {
    let mut client = bucket.client();
    keys.filter(|n| client.ask(&format!("mg {prefix}{n}")) == "HD").count()
}

/// Like [`hits`], but leaves the keys as idle as they were.
pub(super) fn present(bucket: &Bucket, prefix: &str, count: usize) -> usize {
    let mut client = bucket.client();
    (0..count).filter(|n| client.ask(&format!("me {prefix}{n}")).starts_with("ME ")).count()
}

impl Memdeck {
    async fn usage_where(&self, bucket: &str, is: impl Fn(u64, u64) -> bool) -> Value {
        eventually("a sweep finds it so", async || {
            let usage = self.api.read(&format!("/buckets/{bucket}")).await["usage"].take();
            is(usage["items"].as_u64()?, usage["bytes"].as_u64()?).then_some(usage)
        })
        .await
    }

    pub(crate) async fn split_where(&self, is: impl Fn(&Value) -> bool) -> Value {
        self.api.read_until("/clusters/default/usage", "a sweep finds it so", is).await
    }
}

#[tokio::test]
async fn a_flood_of_ten_times_the_memory_leaves_an_idle_neighbour_its_keys() {
    let (memdeck, nodes) = Memdeck::with_each(2, || node_of(10)).await;
    let quiet = memdeck.create_sized("quiet", 2).await;
    let loud = memdeck.create_sized("loud", 2).await;
    // In the same slab classes as the floods, where memcached's own LRU would take them first.
    assert_eq!(store(&quiet, |n| format!("small{n}"), 2000, 400), 0);
    assert_eq!(store(&quiet, |n| format!("large{n}"), 10, 100_000), 0);
    memdeck.usage_where("quiet", |items, _| items == 2010).await;

    for (name, size) in [("small", 400), ("large", 100_000)] {
        store(&loud, |n| format!("{name}{n}"), 200 * MB as usize / (size + 80), size);
        let kept = (present(&quiet, "small", 2000), present(&quiet, "large", 10));
        assert!(kept.0 >= 1980 && kept.1 == 10, "{name}: {kept:?}");
        eventually("the writer settles", async || {
            let held: u64 = total(&nodes, "bytes");
            let quiet = memdeck.usage_where("quiet", |_, _| true).await["bytes"].as_u64()?;
            (2 * MB * 3 / 4..=2 * MB * 11 / 10).contains(&held.saturating_sub(quiet)).then_some(())
        })
        .await;
    }
    assert_eq!(memdeck.usage_where("quiet", |_, _| true).await["evictions"], 0);
}

#[tokio::test]
async fn a_flood_just_after_its_cluster_is_made_leaves_the_neighbour_its_keys() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let quiet = memdeck.create_sized("quiet", 32).await;
    let loud = memdeck.create_sized("loud", 32).await;
    assert_eq!(store(&quiet, |n| format!("k{n}"), 1000, 2000), 0);
    store(&loud, |n| format!("k{n}"), 80_000, 2000);
    assert_eq!(present(&quiet, "k", 1000), 1000);
}

#[tokio::test]
async fn a_gateway_that_restarts_without_its_console_keeps_the_quota_and_frees_what_expires() {
    let (mut memdeck, nodes) = Memdeck::with_nodes(1).await;
    let bucket = memdeck.create_bucket_with(json!({"name": "shop", "port": null})).await;
    let (data, api) = (tempdir().unwrap(), memdeck.api.clone());
    let mut gateway = Run::gateway(&api, data.path(), |run| run);
    let mut client = gateway.log_in("shop", &bucket.secret).await;
    let value = "v".repeat(100_000);
    for n in 0..80 {
        let ttl = if n < 40 { 0 } else { 15 };
        assert_eq!(client.ask(&format!("set k{n} 0 {ttl} 100000\r\n{value}")), "STORED");
    }
    memdeck.usage_where("shop", |_, bytes| bytes > 4_000_000).await;
    memdeck.stop(Signal::SIGKILL);
    gateway.stop(Signal::SIGTERM);

    let mut gateway = Run::gateway(&api, data.path(), |run| run);
    let mut client = gateway.log_in("shop", &bucket.secret).await;
    let mut stored: u64 = 0;
    // Half of the overshoot and of what expires is this gateway's: the rest is the embedded one's.
    until("more is stored than the room was", async || {
        stored += u64::from(client.try_set(&format!("new{stored}"), &value) == "STORED");
        stored >= 25
    })
    .await;
    let refused = (0..100).filter(|n| client.try_set(&format!("more{n}"), &value) != "STORED");
    assert!(refused.count() >= 60);
    assert_eq!(stat_of(&nodes[0], "evictions"), 0);
}

#[tokio::test]
async fn overwriting_a_full_bucket_is_never_refused_and_evicts_nothing() {
    let (memdeck, _nodes, bucket) = Memdeck::with_shop(2).await;
    assert_eq!(store(&bucket, |n| format!("k{}", n % 780), 780 * 20, 10_000), 0);
    assert_eq!(memdeck.usage_where("shop", |items, _| items == 780).await["evictions"], 0);
}

#[tokio::test]
async fn a_standalone_gateway_calls_for_the_sweeps_that_its_flood_needs() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    let bucket =
        memdeck.create_bucket_with(json!({"name": "shop", "quota_mb": 2, "port": null})).await;
    let mut gateway = Run::new_gateway(&memdeck.api, |run| run);
    let mut client = gateway.log_in("shop", &bucket.secret).await;
    client.set("first", "v");
    memdeck.usage_where("shop", |items, _| items == 1).await;

    let (value, mut direct) = ("v".repeat(100_000), Client::connect(nodes[0].port()));
    for n in 0..200 {
        client.try_set(&format!("k{n}"), &value);
        assert!(direct.stat("bytes") < 7 * MB, "after {n} values");
    }
    assert!(memdeck.log().contains("urgent=true"));
}

#[tokio::test]
async fn refusals_reach_the_buckets_points() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let limits = json!({"connections": 1, "value_bytes": 4});
    let bucket = memdeck.create_bucket_with(json!({"name": "shop", "limits": limits})).await;
    let mut client = bucket.client();
    for _ in 0..2 {
        assert_eq!(client.try_set("k", "12345"), "SERVER_ERROR object too large for cache");
    }
    assert_eq!(bucket.client().line(), "ERROR Too many open connections");

    memdeck.api.change("/buckets/shop", json!({"mode": "read-only"})).await;
    for _ in 0..3 {
        assert_eq!(client.try_set("k", "v"), "SERVER_ERROR the bucket is read-only");
    }
    let slow = json!({"limits": {"ops_per_second": 1}});
    memdeck.api.change("/buckets/shop", slow).await;
    assert_eq!(client.ask(&format!("get{}", " k".repeat(100))), "END");
    for _ in 0..4 {
        assert_eq!(client.ask("get k"), "SERVER_ERROR the bucket is over its ops a second");
    }

    let points = memdeck.await_samples("/buckets/shop").await;
    let refused: Vec<Value> = points.iter().map(|point| point["refused"].clone()).collect();
    let causes = ["connections", "size", "mode", "rate", "quota"];
    assert_eq!(causes.map(|cause| sum(&refused, cause)), [1, 2, 3, 4, 0]);
}

#[tokio::test]
async fn a_bucket_over_its_quota_loses_its_own_least_recently_used_items() {
    let (memdeck, _nodes, bucket) = Memdeck::with_shop(2).await;
    assert_eq!(store(&bucket, |n| format!("k{n}"), 6000, 1000), 0);
    assert_eq!(hits(&bucket, "k", 0..500), 500);
    let before = memdeck.usage_where("shop", |items, _| items == 6000).await;
    assert!((6_000_000..7_000_000).contains(&before["bytes"].as_u64().unwrap()));

    memdeck.api.change("/buckets/shop", json!({"quota_mb": 3})).await;
    let after = memdeck.usage_where("shop", |_, bytes| bytes <= 3 * MB).await;
    assert!(after["bytes"].as_u64() > Some(3 * MB * 9 / 10));
    let found = [0..500, 500..3400, 4200..6000].map(|keys| hits(&bucket, "k", keys));
    assert_eq!(found, [500, 0, 1800]);

    let (items, evictions) =
        (after["items"].as_u64().unwrap(), after["evictions"].as_u64().unwrap());
    assert_eq!(items + evictions, 6000);
    assert_eq!(memdeck.api.read("/tenants/default").await["usage"], after);
    let points = memdeck.await_samples("/buckets/shop").await;
    assert_eq!(sum(&points, "evictions"), evictions);
    assert_eq!(&points.last().unwrap()["items"], &after["items"]);
    assert_eq!(sum(&memdeck.await_samples(CLUSTER).await, "deletes"), 0);
}

#[tokio::test]
async fn garbage_is_reclaimed_guests_are_counted_and_kept_and_an_idle_node_is_left_alone() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    let (flushed, deleted) = (memdeck.create_bucket("a").await, memdeck.create_bucket("b").await);
    let kept = memdeck.create_bucket("c").await;
    let mut direct = Client::connect(nodes[0].port());
    direct.set_many("guest", 7, "v");
    for bucket in [&flushed, &deleted, &kept] {
        store(bucket, |n| format!("k{n}"), 100, 10);
    }
    let found = memdeck.split_where(|usage| usage["split"]["buckets"]["items"] == 300).await;
    let bytes = ["buckets", "outside"].map(|it| found["split"][it]["bytes"].as_u64().unwrap());
    assert_eq!(found["nodes"][0]["split"]["outside"]["items"], json!(7));
    assert_eq!(bytes[0] + bytes[1], direct.stat("bytes"));

    memdeck.api.post("/buckets/a/flush", json!({})).await.expect(200);
    memdeck.api.delete("/buckets/b").await.expect(200);
    let items = |it: &Value| ["buckets", "garbage"].map(|of| it["split"][of]["items"].as_u64());
    memdeck.split_where(|usage| items(usage) == [Some(100), Some(0)]).await;
    assert_eq!((direct.stat("curr_items"), hits(&kept, "k", 0..100)), (107, 100));

    eventually("sweeps stop", async || {
        let usage = memdeck.api.read("/clusters/default/usage").await;
        let swept_at: chrono::DateTime<chrono::Utc> =
            usage["nodes"][0]["swept_at"].as_str()?.parse().ok()?;
        ((Utc::now() - swept_at).num_seconds() >= 6).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_node_without_key_dumps_is_shown_as_unable_and_refuses_no_store() {
    let (memdeck, _node) = Memdeck::with_node(|| node_with(&["-X"])).await;
    let bucket = memdeck.create_sized("shop", 1).await;
    let usage = memdeck.split_where(|usage| usage["nodes"][0]["problem"].is_string()).await;
    assert!(usage["split"].is_null());
    assert!(usage["nodes"][0]["problem"].text().contains("cannot be enforced"));
    assert_eq!(store(&bucket, |n| format!("k{n}"), 100, 100_000), 0);
}

#[tokio::test]
async fn concurrent_creations_cannot_together_exceed_a_quota() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    memdeck.api.create("/tenants", json!({"name": "acme", "quota_mb": 18})).await;
    for (tenant, fit) in [("acme", 3), ("default", 7)] {
        let mut calls = tokio::task::JoinSet::new();
        for n in 0..10 {
            let api = memdeck.api.clone();
            let wanted = json!({"name": format!("{tenant}{n}"), "tenant": tenant, "quota_mb": 6});
            calls.spawn(async move { api.post("/buckets", wanted).await.status });
        }
        let statuses = calls.join_all().await;
        let count = |status: u16| statuses.iter().filter(|given| **given == status).count();
        assert_eq!((count(201), count(409)), (fit, 10 - fit));
    }
}

#[tokio::test]
async fn only_an_admin_allows_overcommit_and_the_cluster_says_when_quotas_do_not_fit() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    memdeck.create_sized("shop", 100).await;
    let warns = async || memdeck.api.read(RESILIENCE).await.to_string().contains("add up to");
    assert!(!warns().await);
    memdeck.fail_over(1).await;
    assert!(warns().await);

    let operator = memdeck.api_as("operator", None).await;
    let more = json!({"name": "more", "quota_mb": 1});
    operator.post("/buckets", more.clone()).await.refused(409, "quota_mb", "overcommit");
    operator.patch(CLUSTER, json!({"overcommit": true})).await.refused(403, "overcommit", "admin");
    memdeck.api.change(CLUSTER, json!({"overcommit": true})).await;
    operator.create("/buckets", more).await;
}

#[tokio::test]
async fn quotas_hold_while_postgres_is_down_and_the_evictions_are_counted_afterwards() {
    let (mut memdeck, nodes) = Memdeck::with_nodes(1).await;
    let bucket = memdeck.create_sized("shop", 2).await;
    bucket.client().set("first", "v");
    memdeck.usage_where("shop", |items, _| items == 1).await;
    memdeck.postgres.stop();

    let stored = 1 + 300 - store(&bucket, |n| format!("k{n}"), 300, 20_000) as u64;
    let mut direct = Client::connect(nodes[0].port());
    until("it is within its quota", async || direct.stat("bytes") <= 2 * MB).await;
    let left = direct.stat("curr_items");
    memdeck.postgres.restart().unwrap();
    memdeck.api.await_ready().await;
    let found = &memdeck.usage_where("shop", |items, _| items == left).await["evictions"];
    assert_eq!(found, stored - left);
}
