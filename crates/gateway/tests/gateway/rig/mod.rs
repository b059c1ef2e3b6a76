//! What the tests are played on: nodes, a console and a gateway, with two buckets.

mod client;
mod console;
pub mod packet;
mod replicas;
mod stand_ins;

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::LazyLock,
    thread,
    time::{Duration, Instant},
};

pub use client::Client;
pub use console::TestConsole;
use memdeck_gateway::{GatewayConfig, GatewayServer};
use memdeck_local::{Memcached, free_port};
use memdeck_model::{
    address::NodeAddress,
    link::GatewayIdentity,
    names::{BucketId, ClusterId, NodeId},
    routing::{
        BucketRoute, ClusterRoute, NodeEndpoint, NodeRoute, Replica, SLOTS, SecretHash, SlotMap,
        SlotRun, Snapshot,
    },
};
use memdeck_protocol::keys;
pub use replicas::on;
use sha2::{Digest, Sha256};
pub use stand_ins::{ReplyGate, Tap, scripted_node};
use tokio::runtime::{Builder, Runtime};

/// The longest wait for anything that must happen. Only a failing test uses it up.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// A busy machine does not make a sound node miss it.
pub const NODE_TIMEOUT: Duration = Duration::from_secs(2);

pub const SHOP: usize = 0;
pub const BLOG: usize = 1;
pub const NODE_FAILED: &str = "SERVER_ERROR the key's node is not answering\r\n";
pub const LOST: &str = "SERVER_ERROR the gateway has lost its console\r\n";
pub const TOO_LARGE: &str = "SERVER_ERROR object too large for cache\r\n";
pub const COPY_FAILED: &str = "SERVER_ERROR a copy of the key could not be written\r\n";

pub static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap());

pub struct Rig {
    pub gateway: Option<GatewayServer>,
    pub config: GatewayConfig,
    pub console: TestConsole,
    pub nodes: Vec<Memcached>,
}

impl Rig {
    pub fn start(nodes: usize) -> Self {
        Self::with(nodes, |_| {})
    }

    pub fn with(nodes: usize, adjust: impl FnOnce(&mut GatewayConfig)) -> Self {
        Self::on_nodes((0..nodes).map(|_| Memcached::start().unwrap()).collect(), adjust)
    }

    pub fn on_nodes(nodes: Vec<Memcached>, adjust: impl FnOnce(&mut GatewayConfig)) -> Self {
        let endpoints: Vec<_> = nodes.iter().map(|node| endpoint(&node.address())).collect();
        Self { nodes, ..Self::over(&endpoints, adjust) }
    }

    /// For tests in which a node hangs.
    pub fn impatient(nodes: usize) -> Self {
        Self::with(nodes, |config| config.engine.limits.node_timeout = NODE_TIMEOUT)
    }

    /// On nodes that the caller keeps.
    pub fn over(endpoints: &[NodeEndpoint], adjust: impl FnOnce(&mut GatewayConfig)) -> Self {
        let mut config = config("first", Ipv4Addr::LOCALHOST);
        adjust(&mut config);
        let console = TestConsole::new(snapshot(endpoints));
        Self { gateway: Some(console.start_gateway(&config)), config, console, nodes: Vec::new() }
    }

    /// Another gateway of the same console, with the same ports on 127.0.0.2.
    pub fn second_gateway(&self) -> GatewayServer {
        self.console.start_gateway(&config("second", Ipv4Addr::new(127, 0, 0, 2)))
    }

    pub fn stop_gateway(&mut self) {
        let gateway = self.gateway.take().unwrap();
        let address = gateway.address();
        RUNTIME.block_on(gateway.stop());
        // A child that another test is starting has a copy of the listeners, until it has started.
        eventually("its port is closed", || std::net::TcpStream::connect(address).is_err());
    }

    pub fn restart_gateway(&mut self) {
        self.stop_gateway();
        self.gateway = Some(self.console.start_gateway(&self.config));
    }

    pub fn port(&self, bucket: usize) -> u16 {
        self.console.snapshot().buckets[bucket].port.unwrap()
    }

    /// A client of the bucket's own port.
    pub fn client(&self, bucket: usize) -> Client {
        Client::connect(loopback(self.port(bucket)))
    }

    /// The same, through another gateway.
    pub fn client_of(&self, gateway: &GatewayServer, bucket: usize) -> Client {
        Client::connect((gateway.address().ip(), self.port(bucket)).into())
    }

