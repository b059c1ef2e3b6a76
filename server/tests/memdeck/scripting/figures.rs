//! The commands that show what was measured, and Memdeck itself.

use std::thread;

use crate::prelude::*;

#[tokio::test]
async fn a_script_reads_what_the_pages_show_of_a_buckets_traffic() {
    let (memdeck, _nodes, mut client) = Memdeck::with_client(1).await;
    let shell = Shell::of(&memdeck);
    shell.run("bucket set shop --notifications true");
    assert_eq!(shell.json("bucket show shop")["notifications"], true);
    assert!(shell.run("export").contains("notifications = true"));

    client.set("hot", "value");
    (0..20).for_each(|_| assert!(client.get("hot").is_some()));
    assert_eq!(client.ask("cached reviews 1 2 1 500000"), "OK");
    for (line, row) in [
        ("top bucket shop", "hot shop"),
        ("top node 1 --by size", "hot shop"),
        ("top cluster default", "hot shop"),
        ("top bucket shop --ago 1s", "hot shop"),
        ("bucket cached-names shop", "reviews 1 2 1 75.0% 500.0 ms 1.5 s"),
    ] {
        let has_rows = |table: &String| table.lines().count() > 1;
        let table = eventually(line, async || Some(shell.run(line)).filter(has_rows)).await;
        assert_row(&table, row);
    }
    let sizing = shell.json("bucket sizing shop");
    assert_eq!(sizing["quota_mb"], 8);
    assert!(shell.run("bucket sizing shop").contains(sizing["summary"].text()));
    assert_row(&shell.run("findings"), "SEVERITY FINDING EVIDENCE");
    for line in ["top bucket shop --ago 1d", "findings --at 2020-01-31T12:00:00Z"] {
        shell.fails(0, line, "Not measured: nothing is stored of that time.");
    }
    assert_eq!(shell.run("bucket sizing shop --ago 1d"), "No curve is stored of that time.\n");

    let hits = |flags: &str| -> u64 {
        let csv = shell.run(&format!("stats bucket shop --csv {flags}"));
        let column = csv.lines().next().unwrap().split(',').position(|it| it == "hits").unwrap();
        csv.lines().filter_map(|row| row.split(',').nth(column)?.parse::<u64>().ok()).sum()
    };
    until("the hits are counted", async || hits("--range 5m") == 20).await;
    let created = shell.json("bucket show shop")["created_at"].take();
    assert_eq!(hits(&format!("--since {}", created.text())), 20);
    assert_eq!(hits("--ago 1d"), 0);
    assert_eq!(shell.run("events --csv --kind bucket.created").lines().count(), 2);
    shell.fails(2, "events --csv --json", "not both");
}

#[tokio::test]
async fn a_script_reads_causes_families_and_explanations_and_sets_patterns() {
    let (memdeck, _nodes, mut client) = Memdeck::with_client(1).await;
    let shell = Shell::of(&memdeck);
    client.set("user:1", "value");
    assert_eq!(client.ask("delete user:1"), "DELETED");
    (0..20).for_each(|_| assert_eq!(client.get("user:1"), None));
    until("the misses are counted", async || shell.json("bucket misses shop")["misses"] == 20)
        .await;
    assert_row(&shell.run("bucket misses shop --range 1h"), "deleted 100");
    shell.fails(0, "bucket misses shop --ago 1d", "No gets were measured.");
    assert_row(&shell.run("bucket families shop"), "user:* 20 0");

    assert_eq!(shell.run("bucket patterns shop u* *:cart"), "u*\n*:cart\n");
    assert_eq!(shell.json("bucket patterns shop"), json!({"patterns": ["u*", "*:cart"]}));
    assert_row(&shell.run("bucket families shop"), "u* 20 0");
    shell.fails(2, "bucket patterns shop * a*", "takes all");
    assert_eq!(shell.run("bucket patterns shop --clear"), "");

    for subject in
        ["bucket shop", "cluster default", "node 1", "tenant default", "application shop"]
    {
        let said = shell.run(&format!("explain {subject}"));
        assert!(said.starts_with("Nothing stands out."), "{said}");
    }
    assert!(shell.run("explain bucket shop --ago 1d").contains("nothing to explain"));
    shell.fails(4, "explain bucket none", "none");
}

#[tokio::test]
async fn a_script_reads_a_clusters_capacity_and_what_tenants_used() {
    let (memdeck, _nodes, _) = Memdeck::with_shop(2).await;
    let shell = Shell::of(&memdeck);
    let outlook = shell.json("cluster capacity default");
    let printed = shell.run("cluster capacity default");
    assert!(outlook["nodes"] == 2 && printed.contains(outlook["assumption"].text()), "{printed}");
    assert_row(&printed, "shop 8 MB – – –");
    assert_row(&shell.run("tenant usage"), "default");
    assert!(shell.run("tenant usage --csv").lines().nth(1).unwrap().contains("default"));
    shell.fails(2, "tenant usage --month soon", "month");
}

#[tokio::test]
async fn a_script_turns_a_nodes_sampling_on_and_reads_its_keys_and_families() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    let (shell, mut direct) = (Shell::of(&memdeck), Client::connect(nodes[0].port()));
    assert_eq!(shell.run("node sampling 1"), "State: off.\n");
    assert_eq!(shell.run("node sampling 1 --enabled true"), "State: starting.\n");
    until("a key is sampled", async || {
        (0..20).for_each(|_| assert_eq!(direct.get("page:1"), None));
        memdeck.api.read("/nodes/1/direct-sampling").await["sample"]["hot_keys"][0].is_object()
    })
    .await;
    let printed = shell.run("node sampling 1");
    ["State: sampling.", "page:1", "page:*"].iter().for_each(|row| assert_row(&printed, row));
    assert_eq!(shell.run("node sampling 1 --enabled false"), "State: off.\n");
}

#[tokio::test]
async fn a_capture_lists_a_nodes_direct_traffic() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    let (shell, mut direct) = (Shell::of(&memdeck), Client::connect(nodes[0].port()));
    shell.fails(2, "node capture 1 --seconds 301", "from 1 to 300");
    let table = thread::scope(|scope| {
        let capture = scope.spawn(|| shell.run("node capture 1 --seconds 1"));
        while !capture.is_finished() {
            direct.get("absent");
        }
        capture.join().unwrap()
    });
    assert_row(&table, "absent");
    assert!(table.ends_with("Evictions: 0.\n"), "{table}");
}

#[tokio::test]
async fn a_script_lists_the_consoles_and_saves_the_diagnostic_report() {
    let memdeck = Memdeck::start().await;
    let shell = Shell::of(&memdeck);
    assert!(shell.run("consoles").contains(" leads "));
    assert_eq!(shell.json("consoles")["items"][0]["leads"], json!(true));
    let sections = |report: serde_json::Value| -> Vec<String> {
        report.as_object().unwrap().keys().cloned().collect()
    };
    let saved = serde_json::from_str(&shell.run("diagnostics")).unwrap();
    assert_eq!(sections(saved), sections(memdeck.api.read("/diagnostics").await));
}
