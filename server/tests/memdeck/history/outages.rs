//! Faults of links, gateways and Postgres, alone and on top of others.

use std::time::Duration;

use memdeck_checker::record::Exception;

use super::{
    changes::Target,
    deployment::Deployment,
    processes::Paused,
    relay::{Callers, Cut, Relay},
    traffic::{Size, Step},
};
use crate::prelude::*;

/// Longer than it takes the console to count a gateway as out of contact.
const POSTGRES_PAUSE: Duration = Duration::from_secs(4);
const BOTH_GATEWAYS: [usize; 2] = [0, 1];

impl Deployment {
    fn relay_of(&self, target: Target) -> &Relay {
        self.nodes[target.relayed].relay.as_ref().unwrap()
    }

    fn cut_from_node(&self, target: Target, cut: Cut) {
        let pid: u32 = self.gateways[target.gateway].run.process.id();
        self.relay_of(target).cut(Callers::Process(pid), cut);
    }

    /// Writes through the target's gateway, and then to the same keys through the other.
    fn store_and_replace(&self, target: Target) {
        self.traffic.probe(target.gateway, Step::Store, Size::Small).wait();
        self.traffic.probe(target.other_gateway(), Step::Replace, Size::Small).wait();
    }

    /// Waits until what was held back has arrived, and reads what the probes wrote.
    async fn read_back(&self, size: Size) {
        self.traffic.note("healed");
        self.traffic.await_calls().await;
        for gateway in BOTH_GATEWAYS {
            self.traffic.probe(gateway, Step::Read, size).wait();
        }
    }

    pub async fn cut_gateway_from_node(&mut self, target: Target, cut: Cut) {
        self.cut_from_node(target, cut);
        self.store_and_replace(target);
        self.traffic.work().await;
        self.relay_of(target).heal();
        self.read_back(Size::Small).await;
    }

    /// The node's threads then race: one has a large value to read, and another a small one.
    pub async fn stall_under_large_writes(&mut self, target: Target) {
        let (node, traffic) = (&mut self.nodes[target.node].memcached, &self.traffic);
        // The other gateway must not have given up on the node, as its own clients would make it.
        traffic.while_idle(|| {
            node.pause().unwrap();
            traffic.probe(target.gateway, Step::Store, Size::Large).wait();
            let replacing = traffic.probe(target.other_gateway(), Step::Replace, Size::Large);
            std::thread::sleep(Duration::from_millis(100));
            node.resume();
            replacing.wait();
        });
        self.read_back(Size::Large).await;
    }

    pub async fn cut_console_from_node(&mut self, target: Target, cut: Cut) {
        let path: String = format!("/nodes/{}", self.nodes[target.relayed].id);
        self.relay_of(target).cut(Callers::Process(self.memdeck.process.id()), cut);
        let has_problem = async || !self.memdeck.api.read(&path).await["problem"].is_null();
        until("the console misses the node", async || has_problem().await).await;
        self.traffic.work().await;
        self.relay_of(target).heal();
        until("the console sees it", async || !has_problem().await).await;
    }

    /// Nothing here changes the routing, but a time-out on a busy machine may.
    pub async fn cut_console_from_gateway(&mut self, target: Target, cut: Cut) {
        let (gateway, start, routing) = (target.gateway, self.traffic.now(), self.routing().await);
        self.gateways[gateway].relay.cut(Callers::All, cut);
        self.await_gateway(gateway, "out of contact", |item| item["in_contact"] == false).await;
        self.traffic.work().await;
        self.gateways[gateway].relay.heal();
        self.await_contact(gateway).await;
        self.excuse(Exception::Unfenced, &[gateway], start);
        if self.routing().await != routing {
            self.excuse(Exception::OldRouting, &[gateway], start);
        }
    }

    pub async fn restart_gateway(&mut self, gateway: usize, flags: &[&str]) {
        let start: Duration = self.traffic.now();
        self.kill_gateway(gateway);
        self.start_gateway(gateway, flags).await;
        self.excuse(Exception::Unfenced, &[gateway], start);
    }

    /// The other gateway never gets the switch and stays in contact, so it is never released.
    pub async fn restart_gateway_in_switch(&mut self, target: Target) {
        let (gateway, other) = (target.gateway, target.other_gateway());
        let replace = self.join_half_way(json!({"remove": [self.nodes[target.node].id]})).await;
        let start: Duration = self.traffic.now();
        self.gateways[other].relay.cut(Callers::All, Cut::ResetAtSnapshot);
        self.memdeck.lift_throttle(&replace).await;
        self.await_state(&replace, |it| it["phase"] == "switching").await;
        self.await_contact(gateway).await;
        // It starts once from the console's snapshot, and once from its own file.
        for has_console in [true, false] {
            if !has_console {
                self.memdeck.stop(Signal::SIGKILL);
            }
            self.kill_gateway(gateway);
            self.start_gateway(gateway, &[]).await;
            self.traffic.work().await;
        }
        self.gateways[other].relay.heal();
        self.memdeck.start_again().await;
        self.await_move(&replace).await;
        self.excuse(Exception::Unfenced, &BOTH_GATEWAYS, start);
    }

