//! `--demo`: real memcached nodes, tenants and buckets, and real traffic through the gateway.

mod client;
mod seed;
mod state;
mod traffic;
mod workloads;

use std::net::SocketAddr;

use anyhow::{Context, Result};
use memdeck_control::Control;
use memdeck_local::{Memcached, Port};
use tokio::task;
use tokio_util::sync::CancellationToken;

use self::{
    state::{DemoState, NODES},
    workloads::WORKLOADS,
};
use crate::folder::DataFolder;

/// Small enough for the traffic to fill it within minutes, so that evictions show.
const NODE_MEMORY_MB: u64 = 64;

/// A running demo. Dropping it stops its nodes.
pub struct RunningDemo {
    state: DemoState,
    nodes: Vec<Memcached>,
    traffic: CancellationToken,
}

impl RunningDemo {
    /// Starts the nodes, on the ports that they had last time where those are free.
    pub async fn start_nodes(folder: &DataFolder) -> Result<Self> {
        let mut state: DemoState = DemoState::load(folder)?;
        let mut claims: Vec<Option<Port>> =
            (0..NODES).map(|place| Port::claim(*state.ports.get(place)?)).collect();
        let mut nodes = Vec::new();
        for (place, claim) in claims.drain(..).enumerate() {
            let mut node = Memcached::builder().memory_mb(NODE_MEMORY_MB).unprivileged();
            match claim {
                Some(port) => node = node.port(port),
                None => state.lost_ports.extend(state.ports.get(place).map(|port| (*port, place))),
            }
            nodes.push(task::spawn_blocking(move || node.start()).await??);
        }
        state.ports = nodes.iter().map(Memcached::port).collect();
        state.save(folder)?;
        Ok(Self { state, nodes, traffic: CancellationToken::new() })
    }

    /// Fills the cluster if this is the first start, and sets the applications going.
    pub async fn start_traffic(
        &mut self,
        control: &Control,
        folder: &DataFolder,
        gateway: SocketAddr,
    ) -> Result<()> {
        let prepared = seed::prepare(control, &mut self.state, gateway).await;
        self.state.save(folder)?;
        prepared.context("cannot set up the demo")?;
        for workload in WORKLOADS {
            if let Some(secret) = self.state.secrets.get(workload.bucket) {
                let traffic = traffic::run(workload, gateway, secret.clone());
                tokio::spawn(self.traffic.clone().run_until_cancelled_owned(traffic));
            }
        }
        Ok(())
    }

    pub fn stop_traffic(&self) {
        self.traffic.cancel();
    }

    pub fn spare_node(&self) -> String {
        self.nodes.last().map(Memcached::address).unwrap_or_default()
    }
}
