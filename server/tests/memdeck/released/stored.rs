//! Opens the database, the backup, the gateway's folder and the cached items of version 1.

use std::{
    collections::HashMap,
    fs::{self, File},
    io,
};

use chrono::NaiveDate;
use flate2::read::GzDecoder;

use super::{BUCKETS, Nodes, Record, USER, fixture, keys, value};
use crate::harness::browser::PASSWORD;
use crate::prelude::*;

/// Every partition of the history begins at a multiple of a length that divides this.
const PERIOD: TimeDelta = TimeDelta::days(28);

/// A stopped console with an empty database, and nodes that hold what those of version 1 held.
struct Upgrade {
    memdeck: Memdeck,
    nodes: Nodes,
    record: Record,
}

impl Upgrade {
    async fn start() -> Self {
        let record: Record =
            serde_json::from_slice(&fs::read(fixture("record.json")).unwrap()).unwrap();
        let (mut memdeck, nodes) = (Memdeck::start().await, Nodes::start());
        memdeck.stop(Signal::SIGTERM);
        fs::remove_dir_all(memdeck.launch.data_dir()).unwrap();
        memdeck.execute("drop schema public cascade; create schema public").await;
        for (index, items) in record.items.iter().enumerate() {
            let mut node: Client = nodes.client(index);
            for (key, flags, value) in items {
                let found = node.ask(&format!("set {key} {flags} 0 {}\r\n{value}", value.len()));
                assert_eq!(found, "STORED");
            }
        }
        Self { memdeck, nodes, record }
    }

    async fn with_database() -> Self {
        let upgrade: Self = Self::start().await;
        let dump = GzDecoder::new(File::open(fixture("database.sql.gz")).unwrap());
        let sql: String = aged(&io::read_to_string(dump).unwrap(), upgrade.record.made_at);
        upgrade.memdeck.execute(&sql).await;
        fs::create_dir(upgrade.memdeck.launch.data_dir()).unwrap();
        fs::copy(fixture("secret.key"), upgrade.memdeck.launch.data_dir().join("secret.key"))
            .unwrap();
        upgrade.point_at_nodes().await;
        upgrade
    }

    /// The address of the node at `index`, and the name of its run. With these, it passes for the
    /// node that version 1 knew.
    fn identity(&self, index: usize) -> (String, String) {
        let stats: HashMap<String, u64> = self.nodes.client(index).stats();
        let incarnation: String = format!("{}@{}", stats["pid"], stats["time"] - stats["uptime"]);
        (self.nodes.servers[index].address(), incarnation)
    }

    async fn point_at_nodes(&self) {
        let mut db = self.memdeck.database().await;
        for index in 0..self.nodes.servers.len() {
            let (address, incarnation) = self.identity(index);
            let query =
                sqlx::query("update nodes set address = $2, incarnation = $3 where id = $1");
            let query = query.bind(index as i64 + 1).bind(address).bind(incarnation);
            assert_eq!(query.execute(&mut db).await.unwrap().rows_affected(), 1);
        }
    }

    fn clients(&self, port: u16) -> impl Iterator<Item = (&str, Client)> {
        let buckets = BUCKETS.iter().zip(&self.record.secrets);
        buckets.map(move |((name, _), secret)| (*name, Client::log_in(port, name, secret).unwrap()))
    }

    #[track_caller]
    fn assert_keys_are_read(&self, port: u16) {
        for (bucket, mut client) in self.clients(port) {
            for (index, key) in keys().iter().enumerate() {
                assert_eq!(client.get(key), Some(value(bucket, index)), "{key}");
            }
        }
    }

    /// With two copies each write reaches the first node, whose login is sealed.
    fn assert_keys_are_written(&self, port: u16) {
        for (_, mut client) in self.clients(port) {
            for key in (0..12).map(|number| format!("new:{number}")) {
                client.set(&key, "new");
                assert_eq!(client.get(&key).as_deref(), Some("new"));
            }
        }
    }

    async fn assert_configuration_is_kept(&self, but: &[&str]) {
        for (path, expected) in self.record.lists.iter().filter(|(path, _)| !but.contains(&&**path))
        {
            let items: Vec<Value> = self.memdeck.api.items(path).await;
            for old in expected {
                let is_kept = items.iter().any(|new| includes(new, old));
                assert!(is_kept, "{path} lacks {old}: {items:#?}");
            }
        }
        let viewer = self.memdeck.api.with_token(Some(&self.record.viewer_token));
        viewer.read("/buckets").await;
        viewer.delete("/buckets/shop").await.expect(403);
        let browser: Browser = Browser::new(&self.memdeck).log_in(USER, PASSWORD).await.unwrap();
        assert!(browser.is_logged_in().await);
    }
}

/// Whether `new` is `old`, but for fields that have been added.
fn includes(new: &Value, old: &Value) -> bool {
    match old.as_object() {
        Some(fields) => {
            fields.iter().all(|(name, old)| new.get(name).is_some_and(|new| includes(new, old)))
        }
        None => new == old,
    }
}