    /// Itself, and a client of the shop's port.
    pub fn with_client(self) -> (Self, Client) {
        let client = self.client(SHOP);
        (self, client)
    }

    pub fn with_clients<const N: usize>(self) -> (Self, [Client; N]) {
        let clients = [SHOP; N].map(|bucket| self.client(bucket));
        (self, clients)
    }

    /// A client of the shared port.
    pub fn stranger(&self) -> Client {
        Client::connect(self.config.listen)
    }

    pub fn direct(&self, node: usize) -> Client {
        Client::connect(loopback(self.nodes[node].port()))
    }

    /// The sum of a counter over the nodes.
    pub fn nodes_stat(&self, name: &str) -> u64 {
        (0..self.nodes.len()).map(|node| self.direct(node).stat(name)).sum()
    }

    /// A key of the shop's whose primary is `node`.
    pub fn key_on(&self, node: usize) -> String {
        let snapshot = self.console.snapshot();
        let is_there = |key: &String| {
            let slot = keys::slot(snapshot.buckets[SHOP].id.0, key.as_bytes());
            let mut runs = snapshot.clusters[0].maps[0].runs.iter();
            runs.any(|run| {
                (run.first..=run.last).contains(&slot) && run.replicas[0].node == id(node)
            })
        };
        (0..10_000).map(|number| format!("key{number}")).find(is_there).unwrap()
    }
}

pub fn config(name: &str, ip: Ipv4Addr) -> GatewayConfig {
    let identity = GatewayIdentity { id: name.into(), name: name.into(), ..Default::default() };
    let mut config = GatewayConfig::new((ip, free_port().unwrap()).into(), identity);
    config.engine.limits.node_timeout = PATIENCE;
    config.engine.limits.login_timeout = PATIENCE;
    config
}

pub fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

pub fn endpoint(address: &str) -> NodeEndpoint {
    address.parse::<NodeAddress>().unwrap().into()
}

pub fn id(node: usize) -> NodeId {
    NodeId(node as i64 + 1)
}

pub fn hashed(secret: &str) -> SecretHash {
    let sha256 = Sha256::digest(secret).iter().map(|byte| format!("{byte:02x}")).collect();
    SecretHash { sha256, expires_at: None }
}

/// The slots in equal shares on `nodes`, the first share at `epoch` and each next one above it.
pub fn spread(nodes: impl IntoIterator<Item = usize>, epoch: u32) -> Vec<SlotMap> {
    let nodes: Vec<_> = nodes.into_iter().collect();
    let edge = |share: usize| share * SLOTS / nodes.len();
    let runs = nodes.iter().enumerate().map(|(share, node)| SlotRun {
        first: edge(share) as u16,
        last: (edge(share + 1) - 1) as u16,
        replicas: vec![Replica { node: id(*node), epoch: epoch + share as u32 }],
        backfilling: Vec::new(),
    });
    vec![SlotMap { copies: 1, runs: runs.collect() }]
}

/// One cluster, with the buckets `shop` and `blog`. Each has a port, and the secret `NAME-secret`.
pub fn snapshot(endpoints: &[NodeEndpoint]) -> Snapshot {
    let nodes = endpoints.iter().enumerate().map(|(node, endpoint)| NodeRoute {
        restarting: false,
        id: id(node),
        endpoint: endpoint.clone(),
        zone: None,
        incarnation: None,
    });
    let cluster = ClusterRoute {
        id: ClusterId(1),
        name: "default".into(),
        nodes: nodes.collect(),
        maps: spread(0..endpoints.len(), 1),
        nodes_version: 1,
        ..Default::default()
    };
    let bucket = |id: i64, name: &str| BucketRoute {
        id: BucketId(id),
        name: name.into(),
        cluster: ClusterId(1),
        copies: 1,
        quota_mb: 10,
        namespace: console::new_namespace(),
        secrets: vec![hashed(&format!("{name}-secret"))],
        port: Some(free_port().unwrap()),
        ..Default::default()
    };
    Snapshot {
        installation: "test".into(),
        version: 1,
        clusters: vec![cluster].into(),
        buckets: vec![bucket(1, "shop"), bucket(2, "blog")].into(),
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "it never came about that {what}");
        thread::sleep(Duration::from_millis(10));
    }
}
