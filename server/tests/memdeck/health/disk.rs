//! A data folder whose disk fills up. The disk is a tmpfs that only this test sees.

use std::{fs::File, io::Write, path::PathBuf, process::Command};

use memdeck_local::{Process, RunningPostgres};
use memdeck_model::MB;
use nix::{sys::statvfs::statvfs, unistd::Uid};
use sqlx::{Connection, PgConnection};

use super::{add_webhook, await_message, status_finds};
use crate::prelude::*;

struct SmallDisk {
    root: PathBuf,
    _holder: Process,
    _mount_point: TempDir,
}

impl SmallDisk {
    /// None where a user who is not root may not make a namespace.
    async fn mount() -> Option<Self> {
        let (mount_point, is_root) = (TempDir::new().unwrap(), Uid::effective().is_root());
        let script =
            r#"mount -t tmpfs -o size=512m tmpfs "$0" && : >"$0/filler" && exec sleep 600"#;
        let mut command = Command::new("unshare");
        command.args(if is_root { &[][..] } else { &["--user", "--map-root-user"] });
        command.args(["--mount", "sh", "-c", script]).arg(mount_point.path());
        let mut holder = Process::spawn(&mut command, Signal::SIGKILL).unwrap();
        let root = format!("/proc/{}/root{}", holder.id(), mount_point.path().display());
        let root = PathBuf::from(root);
        let mounted = eventually("the disk is mounted", async || match holder.exit_status() {
            Some(_) => Some(false),
            None => root.join("filler").exists().then_some(true),
        });
        mounted.await.then_some(Self { root, _holder: holder, _mount_point: mount_point })
    }

    /// Takes all but `megabytes` of what is free.
    fn fill_to(&self, megabytes: u64) {
        let mut filler = File::options().append(true).open(self.root.join("filler")).unwrap();
        let free = || statvfs(&self.root).map(|it| it.blocks_available() * it.fragment_size());
        let block = vec![0; MB as usize];
        while free().unwrap() > megabytes * MB && filler.write_all(&block).is_ok() {}
    }

    fn empty(&self) {
        File::create(self.root.join("filler")).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_is_foretold_and_named_and_stops_neither_failover_nor_the_gateway() {
    let Some(disk) = SmallDisk::mount().await else {
        return eprintln!("skipped: this system lets this user mount no tmpfs in a namespace");
    };
    let (data, port, gateway_port) =
        (disk.root.join("data"), free_port().unwrap(), free_port().unwrap());
    let serve = || {
        Run::serve(&data, |command| {
            command.env("MEMDECK_LISTEN", format!("127.0.0.1:{port}"));
            command.env("MEMDECK_GATEWAY_LISTEN", format!("127.0.0.1:{gateway_port}"))
        })
    };
    let mut run = serve();
    let api: Api = run.api().await;
    let mut nodes = [(); 2].map(|()| Memcached::start().unwrap());
    for node in &nodes {
        api.begin(NODES, json!({"address": node.address()})).await;
    }
    let passes = |operations: &[Value]| operations.iter().all(|it| it["state"] == "done");
    api.items_until(OPERATIONS, "both nodes serve", passes).await;
    let secret = api.create_login(json!({"name": "shop"})).await;
    let log_in = || Client::log_in(gateway_port, "shop", &secret);
    let hook = add_webhook(&api).await;
    let postgres = RunningPostgres::find(&data.join("postgres")).unwrap();
    let mut db = PgConnection::connect(postgres.url()).await.unwrap();
    let old = "select provide_partition('samples_by_minute', now() - interval '3 days'),
                      provide_partition('samples_by_hour', now() - interval '90 days')";
    execute(&mut db, old).await;
    let mut old_partitions = async || -> Vec<String> {
        let query = sqlx::query_scalar(
            "select inhparent::regclass::text from pg_inherits
             where substring(inhrelid::regclass::text from '_until_([0-9]+)$')::bigint
                   < extract(epoch from now() - interval '1 day') order by 1",
        );
        query.fetch_all(&mut db).await.unwrap()
    };

    disk.fill_to(240);
    await_message(&hook, "alert.fired", "disk-low").await;
    status_finds(&api, "The disk is nearly full");
    assert_eq!(api.status_of("/readyz").await, 200);
    assert_eq!(old_partitions().await, ["samples_by_hour", "samples_by_minute"]);
    disk.fill_to(150);
    until("old history is dropped", async || old_partitions().await == ["samples_by_hour"]).await;
    assert!(data.join("reserve").exists());

    disk.fill_to(16);
    await_message(&hook, "alert.fired", "disk-full").await;
    assert!(!data.join("reserve").exists());
    let cause = "The disk of the data folder is full";
    assert_eq!(api.fetch("/readyz").await, (503, format!("{cause}\n")));
    status_finds(&api, "The disk is full");
    nodes[1].kill();
    await_message(&hook, "alert.fired", "node-down").await;
    let mut client = log_in().unwrap();
    let check = async || (0..20).all(|n| client.try_set(&format!("k{n}"), "v") == "STORED");
    until("the node is failed over", check).await;
    let log = run.output();
    assert!(log.contains("disk is full") && !log.contains("Postgres is not answering"), "{log}");

    // Now the reserve's room is gone too. Postgres can still change a row in place, and the gateway
    // must save that routing.
    disk.fill_to(0);
    let bump = "update installation set snapshot_version = snapshot_version + 1 returning snapshot_version";
    let version: i64 = sqlx::query_scalar(bump).fetch_one(&mut db).await.unwrap();
    eventually("the gateway has the new routing", async || {
        let gateways = api.get("/gateways").await.body;
        (gateways["items"][0]["snapshot"].as_i64()? >= version).then_some(())
    })
    .await;
    run.stop(Signal::SIGTERM);
    disk.fill_to(0);
    let mut run = serve();
    run.printed("Postgres is not ready").await;
    let mut client = eventually("the gateway serves", async || log_in()).await;
    assert_eq!(client.count_hits("k", 20), 20);
    let api = Api::new(&format!("http://127.0.0.1:{port}"), Some(ADMIN_TOKEN));
    for path in ["/readyz", "/buckets"] {
        let (status, text) = api.fetch(path).await;
        assert!(status == 503 && text.contains(cause), "{text}");
    }
    status_finds(&api, cause);

    disk.empty();
    run.printed("Console:").await;
    api.await_ready().await;
    assert!(data.join("reserve").exists());
    await_message(&hook, "alert.resolved", "disk-full").await;
    await_message(&hook, "alert.resolved", "disk-low").await;
    assert_eq!(client.get("k0").as_deref(), Some("v"));
    assert!(run.stop(Signal::SIGTERM).success());
}
