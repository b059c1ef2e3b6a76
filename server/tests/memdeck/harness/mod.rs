//! Starts `memdeck serve`, and talks to it as a script and as an application would.

mod api;
mod background;
pub mod browser;
mod client;
mod json;
mod listen;
mod nodes;
mod operations;
mod run;
mod shell;

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use memdeck_local::{
    Memcached, PrivatePostgres, Process, Signal, ZipfClient, ZipfWorkload, free_port,
};
use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, Connection, Decode, PgConnection, Postgres, Type};
use tempfile::TempDir;

pub use api::{Api, Reply, web_client};
pub use background::Background;
pub use client::Client;
pub use json::{Unwrapped, assert_fields, first_position, merged};
pub use listen::{listen, listen_async};
pub use nodes::{node_of, node_with, stat_of, total};
pub use operations::operation_path;
pub use run::Run;
pub use shell::{Shell, assert_row};

pub const ADMIN_TOKEN: &str = "a-token-for-tests";
pub const ADMIN_PASSWORD: &str = "a password for tests";
/// Long enough for a busy machine. A test that passes never waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls `check` until it gives a value.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// Polls `check` until it holds.
pub async fn until(what: &str, mut check: impl AsyncFnMut() -> bool) {
    eventually(what, async || check().await.then_some(())).await;
}

pub const CLUSTER: &str = "/clusters/default";
pub const FINDINGS: &str = "/clusters/default/findings";
pub const NODES: &str = "/clusters/default/nodes";
pub const OPERATIONS: &str = "/clusters/default/operations";
pub const PREVIEWS: &str = "/clusters/default/previews";
pub const REBALANCES: &str = "/clusters/default/rebalances";
pub const RESILIENCE: &str = "/clusters/default/resilience";

pub const BINARY: &str = env!("CARGO_BIN_EXE_memdeck");

/// The binary under test: the one that `MEMDECK_BIN` names, or else this build's.
fn binary() -> PathBuf {
    std::env::var_os("MEMDECK_BIN").map_or_else(|| BINARY.into(), PathBuf::from)
}

/// A program that is blind to this shell's settings, and writes all its output to `log`.
fn program(path: &Path, log: &Path) -> Command {
    let mut command = Command::new(path);
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("MEMDECK_")) {
        command.env_remove(name);
    }
    let log = File::options().create(true).append(true).open(log).unwrap();
    command.env_remove("DATABASE_URL").stdin(Stdio::null());
    command.stdout(log.try_clone().unwrap()).stderr(log);
    command
}

/// Runs statements that must succeed.
pub async fn execute(db: &mut PgConnection, sql: &str) {
    sqlx::raw_sql(AssertSqlSafe(sql.to_owned())).execute(db).await.unwrap();
}

/// A running `memdeck serve`.
pub struct Memdeck {
    // Fields drop in order: the server goes before its database and its folder.
    pub process: Process,
    pub postgres: PrivatePostgres,
    pub api: Api,
    pub launch: Launch,
}

/// All that is needed to start the same server again.
pub struct Launch {
    folder: TempDir,
    pub console_port: u16,
    pub gateway_port: u16,
    pub arguments: Vec<String>,
}

impl Launch {
    fn log(&self) -> PathBuf {
        self.folder.path().join("log")
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn spawn(&self, postgres: &PrivatePostgres) -> Process {
        let mut command = program(&binary(), &self.log());
        command
            .args(["serve", "--listen", &format!("127.0.0.1:{}", self.console_port)])
            .args(["--gateway-listen", &format!("127.0.0.1:{}", self.gateway_port)])
            .args(&self.arguments)
            .env("MEMDECK_DATA_DIR", self.data_dir())
            .env("MEMDECK_DATABASE_URL", postgres.url())
            .env("MEMDECK_NODE_TIMEOUT_MS", "5000")
            .env("MEMDECK_LOG", "debug")
            .env("MEMDECK_ADMIN_TOKEN", ADMIN_TOKEN)
            .env("MEMDECK_ADMIN_PASSWORD", ADMIN_PASSWORD);
        Process::spawn(&mut command, Signal::SIGKILL).unwrap()
    }
}

/// A bucket with a port of its own.
pub struct Bucket {
    pub port: u16,
    pub secret: String,
}

impl Bucket {
    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    pub fn zipf_client(&self, workload: &ZipfWorkload) -> ZipfClient {
        ZipfClient::connect(([127, 0, 0, 1], self.port).into(), workload, 1).unwrap()
    }
}

impl Memdeck {
    pub async fn start() -> Self {
        Self::start_with(&[]).await
    }

