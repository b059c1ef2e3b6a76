//! What the checker runs against: a console, its nodes, two standalone gateways and the clients.

use std::{
    sync::atomic::Ordering::SeqCst,
    time::{Duration, Instant},
};

use memdeck_checker::record::{Exception, Exemption, OpHistory};
use rand::rngs::SmallRng;

use super::{
    relay::Relay,
    traffic::{Load, Traffic},
};
use crate::{adoption::OldFleet, prelude::*};

/// Each bucket's name, and its copies in JSON.
pub const BUCKETS: [(&str, &str); 3] =
    [("one-copy", "1"), ("two-copies", "2"), ("all-copies", "\"all\"")];
/// The first two are also the gateways' names.
const ZONES: [&str; 3] = ["east", "west", "north"];
pub const FIRST_NODES: usize = 4;
/// So much that nothing is evicted, with large values on every node.
pub const NODE_MB: u64 = 512;
const QUOTA_MB: u64 = 256;
/// A refill and a rejoin may both be due, and each copies keys while the clients fill the machine.
const SETTLE_LIMIT: Duration = PATIENCE.saturating_mul(3);

#[derive(Clone, Copy, PartialEq)]
pub enum Setup {
    /// The default time-outs.
    Ordinary,
    /// Nothing times out, so that a busy machine passes for no fault.
    Patient,
    /// The same, and each bucket shares three old servers with direct clients.
    Sharing,
    /// Once every key has its copies, syncs stop changing them, until a node is killed.
    BrokenSync,
}

impl Setup {
    fn is_patient(self) -> bool {
        matches!(self, Self::Patient | Self::Sharing)
    }
}

pub struct Node {
    pub id: i64,
    pub memcached: Memcached,
    /// Half of the first nodes have none, since a relay changes how a dead node looks.
    pub relay: Option<Relay>,
}

pub struct Gateway {
    pub run: Run,
    /// Stands between it and the console.
    pub relay: Relay,
    launch: Launch,
}

/// All that is needed to start the same gateway again.
struct Launch {
    name: &'static str,
    port: u16,
    data: TempDir,
    setup: Setup,
}

/// Fields drop in order: the clients go first, and the nodes last.
pub struct Deployment {
    pub traffic: Traffic,
    pub gateways: Vec<Gateway>,
    pub memdeck: Memdeck,
    pub nodes: Vec<Node>,
    /// Old servers, and the nodes of other clusters.
    pub other_servers: Vec<Memcached>,
    pub dice: SmallRng,
    windows: Vec<Exemption>,
}

impl Node {
    /// Starts the `number`th node, and gives the request that adds it. Its id is not known yet.
    pub fn start(number: usize, relayed: bool) -> (Self, Value) {
        // With one thread, a node runs what its connections sent in the order of their arrival.
        let memcached = Memcached::builder().memory_mb(NODE_MB).args(["-t", "4"]).start().unwrap();
        let relay = relayed.then(|| Relay::start(memcached.port()));
        let port = relay.as_ref().map_or(memcached.port(), |relay| relay.port);
        let zone = ZONES[number % ZONES.len()];
        let request = json!({"address": format!("127.0.0.1:{port}"), "zone": zone});
        (Self { id: 0, memcached, relay }, request)
    }
}

impl Launch {
    async fn start(&self, relay: &Relay, flags: &[&str]) -> Run {
        let console: Api = Api::new(&format!("http://127.0.0.1:{}", relay.port), None);
        let mut run: Run = Run::gateway(&console, self.data.path(), |command| {
            if !self.setup.is_patient() {
                command.env_remove("MEMDECK_NODE_TIMEOUT_MS");
            }
            command.env("MEMDECK_LISTEN", format!("127.0.0.1:{}", self.port));
            command.env("MEMDECK_LARGE_VALUE_KB", "64");
            command.args(["--name", self.name, "--zone", self.name, "--threads", "2"]).args(flags)
        });
        run.gateway_port().await;
        run
    }
}

