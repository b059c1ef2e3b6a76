//! Buckets with more than one copy.

use super::{fill, hits};
use crate::prelude::*;

#[tokio::test]
async fn each_key_is_on_as_many_nodes_as_its_bucket_says() {
    let (memdeck, nodes) = Memdeck::with_nodes(4).await;
    let mut expected = 0;
    for (copies, each) in [(json!(1), 1), (json!(2), 2), (json!(3), 3), (json!("all"), 4)] {
        let bucket =
            memdeck.create_bucket_with(json!({"name": format!("b{each}"), "copies": copies})).await;
        assert_eq!(memdeck.api.read(&format!("/buckets/b{each}")).await["copies"], copies);
        fill(&bucket, 100, "v");
        expected += 100 * each;
        assert_eq!(total(&nodes, "curr_items"), expected);
    }
    for copies in [json!(0), json!(4), json!("many")] {
        let body = json!({"name": "odd", "quota_mb": 1, "copies": copies});
        let refused = memdeck.api.post("/buckets", body).await;
        refused.refused(422, "copies", "\"all\"");
    }
}

#[tokio::test]
async fn with_two_copies_nodes_can_die_one_after_another_and_no_write_is_lost() {
    let (memdeck, mut nodes, bucket) = Memdeck::with_replicated_shop(3).await;
    fill(&bucket, 500, "v");
    assert_eq!(memdeck.await_settled().await["survives_nodes"], 1);

    nodes[0].kill();
    assert_eq!(hits(&bucket, 500, "v"), 500, "reads do not wait for the failover");
    memdeck.await_failover(1).await;
    let refill = memdeck.api.items(OPERATIONS).await.remove(0);
    assert!(refill["kind"] == "refill" && refill["cancellable"] == false, "{refill}");
    memdeck.await_operation(&json!({"operation_id": refill["id"]})).await;

    nodes[1].kill();
    memdeck.await_failover(2).await;
    assert_eq!(hits(&bucket, 500, "v"), 500);
    let resilience = memdeck.api.read(RESILIENCE).await;
    assert_eq!(resilience["survives_nodes"], 0);
    assert!(resilience["sentences"][0]["text"].text().contains("only one copy"));
}

#[tokio::test]
async fn one_node_decides_a_lock_or_a_cas_and_a_refused_write_reaches_no_copy() {
    let (memdeck, nodes, bucket) = Memdeck::with_replicated_shop(2).await;
    let mut client = bucket.client();
    assert_eq!(client.ask("add lock 0 0 5\r\nfirst"), "STORED");
    let cas: u64 = client.ask("mg lock c").strip_prefix("HD c").unwrap().parse().unwrap();
    let before = total(&nodes, "total_items");
    assert_eq!(client.ask("add lock 0 0 5\r\nother"), "NOT_STORED");
    assert_eq!(client.ask(&format!("cas lock 0 0 5 {}\r\nother", cas + 1)), "EXISTS");
    assert_eq!(total(&nodes, "total_items"), before);
    assert_eq!(client.ask(&format!("cas lock 0 0 5 {cas}\r\nthird")), "STORED");

    for id in [1, 2] {
        memdeck.fail_over(id).await;
        assert_eq!(client.get("lock").unwrap(), "third");
        memdeck.operate(&format!("/nodes/{id}/rejoin"), json!({})).await;
    }
}

#[tokio::test]
async fn copies_land_in_different_zones_so_a_zone_can_be_lost() {
    let memdeck = Memdeck::start().await;
    let mut nodes = [(); 4].map(|()| Memcached::start().unwrap());
    for (node, zone) in nodes.iter().zip(["east", "east", "west", "west"]) {
        memdeck.api.begin(NODES, json!({"address": node.address(), "zone": zone})).await;
    }
    let bucket = memdeck.create_replicated("shop").await;
    fill(&bucket, 500, "v");
    let resilience = memdeck.await_settled().await;
    assert_eq!(resilience["survives_zone"], true);
    let expected = "The bucket shop loses nothing if any one node, or any one zone, fails.";
    assert_eq!(resilience["sentences"][0]["text"], expected);

    nodes[..2].iter_mut().for_each(Memcached::kill);
    memdeck.await_failover(1).await;
    memdeck.await_failover(2).await;
    assert_eq!(hits(&bucket, 500, "v"), 500);
}

#[tokio::test]
async fn a_change_of_copies_with_a_flush_empties_the_bucket_for_good() {
    let (memdeck, nodes, bucket) = Memdeck::with_shop(2).await;
    fill(&bucket, 100, "old");
    memdeck.api.change("/buckets/shop", json!({"copies": 2, "flush": true})).await;
    fill(&bucket, 100, "new");
    until("two copies are left", async || total(&nodes, "curr_items") == 200).await;
    memdeck.api.change("/buckets/shop", json!({"copies": 1, "flush": true})).await;
    assert_eq!(hits(&bucket, 100, "neither"), 0);
}

#[tokio::test]
async fn keeping_copies_in_step_is_no_traffic_on_the_charts() {
    let (memdeck, _nodes, bucket) = Memdeck::with_replicated_shop(2).await;
    fill(&bucket, 1000, "v");
    memdeck.await_samples("/buckets/shop").await;
    memdeck.await_samples(CLUSTER).await;
    // By the minute, as a gateway's second and a node's do not begin at quite the same moment.
    let points = memdeck.points(CLUSTER, "24h").await;
    assert!(sum(&points, "hits") + sum(&points, "misses") < 100, "{points:?}");
    assert!(sum(&points, "sets").abs_diff(1000) < 100, "{points:?}");
}
