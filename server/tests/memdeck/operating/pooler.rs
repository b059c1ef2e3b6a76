//! Postgres behind PgBouncer.

use std::{
    fs::{self, Permissions},
    os::unix::{fs::PermissionsExt, process::CommandExt},
};

use memdeck_local::find_program;
use sqlx::{Connection, PgConnection, postgres::PgConnectOptions};
use tempfile::NamedTempFile;
use tokio::{io::copy_bidirectional, net::UnixStream};

use crate::{harness::listen_async, prelude::*};

const NOBODY: u32 = 65534;

/// PgBouncer with its stock settings, and a database named after each of its modes.
struct Pooler {
    _run: Run,
    port: u16,
}

impl Pooler {
    async fn before(postgres: &PrivatePostgres, round_robin: bool) -> Self {
        let (upstream, port) = (open_port(postgres).await, free_port().unwrap());
        let databases: String = ["session", "transaction", "statement"]
            .map(|mode| format!("{mode} = host=127.0.0.1 port={upstream} dbname=postgres user=memdeck pool_mode={mode}\n"))
            .concat();
        let settings = format!(
            "[databases]\n{databases}[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = any\nserver_round_robin = {}\n",
            u8::from(round_robin)
        );
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, settings).unwrap();
        fs::set_permissions(&file, Permissions::from_mode(0o644)).unwrap();
        let mut run =
            Run::of(&find_program("pgbouncer").expect("pgbouncer is installed"), |command| {
                // It refuses to run as root.
                if nix::unistd::Uid::effective().is_root() {
                    command.uid(NOBODY).gid(NOBODY);
                }
                command.arg(file.path())
            });
        run.printed("process up:").await;
        Self { _run: run, port }
    }

    fn url(&self, mode: &str) -> String {
        format!("postgres://memdeck@127.0.0.1:{}/{mode}?sslmode=disable", self.port)
    }

    /// Makes the pool of `mode` open `count` sessions.
    async fn warm_up(&self, mode: &str, count: usize) {
        let options = self.url(mode).parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
        let mut clients: Vec<PgConnection> = Vec::new();
        for _ in 0..count {
            let mut client = PgConnection::connect_with(&options).await.unwrap();
            execute(&mut client, "begin").await;
            clients.push(client);
        }
        for mut client in clients {
            execute(&mut client, "commit").await;
        }
    }
}

/// A private Postgres has only a socket, which no other user can reach.
async fn open_port(postgres: &PrivatePostgres) -> u16 {
    let options: PgConnectOptions = postgres.url().parse().unwrap();
    let socket = options.get_socket().unwrap().join(".s.PGSQL.5432");
    listen_async(move |mut client| {
        let connecting = UnixStream::connect(socket.clone());
        async move {
            client.set_nodelay(true)?;
            copy_bidirectional(&mut client, &mut connecting.await?).await.map(drop)
        }
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pooler_that_shares_sessions_is_refused_at_the_start_before_anything_is_stored() {
    let (postgres, data) = (PrivatePostgres::temporary().unwrap(), tempdir().unwrap());
    for round_robin in [false, true] {
        let pooler = Pooler::before(&postgres, round_robin).await;
        pooler.warm_up("transaction", 3).await;
        for mode in ["transaction", "statement"] {
            let said: String = Run::console(&pooler.url(mode), data.path())
                .fails_with("a pooler in transaction or statement mode");
            assert!(said.contains("pool_mode=session"), "{said}");
        }
    }
    let mut db = PgConnection::connect(postgres.url()).await.unwrap();
    let tables =
        sqlx::query_scalar::<_, i64>("select count(*) from pg_tables where schemaname = 'public'");
    assert_eq!(tables.fetch_one(&mut db).await.unwrap(), 0);
}

/// The gateways of the listed consoles, each with whether it leads.
async fn consoles(api: &Api) -> Option<Vec<Value>> {
    let listed: Value = api.try_send("GET", "/consoles", None).await?.body;
    Some(listed["items"].as_array()?.iter().map(|it| json!([it["gateway"], it["leads"]])).collect())
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_a_pooler_in_session_mode_a_paused_leader_is_shut_out() {
    let postgres = PrivatePostgres::temporary().unwrap();
    let pooler = Pooler::before(&postgres, false).await;
    let (url, folders) = (pooler.url("session"), [tempdir().unwrap(), tempdir().unwrap()]);
    let start = async |index: usize| {
        let mut run: Run = Run::console(&url, folders[index].path());
        (run.api().await, run)
    };
    // The pooler keeps the sessions of one that is killed, which must not pass for that console.
    start(0).await.1.stop(Signal::SIGKILL);
    let ((first_api, mut first), (second_api, _second)) = (start(0).await, start(1).await);
    let await_leader = async |api: &Api, is_first: bool| {
        let expected = vec![json!(["embedded", is_first]), json!(["embedded-2", !is_first])];
        eventually("one leads", async || consoles(api).await.filter(|it| *it == expected)).await
    };
    await_leader(&second_api, true).await;

    let mut db = PgConnection::connect(postgres.url()).await.unwrap();
    let mut terms = async || -> Vec<i64> {
        let held = "select distinct objid::bigint from pg_locks where locktype = 'advisory' and objsubid = 2";
        sqlx::query_scalar(held).fetch_all(&mut db).await.unwrap()
    };
    let before: Vec<i64> = terms().await;
    first.process.pause().unwrap();
    await_leader(&second_api, false).await;
    let after: Vec<i64> = terms().await;
    assert!(before.len() == 1 && after.len() == 1 && after > before, "{before:?} {after:?}");
    first.process.signal(Signal::SIGCONT);
    await_leader(&first_api, false).await;
    first_api.create("/tenants", json!({"name": "acme"})).await;
    assert_eq!(terms().await, after);
}
