//! What is soaked: two control servers on one Postgres, a standalone gateway and three nodes.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use memdeck_local::{PrivatePostgres, Process, Signal, free_port};
use memdeck_model::stats::Series;
use nix::{sys::signal::kill, unistd::Pid};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::time::sleep;

use super::{balancer, traffic::SoakTraffic};
use crate::{
    rig::{BenchRig, NODES, ProxyProcess},
    usage,
};

const BUCKETS: [(&str, u32); 2] = [("one-copy", 1), ("two-copies", 2)];
/// The first control server's is that of the rig.
const FOLDERS: [&str; 2] = ["", "second"];
/// Longer than a lease, and than a gateway's contact lasts.
const OUTAGE: Duration = Duration::from_secs(6);
const WAIT_LIMIT: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(100);

/// Fields drop in this order: Postgres goes last.
pub struct SoakDeployment {
    pub traffic: SoakTraffic,
    gateway: ProxyProcess,
    second: Process,
    pub rig: BenchRig,
    servers: [SocketAddr; 2],
    arguments: [Vec<String>; 2],
    /// An index into `servers`.
    leader: usize,
    postgres: PrivatePostgres,
    _folder: TempDir,
}

impl SoakDeployment {
    pub async fn start(binary: &Path) -> Result<Self> {
        let folder: TempDir = TempDir::with_prefix("memdeck-soak-")?;
        let postgres: PrivatePostgres = PrivatePostgres::start(folder.path())?;
        let address = || anyhow::Ok(SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()?)));
        let servers: [SocketAddr; 2] = [address()?, address()?];
        let gateways: [SocketAddr; 2] = [address()?, address()?];
        let arguments: [Vec<String>; 2] = [0, 1].map(|index| {
            vec![
                format!("--listen={}", servers[index]),
                format!("--gateway-listen={}", gateways[index]),
                format!("--database-url={}", postgres.url()),
            ]
        });
        let mut rig: BenchRig = BenchRig::start_serving(binary, &arguments[0]).await?;
        let second: Process = rig.serve_in(FOLDERS[1], &arguments[1]).await?;
        rig.url = format!("http://{}", balancer::start(servers)?);
        let gateway: ProxyProcess = rig.gateway_on(Ipv4Addr::LOCALHOST, 1).await?;
        let mut logins: Vec<(&'static str, String)> = Vec::new();
        for (name, copies) in BUCKETS {
            let bucket: Value = json!({ "name": name, "quota_mb": 64, "copies": copies });
            let created: Value = rig.post("/buckets", bucket).await?;
            logins.push((name, created["secret"].as_str().context("no secret")?.to_owned()));
        }
        let traffic = SoakTraffic::start(&[gateways[0], gateways[1], gateway.address], &logins);
        let (leader, _folder) = (0, folder);
        let soak =
            Self { traffic, gateway, second, rig, servers, arguments, leader, postgres, _folder };
        soak.await_settled().await?;
        Ok(soak)
    }

    /// Kills a node, starts it again once it is failed over, and waits until it has its keys back.
    pub async fn kill_node(&mut self, round: u32) -> Result<()> {
        let index: usize = round as usize % NODES;
        self.rig.nodes[index].kill();
        until("the node is failed over", async || {
            let node: Value = self.rig.get(&format!("/nodes/{}", index + 1)).await?;
            Ok(node["failed_over"] == true)
        })
        .await?;
        self.rig.nodes[index].restart()?;
        self.await_settled().await
    }

    /// Kills a control server, flushes a bucket in its absence, and starts it again. For the leader it
    /// gives the seconds until the other has stored a sample of its own.
    pub async fn kill_server(&mut self, of_leader: bool) -> Result<Option<f64>> {
        let victim: usize = if of_leader { self.leader } else { 1 - self.leader };
        self.server(victim).signal(Signal::SIGKILL);
        let (killed, second) = (Instant::now(), SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
        self.server(victim).wait(WAIT_LIMIT).context("a control server outlived SIGKILL")?;
        until("the nodes are sampled again", async || {
            let series: Series = self.rig.get("/clusters/default/stats?range=60s").await?;
            let mut sampled = series.points.iter().filter(|point| point.items.is_some());
            Ok(sampled.any(|point| point.at.timestamp().unsigned_abs() > second))
        })
        .await?;
        let takeover: Option<f64> = of_leader.then(|| killed.elapsed().as_secs_f64());
        self.leader = 1 - victim;

        for (name, _) in BUCKETS {
            let path: String = format!("/buckets/{name}/flush");
            self.traffic.note_flush(name, self.rig.post(&path, json!({}))).await?;
        }
        *self.server(victim) = self.rig.serve_in(FOLDERS[victim], &self.arguments[victim]).await?;
        self.await_settled().await?;
        Ok(takeover)
    }

    pub async fn kill_postgres(&mut self) -> Result<()> {
        let pid: u32 = self.postgres.pid().context("Postgres has stopped by itself")?;
        kill(Pid::from_raw(pid.cast_signed()), Signal::SIGKILL)?;
        sleep(OUTAGE).await;
        self.postgres.restart()?;
        self.await_settled().await?;
        let listed: Value = self.rig.get("/consoles").await?;
        let leads = |one: &Value| {
            one["leads"] == true && one["address"] == self.servers[self.leader].to_string()
        };
        let kept: bool = listed["items"].as_array().is_some_and(|all| all.iter().any(leads));
        ensure!(kept, "the leader lost its lease while Postgres was away: {listed}");
        Ok(())
    }

    /// That of the leader, and of the standalone gateway.
    pub fn memory_mb(&mut self) -> Result<[f64; 2]> {
        let leader: u32 = self.server(self.leader).id();
        Ok([usage::resident_mb(leader)?, usage::resident_mb(self.gateway.process.id())?])
    }

    fn server(&mut self, index: usize) -> &mut Process {
        if index == 0 { &mut self.rig.serve } else { &mut self.second }
    }

    /// Waits until every copy is in place and every gateway up to date.
    async fn await_settled(&self) -> Result<()> {
        until("the cluster has settled", async || {
            for node in self.rig.items("/clusters/default/nodes").await? {
                // A node that fails again and again is held out for ever longer.
                if !node["rejoins_at"].is_null() {
                    self.rig.post(&format!("/nodes/{}/rejoin", node["id"]), json!({})).await?;
                }
            }
            let gateways: Vec<Value> = self.rig.items("/gateways").await?;
            let current: usize = gateways.iter().filter(|one| one["up_to_date"] == true).count();
            let resilience: Value = self.rig.get("/clusters/default/resilience").await?;
            Ok(resilience["settled"] == true && current == 3)
        })
        .await
    }
}

/// Calls fail while what they need is down, so a failure is only another reason to wait.
async fn until(what: &str, check: impl AsyncFn() -> Result<bool>) -> Result<()> {
    let start: Instant = Instant::now();
    loop {
        match check().await {
            Ok(true) => return Ok(()),
            last if start.elapsed() > WAIT_LIMIT => bail!("gave up waiting until {what}: {last:?}"),
            _ => sleep(POLL).await,
        }
    }
}
