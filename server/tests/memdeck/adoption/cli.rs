//! Adopting, moving and copying buckets from the command line and from a file.

use crate::prelude::*;

const KEYS: usize = 300;

/// Creates `shop`, which shares `old` as Dalli does, and connects to it.
fn share(shell: &Shell, old: &[Memcached]) -> Client {
    let (port, servers) = (free_port().unwrap(), list(old));
    let adopt = format!("--adopt-servers {servers} --hashing dalli");
    let (secret, note) =
        shell.exits(0, &format!("bucket add shop --quota-mb 8 --port {port} {adopt}"));
    assert!(secret.lines().count() == 1 && note.contains("shares the keys"), "{note}");
    Client::connect(port)
}

fn list(servers: &[Memcached]) -> String {
    servers.iter().map(Memcached::address).collect::<Vec<_>>().join(",")
}

#[tokio::test]
async fn the_commands_take_an_adoption_from_its_preview_to_its_finish() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let (shell, old) = (Shell::of(&memdeck), [(); 3].map(|()| node_of(64)));
    let mut shop = share(&shell, &old);
    shop.set_many("k", KEYS, "v");
    let hits_on = |server: &Memcached| Client::connect(server.port()).count_hits("k", KEYS);
    let on_old_servers = || old.iter().map(hits_on).sum::<usize>();

    let preview = shell.json(&format!("adoption preview --servers {}", list(&old)));
    assert_fields(&preview, json!({"hashing": "dalli", "matched": 1.0, "keys": KEYS}));
    shell.write("servers.txt", list(&old).replace(',', "\n"));
    assert!(shell.run("adoption preview servers.txt").contains("dalli"));
    assert!(shell.at_terminal("adoption preview - < servers.txt", "").contains("dalli"));
    let unexplained = format!("adoption preview --servers {} --prefix stray", list(&old));
    for server in &old {
        Client::connect(server.port()).set_many("stray", KEYS, "v");
    }
    shell.fails(8, &unexplained, "No hashing fits");
    shell.fails(2, "adoption preview", "required");
    shell.fails(2, "bucket add blog --quota-mb 1 --prefix a:", "--adopt");
    shell.fails(2, "bucket add blog --quota-mb 1 --adopt servers.txt --copy-from shop", "cannot");

    let state = || shell.json("bucket show shop")["adoption"]["state"].clone();
    assert!(shell.exits(0, "bucket list").1.contains("shop shares the keys"));
    shell.fails(5, "adoption finish shop", "has not taken over");
    shell.fails(2, "adoption take-over shop --warm-seconds=-1", "warm_seconds");
    shell.run("adoption take-over shop --keys-per-second 1 --no-wait");
    assert!(shell.exits(0, "bucket show shop").1.contains("memdeck operation show"));
    shell.run("adoption go-back shop");
    assert_eq!(state(), "sharing");
    assert_eq!(shell.run("adoption take-over shop"), "The bucket shop has taken over.\n");
    assert_eq!((state(), on_old_servers()), (json!("taken_over"), KEYS));

    assert!(shell.at_terminal("adoption finish shop", "n\n").contains("no way back"));
    assert_eq!(state(), "taken_over");
    shell.run("adoption finish shop --delete-old-keys");
    assert_eq!((state(), on_old_servers(), shop.count_hits("k", KEYS)), (Value::Null, 0, KEYS));
}

#[tokio::test]
async fn a_take_over_warns_of_direct_writes_and_a_person_can_call_it_off() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let (shell, old) = (Shell::of(&memdeck), [node_of(64)]);
    share(&shell, &old);
    let mut writer = Client::connect(old[0].port());
    until("direct writes are measured", async || {
        writer.set_many("k", KEYS, "v");
        let adoption = &memdeck.api.read("/buckets/shop").await["adoption"];
        adoption["direct"]["writes_per_second"].as_f64().is_some_and(|rate| rate > 0.0)
    })
    .await;
    writer.set_many("k", KEYS, "v");
    let shown = shell.at_terminal("adoption take-over shop", "n\n");
    assert!(shown.contains("Direct writes still arrive"), "{shown}");
    let bucket = shell.json("bucket show shop");
    assert!(bucket["adoption"]["state"] == "sharing" && bucket["operation_id"].is_null());
}

