//! One shop: its database, two front ends, and its cluster if it has one.

use std::{
    fmt,
    net::SocketAddr,
    path::Path,
    process::{Command, Stdio},
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use memdeck_local::{Memcached, PrivatePostgres, Process};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::{browser::ShopConnection, users::ShopPages};
use crate::{
    rig::{self, BenchRig},
    routing,
};

const FEED_LIMIT: Duration = Duration::from_secs(30);
const HYBRID_NODES: usize = 2;

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub enum CacheMode {
    None,
    InProcess,
    /// On this many nodes.
    Distributed(usize),
    Hybrid,
    /// Hybrid, with routing clients and no gateway.
    HybridRouting,
}

impl CacheMode {
    pub fn has_local_cache(self) -> bool {
        matches!(self, Self::Hybrid | Self::HybridRouting)
    }
}

impl fmt::Display for CacheMode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => out.write_str("none"),
            Self::InProcess => out.write_str("in-process"),
            Self::Distributed(nodes) => write!(out, "distributed-{nodes}"),
            Self::Hybrid => out.write_str("hybrid"),
            Self::HybridRouting => out.write_str("hybrid-routing"),
        }
    }
}

impl Serialize for CacheMode {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

pub struct ShopDeployment {
    pub mode: CacheMode,
    pub pages: Rc<ShopPages>,
    _front_ends: [Process; 2],
    _nodes: Vec<Memcached>,
    _postgres: PrivatePostgres,
}

impl ShopDeployment {
    pub async fn start(rig: &BenchRig, program: &Path, mode: CacheMode) -> Result<Self> {
        let (nodes, cache): (Vec<Memcached>, String) = match mode {
            CacheMode::None | CacheMode::InProcess => (Vec::new(), mode.to_string()),
            CacheMode::Distributed(nodes) => cluster(rig, mode, nodes, "").await?,
            CacheMode::Hybrid | CacheMode::HybridRouting => {
                cluster(rig, mode, HYBRID_NODES, "?local=100000").await?
            }
        };
        let postgres: PrivatePostgres = PrivatePostgres::temporary()?;
        let (first, first_address) = front_end(program, postgres.url(), &cache).await?;
        let (second, second_address) = front_end(program, postgres.url(), &cache).await?;
        let shop: Self = Self {
            mode,
            pages: Rc::new(ShopPages::read([first_address, second_address]).await?),
            _front_ends: [first, second],
            _nodes: nodes,
            _postgres: postgres,
        };
        let began: Instant = Instant::now();
        while mode.has_local_cache()
            && shop.stats().await?.iter().any(|it| it["local_in_use"] != true)
        {
            ensure!(began.elapsed() < FEED_LIMIT, "the shop's local cache did not come into use");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(shop)
    }

    /// Of both front ends, since they started.
    pub async fn round_trips_and_reads(&self) -> Result<[u64; 2]> {
        let stats: Vec<Value> = self.stats().await?;
        Ok(["round_trips", "reads"]
            .map(|name| stats.iter().filter_map(|it| it[name].as_u64()).sum()))
    }

    async fn stats(&self) -> Result<Vec<Value>> {
        let mut stats: Vec<Value> = Vec::new();
        for address in self.pages.addresses {
            let mut connection = ShopConnection::open(address).await?;
            stats.push(serde_json::from_str(connection.get("/stats").await?)?);
        }
        Ok(stats)
    }
}

/// Makes a cluster with one bucket, and returns its nodes and the bucket's URL.
async fn cluster(
    rig: &BenchRig,
    mode: CacheMode,
    size: usize,
    options: &str,
) -> Result<(Vec<Memcached>, String)> {
    let (name, port): (String, u16) = (mode.to_string(), memdeck_local::free_port()?);
    let nodes: Vec<Memcached> = (0..size).map(|_| rig::node()).collect::<Result<_>>()?;
    rig.post("/clusters", json!({ "name": name })).await?;
    for node in &nodes {
        rig.add_node(&name, node).await?;
    }
    let bucket: Value = json!({
        "name": name, "cluster": name, "port": port, "quota_mb": 128,
        "notifications": mode.has_local_cache(),
    });
    rig.post("/buckets", bucket).await?;
    let url: String = match mode {
        CacheMode::HybridRouting => routing::client_url(rig, &name).await?,
        _ => format!("memdeck://127.0.0.1:{port}"),
    };
    Ok((nodes, url + options))
}

async fn front_end(program: &Path, database: &str, cache: &str) -> Result<(Process, SocketAddr)> {
    let mut command: Command = Command::new(program);
    command.env_clear().env("SHOP_DATABASE_URL", database).env("SHOP_CACHE", cache);
    command.args(["--listen", "127.0.0.1:0"]).stdout(Stdio::piped());
    let started = rig::start_and_read(&mut command, "Shop: http://").await;
    let (process, address) = started.context("the shop did not start")?;
    Ok((process, address.parse()?))
}
