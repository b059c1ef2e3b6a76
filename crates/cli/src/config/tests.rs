//! Plans and exports for hosts and managed nodes.

use memdeck_model::{hosts::Host, nodes::Node};
use serde_json::{Value, json};

use super::{
    export::render,
    file::ConfigFile,
    plan::{ApplyPlan, PlanTarget},
    state::LiveConfig,
    truncation::check_whole,
};
use crate::failure::{Exit, Result};

const CREATED: &str = "2026-01-01T00:00:00Z";

fn host(id: i64, name: &str, embedded: bool) -> Host {
    let host = json!({
        "id": id, "name": name, "state": "online", "embedded": embedded, "promised_bytes": 0,
        "nodes": [], "found": [], "created_at": CREATED,
    });
    serde_json::from_value(host).unwrap()
}

/// On the host Cache1, at the port 11210 plus its id.
fn managed(id: i64, name: Option<&str>, memory_mb: u64) -> Node {
    let address = format!("10.0.0.1:{}", 11210 + id);
    let node = json!({
        "id": id, "cluster": "default", "address": address, "name": name.unwrap_or(&address),
        "weight": 1, "state": "active", "share": 0, "color": id, "tls": false, "login": false,
        "facts": {}, "failed_over": false, "created_at": CREATED,
        "host": {"id": 1, "name": "Cache1", "settings": {"memory_mb": memory_mb, "threads": 2}},
    });
    serde_json::from_value(node).unwrap()
}

fn state(nodes: Vec<Node>) -> LiveConfig {
    let cluster = json!({"auto_failover": true, "down_after_seconds": 5, "overcommit": false});
    LiveConfig {
        sections: [("clusters", [("default".to_owned(), cluster)].into())].into(),
        clusters: Vec::new(),
        nodes,
        hosts: Some(vec![host(1, "Cache1", false), host(2, "b.test", false), host(3, "own", true)]),
    }
}

/// The path and the body of each call, with `--prune`.
fn calls(state: &LiveConfig, text: &str) -> Result<Vec<(String, Value)>> {
    check_whole(text)?;
    let mut config = ConfigFile::parse(text)?;
    config.respell(state);
    let plan = ApplyPlan::new(state, &config, true, &Default::default())?;
    assert_eq!(plan.differences.is_empty(), plan.steps.is_empty());
    let calls = plan.steps.into_iter().map(|step| match step.target {
        PlanTarget::Path(path) | PlanTarget::Node(path) => (path, step.body),
    });
    Ok(calls.collect())
}

fn with_nodes(entries: &str) -> String {
    format!("[clusters.default]\nnodes = [{entries}]")
}

#[test]
fn an_export_changes_nothing_and_no_beginning_of_it_is_taken() {
    let state = state(vec![managed(1, Some("one"), 64), managed(2, None, 128)]);
    let (document, text) = render(&state).unwrap();
    assert_eq!(document["hosts"], json!({"Cache1": {}, "b.test": {}}));
    let expected = json!({
        "host": "Cache1", "port": 11212, "memory_mb": 128, "threads": 2, "max_connections": 1024,
        "item_size_mb": 1, "growth_factor": 1.25, "idle_timeout_seconds": 0, "weight": 1,
    });
    assert_eq!(document["clusters"]["default"]["nodes"][1], expected);
    assert_eq!(calls(&state, &text).unwrap(), []);
    for end in 0..text.trim_end().len() {
        assert_eq!(calls(&state, &text[..end]).unwrap_err().exit, Exit::BadInput);
    }
}

#[test]
fn an_export_without_hosts_has_none_of_their_fields() {
    let mut state = state(vec![managed(1, None, 64)]);
    state.hosts = Some(vec![host(3, "own", true)]);
    state.nodes[0].host.as_mut().unwrap().settings = None;
    let (document, text) = render(&state).unwrap();
    let nodes = &document["clusters"]["default"]["nodes"];
    assert_eq!(*nodes, json!([{"address": "10.0.0.1:11211", "weight": 1}]));
    assert!(!text.contains("host"), "{text}");
}

