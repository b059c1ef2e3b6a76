//! Nodes come and go.

mod connection_limit;
mod copies;
mod dumps;
mod failover;
mod features;
mod fences;
mod gateways;
mod losses;
mod older;
mod rebalancing;
pub mod relay;
mod steering;
mod tenants;
mod unseen;

use memdeck_local::Memcached;
use serde_json::{Value, json};

use crate::harness::{Bucket, Client, Memdeck, eventually};

const NODES: &str = "/clusters/default/nodes";
const REBALANCES: &str = "/clusters/default/rebalances";

fn fill(bucket: &Bucket, keys: usize, value: &str) {
    let mut client = bucket.client();
    (0..keys).for_each(|n| client.set(&format!("k{n}"), &format!("{value}{n}")));
}

/// How many of the keys of [`fill`] hit. None may have another value.
fn hits(bucket: &Bucket, keys: usize, value: &str) -> usize {
    let mut client = bucket.client();
    let hit = |n: &usize| {
        client
            .get(&format!("k{n}"))
            .inspect(|found| assert_eq!(*found, format!("{value}{n}")))
            .is_some()
    };
    (0..keys).filter(hit).count()
}

fn items(node: &Memcached) -> u64 {
    Client::connect(node.port()).stat("curr_items")
}

impl Memdeck {
    async fn operation_where(
        &self,
        answer: &Value,
        what: &str,
        is: impl Fn(&Value) -> bool,
    ) -> Value {
        let path = format!("/operations/{}", answer["operation_id"]);
        eventually(what, async || Some(self.api.read(&path).await).filter(&is)).await
    }

    /// Starts to add `node` at 2 keys a second, and waits until some have been copied.
    async fn add_slowly(&self, node: &Memcached) -> Value {
        let wanted =
            json!({"add": [{"address": node.address(), "name": "new"}], "keys_per_second": 2});
        let answer = self.api.post(REBALANCES, wanted).await.expect(202);
        self.operation_where(&answer, "it copies", |operation| {
            operation["keys_done"].as_u64() > Some(0)
        })
        .await;
        answer
    }

    pub(crate) async fn lift_throttle(&self, answer: &Value) {
        let path = format!("/operations/{}", answer["operation_id"]);
        self.api.patch(&path, json!({"keys_per_second": null})).await.expect(200);
    }

    async fn await_settled(&self) -> Value {
        eventually("the cluster settles", async || {
            let resilience = self.api.read("/clusters/default/resilience").await;
            (resilience["settled"] == true).then_some(resilience)
        })
        .await
    }

    pub(crate) async fn await_failover(&self, id: i64) -> Value {
        eventually("the node is failed over", async || {
            let node = self.api.read(&format!("/nodes/{id}")).await;
            (node["failed_over"] == true).then_some(node)
        })
        .await
    }

    async fn shares(&self) -> Vec<u32> {
        let percent = |node: &Value| (node["share"].as_f64().unwrap() * 100.0).round() as u32;
        self.api.items(NODES).await.iter().map(percent).collect()
    }
}