    /// A host that ran both is lost.
    pub async fn kill_gateway_and_node(&mut self, target: Target) {
        let start: Duration = self.traffic.now();
        self.kill_gateway(target.gateway);
        self.nodes[target.node].memcached.kill();
        self.await_failover(self.nodes[target.node].id).await;
        self.excuse(Exception::Unfenced, &[target.gateway], start);
        self.nodes[target.node].memcached.restart().unwrap();
        self.start_gateway(target.gateway, &[]).await;
    }

    /// Its writes arrive after its death, and after later ones.
    pub async fn kill_gateway_in_cut(&mut self, target: Target) {
        self.cut_from_node(target, Cut::HoldRequests);
        let storing = self.traffic.probe(target.gateway, Step::Store, Size::Small);
        tokio::time::sleep(Duration::from_millis(200)).await;
        let start: Duration = self.traffic.now();
        self.kill_gateway(target.gateway);
        storing.wait();
        self.traffic.probe(target.other_gateway(), Step::Replace, Size::Small).wait();
        self.relay_of(target).heal();
        self.start_gateway(target.gateway, &[]).await;
        self.excuse(Exception::Unfenced, &[target.gateway], start);
        self.read_back(Size::Small).await;
    }

    /// A node is failed over behind the back of a gateway that has stopped serving, and returns
    /// with its old values. Nothing is excused from then on.
    pub async fn fail_over_past_gateway(&mut self, target: Target) {
        let gateway: usize = target.gateway;
        self.restart_gateway(gateway, &["--stop-after-seconds", "3"]).await;
        let (start, routing) = (self.traffic.now(), self.routing().await);
        self.gateways[gateway].relay.cut(Callers::All, Cut::HoldBoth);
        let is_refusing = async || self.traffic.probe(gateway, Step::Store, Size::Small).wait();
        until("the gateway stops serving", async || is_refusing().await).await;
        self.excuse(Exception::Unfenced, &[gateway], start);
        if self.routing().await != routing {
            self.excuse(Exception::OldRouting, &[gateway], start);
        }
        self.nodes[target.node].memcached.pause().unwrap();
        self.await_failover(self.nodes[target.node].id).await;
        self.nodes[target.node].memcached.resume();
        self.traffic.work().await;
        self.gateways[gateway].relay.heal();
        self.await_contact(gateway).await;
        self.read_back(Size::Small).await;
        self.restart_gateway(gateway, &[]).await;
    }

    pub async fn pause_postgres(&mut self) {
        let start: Duration = self.traffic.now();
        let paused: Paused = Paused::postgres_of(&self.memdeck);
        tokio::time::sleep(POSTGRES_PAUSE).await;
        drop(paused);
        self.await_console(start).await;
    }

    /// No fence can be had for the writes that the cut holds back.
    pub async fn cut_without_postgres(&mut self, target: Target) {
        let start: Duration = self.traffic.now();
        self.memdeck.postgres.stop();
        self.traffic.work().await;
        self.cut_from_node(target, Cut::HoldRequests);
        self.store_and_replace(target);
        self.relay_of(target).heal();
        self.memdeck.postgres.restart().unwrap();
        self.await_console(start).await;
        self.read_back(Size::Small).await;
    }

    pub async fn kill_console_and_node(&mut self, target: Target) {
        let start: Duration = self.traffic.now();
        self.memdeck.stop(Signal::SIGKILL);
        self.nodes[target.node].memcached.kill();
        self.traffic.work().await;
        self.memdeck.start_again().await;
        self.await_console(start).await;
        self.await_failover(self.nodes[target.node].id).await;
        self.nodes[target.node].memcached.restart().unwrap();
    }

    /// Waits until fences can be had again, which they could not since `start`.
    pub async fn await_console(&mut self, start: Duration) {
        eventually("the console answers", async || {
            let reply = self.memdeck.api.try_send("GET", "/gateways", None).await;
            reply.filter(|reply| reply.status == 200)
        })
        .await;
        for gateway in BOTH_GATEWAYS {
            self.await_contact(gateway).await;
        }
        self.excuse(Exception::Unfenced, &BOTH_GATEWAYS, start);
    }
}
