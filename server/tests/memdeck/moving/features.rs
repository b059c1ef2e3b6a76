//! Nodes that are too old, or that were started with flags which take a feature away.

use super::{
    fill, hits,
    older::{ChangingNode, Release},
};
use crate::prelude::*;

const TOO_OLD: &str = "SERVER_ERROR the key's node is too old for this command";

impl Memdeck {
    /// Leaves `nodes` with their slots as a release that knew nothing of features would have.
    async fn inherit(&mut self, nodes: &[&ChangingNode], release: Release) {
        self.stop(Signal::SIGTERM);
        nodes.iter().for_each(|node| node.restart_as(release, &[]));
        self.execute("update nodes set facts = facts - 'features'").await;
        self.start_again().await;
        let is_old = |node: &&Value| node["limitations"][0]["kind"] == "old-version";
        let are_old = |listed: &[Value]| listed.iter().filter(is_old).count() == nodes.len();
        self.api.items_until(NODES, "the console knows what they are", are_old).await;
    }
}

#[tokio::test]
async fn a_node_that_cannot_serve_is_monitored_and_joins_once_it_can() {
    let (memdeck, _nodes, bucket) = Memdeck::filled(1, 200).await;
    let cases: [(Release, &[&str], &str, &str); 5] = [
        (Release::V1_6_9, &[], "old-version", "1.6.9, which lacks the ms command"),
        (Release::V1_6_10, &[], "old-version", "1.6.10, which cannot compare CAS values"),
        (Release::Installed, &["-X"], "no-key-dumps", "without -X"),
        (Release::Installed, &["-C"], "no-cas", "started with -C"),
        (Release::Installed, &["-I", "512k"], "item-size-limit", "with -I 1048576"),
    ];
    let mut nodes: Vec<ChangingNode> = Vec::new();
    for (release, flags, kind, words) in cases {
        let node = ChangingNode::start(release, flags);
        let wanted = json!({"add": [{"address": node.address}]});
        let preview = memdeck.api.post(PREVIEWS, wanted.clone()).await.expect(200);
        let warning = preview["warnings"][0].text();
        assert!(warning.contains("gets no slots") && warning.contains(words), "{warning}");
        assert_eq!([&preview["nodes"][1]["share_after"], &preview["moved_share"]], [0.0, 0.0]);

        let list = json!({"text": node.address});
        let import = memdeck.api.post("/clusters/default/import-previews", list).await.expect(200);
        assert_eq!(import["notes"], preview["warnings"]);

        let replacing = json!({"add": wanted["add"], "remove": [1]});
        memdeck.api.post(REBALANCES, replacing).await.refused(409, "confirm", "last node");
        let added = memdeck.api.begin(REBALANCES, wanted).await;
        assert_eq!(memdeck.await_operation(&added).await["problem"], warning);
        let shown = memdeck.api.read(&format!("/nodes/{}", added["added"][0])).await;
        assert!(shown["monitored_only"] == true, "{shown}");
        assert!(shown["limitations"][0]["kind"] == kind, "{shown}");
        let (status, _) = Shell::of(&memdeck).exits(8, "status");
        assert!(status.contains(words) && !status.contains("No trouble"), "{status}");
        assert_eq!(node.direct().stat("total_items"), 0, "finding that out stores nothing");
        nodes.push(node);
    }
    memdeck.await_operation(&memdeck.api.change("/nodes/2", json!({"weight": 3})).await).await;
    memdeck.await_samples("/nodes/2").await;
    assert_eq!(memdeck.shares().await, [100, 0, 0, 0, 0, 0]);
    assert_eq!(memdeck.api.read(CLUSTER).await["usable_mb"], 64);
    memdeck.create_replicated("double").await;

    nodes[0].restart_as(Release::Installed, &[]);
    let joined = |node: &Value| node["share"] == 0.75 && node["state"] == "active";
    assert_eq!(memdeck.await_node(2, "it has joined", joined).await["limitations"], json!([]));
    assert_eq!(hits(&bucket, 200, "v"), 200);
}

#[tokio::test]
async fn a_node_that_restarts_with_less_loses_its_slots() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let nodes = [(); 2].map(|()| ChangingNode::start(Release::Installed, &[]));
    for node in &nodes {
        memdeck.api.begin(NODES, json!({"address": node.address})).await;
    }
    let bucket = memdeck.create_bucket_with(json!({"name": "shop", "copies": 3})).await;
    fill(&bucket, 200, "v");
    nodes[0].restart_as(Release::V1_6_9, &[]);
    nodes[1].restart_as(Release::Installed, &["-C"]);
    for (id, kind) in [(2, "old-version"), (3, "no-cas")] {
        let node =
            memdeck.await_node(id, "it has no slots", |node| node["monitored_only"] == true).await;
        assert_eq!(node["limitations"][0]["kind"], kind);
    }
    memdeck.await_settled().await;
    assert_eq!((memdeck.shares().await, hits(&bucket, 200, "v")), (vec![100, 0, 0], 200));
    fill(&bucket, 200, "w");
}

