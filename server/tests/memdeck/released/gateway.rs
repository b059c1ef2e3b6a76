//! The gateway of version 1, built from git history, follows today's console.

use std::{
    env,
    path::{Path, PathBuf},
};

use super::{keys, value};
use crate::{adoption::OldFleet, prelude::*};

fn released_binary() -> PathBuf {
    let built: PathBuf = Path::new(BINARY).with_file_name("memdeck-released");
    let binary: PathBuf = env::var_os("MEMDECK_RELEASED_BIN").map_or(built, PathBuf::from);
    assert!(binary.is_file(), "there is no {}. Run `./x released`", binary.display());
    binary
}

async fn released_gateway(memdeck: &Memdeck) -> (Run, TempDir) {
    let token: String = memdeck.api.create_token("edge", "gateway").await;
    let data: TempDir = tempdir().unwrap();
    let gateway: Run = Run::of(&released_binary(), |command| {
        command.args(["gateway", "--console", &memdeck.api.base, "--listen", "127.0.0.1:0"]);
        command.arg("--data-dir").arg(data.path()).env("MEMDECK_TOKEN", &token)
    });
    (gateway, data)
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
    let (memdeck, mut nodes) = Memdeck::with_nodes(2).await;
    let secret: String = memdeck.api.create_login(json!({"name": "shop", "copies": 2})).await;
    let (mut gateway, _data) = released_gateway(&memdeck).await;
    let mut clients: [Client; 2] = [gateway.gateway_port().await, memdeck.launch.gateway_port]
        .map(|port| Client::log_in(port, "shop", &secret).unwrap());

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
    assert!(stat_of(&nodes[2], "curr_items") > 0);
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

#[tokio::test]
async fn it_serves_no_moving_bucket_and_while_it_is_known_no_move_begins() {
    let ((memdeck, _nodes), fleet) = (Memdeck::with_nodes(2).await, OldFleet::start());
    let api: &Api = &memdeck.api;
    let mut secrets: Vec<String> = Vec::new();
    for name in ["shop", "moving"] {
        secrets.push(api.create_login(json!({"name": name})).await);
    }
    let adopting = |name: &str| json!({"name": name, "quota_mb": 8, "adopt": fleet.adoption(name)});
    secrets.push(api.create_login(adopting("legacy")).await);
    let logins: Vec<_> = ["shop", "moving", "legacy"].into_iter().zip(&secrets).collect();
    for (name, secret) in &logins {
        memdeck.log_in(name, secret).unwrap().set_many("legacy", 50, "v");
    }
    memdeck.throttle_new_moves(Some(1)).await;
    let moving: Value = api.change("/buckets/moving", json!({"copies": 2})).await;
    memdeck.await_copying(&moving).await;

    let (mut gateway, _data) = released_gateway(&memdeck).await;
    let port: u16 = gateway.gateway_port().await;
    let serves = |place: usize| {
        let client: Option<Client> = Client::log_in(port, logins[place].0, logins[place].1);
        client.is_some_and(|mut client| {
            client.try_set("legacy0", "w") == "STORED" || client.ask("mg legacy1") == "HD"
        })
    };
    assert_eq!([0, 1, 2].map(serves), [true, false, false]);
    memdeck.hurry(&moving).await;
    until("it serves the bucket that has moved", async || serves(1)).await;

    api.post("/buckets", adopting("other")).await.refused(409, "adopt", "too old");
    memdeck.ask_step("legacy", "take-over", json!({})).await.refused(409, "state", "too old");
    let copy = json!({"name": "twin", "quota_mb": 8, "copy_from": "shop"});
    api.post("/buckets", copy).await.refused(409, "copy_from", "too old");
    let changed: Value = api.change("/buckets/shop", json!({"copies": 2})).await;
    assert_fields(&changed, json!({"copies": 2, "operation_id": null}));
    assert!(memdeck.await_event("bucket.flushed").await["message"].text().contains("too old"));
    let mut clients: [Client; 2] = [port, memdeck.launch.gateway_port]
        .map(|port| Client::log_in(port, "shop", &secrets[0]).unwrap());
    assert!(clients.iter_mut().all(|client| client.get("legacy1").is_none()));
    assert_agreed(&mut clients, "flushed");
}

#[tokio::test]
async fn it_holds_no_requests_so_while_it_is_known_a_restart_drains() {
    let (memdeck, _agent) = Memdeck::with_managed_nodes(2).await;
    let secret: String = memdeck.api.create_login(json!({"name": "shop"})).await;
    let (mut gateway, _data) = released_gateway(&memdeck).await;
    let mut clients: [Client; 2] = [gateway.gateway_port().await, memdeck.launch.gateway_port]
        .map(|port| Client::log_in(port, "shop", &secret).unwrap());
    assert_agreed(&mut clients, "serving");

    let done: Value = memdeck.operate("/nodes/1/restart", json!({})).await;
    let step: &Value = &done["restart"]["steps"][0];
    assert!(step["method"] == "drain" && step["reason"].text().contains("too old"), "{done}");
    assert_kept(&mut clients, "serving 1");
    assert_agreed(&mut clients, "restarted");
}
