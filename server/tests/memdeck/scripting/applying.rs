//! `memdeck export` and `memdeck apply`.

use crate::prelude::*;

#[tokio::test]
async fn an_export_has_no_secret_and_makes_another_console_the_same() {
    let nodes = [(); 2].map(|()| node_of(64));
    let [a, b] = nodes.each_ref().map(Memcached::address);
    let hook = format!("http://127.0.0.1:{}/hidden-path", free_port().unwrap());
    let first = Memdeck::start().await;
    let mut shell = Shell::of(&first);
    shell.variables.push(("MEMDECK_CHANNEL_URL", hook.clone()));
    let mut secrets = vec!["hidden-path".to_owned()];
    for line in [
        "cluster add eu",
        "cluster set eu --down-after-seconds 30",
        &format!("node add {a} --cluster eu --name Zürich-1 --zone a --weight 2"),
        &format!("node add {b} --cluster eu"),
        "node set Zürich-1 --memory-limit-mb 100",
        "tenant add acme --quota-mb 50",
        "user add ann --role tenant-admin --tenant acme",
        "user set ann --disabled true",
        "rule add Cold bucket hit-ratio below 0.8 --subject shop",
        "channel add mail email --enabled false --host 127.0.0.1 --port 1 --from a@b.test --to c@b.test",
    ] {
        if line.starts_with("rule") {
            let bucket = "bucket add shop --cluster eu --tenant acme --quota-mb 8 --copies 2";
            let port = free_port().unwrap();
            let more = format!("--port {port} --networks 127.0.0.1 --max-ttl-seconds 60");
            secrets.push(shell.run(&format!("{bucket} {more}")));
            secrets.push(shell.run("channel add on-call webhook --enabled false"));
            shell.variables.pop();
        }
        shell.run(line);
    }
    let exported = shell.run("export");
    assert!(secrets.iter().all(|secret| !exported.contains(secret.trim())), "{exported}");
    shell.write("all.toml", &exported);
    assert_eq!(shell.run("apply all.toml --prune"), "No difference.\n");
    drop(first);

    let second = Memdeck::start().await;
    shell.variables = Shell::of(&second).variables;
    shell.fails(2, "apply all.toml", "Set MEMDECK_CHANNEL_ON_CALL_URL");
    shell.variables.push(("MEMDECK_CHANNEL_ON_CALL_URL", hook));
    let blank = shell.run("export");
    let shown = shell.run("apply all.toml --dry-run");
    assert!(shown.contains("+ bucket shop\n"), "{shown}");
    assert!(shown.contains("It would apply 9 changes."), "{shown}");
    assert_eq!(shell.run("export"), blank);

    let applied = shell.json("apply all.toml");
    assert_eq!(shell.run("export"), exported);
    assert_eq!(applied["secrets"][0]["of"], "bucket shop");
    let secret = applied["secrets"][0]["secret"].text();
    second.log_in("shop", secret).unwrap().set("k", "v");
    // As PowerShell's `>` saves it.
    let windows = format!("\u{feff}{}", exported.replace('\n', "\r\n"));
    shell.write("all.toml", windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(shell.json("apply all.toml --prune")["changes"], json!([]));

    shell.write("none.toml", blank);
    shell.run("apply none.toml --prune");
    assert_eq!(shell.run("apply none.toml --prune"), "No difference.\n");
    assert_eq!(shell.json("node list"), json!({"items": []}));
}

#[tokio::test]
async fn it_deletes_only_with_prune_and_a_bad_file_changes_nothing() {
    let (memdeck, nodes) = Memdeck::with_nodes(2).await;
    let shell = Shell::of(&memdeck);
    let [shop, blog] = [memdeck.create_bucket("shop").await, memdeck.create_bucket("blog").await];
    memdeck.create_bucket("old").await;
    (0..50).for_each(|n| shop.client().set(&format!("k{n}"), "v"));
    let before = shell.run("export");

    let (port, closed) = (shop.port, free_port().unwrap());
    for (rest, code, cause) in [
        ("[buckets.a]\nquota = 1".to_owned(), 2, "line 3"),
        ("[buckets.a]\nquota_mb = 0".to_owned(), 2, "buckets.a.quota_mb"),
        ("[buckets.a]\nquota_mb = 1\ntenant = 'none'".to_owned(), 2, "no tenant named none"),
        ("[buckets.a]\nquota_mb = 500".to_owned(), 5, "room for 104 MB of its 128 MB"),
        (format!("[buckets.a]\nquota_mb = 1\nport = {port}"), 5, "in use by the bucket shop"),
        (
            format!("[[clusters.default.nodes]]\naddress = '127.0.0.1:{closed}'"),
            2,
            "node 127.0.0.1",
        ),
    ] {
        shell.write("bad.toml", format!("[tenants.new]\n{rest}"));
        shell.fails(code, "apply bad.toml", cause);
    }
    shell.write("empty.toml", "");
    shell.fails(2, "apply empty.toml --prune", "empty");
    assert_eq!(shell.run("export"), before);

    // The two swap their ports, and one grows into the room that only pruning makes.
    let file = |quota_mb: u32| {
        format!(
            "[[clusters.default.nodes]]\naddress = '{}'\n\
             [buckets.shop]\nquota_mb = {quota_mb}\nport = {}\n[buckets.blog]\nquota_mb = 8\nport = {port}",
            nodes[0].address(),
            blog.port
        )
    };
    shell.write("some.toml", file(9));
    let (shown, note) = shell.exits(0, "apply some.toml");
    assert!(shown.contains("~ bucket shop\n") && shown.contains("quota_mb: 8 → 9"), "{shown}");
    assert!(note.contains("kept without --prune") && note.contains("bucket old"), "{note}");
    assert_eq!(memdeck.api.items("/buckets").await.len(), 3);
    assert_eq!(memdeck.api.items(NODES).await.len(), 2);

    shell.write("some.toml", file(56));
    assert!(shell.run("apply some.toml --prune").contains("- bucket old\n"));
    assert_eq!(memdeck.api.items("/buckets").await.len(), 2);
    assert_eq!(memdeck.api.items(NODES).await.len(), 1);
    assert!((0..50).all(|n| blog.client().get(&format!("k{n}")).is_some()));
    assert_eq!(shell.run("apply some.toml --prune"), "No difference.\n");
}