/// Moves the dates in a dump, and the times in its partitions' names, so that it was made four to
/// eight weeks ago. Otherwise its history would expire as the fixture grows old.
fn aged(sql: &str, made_at: i64) -> String {
    let periods: i64 = (Utc::now().timestamp() - made_at).div_euclid(PERIOD.num_seconds());
    let shift: TimeDelta = PERIOD * (periods as i32 - 1);
    let shift_date = |part: &str| {
        let date: NaiveDate = NaiveDate::parse_from_str(part.get(..10)?, "%F").ok()?;
        Some(format!("{}{}", date + shift, &part[10..]))
    };
    let shift_time = |part: &str| {
        let time: i64 = part.get(..10)?.parse().ok()?;
        Some(format!("{}{}", time + shift.num_seconds(), &part[10..]))
    };
    let rewrite = |text: &str, after: &str, shift: &dyn Fn(&str) -> Option<String>| {
        let parts = text.split(after).map(|part| shift(part).unwrap_or_else(|| part.to_owned()));
        parts.collect::<Vec<String>>().join(after)
    };
    rewrite(&rewrite(sql, "'", &shift_date), "_until_", &shift_time)
}

#[tokio::test]
async fn its_database_and_its_cached_items_open() {
    let mut upgrade: Upgrade = Upgrade::with_database().await;
    upgrade.memdeck.start_again().await;
    upgrade.assert_keys_are_read(upgrade.memdeck.launch.gateway_port);
    upgrade.assert_configuration_is_kept(&[]).await;
    let watched = sqlx::query_scalar::<_, String>(
        "select b.name from alert_rules join buckets b on b.id = any(subject_ids)",
    );
    assert_eq!(watched.fetch_all(&mut upgrade.memdeck.database().await).await.unwrap(), ["shop"]);
    for (subject, buckets) in [("/buckets/shop", 1), ("/tenants/acme", 2)] {
        until(&format!("the history of {subject} shows"), async || {
            let sets: u64 = sum(&upgrade.memdeck.points(subject, "90d").await, "sets");
            sets == buckets * keys().len() as u64
        })
        .await;
    }
    upgrade.assert_keys_are_written(upgrade.memdeck.launch.gateway_port);

    // The console reads the stored keys too, to count them and to move them.
    upgrade.memdeck.remove_node(2).await;
    upgrade.nodes.servers[1].kill();
    upgrade.assert_keys_are_read(upgrade.memdeck.launch.gateway_port);
}

#[tokio::test]
async fn its_backup_restores() {
    let mut upgrade: Upgrade = Upgrade::start().await;
    upgrade.memdeck.run_with_file(&["restore"], &fixture("backup.tar.gz"));
    // The file is as it was written, so a console may find its history and its alerts expired.
    let query = sqlx::query_as(
        "select (select sum(sets)::bigint from samples_by_minute where kind = 3), (select count(*) from alerts)",
    );
    let found: (i64, i64) = query.fetch_one(&mut upgrade.memdeck.database().await).await.unwrap();
    let (_, alerts) = upgrade.record.lists.iter().find(|(path, _)| path == "/alerts").unwrap();
    assert_eq!(found, ((BUCKETS.len() * keys().len()) as i64, alerts.len() as i64));

    upgrade.point_at_nodes().await;
    upgrade.memdeck.start_again().await;
    upgrade.assert_configuration_is_kept(&["/alerts"]).await;
    upgrade.assert_keys_are_written(upgrade.memdeck.launch.gateway_port);
}

#[tokio::test]
async fn its_gateways_folder_serves_without_a_console_and_keeps_its_id() {
    let (mut upgrade, data) = (Upgrade::with_database().await, tempdir().unwrap());
    let mut snapshot: Value =
        serde_json::from_slice(&fs::read(fixture("snapshot.json")).unwrap()).unwrap();
    for node in snapshot["clusters"][0]["nodes"].as_array_mut().unwrap() {
        let (address, incarnation) = upgrade.identity(node["id"].as_u64().unwrap() as usize - 1);
        (node["endpoint"]["address"], node["incarnation"]) = (address.into(), incarnation.into());
    }
    let folder = data.path().join("gateway");
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("snapshot.json"), snapshot.to_string()).unwrap();
    fs::copy(fixture("id"), folder.join("id")).unwrap();

    let mut gateway: Run = Run::gateway(&upgrade.memdeck.api, data.path(), |command| {
        command.env("MEMDECK_TOKEN", &upgrade.record.gateway_token)
    });
    let port: u16 = gateway.gateway_port().await;
    upgrade.assert_keys_are_read(port);
    upgrade.assert_keys_are_written(port);

    upgrade.memdeck.start_again().await;
    let listed: Vec<Value> = eventually("the gateway follows the console", async || {
        let mut listed: Vec<Value> = upgrade.memdeck.api.items("/gateways").await;
        listed.retain(|gateway| gateway["embedded"] == false);
        let follows =
            |gateway: &Value| gateway["in_contact"] == true && gateway["up_to_date"] == true;
        listed.iter().any(follows).then_some(listed)
    })
    .await;
    let ids: Vec<&Value> = listed.iter().map(|gateway| &gateway["id"]).collect();
    assert_eq!(ids, [fs::read_to_string(fixture("id")).unwrap().trim()]);
    upgrade.assert_keys_are_read(port);
}
