//! `--demo`: real memcached nodes, tenants and buckets, and real traffic through the gateway.

mod client;
mod nodes;
mod seed;
mod state;
mod traffic;
mod workloads;

use std::net::SocketAddr;

use anyhow::{Context, Result};
use memdeck_agent::AgentStatuses;
use memdeck_control::Control;
use tokio_util::sync::CancellationToken;

use self::{nodes::DemoNodes, state::DemoState, workloads::WORKLOADS};
use crate::folder::DataFolder;

/// A running demo. Dropping it stops its unmanaged nodes.
pub struct RunningDemo {
    state: DemoState,
    nodes: DemoNodes,
    traffic: CancellationToken,
}

impl RunningDemo {
    pub async fn start_nodes(folder: &DataFolder, agent: Option<AgentStatuses>) -> Result<Self> {
        let mut state: DemoState = DemoState::load(folder)?;
        let nodes = DemoNodes::start(&mut state, agent).await?;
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
        let prepared = seed::prepare(control, &mut self.nodes, &mut self.state, gateway).await;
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
        self.nodes.spare()
    }
}
