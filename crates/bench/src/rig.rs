//! What is measured: three nodes, `memdeck serve` with its private Postgres, and the proxies.

use std::{
    ffi::OsStr,
    fs,
    io::{BufRead, BufReader},
    net::{Ipv4Addr, SocketAddr, TcpStream},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use memdeck_local::{
    Memcached, Process, RunningPostgres, SandboxHost, Signal, find_program, free_port,
};
use memdeck_model::{page::Page, stats::Series};
use reqwest::{Client, RequestBuilder, redirect};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};
use tokio::time;

use crate::{dataset, usage};

pub const NODES: usize = 3;
/// The same for both proxies, and long enough for a busy machine.
const NODE_TIMEOUT_MS: &str = "5000";
const START_LIMIT: Duration = Duration::from_secs(120);
const MOVE_LIMIT: Duration = Duration::from_secs(900);
/// A bucket's port opens on every gateway, so the standalone one needs an address of its own.
const STANDALONE_IP: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

/// Fields drop in this order: Memdeck stops before its nodes and its folder go.
pub struct BenchRig {
    pub serve: Process,
    pub nodes: Vec<Memcached>,
    pub url: String,
    pub http: Client,
    /// The admin's password and token.
    pub secret: String,
    pub started: Instant,
    binary: PathBuf,
    folder: TempDir,
}

/// A bucket with a port of its own.
pub struct PortBucket {
    pub name: &'static str,
    pub port: u16,
}

impl PortBucket {
    /// At the control server's own gateway.
    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }
}

/// A proxy in front of the nodes.
pub struct ProxyProcess {
    pub process: Process,
    pub address: SocketAddr,
}

impl BenchRig {
    pub async fn start(binary: &Path) -> Result<Self> {
        Self::start_serving(binary, &["--listen", "127.0.0.1:0", "--gateway-listen", "127.0.0.1:0"])
            .await
    }

    pub async fn start_serving(binary: &Path, arguments: &[impl AsRef<OsStr>]) -> Result<Self> {
        let _ = memdeck_dial::crypto_provider().install_default();
        let folder = TempDir::with_prefix("memdeck-bench-")?;
        let secret = format!("{:032x}", rand::random::<u128>());
        let mut command = memdeck(binary, "serve", folder.path());
        command.args(arguments);
        command.env("MEMDECK_ADMIN_PASSWORD", &secret).env("MEMDECK_ADMIN_TOKEN", &secret);
        let (serve, url) = start_and_read(&mut command, "Console:").await?;
        let nodes = (0..NODES).map(|_| node());
        let http = Client::builder().no_proxy().redirect(redirect::Policy::none());
        let rig = Self {
            serve,
            nodes: nodes.collect::<Result<_>>()?,
            url,
            http: http.read_timeout(START_LIMIT).build()?,
            secret,
            started: Instant::now(),
            binary: binary.to_owned(),
            folder,
        };
        for node in &rig.nodes {
            rig.add_node("default", node).await?;
        }
        Ok(rig)
    }

    /// Starts `memdeck serve` in `folder`, which is empty for that of the first control server.
    pub async fn serve_in(&self, folder: &str, arguments: &[String]) -> Result<Process> {
        let mut command = memdeck(&self.binary, "serve", &self.folder.path().join(folder));
        Ok(start_and_read(command.args(arguments), "Console:").await?.0)
    }

    /// Returns the node's id once it has joined.
    pub async fn add_node(&self, cluster: &str, node: &Memcached) -> Result<i64> {
        let path: String = format!("/clusters/{cluster}/nodes");
        let added: Value = self.operate(&path, json!({ "address": node.address() })).await?;
        added["id"].as_i64().context("the node has no id")
    }

    /// Returns once they have all joined, in one rebalance.
    pub async fn add_nodes_to(&self, cluster: &str, nodes: &[Memcached]) -> Result<()> {
        let add: Vec<Value> = nodes.iter().map(|node| json!({"address": node.address()})).collect();
        let path: String = format!("/clusters/{cluster}/rebalances");
        self.operate(&path, json!({ "add": add })).await.map(drop)
    }

    /// Returns once the node has been drained.
    pub async fn remove_node(&self, id: i64) -> Result<()> {
        let answer = self.call(self.http.delete(format!("{}/api/v1/nodes/{id}", self.url))).await?;
        self.await_operation(&answer).await
    }

    /// Starts an operation, and gives the answer to that call once the operation is done.
    pub async fn operate(&self, path: &str, body: Value) -> Result<Value> {
        let answer: Value = self.post(path, body).await?;
        self.await_operation(&answer).await?;
        Ok(answer)
    }

    async fn await_operation(&self, answer: &Value) -> Result<()> {
        let (path, start) = (format!("/operations/{}", answer["operation_id"]), Instant::now());
        loop {
            let operation: Value = self.get(&path).await?;
            if operation["state"] == "done" {
                return Ok(());
            }
            let running = operation["state"] == "running" && start.elapsed() < MOVE_LIMIT;
            ensure!(running, "an operation did not finish: {operation}");
            time::sleep(Duration::from_millis(50)).await;
        }
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(self.http.get(format!("{}/api/v1{path}", self.url))).await
    }

