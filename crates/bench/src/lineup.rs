//! The proxies that the gateway's benchmark compares, all before the same nodes.

use std::{net::Ipv4Addr, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use memdeck_local::Memcached;
use serde_json::json;
use tempfile::NamedTempFile;
use tokio::time;

use crate::{
    load::Script,
    memcached_proxy::MemcachedProxyProgram,
    options::BenchOptions,
    rig::{self, BenchRig, PortBucket, ProxyProcess},
    turns::{self, Contender, ContenderResults},
};

/// The place of the gateway whose figures are judged.
pub const GATEWAY: usize = 0;
/// Next to the gateway's, so that the two turns of a judged ratio are close in time.
pub const TWEMPROXY: usize = 1;

pub struct Lineup {
    pub contenders: Vec<Contender>,
    gateways: Vec<ProxyProcess>,
    bucket: PortBucket,
    /// Through all the gateways.
    keys_sent: u64,
    _twemproxy: ProxyProcess,
    _memcached_proxy: Option<(Memcached, NamedTempFile)>,
}

impl Lineup {
    /// The gateway and twemproxy alone.
    pub async fn pair(rig: &BenchRig, quota_mb: u64) -> Result<Self> {
        let bucket = rig.bucket_with("throughput", json!({ "quota_mb": quota_mb })).await?;
        let gateway: ProxyProcess = rig.gateway(&bucket, 1).await?;
        let twemproxy: ProxyProcess = rig::twemproxy(&rig.nodes, None).await?;
        Ok(Self {
            contenders: vec![
                Contender::proxy("gateway", &gateway),
                Contender::proxy("twemproxy", &twemproxy),
            ],
            gateways: vec![gateway],
            bucket,
            keys_sent: 0,
            _twemproxy: twemproxy,
            _memcached_proxy: None,
        })
    }

    /// Adds the variants, the baseline and memcached's proxy, where `options` has them.
    pub async fn add_others(
        &mut self,
        rig: &BenchRig,
        binary: &Path,
        options: &BenchOptions,
    ) -> Result<()> {
        for flags in &options.variants {
            let words: Vec<&str> = flags.split_whitespace().collect();
            self.add_gateway(rig, flags, binary, &words).await?;
        }
        if let Some(baseline) = &options.baseline {
            self.add_gateway(rig, "the baseline", &std::path::absolute(baseline)?, &[]).await?;
        }
        let Some(file) = &options.memcached_proxy else {
            println!("\nmemcached's proxy is left out. Name a binary in MEMDECK_MEMCACHED_PROXY.");
            return Ok(());
        };
        let program = MemcachedProxyProgram::check(file).await?;
        let proxy: (Memcached, NamedTempFile) = program.start(&rig.nodes)?;
        let name: String = format!("{} proxy", program.version);
        self.contenders.push(Contender::memcached(&name, &proxy.0)?);
        self._memcached_proxy = Some(proxy);
        Ok(())
    }

    async fn add_gateway(
        &mut self,
        rig: &BenchRig,
        name: &str,
        binary: &Path,
        flags: &[&str],
    ) -> Result<()> {
        let ip = Ipv4Addr::new(127, 0, 2, u8::try_from(self.gateways.len())?);
        let starting =
            async { rig.gateway_from(binary, ip, 1, flags).await?.at(&self.bucket).await };
        let gateway: ProxyProcess =
            starting.await.with_context(|| format!("cannot start the gateway `{name}`"))?;
        self.contenders.push(Contender::proxy(name, &gateway));
        self.gateways.push(gateway);
        Ok(())
    }

    /// Stores the keys of `script` through each proxy, as each has its own place for a key.
    pub async fn fill(&mut self, script: &Script) -> Result<()> {
        turns::fill(script, &self.contenders).await?;
        self.keys_sent += (script.stored_keys * self.gateways.len()) as u64;
        Ok(())
    }

    /// Notes what went through the gateways. `results` begins with those of the contenders.
    pub fn count<T>(&mut self, results: &[ContenderResults<T>], keys: fn(&T) -> u64) {
        for (contender, results) in self.contenders.iter().zip(results) {
            if self.gateways.iter().any(|gateway| gateway.address == contender.address) {
                self.keys_sent += results.turns.iter().map(keys).sum::<u64>();
            }
        }
    }

    /// Stops the proxies, and fails unless the control server counted exactly what was sent.
    pub async fn finish(self, rig: &BenchRig) -> Result<()> {
        let Self { gateways, bucket, keys_sent, .. } = self;
        // Stopping makes them send their last counters.
        drop(gateways);
        let mut counted: u64 = 0;
        for _ in 0..100 {
            counted = rig.history(bucket.name).await?.points.iter().filter_map(|it| it.ops).sum();
            if counted >= keys_sent {
                break;
            }
            time::sleep(Duration::from_millis(100)).await;
        }
        ensure!(
            counted == keys_sent,
            "the control server counted {counted} ops of the {keys_sent} sent"
        );
        println!(
            "\nAnalytics were on: the control server counted exactly the {keys_sent} ops sent."
        );
        Ok(())
    }
}
