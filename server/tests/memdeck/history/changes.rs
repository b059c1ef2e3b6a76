//! What is done to the cluster, by its operator and by bad luck.

use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use rand::{RngExt, seq::IteratorRandom};

use super::{
    buckets::{BucketJob, Crashes},
    deployment::{Deployment, Node},
    relay::Cut,
    traffic::{Size, Step},
};
use crate::prelude::*;

/// Keys a second. Slow enough for many writes to race with the copying.
const UNHURRIED: u32 = 2000;
/// Keys a second. Holds an operation in the middle of its copying.
pub const CRAWLING: u32 = 5;
const CUT_REPLIES: usize = 3;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Join,
    Drain,
    Reweigh,
    /// One node joins and another leaves, in one operation.
    Replace,
    /// A join is cancelled half-way.
    Cancel,
    /// A drain is asked for while a join runs.
    Queue,
    /// A node is killed, is failed over, and comes back empty.
    Kill,
    /// A node is back, empty, before it is known to be down.
    Restart,
    /// A node hangs, is failed over, and comes back with its old values.
    Pause,
    /// A node hangs until the gateways give up on it, and then runs what they had sent.
    Stall,
    /// The same, but what one gateway had sent is large, and the other sends small writes after it.
    StallUnderLargeWrites,
    /// Connections to a node break in the middle of a value.
    CutReply,
    KillInMove,
    /// The console is killed in the middle of a move.
    KillConsole,
    /// One gateway's link to one node is cut.
    GatewayToNode(Cut),
    GatewayToConsole(Cut),
    ConsoleToNode(Cut),
    RestartGatewayInSwitch,
    PausePostgres,
    /// Postgres is stopped, and then a gateway's link to a node is cut.
    CutWithoutPostgres,
    KillGatewayAndNode,
    /// A gateway is killed while a link holds its writes.
    KillGatewayInCut,
    KillConsoleAndNode,
    /// A node hangs while a gateway with `--stop-after-seconds` is cut off from the console.
    FailOverPastGateway,
    /// Every bucket undergoes this.
    Buckets(BucketJob, Crashes),
}

/// What a change is done to, as places in the site's lists. It harms one node at most.
#[derive(Clone, Copy)]
pub struct Target {
    pub node: usize,
    /// The node for a change that needs a relay.
    pub relayed: usize,
    pub gateway: usize,
}

impl Target {
    pub fn other_gateway(self) -> usize {
        1 - self.gateway
    }
}

impl Deployment {
    /// Makes `change` under traffic, and returns once the cluster is whole again.
    pub async fn undergo(&mut self, change: Fault) {
        self.traffic.await_calls().await;
        let place = self.dice.random_range(0..self.nodes.len());
        let id = self.nodes[place].id;
        let relayed = (0..self.nodes.len()).filter(|place| self.nodes[*place].relay.is_some());
        let relayed: usize = relayed.choose(&mut self.dice).unwrap_or(place);
        let target = Target { node: place, relayed, gateway: self.dice.random_range(0..2) };
        let (relayed, gateway) = (self.nodes[relayed].id, target.gateway);
        self.traffic.note(&format!(
            "{change:?}, with node {id}, relayed node {relayed} or gateway {gateway}"
        ));
        match change {
            Fault::Join => {
                let join = self.join(json!({"keys_per_second": UNHURRIED})).await;
                self.await_move(&join).await;
            }
            Fault::Drain => {
                let drain = json!({"remove": [id], "keys_per_second": UNHURRIED});
                self.await_move(&self.rebalance(drain).await).await;
            }
            Fault::Reweigh => {
                let change = json!([{"id": id, "weight": self.dice.random_range(2..=4)}]);
                self.await_move(&self.rebalance(json!({"change": change})).await).await;
            }
            Fault::Replace => {
                let replace = self.join(json!({"remove": [id]})).await;
                self.await_move(&replace).await;
            }
            Fault::Cancel => {
                let join = self.join_half_way(json!({})).await;
                self.memdeck.steer(&join, "cancel").await;
                self.await_state(&join, |it| it["state"] == "cancelled").await;
            }
            Fault::Queue => {
                let join = self.join_half_way(json!({})).await;
                let drain = self.rebalance(json!({"remove": [id]})).await;
                self.memdeck.lift_throttle(&join).await;
                self.await_move(&drain).await;
            }
            Fault::Kill => {
                self.nodes[place].memcached.kill();
                // Broken syncs have done their harm, and no refill could finish without sound ones.
                self.break_syncs(false);
                self.await_failover(id).await;
                self.nodes[place].memcached.restart().unwrap();
            }
            Fault::Restart => {
                let operations = self.newest_operation().await;
                self.nodes[place].memcached.restart().unwrap();
                let check = async || self.newest_operation().await != operations;
                until("the restart is noticed", check).await;
            }
            Fault::Pause => {
                self.nodes[place].memcached.pause().unwrap();
                self.await_failover(id).await;
                self.nodes[place].memcached.resume();
            }
            Fault::Stall => {
                self.nodes[place].memcached.pause().unwrap();
                self.traffic.probe(gateway, Step::Store, Size::Small).wait();
                self.nodes[place].memcached.resume();
                self.memdeck.await_samples(&format!("/nodes/{id}")).await;
            }
            Fault::StallUnderLargeWrites => self.stall_under_large_writes(target).await,
            Fault::CutReply => self.cut_replies(place).await,
            Fault::KillInMove => {
                let join = self.join_half_way(json!({})).await;
                // Either a node that gives keys, or the one that gets them.
                let place = if self.dice.random() { place } else { self.nodes.len() - 1 };
                self.nodes[place].memcached.kill();
                self.traffic.note(&format!("node {} is killed", self.nodes[place].id));
                // The operation may have failed by now, and then has no throttle to lift.
                let unthrottled = json!({"keys_per_second": null});
                self.memdeck.api.patch(&operation_path(&join), unthrottled).await;
                self.await_state(&join, |it| it["state"] != "running").await;
                self.traffic.work().await;
                self.nodes[place].memcached.restart().unwrap();
            }
            Fault::KillConsole => {
                let join = self.join_half_way(json!({"remove": [id]})).await;
                self.crash_console().await;
                self.memdeck.lift_throttle(&join).await;
                // Again, as near to the switch as it can be caught.
                let path = operation_path(&join);
                while self.memdeck.api.get(&path).await.body["phase"] == "copying" {}
                self.crash_console().await;
                self.await_move(&join).await;
            }
            Fault::GatewayToNode(cut) => self.cut_gateway_from_node(target, cut).await,
            Fault::GatewayToConsole(cut) => self.cut_console_from_gateway(target, cut).await,
            Fault::ConsoleToNode(cut) => self.cut_console_from_node(target, cut).await,
            Fault::RestartGatewayInSwitch => self.restart_gateway_in_switch(target).await,
            Fault::PausePostgres => self.pause_postgres().await,
            Fault::CutWithoutPostgres => self.cut_without_postgres(target).await,
            Fault::KillGatewayAndNode => self.kill_gateway_and_node(target).await,
            Fault::KillGatewayInCut => self.kill_gateway_in_cut(target).await,
            Fault::KillConsoleAndNode => self.kill_console_and_node(target).await,
            Fault::FailOverPastGateway => self.fail_over_past_gateway(target).await,
            Fault::Buckets(change, crashes) => self.change_buckets(change, crashes).await,
        }
        // A write that is still held may yet cost a slot one of its replicas.
        self.traffic.await_calls().await;
        self.settle().await;
        // Only now do the nodes that have left stop, so a late request still finds old values there.
        let listed = self.memdeck.api.items(NODES).await;
        self.nodes.retain(|node| listed.iter().any(|item| item["id"] == node.id));
    }

