//! An agent on a thread of its own, with its folders and its console.

use std::{
    fs::{self, Permissions},
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    thread::{self, JoinHandle},
    time::Duration,
};

use memdeck_agent::{AgentConfig, HostAgent, HttpConsole};
use memdeck_local::{Signal, send_signal};
use memdeck_model::{agent_link::*, memcached_settings::MemcachedSettings, names::ProcessId};
use tempfile::TempDir;
use tokio::{sync::oneshot, time};

use crate::console::{self, Script, SharedScript};

pub const TOKEN: &str = "join-token";
const LIMIT: Duration = Duration::from_secs(30);

pub struct AgentRig {
    pub script: SharedScript,
    pub config: AgentConfig,
    pub token: Option<&'static str>,
    url: String,
    agent: Option<(oneshot::Sender<()>, JoinHandle<anyhow::Result<()>>)>,
    folders: [TempDir; 2],
}

impl AgentRig {
    pub async fn new() -> Self {
        let _ = memdeck_dial::crypto_provider().install_default();
        let folders = [TempDir::new().unwrap(), TempDir::new_in("/dev/shm").unwrap()];
        for folder in &folders {
            fs::set_permissions(folder, Permissions::from_mode(0o755)).unwrap();
        }
        let config = AgentConfig {
            folder: folders[0].path().join("agent"),
            name: "host".into(),
            node_address: None,
            memcached: None,
            user: None,
            memory_dir: folders[1].path().into(),
            ephemeral: false,
        };
        let script = SharedScript::default();
        script.send_modify(|script| script.token = Some(TOKEN.into()));
        let url = console::serve(script.clone()).await;
        Self { script, config, token: Some(TOKEN), url, agent: None, folders }
    }

    /// With one node, which runs.
    pub async fn with_node() -> (Self, ProcessStatus) {
        let mut rig = Self::new().await;
        rig.start();
        rig.assign([order(1)]);
        let node = rig.running(1, 1).await;
        (rig, node)
    }

    pub fn start(&mut self) {
        self.script.send_modify(|script| script.reports.clear());
        let console = HttpConsole::new(&self.url, self.token.map(Into::into), None).unwrap();
        let (config, (stop, stopped)) = (self.config.clone(), oneshot::channel());
        let thread = thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let running = HostAgent::open(&config)?.run(console, || ());
            runtime.block_on(async {
                tokio::select! { ended = running => ended, _ = stopped => Ok(()) }
            })
        });
        self.agent = Some((stop, thread));
    }

    /// Drops the agent wherever it is.
    pub fn stop(&mut self) {
        let (stop, thread) = self.agent.take().unwrap();
        drop(stop);
        thread.join().unwrap().unwrap();
    }

    /// Starts an agent that ends by itself, and gives its error.
    pub async fn failure(&mut self) -> String {
        self.start();
        let (_stop, thread) = self.agent.take().unwrap();
        until(|| thread.is_finished()).await;
        format!("{:#}", thread.join().unwrap().unwrap_err())
    }

    pub fn assign(&self, orders: impl IntoIterator<Item = ProcessOrder>) {
        self.script.send_modify(|script| {
            script.assignment.digest += 1;
            script.assignment.processes = orders.into_iter().collect();
        });
    }

    pub async fn console<T>(&self, find: impl Fn(&Script) -> Option<T>) -> T {
        let (mut script, mut found) = (self.script.subscribe(), None);
        let has = |script: &Script| {
            found = find(script);
            found.is_some()
        };
        let _ = time::timeout(LIMIT, script.wait_for(has)).await;
        found.unwrap_or_else(|| panic!("last report: {:#?}", self.script.borrow().reports.last()))
    }

    /// The newest report, once it is such.
    pub async fn report(&self, is_it: impl Fn(&HostReport) -> bool) -> HostReport {
        self.console(|script| script.reports.last().filter(|report| is_it(report)).cloned()).await
    }

    /// The second report that was made with the present assignment, when that has had its effect.
    pub async fn settled(&self) -> HostReport {
        self.console(|script| {
            let digest = Some(script.assignment.digest);
            script.reports.iter().filter(|report| report.assignment == digest).nth(1).cloned()
        })
        .await
    }

    pub async fn node(&self, id: i64, is_it: impl Fn(&ProcessStatus) -> bool) -> ProcessStatus {
        let is_it = |node: &ProcessStatus| node.id.0 == id && is_it(node);
        let report = self.report(|report| report.processes.iter().any(is_it)).await;
        report.processes.into_iter().find(is_it).unwrap()
    }

    pub async fn running(&self, id: i64, run: u32) -> ProcessStatus {
        self.node(id, |node| node.run == run && node.state == ProcessState::Running).await
    }

    pub async fn failed(&self, id: i64) -> ProcessStatus {
        self.node(id, |node| node.state == ProcessState::Failed).await
    }

    /// Makes the agent's memcached a script that says `version`, and otherwise does `body`.
    pub fn script_memcached(&mut self, version: &str, body: &str) {
        let [draft, file] = ["draft", "wrapper"].map(|name| self.folders[0].path().join(name));
        let text = format!("#!/bin/sh\n[ $1 = -V ] && echo memcached {version} && exit\n{body}\n");
        fs::write(&draft, text).unwrap();
        // Another test's fork would keep a file that this process has written busy.
        let mut install = std::process::Command::new("install");
        assert!(install.arg(draft).arg(&file).status().unwrap().success());
        self.config.memcached = Some(file);
    }

    /// The processes that write to a file in the agent's folder.
    pub fn pids(&self) -> Vec<u32> {
        let pids = fs::read_dir("/proc").unwrap().flatten();
        let pids = pids.filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok());
        let output = |pid: &u32| fs::read_link(format!("/proc/{pid}/fd/2")).unwrap_or_default();
        pids.filter(|pid| output(pid).starts_with(&self.config.folder)).collect()
    }

    pub fn node_files(&self) -> Vec<PathBuf> {
        [listing(&self.config.folder.join("nodes")), listing(self.folders[1].path())].concat()
    }
}