    pub async fn start_with(arguments: &[&str]) -> Self {
        let postgres = PrivatePostgres::temporary().unwrap();
        let launch = Launch {
            folder: tempfile::tempdir().unwrap(),
            console_port: free_port().unwrap(),
            gateway_port: free_port().unwrap(),
            arguments: arguments.iter().map(ToString::to_string).collect(),
        };
        let api = Api::new(&format!("http://127.0.0.1:{}", launch.console_port), Some(ADMIN_TOKEN));
        let mut memdeck = Self { process: launch.spawn(&postgres), postgres, api, launch };
        memdeck.await_ready().await;
        memdeck
    }

    /// Also starts `count` nodes and adds them, as the ids 1, 2 and so on.
    pub async fn with_nodes(count: usize) -> (Self, Vec<Memcached>) {
        Self::with_each(count, || node_of(64)).await
    }

    /// The same, with the nodes that `start` gives.
    pub async fn with_each(count: usize, start: impl Fn() -> Memcached) -> (Self, Vec<Memcached>) {
        let memdeck = Self::start().await;
        let nodes: Vec<_> = (0..count).map(|_| start()).collect();
        memdeck.add_nodes(&nodes).await;
        (memdeck, nodes)
    }

    /// Also creates the bucket `shop`, and connects to it.
    pub async fn with_client(nodes: usize) -> (Self, Vec<Memcached>, Client) {
        let (memdeck, nodes, shop) = Self::with_shop(nodes).await;
        (memdeck, nodes, shop.client())
    }

    /// Also creates the bucket `shop`.
    pub async fn with_shop(nodes: usize) -> (Self, Vec<Memcached>, Bucket) {
        let (memdeck, nodes) = Self::with_nodes(nodes).await;
        let shop = memdeck.create_bucket("shop").await;
        (memdeck, nodes, shop)
    }

    /// The same, with two copies of each key.
    pub async fn with_replicated_shop(nodes: usize) -> (Self, Vec<Memcached>, Bucket) {
        let (memdeck, nodes) = Self::with_nodes(nodes).await;
        let shop = memdeck.create_replicated("shop").await;
        (memdeck, nodes, shop)
    }

    /// Starts a console, then the node that `start` gives, and adds it.
    pub async fn with_node(start: impl FnOnce() -> Memcached) -> (Self, Memcached) {
        let (memdeck, node) = (Self::start().await, start());
        memdeck.add_node(&node).await;
        (memdeck, node)
    }

    /// Logs in at the shared port of its gateway. None if that is refused.
    pub fn log_in(&self, bucket: &str, secret: &str) -> Option<Client> {
        Client::log_in(self.launch.gateway_port, bucket, secret)
    }

    pub async fn restart(&mut self, signal: Signal) {
        self.stop(signal);
        self.start_again().await;
    }

    /// Sends `signal`, and waits for the exit.
    pub fn stop(&mut self, signal: Signal) {
        self.process.signal(signal);
        self.process.wait(PATIENCE).unwrap();
    }

    pub async fn start_again(&mut self) {
        self.process = self.launch.spawn(&self.postgres);
        self.await_ready().await;
    }

    async fn await_ready(&mut self) {
        eventually("the console and its gateway are ready", async || {
            assert_eq!(self.process.exit_status(), None, "{}", self.log());
            let gateways = self.api.try_send("GET", "/gateways", None).await?.body;
            (gateways["items"].as_array()?.iter())
                .find(|gateway| gateway["embedded"] == true && gateway["up_to_date"] == true)
                .map(drop)
        })
        .await;
    }

    /// Everything that it has printed, at the level `debug`.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.launch.log()).unwrap()).into_owned()
    }

    pub async fn database(&self) -> PgConnection {
        PgConnection::connect(self.postgres.url()).await.unwrap()
    }

