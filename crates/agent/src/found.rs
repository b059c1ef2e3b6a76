//! Finds the host's memcached processes, from `/proc` alone.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    io::{BufRead, BufReader},
    mem,
    net::{IpAddr, SocketAddr},
    os::unix::fs::MetadataExt,
    time::{Duration, Instant},
};

use memdeck_model::{address::NodeAddress, agent_link::FoundProcess};

use crate::{command_line::MemcachedOptions, process, procfs};

/// How long a process that is no memcached is passed over. It may become one, or its id may.
const RECHECK: Duration = Duration::from_secs(60);
/// A young process is often a script that is about to become memcached.
const MIN_AGE: Duration = Duration::from_secs(10);
/// Listening sockets come first in the kernel's table, which has a line for every connection too.
const MAX_SOCKET_LINES: usize = 4096;

#[derive(Clone)]
pub struct SeenMemcached {
    pub pid: u32,
    pub started: u64,
    pub options: MemcachedOptions,
    /// Where it listens in this host's network.
    pub listener: Option<SocketAddr>,
    pub resident_bytes: Option<u64>,
}

impl SeenMemcached {
    pub fn report(&self, node_address: Option<IpAddr>) -> FoundProcess {
        let tcp = self.listener.and_then(|listener| match listener.ip().is_unspecified() {
            true => Some(SocketAddr::new(node_address?, listener.port())),
            false => Some(listener),
        });
        let address = self.options.unix_socket.clone().or(tcp.map(|tcp| tcp.to_string()));
        FoundProcess {
            pid: self.pid,
            address: address.filter(|address| address.parse::<NodeAddress>().is_ok()),
            memory_limit_bytes: self.options.memory_limit_bytes,
            resident_bytes: self.resident_bytes,
        }
    }
}

#[derive(Default)]
pub struct ProcessScanner {
    scanned: Option<Instant>,
    /// The processes that are no memcached: when each was first seen, and last looked at.
    others: HashMap<u32, (Instant, Instant)>,
    seen: Vec<SeenMemcached>,
}

impl ProcessScanner {
    /// Every memcached, managed or not, as it was at most `age` ago.
    pub fn scan(&mut self, age: Duration) -> &[SeenMemcached] {
        if self.scanned.is_some_and(|at| at.elapsed() < age) {
            return &self.seen;
        }
        let now = Instant::now();
        self.scanned = Some(now);
        let (others, seen) = (mem::take(&mut self.others), mem::take(&mut self.seen));
        for pid in process::ids_in("/proc") {
            let known: Option<(Instant, Instant)> = others.get(&pid).copied();
            let settled = known.filter(|(first, last)| *last - *first > MIN_AGE);
            if let Some(times) = settled.filter(|(_, last)| now - *last < RECHECK) {
                self.others.insert(pid, times);
            } else if process::read(pid, "comm").is_some_and(|name| is_memcached(name.trim())) {
                self.seen.extend(inspect(pid, seen.iter().find(|earlier| earlier.pid == pid)));
            } else {
                self.others.insert(pid, (known.map_or(now, |(first, _)| first), now));
            }
        }
        &self.seen
    }
}

/// Not `memcached_exporter` or `memcached-tool`.
fn is_memcached(name: &str) -> bool {
    let is_version = |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit());
    matches!(name, "memcached" | "memcached-debug")
        || name.strip_prefix("memcached-").is_some_and(is_version)
}

fn inspect(pid: u32, earlier: Option<&SeenMemcached>) -> Option<SeenMemcached> {
    let (started, resident_bytes) = (process::stat(pid)?.started, process::resident_bytes(pid));
    let is_complete = |it: &SeenMemcached| it.listener.is_some() || it.options.address.is_some();
    if let Some(earlier) = earlier.filter(|it| it.started == started && is_complete(it)) {
        return Some(SeenMemcached { resident_bytes, ..earlier.clone() });
    }
    let options: MemcachedOptions = process::options(pid).filter(|it| !it.only_prints)?;
    let has_tcp: bool = options.unix_socket.is_none() && shares_network(pid);
    let listener = has_tcp.then(|| options.address.or_else(|| listening_socket(pid))).flatten();
    Some(SeenMemcached { pid, started, options, listener, resident_bytes })
}

/// The address of a memcached in a container means something else here.
fn shares_network(pid: u32) -> bool {
    let same = |name: &str| {
        let inode = |folder: &str| Some(fs::metadata(format!("/proc/{folder}/{name}")).ok()?.ino());
        Some(inode(&pid.to_string())? == inode("self")?)
    };
    // Only its own user may look at the first.
    same("ns/net").or_else(|| same("net/tcp")).unwrap_or(false)
}

fn listening_socket(pid: u32) -> Option<SocketAddr> {
    let inode = |descriptor: u32| {
        let target = fs::read_link(format!("/proc/{pid}/fd/{descriptor}")).ok()?;
        target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse::<u64>().ok()
    };
    let descriptors = process::ids_in(&format!("/proc/{pid}/fd")).take(MAX_SOCKET_LINES);
    let sockets: HashSet<u64> = descriptors.filter_map(inode).collect();
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().filter(|_| !sockets.is_empty());
    let lines = (tables.filter_map(|table| File::open(table).ok()))
        .flat_map(|table| BufReader::new(table).lines().take(MAX_SOCKET_LINES).flatten());
    let mut listeners = lines.filter_map(|line| procfs::listener(&line));
    listeners.find(|(_, inode)| sockets.contains(inode)).map(|(address, _)| address)
}