#[test]
fn entries_without_ports_find_their_nodes_in_any_order() {
    let state = state(vec![managed(1, None, 64), managed(2, None, 128), managed(3, Some("c"), 64)]);
    let mut entries = [
        "{host = 'cache1', memory_mb = 128}",
        "{host = ' CACHE1 ', memory_mb = 64, name = 'c'}",
        "{host = 'Cache1', memory_mb = 64, threads = 2}",
    ];
    for _ in 0..entries.len() {
        entries.rotate_left(1);
        assert_eq!(calls(&state, &with_nodes(&entries.join(","))).unwrap(), []);
    }
}

#[test]
fn an_address_leaves_a_managed_node_as_it_is() {
    let state = state(vec![managed(1, None, 64)]);
    for entry in ["{address = '10.0.0.1'}", "{address = '10.0.0.1', memory_limit_mb = 64}"] {
        assert_eq!(calls(&state, &with_nodes(entry)).unwrap(), []);
    }
}

#[test]
fn one_rebalance_is_followed_by_restarts_and_hosts_go_last() {
    let state = state(vec![managed(1, None, 64), managed(2, Some("old"), 64)]);
    let nodes = with_nodes(
        "{host = 'cache1', memory_mb = 96, threads = 2, growth_factor = 2},
         {host = 'cache1', memory_mb = 32, name = 'new', threads = 8}",
    );
    let calls = calls(&state, &format!("[hosts.cache1]\n{nodes}")).unwrap();
    let paths: Vec<_> = calls.iter().map(|(path, _)| path).collect();
    assert_eq!(paths, ["/clusters/default/rebalances", "/nodes/1/restart", "/hosts/2"]);
    let (start, remove) = (&calls[0].1["start"][0], &calls[0].1["remove"]);
    assert_eq!([&start["host"], &start["memory_mb"], &start["settings"]["threads"]], [1, 32, 8]);
    assert_eq!(*remove, json!([2]));
    assert_eq!(calls[1].1, json!({"settings": {"memory_mb": 96, "growth_factor": 2.0}}));
}

#[test]
fn a_bad_entry_is_refused_with_its_cause() {
    let state = state(vec![managed(1, None, 64)]);
    let twice = "{address = '10.0.0.1'}, {host = 'cache1', port = 11211, memory_mb = 64}";
    for (text, cause) in [
        ("[hosts.far]".to_owned(), "host far: It has not joined. Get a join token"),
        ("[hosts.cache1]\ntoken = 'a'".to_owned(), "unknown field `token`"),
        (with_nodes("{host = 'far', memory_mb = 64}"), "host far: It has not joined"),
        (with_nodes("{name = 'a'}"), "nodes.1.address: Give either"),
        (with_nodes("{address = 'a', host = 'cache1', memory_mb = 64}"), "Give either"),
        (with_nodes("{address = 'a', port = 11212}"), "port: Only a managed node"),
        (with_nodes("{address = 'a', growth_factor = nan}"), "growth_factor: Only a managed"),
        (with_nodes("{host = 'cache1'}"), "nodes.1.memory_mb"),
        (with_nodes("{host = 'cache1', memory_mb = '1 GB'}"), "line 2"),
        (with_nodes("{host = 'cache1', memory_mb = 64, port = 70000}"), "nodes.1.port"),
        (with_nodes("{host = 'cache1', memory_mb = 64, threads = 0}"), "nodes.1.threads"),
        (with_nodes("{host = 'cache1', memory_mb = 64, tls = true}"), "nodes.1.tls"),
        (format!("[hosts]\n{}", with_nodes("{host = 'cache1', memory_mb = 64}")), "would stay"),
        (with_nodes(twice), "The file has it twice"),
    ] {
        let failure = calls(&state, &text).unwrap_err().to_string();
        assert!(failure.contains(cause), "{text}\n{failure}");
    }
}
