//! Hosts, maintenance and restarts from a script.

use memdeck_local::SandboxHost;

use super::run_agent;
use crate::prelude::*;

const KEYS: usize = 300;

#[tokio::test]
async fn a_script_enters_maintenance_restarts_the_node_and_leaves_with_every_key() {
    let (memdeck, mut nodes, mut client) = Memdeck::with_client(2).await;
    let (shell, address) = (Shell::of(&memdeck), nodes[0].address());
    client.set_many("k", KEYS, "v");
    shell.run("node maintenance enter 1 --no-wait");
    for _ in 0..2 {
        assert!(shell.run("node maintenance enter 1").contains("can be stopped"));
    }
    nodes[0].kill();
    assert_eq!(client.count_hits("k", KEYS), KEYS);
    assert!(shell.run("status").contains(&format!("The node {address} is in maintenance")));
    assert_row(&shell.run("node list"), &format!("1 default {address} {address} maintenance"));
    shell.fails(5, "node maintenance leave 1 --retry-seconds 1", "Waiting: ");

    nodes[0].restart().unwrap();
    shell.run("node maintenance leave 1 --no-wait");
    for _ in 0..2 {
        assert!(shell.run("node maintenance leave 1").contains("out of maintenance"));
    }
    assert_eq!(client.count_hits("k", KEYS), KEYS);
    assert_row(&shell.run("node list"), &format!("1 default {address} {address} active – 1 50"));
    shell.fails(5, "node restart 1", "No agent runs");
}

#[tokio::test]
async fn a_drain_that_loses_keys_shows_in_the_exit_code() {
    let (memdeck, mut nodes, mut client) = Memdeck::with_client(2).await;
    let shell = Shell::of(&memdeck);
    client.set_many("k", KEYS, "v");
    shell.run("cluster set default --auto-failover false --down-after-seconds 3");
    nodes[0].kill();
    memdeck.await_node_state(1, "down").await;
    let (said, error) = shell.exits(8, "node maintenance enter 1");
    assert!(said.contains("lost") && error.contains("as it was down"), "{said}{error}");
}

#[tokio::test]
async fn hosts_and_managed_nodes_go_through_export_and_apply() {
    let memdeck = Memdeck::start().await;
    let shell = Shell::of(&memdeck);
    let file = |threads: u32| {
        format!(
            "[hosts.Alpha]\n[clusters.default]\nnodes = [\n\
             {{host = 'alpha', memory_mb = 64, name = 'one', threads = {threads}}},\n\
             {{host = 'alpha', memory_mb = 16, threads = 1}}]\n[tenants.acme]"
        )
    };
    shell.write("a.toml", file(1));
    let blank = shell.run("export");
    assert!(!blank.contains("[hosts"), "{blank}");
    shell.fails(5, "apply a.toml", "memdeck host token");
    assert_eq!(shell.run("export"), blank);

    let (host, token) = (SandboxHost::new().unwrap(), shell.run("host token"));
    let _agent = run_agent(&memdeck.api.base, &host, "alpha", Some(token.trim()));
    memdeck.api.await_item("/hosts", "it has joined", |it| it["state"] == "online").await;
    assert_row(&shell.run("host list"), "1 alpha online 0");
    shell.run("apply a.toml --dry-run");
    assert_eq!(host.processes().unwrap(), []);
    shell.run("apply a.toml");
    assert_eq!(host.processes().unwrap().len(), 2);
    assert_eq!(shell.json("operation list")["items"].as_array().unwrap().len(), 1);
    assert_eq!(shell.run("apply a.toml --prune"), "No difference.\n");

    shell.write("a.toml", file(2));
    assert!(shell.run("apply a.toml").contains("threads: 1 → 2 (this restarts it)"));
    let one = shell.json("node show one");
    assert_eq!(Client::at(one["address"].text()).stat("threads"), 2);
    shell.write("all.toml", shell.run("export"));
    let by_address = format!("address = {}\nname = 'one'", one["address"]);
    shell.write("old.toml", format!("[[clusters.default.nodes]]\n{by_address}"));
    for line in ["apply a.toml --prune", "apply all.toml --prune", "apply old.toml"] {
        assert_eq!(shell.run(line), "No difference.\n");
    }

    shell.fails(5, "node add --host alpha --memory-mb 4000000", "memory_mb");
    shell.run("node add --host ALPHA --memory-mb 16 --name extra --replace one");
    assert_eq!(shell.json("host show alpha")["nodes"].as_array().unwrap().len(), 2);
    shell.exits(5, "host remove alpha");
    shell.write("none.toml", "[hosts]");
    shell.fails(5, "apply none.toml --prune", "Managed nodes would stay");
    shell.write("none.toml", "[clusters.default]\nnodes = []");
    shell.run("apply none.toml --prune");
    until("its nodes have stopped", async || host.processes().unwrap().is_empty()).await;
    shell.run("host revoke alpha");
    assert_row(&shell.run("host list"), "1 alpha revoked 0");
    shell.write("none.toml", "[hosts]");
    assert!(shell.run("apply none.toml --prune").contains("- host alpha\n"));
    shell.fails(4, "host show alpha", "No host");
}

#[tokio::test]
async fn a_rolling_restart_shows_its_plan_and_fails_when_it_stops_by_itself() {
    let (memdeck, agent) = Memdeck::with_managed_nodes(2).await;
    let (shell, mut client) = (Shell::of(&memdeck), memdeck.create_bucket("shop").await.client());
    client.set_many("k", KEYS, "v");
    let (restart, before) = ("cluster restart default --check-seconds 1", agent.processes());
    let plan = shell.run(&format!("{restart} --threads 2 --dry-run"));
    assert_eq!(plan.matches("warm    threads from 4 to 2").count(), 2, "{plan}");
    shell.fails(2, &format!("{restart} --threads 0"), "threads: ");
    assert_eq!(agent.processes(), before);

    let (said, steps) = shell.exits(0, &format!("{restart} --threads 2"));
    assert!(said.ends_with("Restarted 2 nodes.\n"), "{said}");
    assert_eq!(steps.matches("Restarted warm.").count(), 2, "{steps}");
    assert_eq!(client.count_hits("k", KEYS), KEYS);

    let forgets = r#"for word; do case $word in */memory) rm -f "$word.meta";; esac; done"#;
    agent.host.set_prelude(forgets).unwrap();
    shell.fails(8, restart, "memcached did not keep the keys");
    let operations = memdeck.api.items(OPERATIONS).await;
    let id = &operations.iter().find(|operation| operation["paused"] == true).unwrap()["id"];
    assert!(shell.exits(8, "status").0.contains("(step 2 of 2, "));
    assert!(shell.run(&format!("operation show {id}")).contains("Restarted empty."));
    shell.run(&format!("operation cancel {id}"));
    shell.fails(7, &format!("operation wait {id}"), "cancelled");
}
