//! Has version 1 write the files in `v1/`. The contributors' page has the command.

use std::{
    fs::{self, File},
    io::Write,
    process::Command,
};

use flate2::{Compression, write::GzEncoder};

use super::{BUCKETS, NODE_LOGIN, Nodes, Record, USER, fixture, keys, value};
use crate::prelude::*;

const LAST_MIGRATION: i64 = 10;
const LISTS: [(&str, &[&str]); 8] = [
    ("/clusters/default/nodes", &["id", "name", "zone", "weight", "state"]),
    ("/buckets", &["name", "tenant", "application", "quota_mb", "copies", "limits", "mode"]),
    ("/tenants", &["name", "quota_mb"]),
    ("/users", &["name", "role", "tenant"]),
    ("/tokens", &["name", "role"]),
    ("/alert-rules", &["id", "name", "kind", "severity", "enabled", "for_seconds", "threshold"]),
    ("/channels", &["name", "kind", "target", "enabled"]),
    ("/alerts", &["id", "kind", "severity", "message"]),
];

#[tokio::test]
#[ignore = "it writes the fixtures, and needs version 1 in MEMDECK_BIN"]
async fn make() {
    let (mut memdeck, nodes) = (Memdeck::start().await, Nodes::start());
    let last: i64 = memdeck.query("select max(version) from _sqlx_migrations").await;
    assert_eq!(last, LAST_MIGRATION, "this is not version 1");

    let secrets: Vec<String> = configure(&memdeck, &nodes).await;
    let viewer_token: String = memdeck.api.create_token("viewer", "viewer").await;
    let gateway_token: String = memdeck.api.create_token("gateway", "gateway").await;
    let folder = tempdir().unwrap();
    let mut gateway: Run = Run::gateway(&memdeck.api, folder.path(), |command| {
        command.args(["--name", "edge"]).env("MEMDECK_TOKEN", &gateway_token)
    });
    for ((bucket, _), secret) in BUCKETS.iter().zip(&secrets) {
        let mut client = gateway.log_in(bucket, secret).await;
        keys().iter().enumerate().for_each(|(index, key)| client.set(key, &value(bucket, index)));
    }
    let made_at: i64 = Utc::now().timestamp();
    let next_minute: i64 = (made_at / 60 + 1) * 60;
    tokio::time::sleep(std::time::Duration::from_secs((next_minute - made_at).unsigned_abs()))
        .await;
    let is_rolled_up = format!("select minutes >= to_timestamp({next_minute}) from rolled_up");
    memdeck.await_query("the writes are in their minute too", &is_rolled_up).await;

    let lists: Vec<(String, Vec<Value>)> = lasting_fields(&memdeck.api).await;
    assert!(gateway.stop(Signal::SIGTERM).success());
    memdeck.stop(Signal::SIGTERM);
    let items = (0..nodes.servers.len()).map(|index| items_of(nodes.client(index))).collect();
    let record: Record = Record { lists, secrets, viewer_token, gateway_token, items, made_at };
    fs::write(fixture("record.json"), serde_json::to_string(&record).unwrap() + "\n").unwrap();
    fs::copy(memdeck.launch.data_dir().join("secret.key"), fixture("secret.key")).unwrap();
    for name in ["id", "snapshot.json"] {
        fs::copy(folder.path().join("gateway").join(name), fixture(name)).unwrap();
    }
    let _ = fs::remove_file(fixture("backup.tar.gz"));
    memdeck.run_with_file(&["backup"], &fixture("backup.tar.gz"));
    write_dump(&memdeck);
}

/// Gives the buckets' secrets.
async fn configure(memdeck: &Memdeck, nodes: &Nodes) -> Vec<String> {
    let api: &Api = &memdeck.api;
    let ([guarded, open], (username, password)) = (&nodes.servers, NODE_LOGIN);
    for node in [
        json!({"name": "guarded", "address": guarded.address(), "username": username, "password": password}),
        json!({"name": "open", "address": open.address(), "zone": "east", "weight": 2}),
    ] {
        memdeck.operate(NODES, node).await;
    }
    api.create("/tenants", json!({"name": "acme", "quota_mb": 32})).await;
    let mut secrets: Vec<String> = Vec::new();
    for (name, copies) in BUCKETS {
        let bucket: Value = json!({
            "name": name, "copies": copies, "quota_mb": 8, "tenant": "acme", "application": "web",
            "limits": {"connections": 100},
        });
        secrets.push(api.create_login(bucket).await);
    }
    Browser::of(memdeck, USER, Role::Operator, None).await;
    let rule: Value = json!({"name": "Shop misses", "for_seconds": 600, "threshold":
        {"scope": "bucket", "subject": "shop", "metric": "hit-ratio", "comparison": "below", "value": 0.8}});
    api.create("/alert-rules", rule).await;
    // Turned off, as its port is not the test's own when the fixtures are opened.
    let url: String = format!("{}/hook", api.base);
    let channel: Value = json!({"name": "hook", "kind": "webhook", "url": url, "enabled": false});
    api.create("/channels", channel).await;
    secrets
}

async fn lasting_fields(api: &Api) -> Vec<(String, Vec<Value>)> {
    let mut lists: Vec<(String, Vec<Value>)> = Vec::new();
    for (path, fields) in LISTS {
        let pick = |item: &Value| -> Value {
            let field = |name: &&'static str| {
                (*name, item.get(name).unwrap_or_else(|| panic!("no {name} in {item}")).clone())
            };
            fields.iter().map(field).collect()
        };
        let items: Vec<Value> = api.items(path).await.iter().map(pick).collect();
        assert!(!items.is_empty(), "{path}");
        lists.push((path.to_owned(), items));
    }
    lists
}

fn items_of(mut node: Client) -> Vec<(String, u32, String)> {
    let keys: Vec<String> = node.stored_keys();
    let read = |key: String| {
        let flags: u32 =
            node.ask(&format!("mg {key} f")).strip_prefix("HD f").unwrap().parse().unwrap();
        let value: String = node.get(&key).unwrap();
        (key, flags, value)
    };
    keys.into_iter().map(read).collect()
}

/// Plain SQL, less the lines for psql and the settings, which differ between versions of Postgres.
fn write_dump(memdeck: &Memdeck) {
    let mut command: Command = Command::new("pg_dump");
    command.args(["--rows-per-insert=1000", "--no-owner", "--no-privileges"]);
    let dump = command.arg(memdeck.postgres.url()).output().unwrap();
    assert!(dump.status.success(), "{}", String::from_utf8_lossy(&dump.stderr));
    let is_kept = |line: &&str| {
        !["\\", "SET ", "SELECT pg_catalog.set_config"].iter().any(|start| line.starts_with(start))
    };
    let sql: String = String::from_utf8(dump.stdout).unwrap();
    let mut file =
        GzEncoder::new(File::create(fixture("database.sql.gz")).unwrap(), Compression::best());
    sql.lines().filter(is_kept).for_each(|line| writeln!(file, "{line}").unwrap());
    file.finish().unwrap();
}
