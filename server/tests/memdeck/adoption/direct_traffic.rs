//! What reaches the old servers from anyone but Memdeck.

use std::time::Duration;

use memdeck_local::OldMemcached;

use super::{HASHING, OldFleet};
use crate::{metrics::scrape, prelude::*};

const WARNINGS: &str = "/events?kind=bucket.direct_writes";

/// Waits until the direct traffic of `bucket` passes `is`, and gives it.
async fn await_direct(memdeck: &Memdeck, bucket: &str, is: impl Fn(&Value) -> bool) -> Value {
    let (path, is) = (format!("/buckets/{bucket}"), |it: &Value| is(&it["adoption"]["direct"]));
    memdeck.api.read_until(&path, "its direct traffic fits", is).await["adoption"]["direct"].take()
}

/// Direct reads and writes a second.
fn rates(direct: &Value) -> Option<(f64, f64)> {
    direct["reads_per_second"].as_f64().zip(direct["writes_per_second"].as_f64())
}

/// Sends pipelines of every kind of command as fast as they are answered.
fn pipelined_load(bucket: &Bucket, prefix: &str) -> Background<()> {
    let commands = (0..50).map(|n| {
        let key = format!("{prefix}{n}");
        format!(
            "set {key} 0 0 1\r\n1\r\nget {key} {key}x {key}y\r\nmg {key} v\r\n\
             gat 900 {key}\r\nma {key}n N900\r\ndelete {key}\r\n"
        )
    });
    let (pipeline, mut client) = (commands.collect::<String>() + "mn", bucket.client());
    Background::start(Duration::ZERO, move |goes_on| {
        while goes_on() {
            client.ask_until(&pipeline, "MN");
        }
    })
}

/// Every figure is zero, until several windows have had the load.
async fn assert_none_under_load(memdeck: &Memdeck, bucket: &str) {
    let mut busy: Vec<Value> = Vec::new();
    until("windows with load are measured", async || {
        let direct = await_direct(memdeck, bucket, Value::is_object).await;
        assert_eq!(rates(&direct), Some((0.0, 0.0)), "{direct}");
        if direct["gateway_ops_per_second"].as_f64() > Some(200.0) && !busy.contains(&direct) {
            busy.push(direct);
        }
        busy.len() >= 5
    })
    .await;
}

#[tokio::test]
async fn one_direct_write_shows_and_is_warned_of_once_the_bucket_has_taken_over() {
    let ((memdeck, _nodes), mut fleet) = (Memdeck::with_nodes(1).await, OldFleet::start());
    let mut direct = fleet.direct();
    memdeck.adopt("shop", &fleet, "").await;
    let first = await_direct(&memdeck, "shop", Value::is_object).await;
    assert_eq!(rates(&first), Some((0.0, 0.0)));

    direct.set("a", "1");
    let seen = await_direct(&memdeck, "shop", |it| rates(it) > Some((0.0, 0.0))).await;
    let (reads, writes) = rates(&seen).unwrap();
    assert!(reads == 0.0 && (0.05..0.11).contains(&writes), "{seen}");
    let is_listed = |all: &[Value]| all[0]["adoption"]["direct"].is_object();
    memdeck.api.items_until("/buckets", "the list has it too", is_listed).await;
    assert!(memdeck.api.items(WARNINGS).await.is_empty());

    memdeck.step("shop", "take-over").await;
    until("it warns", async || {
        direct.set("a", "2");
        !memdeck.api.items(WARNINGS).await.is_empty()
    })
    .await;
    direct.get("a");
    await_direct(&memdeck, "shop", |it| it["reads_per_second"].as_f64() > Some(0.0)).await;
    let warnings = memdeck.api.items(WARNINGS).await;
    assert_eq!(warnings.len(), 1);
    assert_fields(&warnings[0], json!({"severity": "warning", "subject": "shop"}));

    fleet.0[0].kill();
    await_direct(&memdeck, "shop", Value::is_null).await;
}

#[tokio::test]
async fn gateways_and_a_copy_are_no_direct_traffic_on_any_version() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let old = ["1.4.15", "1.5.22", "1.6.18"].map(|version| OldMemcached::start(version).unwrap());
    let servers: Vec<String> = old.iter().map(OldMemcached::address).collect();
    let adopt = json!({"servers": servers, "hashing": HASHING});
    let shop = memdeck.create_bucket_with(json!({"name": "shop", "adopt": adopt})).await;
    shop.keys().fill("old", 3000, "v");
    let load = pipelined_load(&shop, "k");
    let slowly = json!({"keys_per_second": 50, "warm_seconds": 600});
    memdeck.ask_step("shop", "take-over", slowly).await.expect(202);

    assert_none_under_load(&memdeck, "shop").await;
    assert_eq!(memdeck.adoption_state("shop").await, "copying");
    assert!(memdeck.api.items(WARNINGS).await.is_empty());
    load.stop();
}

#[tokio::test]
async fn other_buckets_on_the_same_servers_are_no_direct_traffic() {
    let (memdeck, nodes, plain) = Memdeck::with_shop(2).await;
    let fleet = OldFleet(nodes);
    memdeck.adopt("first", &fleet, "a:").await;
    // Under other addresses than those of the nodes.
    let servers: Vec<String> =
        fleet.0.iter().map(|it| format!("localhost:{}", it.port())).collect();
    let adopt = json!({"servers": servers, "hashing": HASHING, "prefix": "b:"});
    let second = memdeck.create_bucket_with(json!({"name": "second", "adopt": adopt})).await;
    let loads = [pipelined_load(&plain, "k"), pipelined_load(&second, "b:")];

    assert_none_under_load(&memdeck, "first").await;
    assert_none_under_load(&memdeck, "second").await;
    let (_, metrics) = scrape(&memdeck, ADMIN_TOKEN).await;
    assert!(metrics.contains("memdeck_") && !metrics.contains("=\"-"), "{metrics}");
    assert_eq!(memdeck.api.items(NODES).await.len(), 2);
    loads.into_iter().for_each(Background::stop);
}