    /// The first page of a list, which holds up to 1,000.
    pub async fn items(&self, path: &str) -> Result<Vec<Value>> {
        Ok(self.get::<Page<Value>>(path).await?.items)
    }

    pub async fn post(&self, path: &str, body: Value) -> Result<Value> {
        self.call(self.http.post(format!("{}/api/v1{path}", self.url)).json(&body)).await
    }

    pub async fn patch(&self, path: &str, body: Value) -> Result<Value> {
        self.call(self.http.patch(format!("{}/api/v1{path}", self.url)).json(&body)).await
    }

    pub async fn delete(&self, path: &str) -> Result<()> {
        self.send(self.http.delete(format!("{}/api/v1{path}", self.url))).await.map(drop)
    }

    /// A `POST` whose answer has no body.
    pub async fn tell(&self, path: &str, body: &Value) -> Result<()> {
        self.send(self.http.post(format!("{}/api/v1{path}", self.url)).json(body)).await.map(drop)
    }

    /// Runs `statements` in the control server's own database, and gives the rows.
    pub fn sql(&self, statements: &str) -> Result<String> {
        let postgres = RunningPostgres::find(&self.folder.path().join("postgres"))?;
        let mut psql = Command::new(find_program("psql").context("psql is missing")?);
        let done = psql.args(["-XqAt", "-c", statements, postgres.url()]).output()?;
        ensure!(done.status.success(), "psql failed: {}", String::from_utf8_lossy(&done.stderr));
        Ok(String::from_utf8(done.stdout)?)
    }

