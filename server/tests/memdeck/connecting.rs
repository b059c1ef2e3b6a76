//! What applications and their tools learn of a bucket: its address, its figures and its keys.

use std::{collections::BTreeSet, process::Command};

use crate::prelude::*;

/// The `ITEM` lines of a `stats cachedump`.
fn dump(client: &mut Client, limit: u32) -> Vec<String> {
    let lines = client.ask_until(&format!("stats cachedump 1 {limit}"), "END");
    assert!(lines.iter().all(|line| line.starts_with("ITEM ")));
    lines
}

/// By php-memcached's method of that name. None if it says that it has failed.
fn get_all_keys(port: u16) -> Option<BTreeSet<String>> {
    let program = "$cache = new Memcached();
                   $cache->addServer('127.0.0.1', (int) $argv[1]);
                   $cache->setOption(Memcached::OPT_POLL_TIMEOUT, 60000);
                   $keys = $cache->getAllKeys();
                   echo json_encode($cache->getResultCode() == Memcached::RES_SUCCESS ? $keys : null);";
    let php = Command::new("php").args(["-r", program, &port.to_string()]).output().unwrap();
    assert!(php.status.success(), "{}", String::from_utf8_lossy(&php.stderr));
    serde_json::from_slice(&php.stdout).unwrap()
}

#[tokio::test]
async fn the_command_line_gives_the_address_and_every_snippet() {
    let (memdeck, _nodes, shop) = Memdeck::with_shop(1).await;
    let shell = Shell::of(&memdeck);
    let [own, shared] =
        [shop.port, memdeck.launch.gateway_port].map(|port| format!("127.0.0.1:{port}"));
    shell.run("bucket add blog --quota-mb 1");
    assert_row(&shell.run("bucket show shop"), &format!("address {own}"));
    assert_eq!(shell.json("bucket show shop")["shared_address"], shared);
    assert_eq!(shell.json("bucket show blog")["address"], shared);

    let connection = memdeck.api.read("/buckets/shop/connection").await;
    let snippets: &[Value] = connection["snippets"].list();
    assert_eq!(snippets.len(), 2 * shell.json("bucket snippet shop")["items"].list().len());
    for snippet in snippets {
        let [client, code] = ["client", "code"].map(|field| snippet[field].text());
        let logs_in = snippet["shared_port"] == true;
        let (flag, port) =
            if logs_in { (" --shared-port", memdeck.launch.gateway_port) } else { ("", shop.port) };
        assert_eq!(shell.run(&format!("bucket snippet shop {client}{flag}")), format!("{code}\n"));
        assert!(code.contains("127.0.0.1") && code.contains(&port.to_string()), "{code}");
        assert!(!code.replace("}@", "").contains(['@', '|']), "{code}");
        let found = [code.contains("shop"), code.contains("MEMCACHED_PASSWORD")];
        assert_eq!(found, [logs_in; 2], "{code}");
    }
    let (_, notes) = shell.exits(0, "bucket snippet blog Django");
    assert!(notes.contains("Tested with Django") && notes.contains("cannot log in"), "{notes}");
    shell.fails(2, "bucket snippet shop cobol", "django, rails, laravel, php-sessions");
    shell.fails(4, "bucket snippet none python", "no bucket named none");
}

#[tokio::test]
async fn a_buckets_stats_are_those_of_its_page() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let mut shop = memdeck.create_sized("shop", 1).await.client();
    let mut blog = memdeck.create_bucket("blog").await.client();
    blog.set("only", "one");
    shop.set_many("key", 150, &"v".repeat(10_000));

    let [items, bytes, evictions] =
        eventually("the quota has evicted, and both say so", async || {
            let usage = memdeck.api.read("/buckets/shop").await["usage"].take();
            let shown = ["items", "bytes", "evictions"].map(|name| usage[name].as_u64().unwrap());
            // The figures are left out until the first count has arrived.
            let has_all = shown[2] > 0 && shown[0] + shown[2] == 150 && knows_its_items(&mut shop);
            (has_all && ["curr_items", "bytes", "evictions"].map(|name| shop.stat(name)) == shown)
                .then_some(shown)
        })
        .await;
    assert!(bytes > items * 10_000, "{bytes} in {items}, {evictions}");
    assert!(bytes <= shop.stat("limit_maxbytes"), "{bytes} in {items}, {evictions}");
    assert_eq!([blog.stat("curr_items"), blog.stat("evictions")], [1, 0]);
}