impl Deployment {
    pub async fn start(setup: Setup, load: Load, mut dice: SmallRng) -> Self {
        let memdeck = Memdeck::start().await;
        let api = &memdeck.api;
        if setup.is_patient() {
            api.change(CLUSTER, json!({"down_after_seconds": 60})).await;
        }
        let mut nodes = Vec::new();
        for number in 0..FIRST_NODES {
            let relayed: bool = match setup {
                Setup::Ordinary | Setup::Patient => number % 2 == 0,
                Setup::Sharing => false,
                Setup::BrokenSync => true,
            };
            let (node, request) = Node::start(number, relayed);
            let added = api.begin(NODES, request).await;
            memdeck.await_operation(&added).await;
            nodes.push(Node { id: added["id"].as_i64().unwrap(), ..node });
        }
        let (mut logins, mut other_servers, mut old_ports) = (Vec::new(), Vec::new(), Vec::new());
        for (name, copies) in BUCKETS {
            let copies: Value = copies.parse().unwrap();
            let mut bucket = json!({"name": name, "quota_mb": QUOTA_MB, "copies": copies});
            bucket["coalesce_gets"] = json!(name == "two-copies");
            if setup == Setup::Sharing {
                let fleet = OldFleet::with_flags(&["-t", "4", "-m", &NODE_MB.to_string()]);
                bucket["adopt"] = fleet.adoption("");
                old_ports.push(fleet.0.iter().map(Memcached::port).collect());
                other_servers.extend(fleet.0);
            }
            logins.push((name, api.create_login(bucket).await));
        }
        let (mut gateways, ports) = (Vec::new(), [(); 2].map(|()| free_port().unwrap()));
        for (port, name) in ports.into_iter().zip(ZONES) {
            let launch: Launch = Launch { name, port, data: tempdir().unwrap(), setup };
            let relay: Relay = Relay::start(memdeck.launch.console_port);
            gateways.push(Gateway { run: launch.start(&relay, &[]).await, relay, launch });
        }
        let traffic = Traffic::start(ports, logins, old_ports, load, &mut dice);
        let deployment =
            Self { traffic, gateways, memdeck, nodes, other_servers, dice, windows: Vec::new() };
        deployment.settle().await;
        deployment.break_syncs(setup == Setup::BrokenSync);
        deployment
    }

    pub fn break_syncs(&self, are_broken: bool) {
        for relay in self.nodes.iter().flat_map(|node| &node.relay) {
            relay.switches.breaking_syncs.store(are_broken, SeqCst);
        }
    }

    /// Records that `exception` has held at `gateways` from `start` until now.
    pub fn excuse(&mut self, exception: Exception, gateways: &[usize], start: Duration) {
        let end: Duration = self.traffic.now();
        self.traffic
            .note(&format!("{exception:?} held at gateways {gateways:?} since {start:.3?}"));
        let window = |&gateway: &usize| Exemption { exception, gateway, start, end };
        self.windows.extend(gateways.iter().map(window));
    }

    pub fn kill_gateway(&mut self, gateway: usize) {
        self.traffic.note_kill_or_start(gateway);
        self.gateways[gateway].run.stop(Signal::SIGKILL);
        self.traffic.note(&format!("gateway {gateway} is killed"));
    }

    pub async fn start_gateway(&mut self, gateway: usize, flags: &[&str]) {
        let Gateway { run, relay, launch } = &mut self.gateways[gateway];
        *run = launch.start(relay, flags).await;
        self.traffic.note_kill_or_start(gateway);
        self.traffic.note(&format!("gateway {gateway} is back, with {flags:?}"));
    }

    /// Waits until the console's entry for `gateway` passes `check`.
    pub async fn await_gateway(&self, gateway: usize, what: &str, check: impl Fn(&Value) -> bool) {
        let passes = |item: &Value| item["name"] == ZONES[gateway] && check(item);
        let what = format!("gateway {gateway} is {what}");
        self.memdeck.api.await_item("/gateways", &what, passes).await;
    }

    /// Waits until `gateway` has called the console again, with the newest snapshot.
    pub async fn await_contact(&self, gateway: usize) {
        let now = Utc::now();
        let is_back =
            |item: &Value| item["up_to_date"] == true && time(&item["last_contact_at"]) > now;
        self.await_gateway(gateway, "in contact", is_back).await;
    }

    /// The newest snapshot that any gateway has.
    pub async fn routing(&self) -> Option<u64> {
        let listed = self.memdeck.api.items("/gateways").await;
        listed.iter().filter_map(|item| item["snapshot"].as_u64()).max()
    }

    /// Waits until every node is active and every copy in place. Two copies survive one loss at a
    /// time, so each fault waits for this.
    pub async fn settle(&self) {
        let api = &self.memdeck.api;
        let start: Instant = Instant::now();
        while api.read(RESILIENCE).await["settled"] != true {
            self.memdeck.rejoin_held_out().await;
            if start.elapsed() > SETTLE_LIMIT {
                let operations: Value = api.get("/clusters/default/operations?limit=3").await.body;
                panic!("the cluster did not settle. Its last operations: {operations:#}");
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        self.traffic.note("settled");
    }

    pub fn finish(self) -> Vec<OpHistory> {
        self.traffic.finish(&self.windows)
    }
}