#[tokio::test]
async fn an_old_node_with_slots_serves_what_it_can_and_never_runs_a_value() {
    let (mut memdeck, old) = (Memdeck::start().await, ChangingNode::start(Release::Installed, &[]));
    memdeck.api.begin(NODES, json!({"address": old.address})).await;
    let bucket = memdeck.create_bucket("shop").await;
    memdeck.inherit(&[&old], Release::V1_6_9).await;
    old.direct().set("theirs", "kept");

    // The first is queued before the gateway has a connection to the node.
    let binary_set = bucket.client().packet(0x01, "k", [&[0; 8], b"flush_all\r\n"], 0);
    assert_eq!(binary_set.0, 0x86);
    let mut client = bucket.client();
    assert_eq!(client.ask("ms k 11\r\nflush_all\r\n"), TOO_OLD);
    let edit = json!({"key": "k", "value": "flush_all\r\n"});
    memdeck.api.post("/nodes/1/key", edit).await.refused(409, "key", "too old");
    assert_eq!(old.direct().stat("cmd_flush"), 0);
    assert_eq!(old.direct().get("theirs"), Some("kept".into()));

    fill(&bucket, 200, "v");
    client.set("k", "v");
    let cas: u64 = client.ask("mg k c").strip_prefix("HD c").unwrap().parse().unwrap();
    let deletes = [cas + 1, cas, cas].map(|cas| client.ask(&format!("md k C{cas}")));
    assert_eq!((deletes, client.get("k")), (["EX", "HD", "NF"].map(String::from), None));
    let (status, _) = Shell::of(&memdeck).exits(8, "status");
    assert!(status.contains("Upgrade it to 1.6.13"), "{status}");
    let double = json!({"name": "double", "quota_mb": 1, "copies": 2});
    memdeck.api.post("/buckets", double).await.refused(409, "copies", "1.6.9");

    let new = Memcached::start().unwrap();
    let wanted = json!({"add": [{"address": new.address()}], "remove": [1]});
    memdeck.operate(REBALANCES, wanted).await;
    assert_eq!(hits(&bucket, 200, "v"), 200);
}

#[tokio::test]
async fn keys_are_not_moved_to_an_old_node_and_it_rejoins_empty() {
    let (mut memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let old = ChangingNode::start(Release::Installed, &[]);
    memdeck.api.begin(NODES, json!({"address": old.address})).await;
    let bucket = memdeck.create_bucket("shop").await;
    memdeck.inherit(&[&old], Release::V1_6_9).await;
    fill(&bucket, 200, "v");

    let preview = memdeck.api.post(PREVIEWS, json!({"remove": [1]})).await.expect(200);
    assert!(preview["warnings"][0].text().contains("gains slots"), "{preview}");
    let removing = memdeck.api.delete("/nodes/1").await.expect(202);
    let ended = memdeck.await_end(&removing).await;
    assert!(ended["state"] == "failed" && ended["problem"].text().contains("too old"), "{ended}");
    assert_eq!(hits(&bucket, 200, "v"), 200);

    memdeck.fail_over(2).await;
    memdeck.operate("/nodes/2/rejoin", json!({})).await;
    assert_eq!(memdeck.shares().await, [50, 50]);
}

#[tokio::test]
async fn a_delete_reaches_its_copy_on_a_node_whose_md_ignores_cas() {
    let mut memdeck = Memdeck::start().await;
    let nodes = [(); 2].map(|()| ChangingNode::start(Release::Installed, &[]));
    for node in &nodes {
        memdeck.api.begin(NODES, json!({"address": node.address})).await;
    }
    let bucket = memdeck.create_replicated("shop").await;
    memdeck.inherit(&[&nodes[0], &nodes[1]], Release::V1_6_10).await;
    memdeck.await_settled().await;
    fill(&bucket, 100, "v");
    let mut client = bucket.client();
    (50..100).for_each(|n| assert_eq!(client.ask(&format!("delete k{n}")), "DELETED"));

    memdeck.fail_over(1).await;
    assert_eq!(hits(&bucket, 100, "v"), 50);
}

#[tokio::test]
async fn a_move_fails_rather_than_skip_a_value_that_is_too_large_for_its_new_node() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let roomy = node_with(&["-I", "2m"]);
    memdeck.add_node(&roomy).await;
    let bucket = memdeck.create_bucket("shop").await;
    let (mut client, large) = (bucket.client(), "v".repeat(1_500_000));
    let mut keys = (0..100).map(|n| format!("k{n}"));
    let key = keys.find(|key| client.try_set(key, &large) == "STORED").unwrap();

    let removing = memdeck.api.delete("/nodes/2").await.expect(202);
    let ended = memdeck.await_end(&removing).await;
    let cause = ended["problem"].as_str().unwrap_or_default();
    assert!(ended["state"] == "failed" && cause.contains("item size limit"), "{ended}");
    assert!(client.get(&key) == Some(large));
    assert!(Shell::of(&memdeck).run("status").contains("Note: "));
}
