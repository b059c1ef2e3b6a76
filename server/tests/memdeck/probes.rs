//! What can be added as a node, and what each refusal says.

use std::{
    collections::HashSet,
    io::{BufRead, BufReader, Write},
    os::unix::fs::PermissionsExt,
};

use crate::{harness::listen, prelude::*};

/// A server that answers each line as `script` says, for replies that no real node gives.
fn scripted(script: fn(&str) -> &'static str) -> String {
    listen(move |stream| {
        for line in BufReader::new(&stream).lines().map_while(Result::ok) {
            let _ = (&stream).write_all(script(&line).as_bytes());
        }
    })
}

async fn add(memdeck: &Memdeck, node: Value) -> Reply {
    memdeck.api.post(NODES, node).await
}

#[tokio::test]
async fn what_is_not_a_node_gets_its_own_message_without_an_echo() {
    let memdeck = Memdeck::start().await;
    let mut messages = HashSet::new();
    for (address, words) in [
        (scripted(|_| "HTTP/1.1 400 private-words\r\n\r\n"), "web server"),
        (scripted(|_| "-ERR private-words\r\n"), "is not memcached"),
        (scripted(|_| ""), "stays silent"),
        (scripted(|_| "STAT version 1.4.15 private-words\r\nEND\r\n"), "1.6 or later"),
        (format!("127.0.0.1:{}", free_port().unwrap()), "nothing listens"),
    ] {
        let message =
            add(&memdeck, json!({"address": address})).await.refused(422, "address", words);
        assert!(!message.contains("private-words") && messages.insert(message));
    }
    assert_eq!(memdeck.api.items(NODES).await.len(), 0);
}

#[tokio::test]
async fn one_server_cannot_be_added_under_two_names() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    memdeck.api.change("/nodes/1", json!({"name": "first"})).await;
    for host in ["memcached://127.0.0.1", " LocalHost"] {
        let again = json!({"address": format!("{host}:{} ", nodes[0].port())});
        add(&memdeck, again).await.refused(409, "address", "already the node first");
    }
}

#[tokio::test]
async fn two_servers_with_one_process_id_and_start_time_are_told_apart() {
    let memdeck = Memdeck::start().await;
    let container = |line: &str| match line.split(' ').next().unwrap() {
        "stats" => "STAT pid 1\r\nSTAT uptime 5\r\nSTAT time 100\r\nEND\r\n",
        "set" => "STORED\r\n",
        "me" => "EN\r\n",
        "ms" | "lru_crawler" => "CLIENT_ERROR\r\n",
        "mn" => "MN\r\n",
        "delete" => "DELETED\r\n",
        _ => "",
    };
    for _ in 0..2 {
        add(&memdeck, json!({"address": scripted(container)})).await.expect(202);
    }
}

#[tokio::test]
async fn a_figure_that_a_node_withholds_is_unknown() {
    let memdeck = Memdeck::start().await;
    let address = scripted(|line| match line {
        "stats" => {
            "STAT version 1.6.9 (Distro)\r\nSTAT libevent \r\nSTAT get_hits 4\r\nSTAT curr_items 2\r\nEND\r\n"
        }
        _ => "ERROR\r\n",
    });
    add(&memdeck, json!({"address": address})).await.expect(202);

    let point = memdeck.await_samples("/nodes/1").await.pop().unwrap();
    assert_eq!([&point["hits"], &point["items"]], [0, 2]);
    let withheld = ["misses", "evictions", "ops", "bytes"];
    assert!(withheld.iter().all(|field| point[field].is_null()), "{point}");
    let node = memdeck.node(1).await;
    assert_eq!([&node["state"], &node["facts"]["version"]], ["active", "1.6.9 (Distro)"]);
    memdeck.api.get("/nodes/1/settings").await.refused(404, "", "does not give");
}

#[tokio::test]
async fn a_node_on_a_unix_socket_is_probed_and_serves() {
    let memdeck = Memdeck::start().await;
    let node = Memcached::builder().memory_mb(32).unix_socket().start().unwrap();
    let probe = memdeck.api.post("/probes", json!({"address": node.address()})).await.expect(200);
    assert_eq!(probe["facts"]["limit_bytes"], 32 << 20);
    assert!(probe["facts"]["version"].text().starts_with("1."));

    memdeck.add_node(&node).await;
    let mut client = memdeck.create_bucket("shop").await.client();
    client.set("k", "v");
    assert_eq!(client.get("k").unwrap(), "v");
}

