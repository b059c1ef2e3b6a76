//! What makes `memdeck apply` safe with nobody watching: validation, names, cut files and drift.

use std::net::TcpListener;

use crate::prelude::*;

const LAST_LINE: &str = "# End of the Memdeck export.\n";

fn rule(name: &str, scope: &str, subject: &str, value: f64) -> String {
    format!(
        "[rules.{name}]\nthreshold = {{ scope = '{scope}', subject = '{subject}', \
         metric = 'hit-ratio', comparison = 'below', value = {value:?} }}\n"
    )
}

#[tokio::test]
async fn a_file_that_the_console_would_refuse_in_part_changes_nothing() {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let mut shell = Shell::of(&memdeck);
    shell.variables.push(("MEMDECK_CHANNEL_HOOK_URL", "ftp://127.0.0.1/".into()));
    let shop = memdeck.create_bucket("shop").await;
    shop.client().set("k", "v");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (taken, shared) = (listener.local_addr().unwrap().port(), memdeck.launch.gateway_port);
    let before = shell.run("export");

    // Alone, this would change the bucket.
    let good = format!("[buckets.shop]\nquota_mb = 8\nport = {}\ncopies = 2\n", shop.port);
    let mail = "host = '127.0.0.1', security = 'none', from = 'nobody', to = ['a@b.test']";
    for (rest, code, cause) in [
        (rule("cold", "bucket", "shop", 80.0), 2, "rule cold: value: The hit ratio is a part"),
        (rule("cold", "bucket", "gone", 0.8), 2, "no bucket named gone"),
        ("[rules.bare]".to_owned(), 2, "Say what the rule compares"),
        (format!("[buckets.web]\nquota_mb = 1\nport = {taken}"), 5, "in use by another program"),
        (format!("[clusters.default]\ndiscovery_port = {shared}"), 5, "the gateway's shared port"),
        ("[clusters.default]\nfollows = '127.0.0.1'".to_owned(), 2, "Give a DNS name"),
        ("[tenants.default]\nquota_mb = 7".to_owned(), 5, "add up to 8 MB"),
        ("[users.admin]\nrole = 'viewer'".to_owned(), 5, "the last admin"),
        ("[users.'a b']\nrole = 'viewer'".to_owned(), 2, "user a b: name"),
        ("[channels.hook]\nkind = 'webhook'".to_owned(), 2, "channel hook: url"),
        (format!("[channels.mail]\nkind = 'email'\nmail = {{ {mail} }}"), 2, "no mail address"),
    ] {
        shell.write("bad.toml", format!("{good}{rest}"));
        shell.fails(code, "apply bad.toml --dry-run", cause);
        shell.fails(code, "apply bad.toml", cause);
    }
    let contents = format!("{}[users.'a b']\nrole = 'viewer'", rule("r", "node", "x", 0.8));
    shell.write("two.toml", contents);
    let (_, causes) = shell.exits(2, "apply two.toml");
    assert!(causes.contains("user a b") && causes.contains("no node named x"), "{causes}");
    assert_eq!(shell.run("export"), before);
    assert_eq!(shop.client().get("k").as_deref(), Some("v"));
    assert!(memdeck.events("bucket.changed").await.is_empty());
}

