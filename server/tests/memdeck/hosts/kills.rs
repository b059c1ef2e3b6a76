//! The history checker's clients work on managed nodes, while the agent, the control server or a
//! node is killed at each step of a start, a restart and a removal.

use memdeck_checker::{
    check::{self, Promise},
    record::Protocol,
};
use memdeck_local::SandboxProcess;
use rand::{SeedableRng, rngs::SmallRng};

use super::{
    Agent,
    restarts::stat,
    stages::{ROLLING, of_steps},
};
use crate::{
    history::traffic::{Load, Traffic},
    prelude::*,
};

const NODE_MB: u64 = 128;
const LOAD: Load = Load { protocols: &Protocol::ALL, depth: 3, longest_rest_ms: 480, calls: 10 };

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Agent,
    ControlServer,
    Node,
}

/// Where a restart is kept for a kill.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Point {
    /// Before it leaves this stage.
    Stage(&'static str),
    /// In this stage, while keys are being copied.
    Copying(&'static str),
    /// The old process has ended, and the new one does not listen yet.
    Stopped,
    /// The new process serves, and gateways still hold its requests.
    Started,
}

/// The points of one restart each. A kill in a hold changes the way on, so each of those has its own.
const WARM: [&[Point]; 3] = [
    &[Point::Stage("waiting"), Point::Stage("holding")],
    &[Point::Stopped],
    &[Point::Started, Point::Stage("returning"), Point::Stage("checking")],
];
const DRAINED: [&[Point]; 3] = [
    &[Point::Stage("waiting"), Point::Stage("holding"), Point::Stage("checking")],
    &[Point::Stopped],
    &[Point::Copying("draining"), Point::Started, Point::Copying("returning")],
];

/// Fields drop in order: the clients go first, and the nodes last.
struct ManagedDeployment {
    traffic: Traffic,
    _gateways: Vec<Run>,
    memdeck: Memdeck,
    agent: Agent,
}

impl ManagedDeployment {
    /// Three nodes, and two standalone gateways whose clients use one copy and two.
    async fn start() -> Self {
        let memdeck = Memdeck::start().await;
        let agent = memdeck.join("alpha").await;
        // So that a busy machine passes for no dead node.
        memdeck.api.change(CLUSTER, json!({"down_after_seconds": 60})).await;
        for _ in 0..3 {
            memdeck.start_node(&agent, NODE_MB).await;
        }
        let mut logins = Vec::new();
        for (name, copies) in [("one-copy", 1), ("two-copies", 2)] {
            let bucket = json!({"name": name, "quota_mb": 64, "copies": copies});
            logins.push((name, memdeck.api.create_login(bucket).await));
        }
        let (mut gateways, mut ports) = (Vec::new(), [0; 2]);
        for port in &mut ports {
            let mut run = Run::new_gateway(&memdeck.api, |it| it.args(["--threads", "1"]));
            *port = run.gateway_port().await;
            gateways.push(run);
        }
        let traffic =
            Traffic::start(ports, logins, Vec::new(), LOAD, &mut SmallRng::seed_from_u64(1));
        Self { traffic, _gateways: gateways, memdeck, agent }
    }

    /// `process` is that of the node at work.
    fn kill(&mut self, victim: Victim, process: &SandboxProcess, when: &str) {
        self.traffic.note(&format!("killing the {victim:?} {when}"));
        match victim {
            Victim::Agent => self.agent.kill(),
            Victim::ControlServer => self.memdeck.stop(Signal::SIGKILL),
            Victim::Node => process.signal(Signal::SIGKILL),
        }
    }

    /// Only its agent starts a node again.
    async fn revive(&mut self, victim: Victim) {
        match victim {
            Victim::Agent => {
                // It would be back before the control server had taken a step without it.
                self.traffic.work().await;
                self.agent.start_again();
            }
            Victim::ControlServer => self.memdeck.start_again().await,
            Victim::Node => {}
        }
    }

    async fn await_process(&self, node: &Value) -> SandboxProcess {
        eventually("the node has a process", async || self.agent.process_of(node)).await
    }

    /// Waits for one process a node and for answers to every client, and gives the nodes.
    async fn settle(&self) -> Vec<Value> {
        let nodes = self.memdeck.await_one_process_each(&[&self.agent]).await;
        self.traffic.note("settled");
        self.traffic.renew_counters();
        self.traffic.await_calls().await;
        nodes
    }

    async fn hold_at(&self, point: Option<&Point>) {
        match point {
            Some(Point::Stage(stage)) => self.memdeck.hold_at(stage, false).await,
            Some(Point::Copying(stage)) => self.memdeck.hold_at(stage, true).await,
            Some(Point::Started) => self.memdeck.hold_at("restarting", false).await,
            Some(Point::Stopped) | None => self.memdeck.release().await,
        }
    }

    /// Restarts `node` with `settings`, and kills `victim` at each of `points`.
    async fn restart(&mut self, victim: Victim, node: &Value, settings: Value, points: &[Point]) {
        let (id, before) = (node["id"].as_i64().unwrap(), self.agent.processes());
        let starts = self.agent.host.starts().unwrap();
        let gate = points.contains(&Point::Stopped).then(|| self.agent.gate_starts());
        self.hold_at(points.first()).await;
        let (path, request) = (format!("/nodes/{id}/restart"), json!({"settings": settings}));
        let answer = self.memdeck.api.begin(&path, request.clone()).await;
        for (place, point) in points.iter().enumerate() {
            let memdeck = &self.memdeck;
            let has_started = |it: &Value| {
                let process = &it["host"]["process"];
                process["state"] == "running"
                    && process["settings"]["threads"] == settings["threads"]
            };
            match point {
                Point::Stage(stage) => drop(memdeck.await_stage(&answer, stage).await),
                Point::Copying(stage) => memdeck.await_copying_in(&answer, stage).await,
                Point::Stopped => drop(self.agent.await_new_process(&before).await),
                Point::Started => {
                    memdeck.await_stage(&answer, "restarting").await;
                    memdeck.await_node(id, "it has started", has_started).await;
                }
            }
            let process = self.await_process(node).await;
            self.kill(victim, &process, &format!("at {point:?}, of a restart with {settings}"));
            self.hold_at(points.get(place + 1)).await;
            self.revive(victim).await;
        }
        drop(gate);

        let mut ended = self.memdeck.resume_to_end(&answer).await;
        let outcomes = of_steps(&ended["restart"], "outcome");
        self.traffic.note(&format!("{outcomes:?} {}", ended["problem"]));
        let method = if settings["memory_mb"].is_null() { "warm" } else { "drain" };
        assert_eq!(of_steps(&ended["restart"], "method"), [method]);
        if victim != Victim::Node {
            assert_eq!(self.agent.host.starts().unwrap(), starts + 1, "{ended}");
            assert_fields(&ended, json!({"keys_lost": 0, "problem": null}));
        } else if points == [Point::Stopped] && ended["state"] == "failed" {
            // A process that dies before it answers may have died of its settings.
            assert!(ended["problem"].text().contains("SIGKILL"), "{ended}");
            self.settle().await;
            ended = self.memdeck.resume_to_end(&self.memdeck.api.begin(&path, request).await).await;
        }
        assert_eq!(ended["state"], "done", "{ended}");
        self.settle().await;
        assert_eq!(stat(node, "threads"), settings["threads"]);
    }

    /// Kills `victim` while a new node's process does not listen yet. The call may go either way.
    async fn start_one(&mut self, victim: Victim) {
        let (gate, before) = (self.agent.gate_starts(), self.agent.processes());
        let (api, path) = (self.memdeck.api.clone(), format!("{}/nodes", self.agent.path()));
        let body = json!({"memory_mb": NODE_MB}).to_string();
        let call = tokio::spawn(async move { api.try_send("POST", &path, Some(body)).await });
        let process = self.agent.await_new_process(&before).await;
        self.kill(victim, &process, "while a new node starts");
        drop(gate);
        self.revive(victim).await;
        let joined = match call.await.unwrap() {
            None => {
                assert_eq!(victim, Victim::ControlServer);
                false
            }
            Some(reply) if victim == Victim::Node && reply.status != 202 => {
                reply.refused(409, "host", "SIGKILL");
                false
            }
            Some(reply) => self.memdeck.await_operation(&reply.expect(202)).await.is_object(),
        };
        assert_eq!(self.settle().await.len(), before.len() + usize::from(joined));
    }

    /// Kills `victim` while the held move that `answer` names copies keys, and gives that at its end.
    async fn kill_in_move(&mut self, victim: Victim, answer: &Value, when: &str) -> Value {
        self.memdeck.await_move_in_copying().await;
        let process =
            self.await_process(&self.memdeck.node(answer["id"].as_i64().unwrap()).await).await;
        self.kill(victim, &process, when);
        self.memdeck.release().await;
        self.revive(victim).await;
        let ended = self.memdeck.resume_to_end(answer).await;
        let has_cause = victim == Victim::Node && ended["problem"].is_string();
        assert!(ended["state"] == "done" || has_cause, "{ended}");
        ended
    }

    async fn join(&mut self, victim: Victim) {
        let (nodes, path) = (self.agent.processes().len(), format!("{}/nodes", self.agent.path()));
        self.memdeck.hold_at("", true).await;
        let answer = self.memdeck.api.begin(&path, json!({"memory_mb": NODE_MB})).await;
        let ended = self.kill_in_move(victim, &answer, "while a new node joins").await;
        assert_eq!(self.settle().await.len(), nodes + usize::from(ended["state"] == "done"));
    }

    async fn begin_removal(&self, node: &Value) -> Value {
        self.memdeck.api.delete(&format!("/nodes/{}", node["id"])).await.expect(202)
    }

    /// Removes two nodes. `victim` dies while one is drained, and before the other is stopped.
    async fn remove_two(&mut self, victim: Victim) {
        while self.agent.processes().len() < 4 {
            self.memdeck.start_node(&self.agent, NODE_MB).await;
        }
        let nodes = self.settle().await;
        self.memdeck.hold_at("", true).await;
        let answer = self.begin_removal(&nodes[0]).await;
        let ended = self.kill_in_move(victim, &answer, "while a node is drained").await;
        assert_eq!(ended["state"], "done");
        assert_eq!(self.settle().await.len(), nodes.len() - 1);

        self.agent.run.process.pause().unwrap();
        self.memdeck.await_operation(&self.begin_removal(&nodes[1]).await).await;
        let process = self.agent.process_of(&nodes[1]).unwrap();
        self.kill(victim, &process, "before a removed node is stopped");
        self.agent.run.process.signal(Signal::SIGCONT);
        self.revive(victim).await;
        assert_eq!(self.settle().await.len(), nodes.len() - 2);
    }

    /// Stops the clients, and holds all that they saw against the buckets' promises.
    async fn judge(self, promises: [Promise; 2]) {
        self.traffic.await_eventful().await;
        for (history, promise) in self.traffic.finish(&[]).iter().zip(promises) {
            println!("{history}");
            let violations = check::violations(history, promise);
            let evidence: Vec<_> = violations.iter().take(4).map(ToString::to_string).collect();
            assert!(violations.is_empty(), "{} in all:\n{}", violations.len(), evidence.join("\n"));
            history.assert_eventful();
        }
    }
}

async fn kill_at_each_step(victim: Victim, promises: [Promise; 2]) {
    let mut deployment = ManagedDeployment::start().await;
    let nodes = deployment.settle().await;
    for (turn, points) in WARM.into_iter().chain(DRAINED).enumerate() {
        // Each of the three nodes gets new threads twice, and new memory the second time.
        let mut settings = json!({"threads": 2 + turn / 3});
        if turn >= WARM.len() {
            settings["memory_mb"] = json!(NODE_MB + 1);
        }
        deployment.restart(victim, &nodes[turn % 3], settings, points).await;
    }
    deployment.start_one(victim).await;
    deployment.join(victim).await;
    deployment.remove_two(victim).await;
    deployment.judge(promises).await;
}

#[tokio::test]
async fn a_kill_of_the_agent_at_any_step_leaves_one_process_a_node_and_loses_nothing() {
    kill_at_each_step(Victim::Agent, [Promise::Durable; 2]).await;
}

#[tokio::test]
async fn a_kill_of_the_control_server_at_any_step_leaves_one_process_a_node_and_loses_nothing() {
    kill_at_each_step(Victim::ControlServer, [Promise::Durable; 2]).await;
}

#[tokio::test]
async fn a_kill_of_the_node_at_any_step_leaves_one_process_a_node_and_no_stale_read() {
    kill_at_each_step(Victim::Node, [Promise::Fresh, Promise::Durable]).await;
}

#[tokio::test]
async fn through_restarts_and_maintenance_nothing_is_stale_lost_or_refused() {
    let deployment = ManagedDeployment::start().await;
    let memdeck = &deployment.memdeck;
    for settings in [json!({"threads": 2}), json!({"growth_factor": 1.5})] {
        let request = json!({"settings": settings, "check_seconds": 1, "max_hit_ratio_fall": 100});
        let done = memdeck.operate(ROLLING, request).await;
        assert_fields(&done, json!({"keys_lost": 0, "problem": null}));
    }
    memdeck.operate("/nodes/1/maintenance", json!({})).await;
    // It comes back with its memory file, and so with values that have since been replaced.
    memdeck.operate("/nodes/1/restart", json!({})).await;
    deployment.traffic.await_calls().await;
    assert_eq!(memdeck.node(1).await["maintenance"], "on");
    memdeck.await_operation(&memdeck.api.delete("/nodes/1/maintenance").await.expect(202)).await;
    deployment.settle().await;
    deployment.judge([Promise::Seamless; 2]).await;
}
