//! Nodes that join, change, leave, die and return.

use crate::prelude::*;

#[tokio::test]
async fn nodes_come_and_go_under_one_connection_and_no_read_is_stale() {
    let (memdeck, _nodes, mut client) = Memdeck::with_client(2).await;
    let visitor = Memcached::start().unwrap();
    let mut direct = Client::connect(visitor.port());
    direct.set("theirs", "kept");
    let keys: Vec<_> = (0..100).map(|n| format!("k{n}")).collect();
    let mut visiting = None;

    for round in (0..4).map(|round: u32| round.to_string()) {
        keys.iter().for_each(|key| client.set(key, &round));
        visiting = match visiting {
            None => Some(memdeck.add_node(&visitor).await),
            Some(id) => {
                memdeck.remove_node(id).await;
                None
            }
        };
        let hits: Vec<_> = keys.iter().filter_map(|key| client.get(key)).collect();
        assert!(hits.len() > 40 && hits.iter().all(|value| *value == round), "{hits:?}");
    }
    assert!(direct.stat("cmd_set") > 20);
    assert_eq!(direct.get("theirs").unwrap(), "kept");
}

#[tokio::test]
async fn a_weight_sets_the_share() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let change = json!({"name": "big <one>", "zone": "eu-1", "weight": 3});
    memdeck.await_operation(&memdeck.api.change("/nodes/2", change).await).await;

    let nodes = memdeck.api.items(NODES).await;
    assert_eq!([&nodes[0]["share"], &nodes[1]["share"]], [0.25, 0.75]);
    assert_eq!([&nodes[1]["name"], &nodes[1]["zone"]], ["big <one>", "eu-1"]);
    assert_ne!(nodes[0]["color"], nodes[1]["color"]);
    let edit = json!({"name": "BIG <one>"});
    memdeck.api.patch("/nodes/1", edit).await.refused(409, "name", "already");
    memdeck.api.patch("/nodes/1", json!({"weight": 0})).await.refused(422, "weight", "from 1");
}

#[tokio::test]
async fn a_memory_limit_is_set_live_and_again_after_a_restart() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(1).await;
    let port = nodes[0].port();
    let limit_mb = || Client::connect(port).stat("limit_maxbytes") >> 20;
    let change = json!({"memory_limit_mb": 4});
    memdeck.api.patch("/nodes/1", change).await.refused(422, "memory_limit_mb", "from 8");
    memdeck.api.change("/nodes/1", json!({"memory_limit_mb": 100})).await;
    assert_eq!(limit_mb(), 100);
    assert_eq!(memdeck.api.read(CLUSTER).await["memory_mb"], 100);

    nodes[0].restart().unwrap();
    let event = memdeck.await_event("node.restarted").await;
    assert!(event["message"].text().contains("set to 100 MB again"), "{event}");
    assert_eq!(limit_mb(), 100);
    let passes = |settings: &[Value]| {
        settings.contains(&json!({"name": "maxbytes", "value": (100 << 20).to_string()}))
    };
    memdeck.api.items_until("/nodes/1/settings", "the settings show it", passes).await;
}

#[tokio::test]
async fn a_hung_node_is_down_and_delays_no_other() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(2).await;
    nodes[0].pause().unwrap();
    let down = memdeck.await_node_state(1, "down").await;
    assert!(down["problem"].text().contains("silent"), "{down}");
    assert_eq!(memdeck.await_event("node.down").await["subject"], "1");

    let healthy = memdeck.await_samples("/nodes/2").await;
    assert!(healthy.len() >= memdeck.points("/nodes/1", "5m").await.len() + 3);

    nodes[0].resume();
    assert!(memdeck.await_node_state(1, "active").await["problem"].is_null());
    memdeck.await_event("node.up").await;
    assert_eq!(memdeck.events("node.restarted").await.len(), 0);
}

#[tokio::test]
async fn a_node_that_hangs_under_a_request_delays_no_unrelated_setting() {
    let memdeck = Memdeck::start_with(&["--node-timeout-ms", "30000"]).await;
    let mut node = Memcached::start().unwrap();
    memdeck.add_node(&node).await;
    memdeck.api.change(CLUSTER, json!({"down_after_seconds": 600})).await;
    let mut client = memdeck.create_bucket("shop").await.client();
    client.set("k", "v");
    node.pause().unwrap();
    // The two go in one packet, so the first one's reply shows that the second has been read.
    assert!(client.ask("version\r\nget k").starts_with("VERSION "));

    let limit = memdeck.api.patch("/nodes/1", json!({"memory_limit_mb": 100}));
    let others = async {
        let new = json!({"name": "other", "quota_mb": 1});
        let created = memdeck.api.create("/buckets", new).await;
        let changed = memdeck.api.change("/buckets/shop", json!({"quota_mb": 9})).await;
        for answer in [created, changed] {
            assert_eq!(answer["gateways_out_of_contact"], json!([]), "{answer}");
        }
    };
    tokio::join!(limit, others).0.refused(409, "memory_limit_mb", "silent");
    node.resume();
    assert_eq!([(); 3].map(|()| client.line()), ["VALUE k 0 1", "v", "END"]);
}