#[tokio::test]
async fn a_file_neither_holds_nor_ends_an_adoption_nor_waits_for_one() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let (shell, old) = (Shell::of(&memdeck), [node_of(64)]);
    shell.write("before.toml", shell.run("export"));
    share(&shell, &old).set_many("k", KEYS, "v");
    shell.run("adoption take-over shop --keys-per-second 1 --no-wait");

    let (shown, note) = shell.exits(0, "apply before.toml --prune");
    assert!(shown == "No difference.\n" && note.contains("while it adopts"), "{shown}{note}");
    let exported = shell.run("export");
    shell.write("all.toml", &exported);
    assert_eq!(shell.run("apply all.toml --prune"), "No difference.\n");
    shell.write("all.toml", exported.replace("copies = 1", "copies = 2"));
    shell.fails(5, "apply all.toml", "is adopting keys");
    shell.write("all.toml", exported.replace("quota_mb = 8", "quota_mb = 9"));
    shell.run("apply all.toml --timeout 0");
    let bucket = shell.json("bucket show shop");
    assert!(bucket["quota_mb"] == 9 && bucket["operation_id"].is_number(), "{bucket}");
}

#[tokio::test]
async fn the_commands_move_and_copy_a_bucket_with_its_keys() {
    let (memdeck, _nodes, mut shop) = Memdeck::with_client(2).await;
    let (mut shell, far) = (Shell::of(&memdeck), node_of(64));
    shop.set_many("k", KEYS, "v");
    shell.run("cluster add eu");
    shell.run(&format!("node add {} --cluster eu", far.address()));
    shell.variables.push(("MEMDECK_CLUSTER", "eu".into()));

    assert_eq!(shell.run("bucket set shop --copies 2"), "Saved the bucket shop.\n");
    let settled = json!({"cluster": "default", "copies": 2, "operation_id": null});
    assert_fields(&shell.json("bucket show shop"), settled);
    shell.run("bucket set shop --cluster eu --copies 1");
    assert_fields(&shell.json("bucket show shop"), json!({"cluster": "eu", "operation_id": null}));
    let secret = shell.run("bucket add twin --quota-mb 8 --copy-from shop");
    assert_eq!(memdeck.log_in("twin", secret.trim()).unwrap().count_hits("k", KEYS), KEYS);
    assert_eq!(shop.count_hits("k", KEYS), KEYS);

    shell.fails(2, "bucket set shop --flush", "--cluster");
    shell.run("bucket set shop --cluster default --flush");
    assert_eq!(shop.count_hits("k", KEYS), 0);
}

#[tokio::test]
async fn a_change_of_copies_that_is_held_up_returns_with_success_and_goes_on() {
    let (memdeck, _nodes, mut shop) = Memdeck::with_client(2).await;
    let (shell, third) = (Shell::of(&memdeck), node_of(64));
    shop.set_many("k", KEYS, "v");
    let add = format!("node add {} --keys-per-second 1 --no-wait", third.address());
    let rebalance = shell.json(&add)["operation_id"].clone();
    shell.run(&format!("operation pause {rebalance}"));

    let (_, note) = shell.exits(0, "bucket set shop --copies 2");
    assert!(note.contains("Waiting for “Add") && note.contains("goes on"), "{note}");
    shell.write("shop.toml", shell.run("export").replace("copies = 2", "copies = 3"));
    assert!(shell.exits(0, "apply shop.toml --timeout 0").1.contains("goes on"));
    let id = shell.json("bucket show shop")["operation_id"].clone();
    shell.run(&format!("operation cancel {rebalance}"));
    shell.run(&format!("operation wait {id}"));
    assert_eq!(shop.count_hits("k", KEYS), KEYS);
    assert_eq!(shell.json("bucket show shop")["copies"], 3);
}

#[tokio::test]
async fn a_file_moves_a_bucket_before_it_prunes_its_cluster_and_says_when_it_flushes() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let (shell, far) = (Shell::of(&memdeck), node_of(64));
    shell.run("cluster add eu");
    shell.run(&format!("node add {} --cluster eu", far.address()));
    let shop = memdeck.create_bucket_with(json!({"name": "shop", "cluster": "eu"})).await;
    shop.client().set_many("k", KEYS, "v");
    let bucket =
        format!("[clusters.default]\n[buckets.shop]\nquota_mb = 8\nport = {}\n", shop.port);

    shell.write("moved.toml", format!("{bucket}copies = 2"));
    let shown = shell.run("apply moved.toml --prune");
    assert!(shown.contains("cluster: eu → default (this moves its keys)"), "{shown}");
    assert!(shown.contains("- cluster eu") && !shown.contains("flush"), "{shown}");
    assert_eq!(shop.client().count_hits("k", KEYS), KEYS);
    assert_eq!(shell.run("apply moved.toml --prune"), "No difference.\n");

    shell.write("given.toml", format!("{bucket}tenant = 'acme'\n[tenants.acme]"));
    assert!(shell.run("apply given.toml").contains("copies: 2 → 1 (this flushes the bucket)"));
    assert_eq!(shop.client().count_hits("k", KEYS), 0);
}
