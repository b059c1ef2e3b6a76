//! What the agent's nodes share: the host, and what each has of it and says about itself.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fs,
    net::{IpAddr, SocketAddr},
    path,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow};
use memdeck_model::{
    agent_link::{HostFacts, HostReport, MAX_PROCESSES, ProcessStatus},
    names::ProcessId,
};
use tokio::sync::watch;

use crate::{
    address::check_private,
    config::AgentConfig,
    folder::{self, AgentFolder, AgentIdentity},
    found::ProcessScanner,
    load::HostMeter,
    memory_files::MemoryFiles,
    process,
    program::{MemcachedProgram, NodeUser},
    watchdog::NodeWatchdog,
};

/// Reports that follow each other closely share one scan.
pub const SCAN_AGE: Duration = Duration::from_secs(2);

/// What a node has of the host, even while it is down.
#[derive(Clone, Copy)]
pub struct Reservation {
    pub address: SocketAddr,
    pub memory_mb: u64,
    pub has_memory_file: bool,
}

pub struct LocalHost {
    /// First, so that its nodes have ended before the folder is free.
    pub watchdog: Option<NodeWatchdog>,
    pub folder: AgentFolder,
    pub key: String,
    /// Changes whenever all nodes have ended through no fault of theirs.
    pub boot: String,
    pub program: MemcachedProgram,
    pub memory_files: MemoryFiles,
    /// Where new nodes listen, or why that is unknown.
    pub node_address: RefCell<Result<IpAddr, String>>,
    pub reservations: RefCell<BTreeMap<ProcessId, Reservation>>,
    /// Without the output and the resident size, which are read for each report.
    pub statuses: watch::Sender<BTreeMap<ProcessId, ProcessStatus>>,
    pub scanner: RefCell<ProcessScanner>,
    meter: RefCell<HostMeter>,
    instance: u32,
}

impl LocalHost {
    pub fn open(config: &AgentConfig) -> Result<(Self, AgentIdentity)> {
        let node_address = match config.node_address {
            Some(ip) => Ok(check_private(ip).map_err(|refusal| anyhow!(refusal))?),
            None => Err("The agent does not know its host's address yet.".to_owned()),
        };
        process::stat(std::process::id()).context("the agent needs Linux, with /proc mounted")?;
        let user = NodeUser::choose(config.user.as_deref())?;
        let folder = AgentFolder::claim(&config.folder)?;
        let identity: AgentIdentity = folder.identity()?;
        // An ephemeral agent shares nothing with the last, whose watchdog may still be at work.
        let key: String = if config.ephemeral { folder::new_key() } else { identity.key.clone() };
        let boot: String =
            fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let disk = path::absolute(&config.memory_dir).context("--memory-dir is no path")?;
        let memory_files = MemoryFiles::new(disk, &key);
        let watchdog = config.ephemeral.then(|| NodeWatchdog::start(&memory_files.folder));
        let host = Self {
            watchdog: watchdog.transpose()?,
            folder,
            boot: format!("{} {key}", boot.trim()),
            key,
            program: MemcachedProgram::new(config.memcached.as_deref(), user)?,
            memory_files,
            node_address: RefCell::new(node_address),
            reservations: RefCell::default(),
            statuses: watch::Sender::default(),
            scanner: RefCell::default(),
            meter: RefCell::default(),
            instance: rand::random(),
        };
        Ok((host, identity))
    }

    pub async fn report(&self, assignment: Option<u64>) -> HostReport {
        let installed = self.program.installed().await;
        let (node_address, no_address) = match self.node_address.borrow().clone() {
            Ok(ip) => (Some(ip), None),
            Err(problem) => (None, Some(problem)),
        };
        let (figures, load) = self.meter.borrow_mut().measure(node_address);
        let complete = |status: &ProcessStatus| ProcessStatus {
            resident_bytes: status.pid.and_then(process::resident_bytes),
            output: self.folder.output(status.id).tail(),
            ..status.clone()
        };
        let mut scanner = self.scanner.borrow_mut();
        let unmanaged = scanner.scan(SCAN_AGE).iter().filter(|seen| seen.options.marker.is_none());
        let clock: Duration = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        HostReport {
            assignment,
            instance: self.instance,
            clock_millis: clock.as_millis() as i64,
            facts: HostFacts {
                agent_version: env!("CARGO_PKG_VERSION").to_owned(),
                node_address,
                memcached_version: installed.as_ref().ok().map(|it| it.version.clone()),
                problem: installed.err().or(no_address),
                ..figures
            },
            load,
            processes: self.statuses.borrow().values().take(MAX_PROCESSES).map(complete).collect(),
            found: unmanaged.take(MAX_PROCESSES).map(|seen| seen.report(node_address)).collect(),
        }
    }
}
