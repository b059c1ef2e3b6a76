//! Agents, and the nodes that they run: starting, restarting and maintenance.

mod cli;
mod joining;
mod kills;
mod maintenance;
mod restarts;
mod rolling;
mod stages;
mod starting;
mod watching;

use memdeck_local::{SandboxHost, SandboxProcess};

use crate::prelude::*;

/// A running `memdeck agent`. Its nodes and files go when this is dropped.
pub struct Agent {
    // Fields drop in order: the agent goes before its nodes.
    pub run: Run,
    pub host: SandboxHost,
    /// Its host's, at the console.
    pub id: i64,
    pub name: String,
    console: String,
}

/// Runs `memdeck agent` on `host`, with a join token or without.
pub fn run_agent(console: &str, host: &SandboxHost, name: &str, token: Option<&str>) -> Run {
    Run::spawn(|command| {
        command.args(["agent", "--console", console, "--name", name]);
        host.configure(command.envs(token.map(|token| ("MEMDECK_TOKEN", token))))
    })
}

impl Agent {
    /// Such as `/hosts/1`.
    pub fn path(&self) -> String {
        format!("/hosts/{}", self.id)
    }

    /// Its nodes run on.
    pub fn kill(&mut self) {
        self.run.stop(Signal::SIGKILL);
    }

    /// Starts it again after [`Self::kill`], without a token.
    pub fn start_again(&mut self) {
        self.run = run_agent(&self.console, &self.host, &self.name, None);
    }

    /// The memcached processes that it has started, as the kernel lists them.
    pub fn processes(&self) -> Vec<SandboxProcess> {
        self.host.processes().unwrap()
    }
}

impl Memdeck {
    pub async fn host_token(&self) -> String {
        self.api.create("/host-tokens", json!({})).await["token"].text().to_owned()
    }

    /// Starts an agent on a host of its own, and waits for its first report.
    pub async fn join(&self, name: &str) -> Agent {
        let (host, console) = (SandboxHost::new().unwrap(), self.api.base.clone());
        let run = run_agent(&console, &host, name, Some(&self.host_token().await));
        let has_reported = |it: &Value| it["name"] == name && it["state"] == "online";
        let listed = self.api.await_item("/hosts", "the agent has joined", has_reported).await;
        Agent { run, host, id: listed["id"].as_i64().unwrap(), name: name.to_owned(), console }
    }

    /// Has `agent` start a node in the default cluster, and gives its id once it has joined. One of
    /// 64 MB or more can restart warm.
    pub async fn start_node(&self, agent: &Agent, memory_mb: u64) -> i64 {
        let path = format!("{}/nodes", agent.path());
        let started = self.api.begin(&path, json!({"memory_mb": memory_mb})).await;
        self.await_operation(&started).await;
        started["id"].as_i64().unwrap()
    }

    /// Also joins the host `alpha`, and has it start `count` nodes of 64 MB, as the ids 1, 2 and so on.
    pub async fn with_managed_nodes(count: usize) -> (Self, Agent) {
        let memdeck = Self::start().await;
        let agent = memdeck.join("alpha").await;
        for _ in 0..count {
            memdeck.start_node(&agent, 64).await;
        }
        (memdeck, agent)
    }
}
