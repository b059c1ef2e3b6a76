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

use crate::prelude::*;

fn fill(bucket: &Bucket, keys: usize, value: &str) {
    let mut client = bucket.client();
    (0..keys).for_each(|n| client.set(&format!("k{n}"), &format!("{value}{n}")));
}

/// How many of the keys of [`fill`] hit. None may have another value.
fn hits(bucket: &Bucket, keys: usize, value: &str) -> usize {
    let mut client = bucket.client();
    let hit = |n: usize| Some((n, client.get(&format!("k{n}"))?));
    let found = (0..keys).filter_map(hit);
    found.inspect(|(n, found)| assert_eq!(*found, format!("{value}{n}"))).count()
}

fn items(node: &Memcached) -> u64 {
    stat_of(node, "curr_items")
}

impl Memdeck {
    /// The bucket `shop` with `keys` keys of [`fill`], on `nodes` nodes.
    async fn filled(nodes: usize, keys: usize) -> (Self, Vec<Memcached>, Bucket) {
        let (memdeck, nodes, shop) = Self::with_shop(nodes).await;
        fill(&shop, keys, "v");
        (memdeck, nodes, shop)
    }

    /// Starts to add `node` at 2 keys a second, and waits until some have been copied.
    async fn add_slowly(&self, node: &Memcached) -> Value {
        let wanted =
            json!({"add": [{"address": node.address(), "name": "new"}], "keys_per_second": 2});
        let answer = self.api.begin(REBALANCES, wanted).await;
        self.await_progress(&answer).await;
        answer
    }

    async fn add_new_slowly(&self) -> (Memcached, Value) {
        let node = Memcached::start().unwrap();
        let answer = self.add_slowly(&node).await;
        (node, answer)
    }

    async fn shares(&self) -> Vec<u32> {
        let percent = |node: &Value| (node["share"].as_f64().unwrap() * 100.0).round() as u32;
        self.api.items(NODES).await.iter().map(percent).collect()
    }
}
