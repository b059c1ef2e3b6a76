//! An agent starts, supervises and stops nodes, and leaves other processes alone.

use std::{fs, net::TcpListener, os::unix::fs::MetadataExt};

use super::{
    restarts::{KEYS, hits, stat, unnoticed},
    stages::address_of,
};
use crate::prelude::*;

#[tokio::test]
async fn a_node_is_started_unprivileged_on_its_hosts_address_and_stopped_when_it_is_removed() {
    let (memdeck, agent) = Memdeck::with_managed_nodes(2).await;
    let (api, buckets) = (&memdeck.api, memdeck.filled_buckets().await);
    let start =
        json!({"host": agent.id, "memory_mb": 80, "name": "third", "settings": {"threads": 2}});
    let wanted = json!({"start": [start]});
    let preview = api.post(PREVIEWS, wanted.clone()).await.expect(200);
    assert!(preview.to_string().contains("third"), "{preview}");
    assert_eq!(agent.host.starts().unwrap(), 2);

    memdeck.hold_at("", true).await;
    let adding = api.begin(REBALANCES, wanted.clone()).await;
    memdeck.await_move_in_copying().await;
    assert_eq!(agent.processes().len(), 3);
    memdeck.cancel_held(&adding).await;
    assert_eq!(memdeck.await_one_process_each(&[&agent]).await.len(), 2);

    assert_eq!(unnoticed(&buckets, memdeck.operate(REBALANCES, wanted)).await["keys_lost"], 0);
    let node = memdeck.await_one_process_each(&[&agent]).await.remove(2);
    assert_fields(&node["host"], json!({"id": agent.id, "name": "alpha"}));
    assert_eq!([stat(&node, "limit_maxbytes"), stat(&node, "threads")], [80 << 20, 2]);
    assert!(stat(&node, "curr_items") > 0);
    let process = agent.process_of(&node).unwrap();
    assert!(address_of(&process).starts_with(&format!("{}:", agent.host.address())));
    assert!(process.arguments.windows(2).any(|words| words == ["-U", "0"]), "{process:?}");
    let status = fs::read_to_string(format!("/proc/{}/status", process.pid)).unwrap();
    for ids in status.lines().filter(|line| line.starts_with("Uid:") || line.starts_with("Gid:")) {
        assert!(ids.split_whitespace().all(|id| id != "0"), "{ids}");
    }
    let environment = fs::read(format!("/proc/{}/environ", process.pid)).unwrap();
    assert!(!String::from_utf8_lossy(&environment).contains("MEMDECK"));
    assert_eq!(fs::metadata(agent.host.data_dir()).unwrap().mode() & 0o077, 0);
    let has_sizes = |host: &Value| {
        let is_measured =
            |it: &&Value| it["managed"] == true && it["resident_bytes"].as_u64() > Some(0);
        host["nodes"].list().iter().filter(is_measured).count() == 3
    };
    api.read_until(&agent.path(), "its host lists it", has_sizes).await;

    api.delete(&agent.path()).await.expect(409);
    let removing = memdeck.remove_node(node["id"].as_i64().unwrap());
    assert_eq!(unnoticed(&buckets, removing).await["keys_lost"], 0);
    assert_eq!(memdeck.await_one_process_each(&[&agent]).await.len(), 2);
}

#[tokio::test]
async fn a_node_that_cannot_start_is_refused_with_the_cause_and_leaves_nothing_behind() {
    let (memdeck, mut agent) = Memdeck::with_managed_nodes(1).await;
    let (api, path) = (&memdeck.api, format!("{}/nodes", agent.path()));
    let stranger = TcpListener::bind((agent.host.address(), 0)).unwrap();
    let port = stranger.local_addr().unwrap().port();
    let address = memdeck.node(1).await["address"].take();
    let own_port: u16 = address.text().rsplit(':').next().unwrap().parse().unwrap();
    for (body, status, field, words) in [
        (json!({"memory_mb": 4_000_000}), 409, "memory_mb", "to spare"),
        (json!({"memory_mb": 7}), 422, "memory_mb", "from 8"),
        (json!({"memory_mb": 64, "port": 80}), 422, "port", "from 1"),
        (json!({"memory_mb": 64, "port": own_port}), 409, "port", "in use"),
        (json!({"memory_mb": 64, "port": port}), 409, "port", "in use"),
        (json!({"memory_mb": 64, "settings": {"threads": "4; id"}}), 422, "settings", "threads"),
    ] {
        api.post(&path, body).await.refused(status, field, words);
    }
    for field in ["program", "arguments", "user"] {
        let refusal = api.post(&path, json!({"memory_mb": 64, field: "/bin/sh"})).await.expect(422);
        assert!(refusal["detail"].text().contains(field), "{refusal}");
    }
    assert_eq!(agent.host.starts().unwrap(), 1);

    let small = || json!({"memory_mb": 64});
    agent.host.set_prelude("[ \"$1\" = -V ] || exit 71").unwrap();
    api.post(&path, small()).await.refused(409, "host", "exit code 71");
    agent.host.set_prelude("").unwrap();
    let (program, aside) = (agent.host.memcached(), agent.host.memcached().with_extension("aside"));
    fs::rename(&program, &aside).unwrap();
    api.post(&path, small()).await.refused(409, "host", "There is no memcached");
    fs::rename(&aside, &program).unwrap();
    assert_eq!(memdeck.await_one_process_each(&[&agent]).await.len(), 1);

    drop(stranger);
    api.read_until(&agent.path(), "it has memcached again", |it| it["problem"].is_null()).await;
    memdeck.operate(&path, json!({"memory_mb": 64, "port": port})).await;
    let nodes = memdeck.await_one_process_each(&[&agent]).await;
    assert_eq!(nodes[1]["address"], format!("{}:{port}", agent.host.address()));

    agent.kill();
    let refusal = api.post(&path, small()).await.refused(409, "host", "agent");
    assert_eq!(api.items(NODES).await.len(), 2, "{refusal}");
}