#[tokio::test]
async fn a_dry_run_sees_its_own_changes_and_leaves_no_trace() {
    let (memdeck, nodes) = Memdeck::with_nodes(2).await;
    let (api, shell) = (&memdeck.api, Shell::of(&memdeck));
    let old = memdeck.create_bucket("old").await;
    memdeck.create_bucket("shop").await;
    old.client().set("k", "v");
    let new = node_of(64);
    let [stays, moves, joins] = [&nodes[0], &nodes[1], &new].map(Memcached::address);
    let limit = || stat_of(&new, "limit_maxbytes") >> 20;

    // A node changes cluster, and `big` needs a new node's raised limit and a pruned bucket's port.
    let file = format!(
        "[clusters.a]\nnodes = [{{ address = '{moves}' }}]\n\
         [clusters.default]\n\
         nodes = [{{ address = '{stays}' }}, {{ address = '{joins}', name = 'n', memory_limit_mb = 200 }}]\n\
         [tenants.acme]\n[users.ann]\nrole = 'tenant-admin'\ntenant = 'acme'\n\
         [users.admin]\nrole = 'admin'\n[buckets.shop]\nquota_mb = 8\n\
         [buckets.big]\nquota_mb = 250\ntenant = 'acme'\nport = {}\n\
         [buckets.far]\nquota_mb = 60\ncluster = 'a'\n{}{}",
        old.port,
        rule("big", "bucket", "big", 0.5),
        rule("node", "node", "n", 0.5),
    );
    shell.write("all.toml", file);
    let (before, operations) = (shell.run("export"), shell.run("operation list"));
    // It takes no lock that a change, such as a failover, holds or waits for.
    let mut database = memdeck.database().await;
    let lock = "begin; select from installation for update";
    execute(&mut database, lock).await;
    let tried = shell.json("apply all.toml --prune --dry-run");
    execute(&mut database, "rollback").await;
    assert_eq!([&tried["validated"], &tried["applied"]], [true, false]);
    assert_eq!((shell.run("export"), shell.run("operation list")), (before, operations));
    assert_eq!((limit(), old.client().get("k").as_deref()), (64, Some("v")));
    assert!(api.items("/events?kind=tenant.created").await.is_empty());

    assert_eq!(shell.json("apply all.toml --prune")["changes"], tried["changes"]);
    assert_eq!(shell.run("apply all.toml --prune --check"), "No difference.\n");
    assert_eq!((limit(), &api.read("/nodes/3").await["name"]), (200, &json!("n")));

    let contents = format!("[clusters.a]\n[clusters.default]\nnodes = [{{ address = '{stays}' }}]");
    shell.write("less.toml", contents);
    shell.fails(5, "apply less.toml --prune", "add up to 258 MB, and its nodes would have 64 MB");
    for path in ["/buckets/shop/flush", "/buckets/shop/key", "/clusters/a?/rebalances", "/tokens"] {
        let calls = json!({"calls": [{"method": "POST", "path": path}]});
        api.post("/dry-runs", calls).await.refused(422, "calls.0.path", "only calls that change");
    }
}

#[tokio::test]
async fn a_dry_run_counts_the_nodes_of_a_name_that_is_to_be_followed() {
    let (memdeck, node) = (Memdeck::start().await, node_of(64));
    let shell = Shell::of(&memdeck);
    let file = |quota_mb: u32| {
        let follows = format!("[clusters.default]\nfollows = 'localhost:{}'", node.port());
        shell.write("dns.toml", format!("{follows}\n[buckets.shop]\nquota_mb = {quota_mb}"));
    };
    file(65);
    shell.fails(5, "apply dns.toml", "room for 64 MB");
    assert_eq!(shell.json("cluster show default")["follows"], Value::Null);
    file(64);
    shell.run("apply dns.toml");
    assert_eq!(shell.json("bucket show shop")["quota_mb"], 64);
}

