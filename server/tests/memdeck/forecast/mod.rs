//! What the console says will be lost, against what then is.

mod health;
mod previews;
mod random;

use crate::prelude::*;

/// Sends each of `count` commands, many at a time, and gives their replies.
fn pipeline(port: u16, count: usize, command: impl Fn(usize) -> String) -> Vec<String> {
    let mut client = Client::connect(port);
    let mut replies: Vec<String> = Vec::new();
    for batch in Vec::from_iter(0..count).chunks(50) {
        let commands: Vec<String> = batch.iter().map(|n| command(*n)).collect();
        replies.push(client.ask(&commands.join("\r\n")));
        replies.extend((1..batch.len()).map(|_| client.line()));
    }
    replies
}

/// Stores the keys `prefix0` and so on, with values of `size` bytes. A full node may refuse some.
fn store(port: u16, prefix: &str, count: usize, size: usize) {
    let value = "v".repeat(size);
    pipeline(port, count, |n| format!("set {prefix}{n} 0 0 {size}\r\n{value}"));
}

/// Whether each of the keys of [`store`] hits.
fn hits(port: u16, prefix: &str, count: usize) -> impl Iterator<Item = bool> + use<> {
    pipeline(port, count, |n| format!("mg {prefix}{n}")).into_iter().map(|reply| reply == "HD")
}

fn present(port: u16, prefix: &str, count: usize) -> usize {
    hits(port, prefix, count).filter(|hit| *hit).count()
}

fn evictions(node: &Memcached) -> u64 {
    stat_of(node, "evictions")
}

/// Waits until nothing is under way in the cluster.
async fn settle(memdeck: &Memdeck, cluster: &str) {
    let passes = |operations: &[Value]| operations.iter().all(|it| it["state"] != "running");
    let path = format!("/clusters/{cluster}/operations");
    memdeck.api.items_until(&path, "the cluster settles", passes).await;
}

async fn cluster_of(sizes: &[u64]) -> (Memdeck, Vec<Memcached>) {
    let memdeck = Memdeck::start().await;
    let nodes: Vec<Memcached> = sizes.iter().copied().map(node_of).collect();
    let add: Vec<Value> = nodes.iter().map(|node| json!({"address": node.address()})).collect();
    memdeck.api.begin(REBALANCES, json!({"add": add})).await;
    (memdeck, nodes)
}

fn words(forecast: &Value) -> String {
    forecast["sentences"].to_string()
}
