//! The figures are the true ones.

use crate::prelude::*;

#[tokio::test]
async fn hits_and_misses_add_up_exactly_for_bucket_nodes_and_cluster() {
    let (memdeck, _nodes, bucket) = Memdeck::with_shop(3).await;
    memdeck.create_bucket("idle").await;
    let script = "
import sys
from pymemcache.client.base import Client
client = Client(('127.0.0.1', int(sys.argv[1])), default_noreply=False)
for n in range(700): client.set(f'k{n}', '1')
assert sum(client.get(f'k{n}') is not None for n in range(500)) == 500
assert len(client.get_many([f'k{n}' for n in range(500, 1000)])) == 200
client.incr('k1', 1), client.touch('k2', 60), client.delete('k3')";
    let python = std::process::Command::new("/usr/bin/python3")
        .args(["-c", script, &bucket.port.to_string()])
        .status();
    assert!(python.unwrap().success());

    for subjects in
        [&["/buckets/shop"][..], &["/nodes/1", "/nodes/2", "/nodes/3"], &["/clusters/default"]]
    {
        for subject in subjects {
            memdeck.await_samples(subject).await;
        }
        for range in ["5m", "1h", "1d"] {
            let mut points = Vec::new();
            for subject in subjects {
                points.extend(memdeck.points(subject, range).await);
            }
            let totals = ["hits", "misses", "gets", "sets", "updates", "deletes", "ops"]
                .map(|field| sum(&points, field));
            assert_eq!(totals, [700, 300, 1000, 700, 2, 1, 1703], "{subjects:?} {range}");
        }
    }
    assert_eq!(memdeck.await_samples(CLUSTER).await.last().unwrap()["limit_bytes"], 3 * (64 << 20));
    let idle = memdeck.await_samples("/buckets/idle").await;
    assert!(sum(&idle, "ops") == 0 && idle[0]["hit_ratio"].is_null());
}

#[tokio::test]
async fn a_reset_or_a_restart_makes_no_spike() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(1).await;
    let mut direct = Client::connect(nodes[0].port());
    (0..50).for_each(|_| drop(direct.get("k")));
    memdeck.await_samples("/nodes/1").await;
    assert_eq!(direct.ask("stats reset"), "RESET");
    memdeck.await_samples("/nodes/1").await;
    assert_eq!(memdeck.events("node.restarted").await.len(), 0);

    (0..20).for_each(|_| drop(direct.get("k")));
    memdeck.await_samples("/nodes/1").await;
    nodes[0].restart().unwrap();
    memdeck.await_event("node.restarted").await;
    assert_eq!(sum(&memdeck.await_samples("/nodes/1").await, "misses"), 70);
}

#[tokio::test]
async fn a_repeated_report_counts_once_and_a_skewed_clock_is_corrected() {
    let (memdeck, _nodes, _) = Memdeck::with_shop(1).await;
    let clock = Utc::now() + TimeDelta::hours(5);
    let second = |sequence: i64| {
        let at = clock - TimeDelta::seconds(10 - sequence);
        json!({"sequence": sequence, "at": at, "load": {}, "buckets": [{"bucket": 1, "hits": 10}]})
    };
    for (run, sequences) in [(7, vec![1, 2]), (7, vec![1, 2]), (7, vec![2, 3]), (8, vec![1])] {
        let seconds: Vec<_> = sequences.into_iter().map(second).collect();
        let report = json!({"gateway": "edge", "run": run, "sent_at": clock, "seconds": seconds});
        memdeck.api.post("/gateway/report", report).await.expect(204);
    }
    for range in ["5m", "1d"] {
        assert_eq!(sum(&memdeck.points("/buckets/shop", range).await, "hits"), 40);
    }
}

#[tokio::test]
async fn cached_names_take_the_correction_of_a_gateways_clock() {
    let (memdeck, _nodes, _) = Memdeck::with_shop(1).await;
    let clock = Utc::now() - TimeDelta::hours(5);
    let cached = json!([{"bucket": 1, "name": "reviews", "reads": {"hits": 3}}]);
    let second = json!({"sequence": 1, "at": clock, "load": {}, "buckets": [], "cached": cached});
    let report = json!({"gateway": "edge", "run": 7, "sent_at": clock, "seconds": [second]});
    memdeck.api.post("/gateway/report", report).await.expect(204);
    let check = async || memdeck.api.items("/buckets/shop/cached-names?range=5m").await.pop();
    let name = eventually("the name is among those of the last minutes", check).await;
    assert!(name["name"] == "reviews" && name["hits"] == 3, "{name}");
}

#[tokio::test]
async fn a_tenant_and_an_application_add_up_their_buckets() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let [shop, store] = memdeck.add_two_tenants().await;
    let till = memdeck.create_bucket_with(json!({"name": "till", "tenant": "acme"})).await;
    for (bucket, keys) in [(shop, 1), (store, 10), (till, 100)] {
        bucket.client().set_many("k", keys, "v");
    }
    for (subject, keys) in
        [("/tenants/acme", 101), ("/applications/web", 11), ("/tenants/bolt", 10)]
    {
        let points = eventually("the sweeper has counted the keys", async || {
            let points = memdeck.await_samples(subject).await;
            (points.last()?["items"] == keys).then_some(points)
        })
        .await;
        assert_eq!(sum(&points, "sets"), keys, "{subject}");
    }
    let acme = memdeck.points("/tenants/acme", "5m").await;
    assert_eq!(acme.last().unwrap()["limit_bytes"], 16 << 20);

    let own = memdeck.api_as("tenant-viewer", Some("acme")).await;
    let web = own.read("/applications/web/stats").await;
    assert_eq!(sum(web["points"].list(), "sets"), 1);

    memdeck.api.delete("/buckets/till").await.expect(200);
    eventually("the tenant holds one key", async || {
        let points = memdeck.points("/tenants/acme", "5m").await;
        assert_eq!(sum(&points, "sets"), 101, "the past stays as it was");
        assert!(points.iter().any(|point| point["items"] == 101));
        (points.last()?["items"] == 1).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_hung_node_shows_as_time_outs_and_in_the_slow_percentiles() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(1).await;
    memdeck.api.change(CLUSTER, json!({"down_after_seconds": 60})).await;
    let mut client = memdeck.create_bucket("shop").await.client();
    client.set("k", "v");
    memdeck.await_samples("/nodes/1").await;
    nodes[0].pause().unwrap();
    assert!(client.try_set("k", "w").starts_with("SERVER_ERROR"));
    nodes[0].resume();

    for subject in ["/buckets/shop", "/nodes/1", "/clusters/default"] {
        let points = eventually("the time-out is counted", async || {
            let points = memdeck.points(subject, "5m").await;
            points.iter().any(|point| point["timeouts"] == 1).then_some(points)
        })
        .await;
        let total = |field| points.iter().filter_map(|point| point[field].as_u64()).sum::<u64>();
        assert_eq!((total("timeouts"), total("errors")), (1, 1), "{subject}");
        let times: Vec<u64> =
            points.iter().filter_map(|point| point["latency"]["p999_us"].as_u64()).collect();
        assert!(times.len() == 2 && times[0] < times[1] && times[1] > 4_500_000, "{times:?}");
    }
}
