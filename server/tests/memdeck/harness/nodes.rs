//! Starts nodes, has the control server add, remove and fail them over, and waits for their states.

use memdeck_local::Memcached;
use serde_json::{Value, json};

use super::{Client, Memdeck, NODES, RESILIENCE, eventually};

pub fn node_of(memory_mb: u64) -> Memcached {
    Memcached::builder().memory_mb(memory_mb).start().unwrap()
}

pub fn node_with(flags: &[&str]) -> Memcached {
    Memcached::builder().args(flags).start().unwrap()
}

/// One figure of `stats`.
pub fn stat_of(node: &Memcached, name: &str) -> u64 {
    Client::connect(node.port()).stat(name)
}

/// The same, summed over `nodes`.
pub fn total(nodes: &[Memcached], name: &str) -> u64 {
    nodes.iter().map(|node| stat_of(node, name)).sum()
}

impl Memdeck {
    /// Adds a node to the default cluster, waits for the operation, and gives the node's id.
    pub async fn add_node(&self, node: &Memcached) -> i64 {
        let added = self.api.begin(NODES, json!({"address": node.address()})).await;
        self.await_operation(&added).await;
        added["id"].as_i64().unwrap()
    }

    pub async fn add_nodes(&self, nodes: &[Memcached]) {
        for node in nodes {
            self.add_node(node).await;
        }
    }

    /// Drains a node, and gives the operation once it is done.
    pub async fn remove_node(&self, id: i64) -> Value {
        self.await_operation(&self.api.delete(&format!("/nodes/{id}")).await.expect(202)).await
    }

    pub async fn fail_over(&self, id: i64) {
        self.api.post(&format!("/nodes/{id}/failover"), json!({})).await.expect(200);
    }

    /// A node that fails again and again is held out for longer than a test should wait.
    pub async fn rejoin_held_out(&self) {
        for node in self.api.items(NODES).await {
            if !node["rejoins_at"].is_null() {
                self.api.post(&format!("/nodes/{}/rejoin", node["id"]), json!({})).await;
            }
        }
    }

    pub async fn node(&self, id: i64) -> Value {
        self.api.read(&format!("/nodes/{id}")).await
    }

    pub async fn await_node(&self, id: i64, what: &str, is: impl Fn(&Value) -> bool) -> Value {
        let path = format!("/nodes/{id}");
        eventually(what, async || Some(self.api.get(&path).await.body).filter(&is)).await
    }

    pub async fn await_node_state(&self, id: i64, state: &str) -> Value {
        self.await_node(id, &format!("node {id} is {state}"), |it| it["state"] == state).await
    }

    pub async fn await_failover(&self, id: i64) -> Value {
        let path = format!("/nodes/{id}");
        self.api.read_until(&path, "the node is failed over", |it| it["failed_over"] == true).await
    }

    /// Gives the default cluster's resilience.
    pub async fn await_settled(&self) -> Value {
        self.api.read_until(RESILIENCE, "the cluster settles", |it| it["settled"] == true).await
    }
}
