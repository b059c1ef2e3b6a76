//! The gateway of version 1, built from git history, follows today's console.

use std::{
    env,
    path::{Path, PathBuf},
};

use super::{keys, value};
use crate::prelude::*;

fn released_binary() -> PathBuf {
    let built: PathBuf = Path::new(BINARY).with_file_name("memdeck-released");
    let binary: PathBuf = env::var_os("MEMDECK_RELEASED_BIN").map_or(built, PathBuf::from);
    assert!(binary.is_file(), "there is no {}. Run `./x released`", binary.display());
    binary
}

/// Each gateway writes every key, and both read it.
#[track_caller]
fn assert_agreed(clients: &mut [Client; 2], step: &str) {
    for writer in [0, 1] {
        let mark: String = format!("{step} {writer}");
        for (index, key) in keys().iter().enumerate() {
            clients[writer].set(key, &value(&mark, index));
        }
        assert_kept(clients, &mark);
    }
}

#[track_caller]
fn assert_kept(clients: &mut [Client; 2], mark: &str) {
    for client in clients {
        for (index, key) in keys().iter().enumerate() {
            assert_eq!(client.get(key), Some(value(mark, index)), "{key}");
        }
    }
}

#[tokio::test]
async fn it_serves_through_a_flush_a_move_and_a_failover() {
    let (binary, data) = (released_binary(), tempdir().unwrap());
    let (memdeck, mut nodes) = Memdeck::with_nodes(2).await;
    let bucket: Value = json!({"name": "shop", "quota_mb": 8, "copies": 2});
    let bucket: Value = memdeck.api.create("/buckets", bucket).await;
    let token = memdeck.api.post("/tokens", json!({"name": "edge", "role": "gateway"})).await;
    let token: Value = token.expect(201)["token"].take();
    let mut gateway: Run = Run::of(&binary, |command| {
        command.args(["gateway", "--console", &memdeck.api.base, "--listen", "127.0.0.1:0"]);
        command.arg("--data-dir").arg(data.path()).env("MEMDECK_TOKEN", token.text())
    });
    let mut clients: [Client; 2] = [gateway.gateway_port().await, memdeck.launch.gateway_port]
        .map(|port| Client::log_in(port, "shop", bucket["secret"].text()).unwrap());

    assert_agreed(&mut clients, "serving");
    until("both gateways' writes are counted", async || {
        let sets: u64 = sum(&memdeck.points("/buckets/shop", "5m").await, "sets");
        sets == 2 * keys().len() as u64
    })
    .await;

    for flusher in [0, 1] {
        assert_eq!(clients[flusher].ask("flush_all"), "OK");
        for client in &mut clients {
            assert!(keys().iter().all(|key| client.get(key).is_none()));
        }
        assert_agreed(&mut clients, "flushed");
    }

    nodes.push(Memcached::start().unwrap());
    memdeck.add_node(&nodes[2]).await;
    assert!(Client::connect(nodes[2].port()).stat("curr_items") > 0);
    assert_kept(&mut clients, "flushed 1");
    assert_agreed(&mut clients, "moved");

    nodes[0].kill();
    assert_kept(&mut clients, "moved 1");
    memdeck.await_failover(1).await;
    let passes = |one: &Value| one["kind"] == "refill" && one["state"] == "done";
    memdeck.api.await_item(OPERATIONS, "the copies are refilled", passes).await;
    assert_kept(&mut clients, "moved 1");
    assert_agreed(&mut clients, "failed over");
    let listed: Vec<Value> = memdeck.api.items("/gateways").await;
    assert_eq!(listed.len(), 2);
    let is_well = |one: &Value| one["in_contact"] == true && one["problems"] == json!([]);
    assert!(listed.iter().all(is_well), "{listed:?}");
}