impl Drop for AgentRig {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.agent.take() {
            drop(stop);
            let _ = thread.join();
        }
        self.pids().into_iter().for_each(|pid| send_signal(pid, Signal::SIGKILL));
    }
}

pub fn listing(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect()
}

pub fn order(id: i64) -> ProcessOrder {
    let settings = MemcachedSettings { threads: 1, ..Default::default() };
    ProcessOrder { id: ProcessId(id), port: None, settings, run: 1, may_restart: false }
}

pub fn changed(id: i64, change: impl FnOnce(&mut ProcessOrder)) -> ProcessOrder {
    let mut order = order(id);
    change(&mut order);
    order
}

pub async fn until(is_so: impl Fn() -> bool) {
    let waiting = async {
        while !is_so() {
            time::sleep(Duration::from_millis(10)).await;
        }
    };
    time::timeout(LIMIT, waiting).await.unwrap();
}

/// The lines of the answer to `command`, up to its last.
pub fn ask(node: &ProcessStatus, command: &str) -> Vec<String> {
    let mut stream = TcpStream::connect(("127.0.0.1", node.port.unwrap())).unwrap();
    stream.set_read_timeout(Some(LIMIT)).unwrap();
    stream.write_all(format!("{command}\r\nquit\r\n").as_bytes()).unwrap();
    BufReader::new(stream).lines().map(Result::unwrap).collect()
}

pub fn stat(node: &ProcessStatus, command: &str, name: &str) -> String {
    let prefix = format!("STAT {name} ");
    ask(node, command).iter().find_map(|line| line.strip_prefix(&prefix)).unwrap().to_owned()
}

/// What the control server tells a warm start from a cold one by.
pub fn start_time(node: &ProcessStatus) -> i64 {
    let lines = ask(node, "stats");
    let number = |prefix| lines.iter().find_map(|line| line.strip_prefix(prefix)?.parse().ok());
    number("STAT time ").unwrap_or(0) - number("STAT uptime ").unwrap()
}

pub fn store(node: &ProcessStatus) {
    assert_eq!(ask(node, "set key 0 0 1\r\nv"), ["STORED"]);
}

pub fn has_key(node: &ProcessStatus) -> bool {
    ask(node, "get key") == ["VALUE key 0 1", "v", "END"]
}

pub fn proc_file(pid: u32, name: &str) -> String {
    fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap()
}