    async fn rebalance(&self, request: Value) -> Value {
        self.memdeck.api.begin(REBALANCES, request).await
    }

    /// Makes `request` with a new node added to it.
    async fn join(&mut self, mut request: Value) -> Value {
        let (node, new) = Node::start(self.dice.random_range(0..3), true);
        request["add"] = json!([new]);
        let answer = self.rebalance(request).await;
        self.nodes.push(Node { id: answer["added"][0].as_i64().unwrap(), ..node });
        answer
    }

    pub async fn join_half_way(&mut self, mut request: Value) -> Value {
        request["keys_per_second"] = CRAWLING.into();
        let join = self.join(request).await;
        self.await_state(&join, |it| it["keys_done"].as_u64() > Some(0)).await;
        self.traffic.await_calls().await;
        join
    }

    pub async fn await_move(&self, answer: &Value) {
        let operation = self.memdeck.await_operation(answer).await;
        assert!(operation["keys_done"].as_u64() > Some(0), "nothing moved: {operation}");
    }

    pub async fn await_state(&self, answer: &Value, reached: impl Fn(&Value) -> bool) {
        let (path, mut last) = (operation_path(answer), Value::Null);
        until(&format!("{path} gets further"), async || {
            let operation = self.memdeck.operation(answer).await;
            let brief = json!([operation["state"], operation["phase"], operation["problem"]]);
            if brief != last {
                self.traffic.note(&format!("{path} is {brief}"));
                last = brief;
            }
            reached(&operation)
        })
        .await;
    }

    async fn newest_operation(&self) -> Value {
        self.memdeck.api.read(OPERATIONS).await["items"][0]["id"].take()
    }

    /// Also lets the clients rewrite the node's keys elsewhere.
    pub async fn await_failover(&self, id: i64) {
        self.memdeck.await_failover(id).await;
        self.traffic.note("failed over");
        self.traffic.await_calls().await;
    }

    async fn cut_replies(&self, place: usize) {
        let relays: Vec<_> = self.nodes.iter().flat_map(|node| &node.relay).collect();
        for relay in relays.iter().cycle().skip(place).take(CUT_REPLIES) {
            relay.switches.cutting_reply.store(true, SeqCst);
            let is_cut = async || (!relay.switches.cutting_reply.load(SeqCst)).then_some(());
            eventually("a reply is cut", is_cut).await;
            // A write that was in flight costs its slot this replica.
            self.traffic.await_calls().await;
            self.settle().await;
        }
    }

    pub async fn crash_console(&mut self) {
        let start: Duration = self.traffic.now();
        self.memdeck.stop(Signal::SIGKILL);
        self.traffic.note("the console is killed");
        self.traffic.work().await;
        self.memdeck.start_again().await;
        self.await_console(start).await;
    }
}