    async fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        Ok(serde_json::from_str(&self.send(request).await?)?)
    }

    async fn send(&self, request: RequestBuilder) -> Result<String> {
        let response = request.bearer_auth(&self.secret).send().await?;
        let (url, status) = (response.url().clone(), response.status());
        let text = response.text().await?;
        ensure!(status.is_success(), "{url} answered {status}: {text}");
        Ok(text)
    }

    pub async fn bucket(&self, name: &'static str) -> Result<PortBucket> {
        self.bucket_with(name, json!({ "quota_mb": 64 })).await
    }

    pub async fn bucket_with(&self, name: &'static str, mut fields: Value) -> Result<PortBucket> {
        let port = free_port()?;
        (fields["name"], fields["port"]) = (name.into(), port.into());
        self.post("/buckets", fields).await?;
        Ok(PortBucket { name, port })
    }

    /// Creates a bucket, starts a gateway for it, and stores `keys` of the data set through that.
    pub async fn filled_bucket(
        &self,
        name: &'static str,
        fields: Value,
        keys: u64,
    ) -> Result<ProxyProcess> {
        let gateway: ProxyProcess = self.gateway(&self.bucket_with(name, fields).await?, 1).await?;
        dataset::fill(gateway.address, keys).await?;
        Ok(gateway)
    }

    /// All that the control server has counted for `bucket`.
    pub async fn history(&self, bucket: &str) -> Result<Series> {
        let range: u64 = self.started.elapsed().as_secs() + 10;
        self.get(&format!("/buckets/{bucket}/stats?range={range}s")).await
    }

    /// Starts `memdeck gateway`, to be reached at `bucket`'s port.
    pub async fn gateway(&self, bucket: &PortBucket, threads: usize) -> Result<ProxyProcess> {
        // Gateways that run side by side differ in their threads.
        let ip = Ipv4Addr::from_bits(STANDALONE_IP.to_bits() + u32::from(threads > 1));
        self.gateway_on(ip, threads).await?.at(bucket).await
    }

    /// Starts `memdeck gateway`, to be reached at its shared port.
    pub async fn gateway_on(&self, ip: Ipv4Addr, threads: usize) -> Result<ProxyProcess> {
        self.gateway_from(&self.binary, ip, threads, &[]).await
    }

    /// The same from any `binary`, and with more `flags`.
    pub async fn gateway_from(
        &self,
        binary: &Path,
        ip: Ipv4Addr,
        threads: usize,
        flags: &[&str],
    ) -> Result<ProxyProcess> {
        let mut command = memdeck(binary, "gateway", &self.folder.path().join(ip.to_string()));
        command.args(["--console", &self.url, "--listen", &format!("{ip}:0")]).args(flags);
        command.args(["--threads", &threads.to_string()]).env("MEMDECK_TOKEN", &self.secret);
        let (process, address) = start_and_read(&mut command, "Gateway:").await?;
        Ok(ProxyProcess { process, address: address.parse()? })
    }

    /// Starts `memdeck agent` on `host`, and gives that host's id once it is online.
    pub async fn agent(&self, host: &SandboxHost) -> Result<(Process, i64)> {
        let token: Value = self.post("/host-tokens", json!({})).await?;
        let mut command = bare(&self.binary);
        command.args(["agent", "--log", "warn", "--console", &self.url]).stdout(Stdio::null());
        command.env("MEMDECK_TOKEN", token["token"].as_str().context("there is no token")?);
        let mut agent = Process::spawn(host.configure(&mut command), Signal::SIGTERM)?;
        let start = Instant::now();
        loop {
            let hosts: Vec<Value> = self.items("/hosts").await?;
            let address: String = host.address().to_string();
            let is_it = |it: &&Value| it["node_address"] == address && it["state"] == "online";
            if let Some(id) = hosts.iter().find(is_it).and_then(|it| it["id"].as_i64()) {
                return Ok((agent, id));
            }
            let joining = agent.exit_status().is_none() && start.elapsed() < START_LIMIT;
            ensure!(joining, "the agent did not join");
            time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Those of the control server and of its Postgres.
    pub fn cpu_times(&self) -> Result<[Duration; 2]> {
        Ok([usage::cpu_time(self.serve.id())?, usage::family_cpu_time(self.postgres_pid()?)?])
    }

    /// The same, and that of `gateway`.
    pub fn cpu_times_with(&self, gateway: &ProxyProcess) -> Result<[Duration; 3]> {
        let [console, postgres]: [Duration; 2] = self.cpu_times()?;
        Ok([console, postgres, usage::cpu_time(gateway.process.id())?])
    }

    pub fn postgres_pid(&self) -> Result<u32> {
        let text = fs::read_to_string(self.folder.path().join("postgres/data/postmaster.pid"))?;
        Ok(text.lines().next().unwrap_or_default().parse()?)
    }
}

/// Has room for over a million small keys.
pub fn node() -> Result<Memcached> {
    Memcached::builder().memory_mb(256).start()
}

/// Each takes so little memory that one machine holds a thousand.
pub fn small_nodes(count: usize) -> Result<Vec<Memcached>> {
    (0..count).map(|_| Memcached::builder().args(["-o", "hashpower=12"]).start()).collect()
}

/// Starts twemproxy with the settings that its own documentation recommends.
pub async fn twemproxy(nodes: &[Memcached], address: Option<SocketAddr>) -> Result<ProxyProcess> {
    let program = find_program("nutcracker").context("twemproxy (nutcracker) is missing")?;
    let address = address.unwrap_or((Ipv4Addr::LOCALHOST, free_port()?).into());
    let servers: Vec<String> =
        nodes.iter().map(|node| format!("   - {}:1\n", node.address())).collect();
    let settings = NamedTempFile::new()?;
    let text = format!(
        "bench:\n  listen: {address}\n  hash: fnv1a_64\n  distribution: ketama\n  \
         preconnect: true\n  timeout: {NODE_TIMEOUT_MS}\n  servers:\n{}",
        servers.concat()
    );
    fs::write(&settings, text)?;
    let mut command = Command::new(program);
    command.arg("-c").arg(settings.path()).args(["-v", "4"]).stderr(Stdio::null());
    // Debian's logs to a file that only root may write.
    command.args(["-o", "/dev/null"]);
    command.args(["-a", "127.0.0.1", "-s", &free_port()?.to_string()]);
    ProxyProcess::once_listening(Process::spawn(&mut command, Signal::SIGKILL)?, address).await
}

impl ProxyProcess {
    /// The same gateway, to be reached at `bucket`'s port.
    pub async fn at(self, bucket: &PortBucket) -> Result<Self> {
        Self::once_listening(self.process, (self.address.ip(), bucket.port).into()).await
    }

    async fn once_listening(mut process: Process, address: SocketAddr) -> Result<Self> {
        let start = Instant::now();
        while TcpStream::connect(address).is_err() {
            let starting = process.exit_status().is_none() && start.elapsed() < START_LIMIT;
            ensure!(starting, "the proxy did not open {address}");
            time::sleep(Duration::from_millis(10)).await;
        }
        Ok(Self { process, address })
    }
}

/// Without the caller's variables, which could point it at a real database.
fn bare(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command
}

fn memdeck(binary: &Path, subcommand: &str, folder: &Path) -> Command {
    let mut command = bare(binary);
    command.args([subcommand, "--log", "warn", "--node-timeout-ms", NODE_TIMEOUT_MS]);
    command.arg("--data-dir").arg(folder).stdout(Stdio::piped());
    command
}

/// Starts a server, and returns what it prints after `label` once it is ready.
pub async fn start_and_read(
    command: &mut Command,
    label: &'static str,
) -> Result<(Process, String)> {
    let mut process = Process::spawn(command, Signal::SIGTERM)?;
    let output = BufReader::new(process.take_stdout().context("no output to read")?);
    let reading = tokio::task::spawn_blocking(move || {
        let mut lines = output.lines().map_while(Result::ok);
        lines.find_map(|line| Some(line.trim().strip_prefix(label)?.trim().to_owned()))
    });
    let text =
        time::timeout(START_LIMIT, reading).await.context("a server did not get ready")??;
    Ok((process, text.context("a server ended before it was ready")?))
}
