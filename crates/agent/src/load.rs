//! Measures the host: its memory, CPUs and network.

use std::{
    fs,
    net::IpAddr,
    path::Path,
    time::{Duration, Instant},
};

use memdeck_model::agent_link::{HostFacts, HostLoad};
use nix::unistd::{SysconfVar, sysconf};

use crate::procfs;

/// Over a shorter time a rate would be noise, so the last figures stand.
const LEAST_PERIOD: Duration = Duration::from_secs(1);
/// For each version of control groups: the controller, its folder, and the names of the limit, the
/// usage and the part of that which the kernel would reclaim.
const CONTROL_GROUPS: [[&str; 5]; 2] = [
    ["", "/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"],
    [
        "memory",
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ],
];

/// Counters that only grow.
struct HostCounters {
    at: Instant,
    cpu_ticks: Option<(u64, u64)>,
    swapped_bytes: Option<u64>,
    interface_bytes: Option<(u64, u64)>,
    retransmits: Option<u64>,
}

#[derive(Default)]
pub struct HostMeter {
    counters: Option<HostCounters>,
    /// The figures among the facts, and the load.
    latest: (HostFacts, HostLoad),
}

impl HostMeter {
    pub fn measure(&mut self, node_address: Option<IpAddr>) -> (HostFacts, HostLoad) {
        if self.counters.as_ref().is_some_and(|last| last.at.elapsed() < LEAST_PERIOD) {
            return self.latest.clone();
        }
        let (meminfo, stat, vmstat) =
            (read("/proc/meminfo"), read("/proc/stat"), read("/proc/vmstat"));
        let interface: Option<String> = node_address.and_then(interface_of);
        let interface: Option<&str> = interface.as_deref();
        let swapped = procfs::field(&vmstat, "pswpin").zip(procfs::field(&vmstat, "pswpout"));
        let now = HostCounters {
            at: Instant::now(),
            cpu_ticks: procfs::cpu_ticks(&stat),
            swapped_bytes: swapped.and_then(|(read, written)| pages(read.checked_add(written)?)),
            interface_bytes: interface
                .and_then(|name| procfs::interface_bytes(&read("/proc/net/dev"), name)),
            retransmits: procfs::retransmits(&read("/proc/net/snmp")),
        };
        let (memory_bytes, memory_available_bytes) = memory(&meminfo);
        let swap_bytes: Option<u64> = procfs::kilobytes(&meminfo, "SwapTotal");
        let facts = HostFacts {
            memory_bytes,
            swap_bytes,
            cpus: procfs::cpu_count(&stat),
            link_bytes_per_second: interface.and_then(link_speed),
            ..HostFacts::default()
        };
        let swap = swap_bytes.zip(procfs::kilobytes(&meminfo, "SwapFree"));
        let load = HostLoad {
            memory_available_bytes,
            swap_used_bytes: swap.and_then(|(all, free)| all.checked_sub(free)),
            ..self.counters.as_ref().map(|last| rates(last, &now)).unwrap_or_default()
        };
        (self.counters, self.latest) = (Some(now), (facts, load));
        self.latest.clone()
    }
}

/// A counter that has gone back gives no rate.
fn rates(last: &HostCounters, now: &HostCounters) -> HostLoad {
    let growth = |counter: fn(&HostCounters) -> Option<u64>| {
        Some(counter(now)?.checked_sub(counter(last)?)? as f64)
    };
    let per_second = |growth: f64| growth / (now.at - last.at).as_secs_f64();
    let ticks = growth(|it| Some(it.cpu_ticks?.0)).zip(growth(|it| Some(it.cpu_ticks?.1)));
    HostLoad {
        cpu: ticks.filter(|(_, all)| *all > 0.0).map(|(busy, all)| (busy / all).min(1.0)),
        swapped_bytes_per_second: growth(|it| it.swapped_bytes).map(per_second),
        bytes_in_per_second: growth(|it| Some(it.interface_bytes?.0)).map(per_second),
        bytes_out_per_second: growth(|it| Some(it.interface_bytes?.1)).map(per_second),
        retransmits_per_second: growth(|it| it.retransmits).map(per_second),
        ..HostLoad::default()
    }
}

/// The host's memory, or the limit of this control group if that is less.
pub fn memory_bytes() -> Option<u64> {
    memory(&read("/proc/meminfo")).0
}

/// All memory, and what is available of it.
fn memory(meminfo: &str) -> (Option<u64>, Option<u64>) {
    let Some(installed) = procfs::kilobytes(meminfo, "MemTotal") else { return (None, None) };
    let (mut all, mut available) = (installed, procfs::kilobytes(meminfo, "MemAvailable"));
    let groups: String = read("/proc/self/cgroup");
    for [controller, root, limit, usage, reclaimable] in CONTROL_GROUPS {
        let Some(path) = procfs::control_group(&groups, controller) else { continue };
        for group in Path::new(path.trim_start_matches('/')).ancestors() {
            let file = |name: &str| read(Path::new(root).join(group).join(name));
            let number = |name: &str| file(name).trim().parse::<u64>().ok();
            let Some(limit) = number(limit).filter(|limit| *limit < installed) else { continue };
            let reclaimable: u64 = procfs::field(&file("memory.stat"), reclaimable).unwrap_or(0);
            let used: Option<u64> = number(usage).map(|used| used.saturating_sub(reclaimable));
            all = all.min(limit);
            available =
                available.zip(used).map(|(host, used)| host.min(limit.saturating_sub(used)));
        }
    }
    (Some(all), available)
}

fn interface_of(ip: IpAddr) -> Option<String> {
    match ip {
        _ if ip.is_loopback() => Some("lo".to_owned()),
        IpAddr::V4(ip) => procfs::interface_v4(&read("/proc/net/route"), ip).map(str::to_owned),
        IpAddr::V6(ip) => procfs::interface_v6(&read("/proc/net/if_inet6"), ip).map(str::to_owned),
    }
}

/// The file has megabits, or -1 for a link that does not know.
fn link_speed(interface: &str) -> Option<u64> {
    let megabits: u32 = read(format!("/sys/class/net/{interface}/speed")).trim().parse().ok()?;
    (1..u32::MAX).contains(&megabits).then(|| u64::from(megabits) * 125_000)
}

/// The bytes in `count` pages.
pub fn pages(count: u64) -> Option<u64> {
    count.checked_mul(u64::try_from(sysconf(SysconfVar::PAGE_SIZE).ok()??).ok()?)
}

/// Empty if it cannot be read, which no parser takes for a figure.
fn read(file: impl AsRef<Path>) -> String {
    fs::read_to_string(file).unwrap_or_default()
}