#[tokio::test]
async fn names_and_references_match_in_any_letter_case() {
    let (memdeck, node) = (Memdeck::start().await, Memcached::start().unwrap());
    let mut shell = Shell::of(&memdeck);
    let hook = format!("http://127.0.0.1:{}/", free_port().unwrap());
    shell.variables.push(("MEMDECK_CHANNEL_HOOK_URL", hook));
    let file = |[eu, acme, tmp, ann, hook, cold, default]: [&str; 7], node_name: &str| {
        format!(
            "[clusters.{default}]\n[tenants.{default}]\n[tenants.{acme}]\n\
             [clusters.{eu}]\nnodes = [{{ address = '{}', name = 'one' }}]\n\
             [buckets.{tmp}]\nquota_mb = 1\ncluster = '{eu}'\ntenant = '{acme}'\n\
             [users.admin]\nrole = 'admin'\n[users.{ann}]\nrole = 'tenant-viewer'\ntenant = '{acme}'\n\
             [channels.{hook}]\nkind = 'webhook'\nenabled = false\n{}{}{}",
            node.address(),
            rule(cold, "bucket", tmp, 0.5),
            rule("c", "cluster", eu, 0.5),
            rule("n", "node", node_name, 0.5),
        )
    };
    shell.write("a.toml", file(["eu", "Acme", "tmp1", "ann", "hook", "'Kälte'", "default"], "one"));
    let secret = shell.json("apply a.toml --prune")["secrets"][0]["secret"].clone();
    shell.write("b.toml", file(["EU", "acme", "Tmp1", "Ann", "Hook", "'KÄLTE'", "Default"], "ONE"));
    assert_eq!(shell.run("apply b.toml --prune"), "No difference.\n");

    // A change reaches the thing under its own spelling, and so does a reference to a new one.
    shell.write(
        "c.toml",
        "[tenants.New]\n[buckets.TMP1]\nquota_mb = 2\ncluster = 'Eu'\ntenant = 'ACME'\n\
                           [buckets.more]\nquota_mb = 1\ncluster = 'eu'\ntenant = 'new'",
    );
    assert!(shell.run("apply c.toml").contains("~ bucket tmp1\n    quota_mb: 1 → 2\n"));
    assert_eq!(shell.json("bucket show more")["tenant"], "New");
    shell.write("d.toml", "[buckets.more]\nquota_mb = 1\ncluster = 'eu'\ntenant = 'acme'");
    assert!(shell.run("apply d.toml").contains("New → Acme (its keys and its secret go with it)"));
    assert!(memdeck.log_in("tmp1", secret.text()).is_some());
}

#[tokio::test]
async fn a_cut_export_is_refused_wherever_it_is_cut() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let shell = Shell::of(&memdeck);
    memdeck.create_bucket("blog").await;
    let shop = json!({"name": "shop", "quota_mb": 32, "limits": {"connections": 9}});
    memdeck.create_bucket_with(shop).await;
    let whole = shell.run("export");
    let (body, end) = (whole.find("\n[").unwrap(), whole.len() - LAST_LINE.len());
    assert_eq!(&whole[end..], LAST_LINE);
    let line_ends = whole[..end].match_indices('\n').map(|(at, _)| at + 1);
    for at in line_ends.chain((0..end).step_by(53)).chain([end + 1, whole.len() - 2]) {
        shell.write("cut.toml", &whole[..at]);
        shell.fails(2, "apply cut.toml --prune", if at < body { "export" } else { "cut off" });
    }
    shell.write("cut.toml", &whole[whole.find("[buckets.shop]").unwrap()..]);
    shell.fails(2, "apply cut.toml --prune", "lacks its first line");

    // As version 1 wrote it.
    let head = "# Memdeck's configuration, without secrets. `memdeck apply FILE` reads it.\n";
    let old = format!("{head}{}", whole[body..end].replace("protected = false\n", ""));
    let before = |text: &str| &old[..old.find(text).unwrap()];
    for cut in ["\n[buckets.blog]", "[buckets.shop]", "2\ntenant", "[buckets.shop.limits]"] {
        shell.write("cut.toml", before(cut));
        shell.fails(2, "apply cut.toml --prune", "seems cut off: it stops in [buckets]");
    }
    shell.write("cut.toml", before("[rules.\"Low hit ratio\"]"));
    shell.fails(2, "apply cut.toml --prune", "it stops in [rules]");
    assert_eq!(shell.run("export"), whole);

    for (text, change) in [
        (old.clone(), "No difference."),
        (before("[users]").replace("quota_mb = 32", "quota_mb = 33"), "quota_mb: 32 → 33"),
        (format!("{}{LAST_LINE}", before("[buckets.shop]")), "- bucket shop"),
        (format!("{whole}[tenants.added]\n"), "+ tenant added"),
        ("[buckets]".to_owned(), "- bucket blog"),
    ] {
        shell.write("meant.toml", text);
        let shown = shell.run("apply meant.toml --prune --dry-run");
        assert!(shown.contains(change), "{shown}");
    }
}

