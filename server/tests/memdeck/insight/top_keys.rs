//! The top keys of buckets, nodes and clusters.

use std::net::Ipv4Addr;

use memdeck_local::{ZipfClient, ZipfWorkload};

use crate::prelude::*;

fn keys(items: &[Value]) -> Vec<&str> {
    items.iter().map(|item| item["key"].text()).collect()
}

#[tokio::test]
async fn under_zipf_over_a_million_keys_the_ten_hottest_are_in_the_top_fifteen() {
    let (memdeck, _nodes, bucket) = Memdeck::with_shop(3).await;
    let mut second = Run::new_gateway(&memdeck.api, |run| {
        run.env("MEMDECK_LISTEN", "127.0.0.2:0").args(["--threads", "2"])
    });
    second.gateway_port().await;
    bucket.client().set("k1", "value");

    let workload = ZipfWorkload { keys: 1_000_000, skew: 0.99, scanned_keys: 0, value_bytes: None };
    let mut zipf_client = [(1, 1), (2, 2), (2, 3)].map(|(host, seed)| {
        let address = (Ipv4Addr::new(127, 0, 0, host), bucket.port);
        ZipfClient::connect(address.into(), &workload, seed).unwrap()
    });
    for _ in 0..50 {
        zipf_client.iter_mut().for_each(|zipf_client| _ = zipf_client.visit(1000).unwrap());
    }
    memdeck.await_samples("/buckets/shop").await;
    memdeck.await_samples("/buckets/shop").await;

    for subject in ["/buckets/shop", "/clusters/default"] {
        let top = memdeck.api.items(&format!("{subject}/top-keys?limit=15")).await;
        let shown = keys(&top);
        assert!((1..=10).all(|rank| shown.contains(&&*format!("k{rank}"))), "{shown:?}");
        assert_eq!((shown.len(), shown[0]), (15, "k1"));
        assert_eq!((&top[0]["hit_ratio"], &top[1]["hit_ratio"]), (&json!(1.0), &json!(0.0)));
        // It has 7% of all requests, and its node a little over a third of them.
        assert!((0.12..0.25).contains(&top[0]["node_share"].as_f64().unwrap()), "{}", top[0]);
        let at_its_node = memdeck.api.items(&format!("/nodes/{}/top-keys", top[0]["node"])).await;
        assert_eq!(at_its_node[0]["key"], "k1");
        assert!(at_its_node.iter().all(|key| key["node"] == top[0]["node"]));
    }
}

#[tokio::test]
async fn keys_are_ranked_by_ops_misses_or_size_and_stay_in_their_bucket() {
    let (memdeck, _nodes, mut shop) = Memdeck::with_client(1).await;
    let mut blog = memdeck.create_bucket("blog").await.client();
    shop.set("größe<b>", &"v".repeat(5000));
    shop.set("hot", "v");
    (0..9).for_each(|_| assert!(shop.get("hot").is_some()));
    // The bytes 00 and ff.
    (0..3).for_each(|_| assert_eq!(shop.ask("mg AP8= b"), "EN"));
    blog.set("hot", "v");
    let top = async |path: &str| memdeck.api.items(path).await;
    until("all are listed", async || top("/clusters/default/top-keys").await.len() == 4).await;

    assert_eq!(keys(&top("/buckets/shop/top-keys").await), ["hot", r"\x00\xff", "größe<b>"]);
    assert_eq!(keys(&top("/buckets/shop/top-keys?by=misses").await), [r"\x00\xff"]);
    let largest = top("/buckets/shop/top-keys?by=size&limit=1").await;
    assert_eq!((keys(&largest), &largest[0]["value_bytes"]), (vec!["größe<b>"], &json!(5000)));
    let of_blog = top("/buckets/blog/top-keys").await;
    assert_eq!((keys(&of_blog), &of_blog[0]["hit_ratio"]), (vec!["hot"], &Value::Null));

    let answer = memdeck.api.read("/buckets/shop/top-keys").await;
    let [from, to] = ["from", "to"].map(|end| time(&answer[end]));
    assert!((to - from).num_seconds() == 30 && (Utc::now() - to).num_seconds() < 30);
    memdeck.api.get("/buckets/shop/contents?ago=1m").await.refused(422, "ago", "no history");
    for figures in ["/buckets/shop/top-keys", "/buckets/shop/sizing", FINDINGS] {
        memdeck.api.get(&format!("{figures}?range=1m")).await.refused(422, "range", "one moment");
    }
    memdeck.api.get("/buckets/shop/top-keys?limit=51").await.refused(422, "limit", "1 to 50");
    for path in ["/buckets/none/top-keys", "/nodes/9/top-keys", "/clusters/none/top-keys"] {
        memdeck.api.get(path).await.expect(404);
    }
}

#[tokio::test]
async fn gateways_lists_add_up_and_figures_that_cannot_be_true_harm_nothing() {
    let (memdeck, _nodes, _) = Memdeck::with_shop(1).await;
    let (id, now) = (memdeck.api.get("/buckets/shop").await.body["id"].take(), Utc::now());
    let row = |key: &str, ops: f64, hits: f64| json!({"bucket": id, "node": 1, "key": key, "ops": ops, "hits": hits, "misses": ops - hits});
    let accesses: Vec<Value> = (0..2000u64)
        .map(|n| json!([if n % 2 == 0 { n } else { u64::MAX }, n % 7, u32::MAX, u32::MAX]))
        .collect();
    for (gateway, hits, shift) in [("one", 100.0, 0), ("two", 50.0, 255)] {
        let trace = json!({"shift": shift, "accesses": accesses});
        let second = json!({
            "sequence": 1, "at": now, "load": {"connections": 0, "ops": 0},
            "buckets": [{"bucket": id, "hits": u64::MAX, "misses": u64::MAX, "trace": trace}],
            "top_keys": [row("k", 100.0, hits), row("a\u{0}", 9.0, 0.0), row("b", 1.0, 2.0)],
        });
        let report = json!({"gateway": gateway, "run": 1, "sent_at": now, "seconds": [second]});
        memdeck.api.post("/gateway/report", report).await.expect(204);
    }
    let top = memdeck.api.items("/buckets/shop/top-keys").await;
    assert_eq!(keys(&top), ["k"]);
    assert_fields(&top[0], json!({"ops_per_second": 200.0, "hit_ratio": 0.75}));
    let is_sampled = |it: &Value| it["sampled_share"].as_f64().is_some_and(|share| share < 1.0);
    memdeck.api.read_until("/buckets/shop/sizing", "the traces are replayed", is_sampled).await;
    assert!(!memdeck.log().contains("panicked"));
}
