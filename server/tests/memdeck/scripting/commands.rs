//! The commands that call a console.

use crate::prelude::*;

#[tokio::test]
async fn a_script_sets_up_a_cache_uses_it_and_takes_it_down() {
    let memdeck = Memdeck::start().await;
    let shell = Shell::of(&memdeck);
    let nodes = [(); 3].map(|()| node_of(64));
    let [a, b, c] = nodes.each_ref().map(Memcached::address);
    assert_eq!(shell.run(&format!("node add {a} --name one")), "Added the node one.\n");
    shell.write("bad.txt", format!("{b}\n\n{c}:x"));
    shell.fails(2, "node import bad.txt", "Line 3: The weight");
    shell.write("nodes.yml", format!("web:\n  servers:\n   - {b}:2 two\n   - {c}:1 three\n"));
    let preview = shell.run("node import nodes.yml --dry-run");
    assert_row(&preview, &format!("3 {b} two – 2 ready memcached 1."));
    assert_eq!(shell.json("node list")["items"].list().len(), 1);
    assert_eq!(shell.json("node import nodes.yml")["added"], json!([2, 3]));
    assert_row(&shell.run("node list"), &format!("2 default two {b} active – 2 50.0%"));

    shell.run("tenant add acme --quota-mb 20");
    let secret = shell.run("bucket add shop --tenant acme --quota-mb 8 --max-connections 9");
    let mut client = memdeck.log_in("shop", secret.trim()).unwrap();
    shell.run("key set shop greeting hello");
    assert_eq!(client.get("greeting").as_deref(), Some("hello"));
    shell.run("bucket set shop --max-ttl-seconds 600");
    let limits = &shell.json("bucket show shop")["limits"];
    assert_fields(limits, json!({"connections": 9, "max_ttl_seconds": 600}));
    assert_row(&shell.run("bucket list --tenant acme"), "shop acme default 1 – read-write");
    assert_row(&shell.run("tenant list"), "acme 1");
    assert_row(&shell.run("application list"), "shop 1 1");
    assert_row(&shell.run("key list shop gr"), "greeting");

    assert!(shell.run("node remove two three --dry-run").contains("It would move 75.0%"));
    shell.run(&format!("node remove two {c}"));
    assert_eq!(shell.run("key get shop greeting"), "hello");
    shell.run("node set one --zone eu --name first");
    assert_row(&shell.run("node show first"), "zone eu");
    assert_row(&shell.run("status"), "default 1 of 1 1 8 MB of 64 MB");
    assert_eq!(shell.json("status")["healthy"], true);

    shell.run("rule add Cold bucket hit-ratio below 0.8");
    shell.run("rule set Cold --value 0.5 --severity error");
    assert!(shell.run("rule list").contains("below 50%"));
    shell.run("rule remove Cold");
    shell.run("channel add ops email --enabled false --host 127.0.0.1 --port 1 --from a@b.test --to c@b.test");
    assert_row(&shell.run("channel list"), "1 ops email false c@b.test");
    shell.run("channel remove ops");
    assert!(shell.run("user add ann --role viewer").contains("/join?code="));
    assert_row(&shell.run("user list"), "ann viewer – invited");
    for (line, heading) in [
        ("alert list", "ID FIRED"),
        ("channel deliveries", "TIME CHANNEL"),
        ("cluster list", "default 1 0 1"),
        ("cluster show default", "auto_failover true"),
        ("gateways list", "ID NAME"),
        ("node settings first", "maxbytes 67108864"),
        ("operation list", "1 done"),
        ("stats node first", "TIME OPS"),
    ] {
        assert_row(&shell.run(line), heading);
    }
    assert!(shell.run("events --kind bucket.created").contains("Created the bucket shop"));
    assert_eq!(shell.json("api GET /buckets/shop")["tenant"], "acme");

    shell.run("bucket flush shop");
    assert_eq!(client.get("greeting"), None);
    shell.run("bucket remove shop");
    shell.run("tenant remove acme");
    assert_eq!(shell.json("bucket list"), json!({"items": []}));
}

#[tokio::test]
async fn the_exit_code_tells_the_kind_of_failure() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(2).await;
    let mut shell = Shell::of(&memdeck);
    shell.fails(2, "bucket add shop", "--quota-mb");
    shell.fails(2, "bucket add shop --quota-mb 0", "quota_mb: ");
    shell.fails(2, "node import absent.csv", "absent.csv: ");
    shell.fails(4, "bucket show shop", "shop");
    shell.fails(4, "node remove nine", "No node has");
    shell.fails(5, "tenant add default", "name: ");
    let closed = format!("http://127.0.0.1:{}", free_port().unwrap());
    shell.fails(6, &format!("status --console {closed}"), "cannot be reached");
    nodes[1].kill();
    memdeck.await_node_state(2, "down").await;
    assert!(shell.exits(8, "status").0.contains("is down"));

    let token = shell.run("token add reader --role viewer");
    assert_row(&shell.run("token list"), "2 reader viewer");
    shell.variables.push(("MEMDECK_TOKEN", token));
    shell.run("node list");
    shell.fails(3, "tenant add acme", "admin");
    Shell::of(&memdeck).run("token remove reader");
    shell.exits(3, "node list");
    shell.variables.push(("MEMDECK_TOKEN", String::new()));
    shell.fails(3, "node list", "set MEMDECK_TOKEN");
}

#[tokio::test]
async fn an_operation_is_waited_for_and_a_terminal_gets_a_bar_and_a_question() {
    let (memdeck, _nodes, mut client) = Memdeck::with_client(1).await;
    let shell = Shell::of(&memdeck);
    client.set_many("k", 2000, "v");
    let node = Memcached::start().unwrap();
    let add = format!("node add {} --name two", node.address());

    shell.fails(9, &format!("{add} --keys-per-second 1 --timeout 0"), "operation 2 goes on");
    let shown = shell.at_terminal("operation wait 2 --timeout 1", "");
    assert!(shown.contains("░") && shown.contains("% Add two"), "{shown:?}");
    shell.run("operation cancel 2");
    shell.fails(7, "operation wait 2", "cancelled");
    let id = &shell.json(&format!("{add} --keys-per-second 1 --no-wait"))["operation_id"];
    shell.run(&format!("operation throttle {id} none"));
    assert_eq!(shell.json(&format!("operation wait {id}"))["state"], "done");

    let shown = shell.at_terminal("bucket flush shop", "n\n");
    assert!(shown.contains("Flush shop, and lose") && client.get("k1").is_some(), "{shown:?}");
    shell.at_terminal("bucket flush shop", "y\n");
    assert_eq!(client.get("k1"), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn text_from_any_route_reaches_a_program_whole_and_a_terminal_disarmed() {
    const TEXT: &str = "a\x1b[2Jb\n";
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let shell = Shell::calling(format!("http://{}", listener.local_addr().unwrap()));
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(async || TEXT)).into_future());
    assert_eq!(shell.run("api GET /text"), TEXT);
    assert_eq!(shell.at_terminal("api GET /text", ""), "a [2Jb\r\n");
}