#[tokio::test]
async fn a_protected_bucket_is_not_deleted_and_drift_has_its_exit_code() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let mut shell = Shell::of(&memdeck);
    shell.run("bucket add shop --quota-mb 8 --protected true");
    shell.run("bucket add blog --quota-mb 8");
    assert!(shell.run("export").contains("protected = true"));
    memdeck.api.delete("/buckets/shop").await.refused(409, "protected", "protected from deletion");
    shell.fails(5, "bucket remove shop", "protected from deletion");
    shell.write("none.toml", "[buckets]");
    shell.fails(5, "apply none.toml --prune", "bucket shop: protected");
    assert_eq!(memdeck.api.items("/buckets").await.len(), 2);

    shell.write("silent.toml", "[buckets.shop]\nquota_mb = 8");
    assert_eq!(shell.run("apply silent.toml --check"), "No difference.\n");
    shell.exits(10, "apply silent.toml --check --prune");
    shell.write("lift.toml", "[buckets.shop]\nquota_mb = 8\nprotected = false");
    assert!(shell.exits(10, "apply lift.toml --check").0.contains("protected: true → false"));

    // A token that only reads can watch for drift, and is told that nothing was validated.
    let viewer = shell.run("token add watch --role viewer");
    shell.variables.push(("MEMDECK_TOKEN", viewer.trim().to_owned()));
    shell.fails(10, "apply lift.toml --check", "Not validated");
    assert_eq!(shell.json("apply lift.toml --dry-run")["validated"], false);
    shell.exits(3, "apply lift.toml");
    shell.variables.pop();

    shell.run("apply lift.toml");
    let logged = memdeck.await_event("bucket.changed").await;
    assert!(logged["message"].text().contains("protection"), "{logged}");
    shell.run("bucket remove shop");
}

#[tokio::test]
async fn a_tenants_dry_run_has_its_rights_and_no_rate_limit() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    memdeck.add_two_tenants().await;
    let acme = memdeck.api_as("tenant-admin", Some("acme")).await;
    let change = |name: &str, body: Value| json!({"method": "PATCH", "path": format!("/buckets/{name}"), "body": body});
    let mut calls: Vec<Value> =
        (0..220).map(|n| change("shop", json!({"quota_mb": 1 + n % 2}))).collect();
    calls.extend([change("store", json!({})), change("shop", json!({"port": null}))]);
    let tried = acme.post("/dry-runs", json!({"calls": calls})).await.expect(200);
    let refusals = tried["refusals"].list().iter();
    let refusals: Value = refusals.map(|it| json!([it["call"], it["status"]])).collect();
    assert_eq!(refusals, json!([[220, 404], [221, 403]]));
    assert_eq!(acme.post("/dry-runs", json!({})).await.expect(200)["clusters"], json!([]));
}

#[tokio::test]
async fn limits_that_are_changed_at_once_keep_each_other() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let (api, shell) = (&memdeck.api, Shell::of(&memdeck));
    shell.run("bucket add shop --quota-mb 8 --max-ttl-seconds 60 --default-ttl-seconds 5");
    let flags = [
        "max-ops-per-second 1",
        "max-connections 2",
        "max-value-bytes 3",
        "default-ttl-seconds none",
    ];
    std::thread::scope(|scope| {
        for flag in flags {
            let shell = &shell;
            scope.spawn(move || shell.run(&format!("bucket set shop --{flag}")));
        }
    });
    let limits = async |change: Value| {
        let limits = &api.change("/buckets/shop", change).await["limits"];
        ["ops_per_second", "connections", "value_bytes", "default_ttl_seconds", "max_ttl_seconds"]
            .map(|field| limits[field].as_u64().unwrap_or(0))
    };
    assert_eq!(limits(json!({})).await, [1, 2, 3, 0, 60]);
    assert_eq!(limits(json!({"limit_changes": {"connections": null}})).await, [1, 0, 3, 0, 60]);
    shell.fails(2, "bucket set shop --default-ttl-seconds 61", "from 1 to 60");
    assert_eq!(limits(json!({"limits": {"connections": 7}})).await, [0, 7, 0, 0, 0]);
}