fn knows_its_items(client: &mut Client) -> bool {
    client.ask_until("stats items", "END")[0].starts_with("STAT items:1:number ")
}

#[tokio::test]
async fn a_cachedump_lists_a_buckets_own_keys_once_and_within_its_bounds() {
    let (memdeck, mut nodes, shop) = Memdeck::with_replicated_shop(2).await;
    let mut blog = memdeck.create_bucket("blog").await.client();
    let mut client = shop.client();
    client.set("flushed", "v");
    assert_eq!(client.ask("flush_all"), "OK");
    Client::connect(nodes[0].port()).set("guest", "v");
    blog.set("of-blog", "v");
    let keys: BTreeSet<String> =
        (0..50).map(|n| format!("user:{n}")).chain(["a\\x41%".into()]).collect();
    keys.iter().for_each(|key| client.set(key, "value"));
    // Neither can be listed as a client would name it.
    client.set(&"long".repeat(62), "v");
    assert_eq!(client.ask("ms YSBi 1 b\r\nv"), "HD");

    let mut listed = dump(&mut client, 0);
    listed.sort();
    let mut expected: Vec<_> = keys.iter().map(|key| format!("ITEM {key} [5 b; 0 s]")).collect();
    expected.sort();
    assert_eq!(listed, expected);
    assert_eq!(dump(&mut client, 7).len(), 7);

    assert_eq!(get_all_keys(shop.port), Some(keys));

    let stores: String =
        (0..10_000).map(|n| format!("set {n:0>220} 0 0 1 noreply\r\nv\r\n")).collect();
    assert_eq!(blog.ask(&format!("{stores}mn")), "MN");
    let bytes: usize = dump(&mut blog, 0).iter().map(|line| line.len() + 2).sum();
    assert!((2_000_000..2 << 20).contains(&bytes), "{bytes}");

    memdeck.api.change("/buckets/blog", json!({"mode": "suspended"})).await;
    assert_eq!(blog.ask("stats cachedump 1 0"), "ERROR the bucket is suspended");
    nodes.iter_mut().for_each(Memcached::kill);
    let wanted = "ERROR the console could not list the bucket's keys";
    assert_eq!(client.ask("stats cachedump 1 0"), wanted);
    assert_eq!(get_all_keys(shop.port), None);
}

#[tokio::test]
async fn a_node_whose_clock_is_an_hour_ahead_is_named_and_keeps_its_items() {
    let memdeck = Memdeck::start().await;
    let [drifting, right] =
        [3600, 0].map(|offset| Memcached::builder().clock_offset(offset).start().unwrap());
    let id = memdeck.add_node(&drifting).await;
    let mut client = memdeck.create_bucket("shop").await.client();
    let at = Utc::now().timestamp() + 900;
    assert_eq!(client.ask(&format!("set k 0 {at} 1\r\nv")), "STORED");
    assert_eq!(client.get("k").unwrap(), "v");
    let listed: i64 = dump(&mut client, 0)[0].split(' ').nth(4).unwrap().parse().unwrap();
    assert!((listed - at).abs() < 60, "{listed} for {at}");

    memdeck.add_node(&right).await;
    let findings = eventually("the drift is found", async || {
        Some(memdeck.api.items(FINDINGS).await).filter(|all| !all.is_empty())
    })
    .await;
    let title = format!("The clock of {} is 1 h ahead", drifting.address());
    let named: Vec<_> =
        findings.iter().map(|it| json!([it["kind"], it["node"], it["title"]])).collect();
    assert_eq!(named, [json!(["clock-drift", id, title])]);
}