    /// Runs statements on a connection of their own.
    pub async fn execute(&self, sql: &str) {
        execute(&mut self.database().await, sql).await;
    }

    /// The one value that `sql` selects.
    pub async fn query<T>(&self, sql: &'static str) -> T
    where
        T: for<'r> Decode<'r, Postgres> + Type<Postgres> + Send + Unpin,
    {
        sqlx::query_scalar(sql).fetch_one(&mut self.database().await).await.unwrap()
    }

    /// Waits until `sql` selects true.
    pub async fn await_query(&self, what: &str, sql: &str) {
        let (mut db, query) = (self.database().await, || sqlx::query_scalar(AssertSqlSafe(sql)));
        until(what, async || query().fetch_one(&mut db).await.unwrap()).await;
    }

    /// Stops it, and replaces its database by an empty one that is migrated up to `version`.
    pub async fn stop_at_migration(&mut self, version: i64) -> PgConnection {
        self.stop(Signal::SIGTERM);
        let mut db = self.database().await;
        execute(&mut db, "drop schema public cascade; create schema public").await;
        sqlx::migrate!("../migrations").run_to(version, &mut db).await.unwrap();
        db
    }

    /// Runs `backup` or `restore` with `file`, on its data folder and its database.
    pub fn run_with_file(&self, words: &[&str], file: &Path) {
        let run = Run::spawn(|command| {
            command.args(words).arg(file).arg("--data-dir").arg(self.launch.data_dir());
            command.env("MEMDECK_DATABASE_URL", self.postgres.url())
        });
        run.succeeds();
    }

    /// The events of `kind`, the newest first.
    pub async fn events(&self, kind: &str) -> Vec<Value> {
        self.api.items(&format!("/events?kind={kind}")).await
    }

    /// Waits for an event of `kind`, and gives the newest.
    pub async fn await_event(&self, kind: &str) -> Value {
        eventually(&format!("{kind} is logged"), async || {
            self.api.get(&format!("/events?kind={kind}")).await.body["items"].get(0).cloned()
        })
        .await
    }

    pub async fn create_bucket(&self, name: &str) -> Bucket {
        self.create_bucket_with(json!({"name": name})).await
    }

    /// Creates a bucket with two copies of each key.
    pub async fn create_replicated(&self, name: &str) -> Bucket {
        self.create_bucket_with(json!({"name": name, "copies": 2})).await
    }

    pub async fn create_sized(&self, name: &str, quota_mb: u64) -> Bucket {
        self.create_bucket_with(json!({"name": name, "quota_mb": quota_mb})).await
    }

    /// Creates a bucket of 8 MB with a port, and with the given `fields`.
    pub async fn create_bucket_with(&self, fields: Value) -> Bucket {
        let port = free_port().unwrap();
        let secret = self.api.create_login(merged(json!({"port": port}), fields)).await;
        Bucket { port, secret }
    }

    /// The points of `subject`, such as `/nodes/1`, over `range`.
    pub async fn points(&self, subject: &str, range: &str) -> Vec<Value> {
        let series = self.api.read(&format!("{subject}/stats?range={range}")).await;
        series["points"].as_array().unwrap().clone()
    }

    /// Waits until `subject` has a point for a second that has not begun yet, and so for all before.
    pub async fn await_samples(&self, subject: &str) -> Vec<Value> {
        let now = chrono::Utc::now();
        eventually(&format!("{subject} is sampled"), async || {
            let points = self.points(subject, "5m").await;
            (time(&points.last()?["at"]) > now).then_some(points)
        })
        .await
    }
}

impl Drop for Memdeck {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let notable: Vec<_> = log.lines().filter(|line| !line.contains("DEBUG")).collect();
            let last = &notable[notable.len().saturating_sub(40)..];
            eprintln!("memdeck printed:\n{}", last.join("\n"));
        }
    }
}

/// A time as the API writes it.
pub fn time(value: &Value) -> chrono::DateTime<chrono::Utc> {
    value.as_str().unwrap().parse().unwrap()
}

/// The total of `field` over `points`.
pub fn sum(points: &[Value], field: &str) -> u64 {
    points.iter().map(|point| point[field].as_u64().unwrap()).sum()
}