#[tokio::test]
async fn a_node_with_tls_and_a_login_serves_and_its_password_is_sealed() {
    let mut memdeck = Memdeck::start().await;
    let folder = tempdir().unwrap();
    let file = |name: &str| folder.path().join(name).display().to_string();
    let authority = Authority::create().unwrap();
    let (cert, key) = authority.server();
    std::fs::write(file("users"), "ops:node-password\n").unwrap();
    let tls = format!("ssl_chain_cert={},ssl_key={}", cert.display(), key.display());
    let node = node_with(&["-Z", "-o", &tls, "-Y", &file("users")]);

    let mut form = json!({"address": node.address()});
    add(&memdeck, form.clone()).await.refused(422, "address", "requires TLS");
    form["tls"] = json!(true);
    add(&memdeck, form.clone()).await.refused(422, "address", "not trusted");
    form["tls_ca"] = json!(authority.pem());
    add(&memdeck, form.clone()).await.refused(422, "username", "asks for a login");
    (form["username"], form["password"]) = (json!("ops"), json!("wrong"));
    add(&memdeck, form.clone()).await.refused(422, "password", "refused the login");
    form["password"] = json!("node-password");
    add(&memdeck, form).await.expect(202);

    let bucket = memdeck.create_bucket("shop").await;
    bucket.client().set("k", "v");
    memdeck.restart(Signal::SIGTERM).await;
    assert_eq!(bucket.client().get("k").unwrap(), "v");
    let sealed = "select encode(sealed_login, 'escape') || nodes::text from nodes";
    let stored: String = memdeck.query(sealed).await;
    assert!(!stored.contains("node-password") && !memdeck.log().contains("node-password"));
}

#[tokio::test]
async fn a_password_is_never_stored_on_a_node_that_wants_none() {
    let memdeck = Memdeck::start().await;
    let node = Memcached::start().unwrap();
    let form = json!({"address": node.address(), "username": "ops", "password": "secret"});
    add(&memdeck, form).await.refused(422, "username", "no login");
    assert_eq!(stat_of(&node, "cmd_set"), 0);
}

#[tokio::test]
async fn no_port_of_a_gateway_is_taken_for_a_node() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let (shared, discovery) = (memdeck.launch.gateway_port, free_port().unwrap());
    memdeck.api.change(CLUSTER, json!({"discovery_port": discovery})).await;
    let own = memdeck.create_bucket("shop").await.port;
    for (port, login) in [(own, None), (discovery, None), (shared, None), (shared, Some("wrong"))] {
        let address = format!("127.0.0.1:{port}");
        let form = json!({"address": address, "username": login, "password": login});
        memdeck.api.post("/probes", form).await.refused(422, "address", "Memdeck gateway");
    }
}

#[tokio::test]
async fn a_node_that_speaks_only_binary_is_not_called_hung() {
    let (memdeck, folder) = (Memdeck::start().await, tempdir().unwrap());
    // SASL finds its settings through a variable.
    let with_sasl = folder.path().join("memcached");
    std::fs::write(folder.path().join("memcached.conf"), "mech_list: plain\n").unwrap();
    let script = "#!/bin/sh\nSASL_CONF_PATH=${0%/*} exec memcached -S \"$@\"\n";
    std::fs::write(&with_sasl, script).unwrap();
    std::fs::set_permissions(&with_sasl, PermissionsExt::from_mode(0o755)).unwrap();
    let binary = node_with(&["-B", "binary"]);
    let sasl = Memcached::builder().program(with_sasl).start().unwrap();

    for (node, login, words) in
        [(&binary, None, "without -B binary"), (&sasl, None, "SASL"), (&sasl, Some("ops"), "SASL")]
    {
        let form = json!({"address": node.address(), "username": login, "password": login});
        add(&memdeck, form).await.refused(422, "address", words);
    }
}

#[tokio::test]
async fn a_name_that_is_taken_is_refused_by_the_preview_and_a_dead_node_is_not_blamed_on_tls() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(1).await;
    memdeck.api.change("/nodes/1", json!({"name": "first"})).await;
    let new = [(); 2].map(|()| Memcached::start().unwrap());
    for (names, field) in [(["First", "b"], "add.0.name"), (["b", "B"], "add.1.name")] {
        let add = [0, 1].map(|at| json!({"address": new[at].address(), "name": names[at]}));
        let preview = memdeck.api.post(PREVIEWS, json!({"add": add})).await;
        preview.refused(409, field, "already named");
    }

    // As a port forward does whose memcached has been killed.
    let address = listen(drop);
    let said = add(&memdeck, json!({"address": address})).await.refused(422, "address", "closed");
    nodes[0].kill();
    let problem = memdeck.await_node_state(1, "down").await["problem"].to_string();
    assert!(!said.contains("TLS") && !problem.contains("TLS"), "{said} {problem}");
}

#[tokio::test]
async fn a_self_signed_certificate_is_trusted_by_naming_it() {
    let memdeck = Memdeck::start().await;
    // An authority's own certificate is what `openssl req -x509` makes: it names no address.
    let [own, other] = [(); 2].map(|()| Authority::create().unwrap());
    let (cert, key) = (own.file(), own.file().with_extension("key"));
    let tls = format!("ssl_chain_cert={},ssl_key={}", cert.display(), key.display());
    let node = node_with(&["-Z", "-o", &tls]);

    let mut form = json!({"address": node.address(), "tls": true, "tls_ca": other.pem()});
    add(&memdeck, form.clone()).await.refused(422, "address", "self-signed");
    form["tls_ca"] = json!(own.pem());
    add(&memdeck, form).await.expect(202);
    let mut client = memdeck.create_bucket("shop").await.client();
    client.set("k", "v");
    assert_eq!(client.get("k").unwrap(), "v");
}
