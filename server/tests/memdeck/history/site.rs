//! What the checker runs against: a console, its nodes, two standalone gateways and the clients.

use std::sync::atomic::Ordering::SeqCst;

use memdeck_checker::record::History;
use memdeck_local::Memcached;
use rand::rngs::SmallRng;
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use super::{clients::Traffic, tap::Tap};
use crate::harness::{Memdeck, Run, eventually};

/// Each bucket's name, and its copies in JSON.
pub const BUCKETS: [(&str, &str); 3] =
    [("one-copy", "1"), ("two-copies", "2"), ("all-copies", "\"all\"")];
const ZONES: [&str; 3] = ["east", "west", "north"];
const FIRST_NODES: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub enum Setup {
    /// The default time-outs.
    Ordinary,
    /// Nothing times out, so that a busy machine passes for no fault.
    Patient,
    /// Once every key has its copies, syncs stop changing them.
    BrokenSync,
}

pub struct Node {
    pub id: i64,
    pub memcached: Memcached,
    /// Half of the nodes have none, since a relay changes how a dead node looks.
    pub tap: Option<Tap>,
}

/// Fields drop in order: the clients go first, and the nodes last.
pub struct Site {
    pub traffic: Traffic,
    _gateways: Vec<(Run, TempDir)>,
    pub memdeck: Memdeck,
    pub nodes: Vec<Node>,
    pub dice: SmallRng,
}

impl Node {
    /// Starts the `number`th node, and gives the request that adds it. Its id is not known yet.
    pub fn start(number: usize, tapped: bool) -> (Self, Value) {
        let memcached = Memcached::start().unwrap();
        let tap = tapped.then(|| Tap::start(memcached.port()));
        let port = tap.as_ref().map_or(memcached.port(), |tap| tap.port);
        let zone = ZONES[number % ZONES.len()];
        (
            Self { id: 0, memcached, tap },
            json!({"address": format!("127.0.0.1:{port}"), "zone": zone}),
        )
    }
}

impl Site {
    pub async fn start(setup: Setup, mut dice: SmallRng) -> Self {
        let memdeck = Memdeck::start().await;
        let api = &memdeck.api;
        if setup == Setup::Patient {
            api.patch("/clusters/default", json!({"down_after_seconds": 60})).await.expect(200);
        }
        let mut nodes = Vec::new();
        for number in 0..FIRST_NODES {
            let (node, request) =
                Node::start(number, number % 2 == 0 || setup == Setup::BrokenSync);
            let added = api.post("/clusters/default/nodes", request).await.expect(202);
            memdeck.await_operation(&added).await;
            nodes.push(Node { id: added["id"].as_i64().unwrap(), ..node });
        }
        let mut logins = Vec::new();
        for (name, copies) in BUCKETS {
            let copies: Value = copies.parse().unwrap();
            let bucket = json!({"name": name, "quota_mb": 16, "copies": copies});
            let created = api.post("/buckets", bucket).await.expect(201);
            logins.push((name, created["secret"].as_str().unwrap().to_owned()));
        }
        let (mut gateways, mut ports) = (Vec::new(), [0; 2]);
        for (port, zone) in ports.iter_mut().zip(ZONES) {
            let data = tempdir().unwrap();
            let mut gateway = Run::gateway(api, data.path(), |command| {
                if setup != Setup::Patient {
                    command.env_remove("MEMDECK_NODE_TIMEOUT_MS");
                }
                command.args(["--name", zone, "--zone", zone, "--threads", "2"])
            });
            *port = gateway.gateway_port().await;
            gateways.push((gateway, data));
        }
        let traffic = Traffic::start(ports, &logins, &mut dice);
        let site = Self { traffic, _gateways: gateways, memdeck, nodes, dice };
        site.settle().await;
        for tap in site.nodes.iter().flat_map(|node| &node.tap) {
            tap.switches.breaking_syncs.store(setup == Setup::BrokenSync, SeqCst);
        }
        site
    }

    /// Prints a line with the clients' clock, to read a finding by.
    pub fn note(&self, what: &str) {
        println!("{:10.3} s: {what}", self.traffic.now());
    }

    /// Waits until every node is active and every copy in place. Two copies survive one loss at a
    /// time, so each fault waits for this.
    pub async fn settle(&self) {
        let api = &self.memdeck.api;
        eventually("the cluster has settled", async || {
            for node in api.items("/clusters/default/nodes").await {
                // A node that fails again and again is held out for longer than a test should wait.
                if !node["rejoins_at"].is_null() {
                    api.post(&format!("/nodes/{}/rejoin", node["id"]), json!({})).await;
                }
            }
            let resilience = api.get("/clusters/default/resilience").await.expect(200);
            (resilience["settled"] == true).then_some(())
        })
        .await;
        self.note("settled");
    }

    pub fn finish(self) -> Vec<History> {
        self.traffic.finish()
    }
}