#[tokio::test]
async fn a_memcached_that_was_there_before_is_offered_and_left_alone() {
    let (memdeck, mut found) = (Memdeck::start().await, node_of(32));
    let agent = memdeck.join("alpha").await;
    let is_it = |it: &&Value| it["pid"] == json!(found.pid());
    let offers_it = |host: &Value| host["found"].list().iter().any(|it| is_it(&it));
    let host = memdeck.api.read_until(&agent.path(), "it is found", offers_it).await;
    let offer = host["found"].list().iter().find(is_it).unwrap();
    assert_fields(offer, json!({"address": found.address(), "memory_limit_bytes": 32 << 20}));

    let mut direct = Client::connect(found.port());
    direct.set("guest", "v");
    let id = memdeck.add_node(&found).await;
    let host = memdeck.api.read(&agent.path()).await;
    assert!(!offers_it(&host), "{host}");
    assert_fields(&host["nodes"][0], json!({"id": id, "managed": false}));
    assert_fields(&memdeck.node(id).await["host"], json!({"name": "alpha", "settings": null}));
    let restart = memdeck.api.post(&format!("/nodes/{id}/restart"), json!({})).await;
    restart.refused(409, "state", "No agent runs");

    // The agent acts on a later assignment, and so has had the one without this node.
    memdeck.remove_node(id).await;
    memdeck.start_node(&agent, 64).await;
    assert_eq!(direct.get("guest").as_deref(), Some("v"));
    found.kill();
    assert_eq!(agent.host.starts().unwrap(), 1);
}

#[tokio::test]
async fn nodes_outlive_agent_and_control_server_and_come_back_after_a_crash_or_a_reboot() {
    let (mut memdeck, mut agent) = Memdeck::with_managed_nodes(2).await;
    let buckets = memdeck.filled_buckets().await;
    let processes = agent.processes();
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGKILL] {
        agent.run.stop(signal);
        memdeck.stop(signal);
        agent.start_again();
        memdeck.start_again().await;
        memdeck.await_one_process_each(&[&agent]).await;
        assert_eq!((agent.processes(), hits(&buckets)), (processes.clone(), [KEYS; 2]));
    }

    // This agent is not its parent.
    agent.host.set_prelude("[ \"$1\" = -V ] || echo 'some last words' >&2").unwrap();
    for crashes in [1, 2] {
        agent.process_of(&memdeck.node(1).await).unwrap().signal(Signal::SIGKILL);
        let is_back = |node: &Value| {
            let process = &node["host"]["process"];
            process["crashes"] == crashes && process["state"] == "running"
        };
        memdeck.api.read_until("/nodes/1", "it is started again", is_back).await;
    }
    let process = memdeck.await_one_process_each(&[&agent]).await[0]["host"]["process"].take();
    assert!(process["problem"].text().contains("SIGKILL"), "{process}");
    assert!(process["output"].text().contains("some last words"), "{process}");
    assert_eq!(hits(&buckets)[1], KEYS);

    // The host comes back first, with an empty RAM disk.
    let addresses = |agent: &super::Agent| {
        let mut all: Vec<String> = agent.processes().iter().map(address_of).collect();
        all.sort();
        all
    };
    let before = addresses(&agent);
    memdeck.stop(Signal::SIGKILL);
    agent.kill();
    agent.processes().iter().for_each(|process| process.signal(Signal::SIGKILL));
    until("they are gone", async || agent.processes().is_empty()).await;
    for folder in fs::read_dir(agent.host.memory_dir()).unwrap() {
        fs::remove_dir_all(folder.unwrap().path()).unwrap();
    }
    agent.start_again();
    until("they are back", async || addresses(&agent) == before).await;
    memdeck.start_again().await;
    memdeck.await_one_process_each(&[&agent]).await;
    assert_eq!(hits(&buckets), [0; 2]);
    buckets.iter().for_each(|bucket| bucket.keys().fill("k", KEYS, "v"));
    assert_eq!(hits(&buckets), [KEYS; 2]);
}
