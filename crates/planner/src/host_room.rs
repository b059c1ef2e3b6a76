//! Whether a host can start one more node, and what that node will be.

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
};

use memdeck_model::{
    MB,
    address::NodeAddress,
    agent_link::{HostReport, MAX_PROCESSES, ProcessOrder},
    format,
    hosts::NodeStart,
    memcached_settings::{MemcachedSettings, SettingsChange},
    nodes::{NodeFacts, NodeFeatures},
    problem::{Problem, in_range},
};
use memdeck_protocol::dialect::{Dialect, release};

use crate::{
    forecast::slabs::preallocated_bytes, host_memory::spare_mb, requirements::lacks_hash_dumps,
};

/// memcached runs unprivileged.
pub const NODE_PORTS: RangeInclusive<u16> = 1024..=u16::MAX;

pub fn cannot_start(host: &str, cause: &str) -> Problem {
    Problem::conflict("host", format!("The host {host} can start no node. {cause}"))
}

/// What a host has left.
pub struct HostRoom {
    name: String,
    ip: IpAddr,
    version: Option<String>,
    /// None if the host does not tell its memory. Its agent then judges.
    spare_mb: Option<u64>,
    ports: BTreeSet<u16>,
    processes: usize,
}

impl HostRoom {
    /// `orders` are all that should run there, which the report may not show yet.
    pub fn of(name: &str, report: &HostReport, orders: &[ProcessOrder]) -> Result<Self, Problem> {
        if let Some(problem) = &report.facts.problem {
            return Err(cannot_start(name, problem));
        }
        let no_address =
            || cannot_start(name, "It has no address for them. Give its agent --node-address.");
        let ip: IpAddr = report.facts.node_address.ok_or_else(no_address)?;
        let chosen = |order: &ProcessOrder| {
            order.port.or_else(|| report.processes.iter().find(|it| it.id == order.id)?.port)
        };
        let found = report.found.iter().filter_map(|found| {
            let address: SocketAddr = found.address.as_ref()?.parse().ok()?;
            (address.ip() == ip).then_some(address.port())
        });
        let ordered_mb: u64 = orders.iter().map(|order| order.settings.memory_mb).sum();
        let unmanaged = HostReport { processes: Vec::new(), ..report.clone() };
        Ok(Self {
            name: name.to_owned(),
            ip,
            version: report.facts.memcached_version.clone(),
            spare_mb: spare_mb(&unmanaged).map(|spare| spare.saturating_sub(ordered_mb)),
            ports: orders.iter().filter_map(chosen).chain(found).collect(),
            processes: orders.len(),
        })
    }

    /// Sets aside the room for one node.
    pub fn take(&mut self, memory_mb: u64, port: Option<u16>) -> Result<(), Problem> {
        let name: &str = &self.name;
        if self.processes >= MAX_PROCESSES {
            let message = format!(
                "The host {name} has {MAX_PROCESSES} nodes, which is the most. Choose another."
            );
            return Err(Problem::conflict("host", message));
        }
        if let Some(spare) = self.spare_mb.filter(|spare| *spare < memory_mb) {
            let message = format!(
                "The host {name} has {} of memory to spare, and this node needs {}. Choose a smaller size, or another host.",
                format::megabytes(spare),
                format::megabytes(memory_mb)
            );
            return Err(Problem::conflict("memory_mb", message));
        }
        if let Some(port) = port.filter(|port| self.ports.contains(port)) {
            let message = format!(
                "The port {port} is in use on the host {name}. Choose another, or leave it out."
            );
            return Err(Problem::conflict("port", message));
        }
        self.ports.extend(port);
        self.spare_mb = self.spare_mb.map(|spare| spare - memory_mb);
        self.processes += 1;
        Ok(())
    }

    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    /// What a node with `settings` will say of itself, as far as that can be foreseen.
    pub fn facts_with(&self, settings: &MemcachedSettings) -> NodeFacts {
        let version: Option<&str> = self.version.as_deref();
        let has_meta_set: bool = version.and_then(release).is_none_or(|it| it >= [1, 6, 10]);
        let Dialect { meta_set, meta_delete_cas, .. } = Dialect::new(version, has_meta_set);
        NodeFacts {
            version: self.version.clone(),
            threads: Some(settings.threads.into()),
            limit_bytes: Some(settings.memory_mb * MB),
            bytes: Some(0),
            items: Some(0),
            max_connections: Some(settings.max_connections.into()),
            features: Some(NodeFeatures {
                meta_set,
                meta_delete_cas,
                cas: Some(true),
                key_dumps: Some(!lacks_hash_dumps(version)),
                lru_crawler: Some(true),
                item_size_max: Some(u64::from(settings.item_size_mb) * MB),
                memory_file: gets_memory_file(settings),
            }),
            ..NodeFacts::default()
        }
    }
}

/// An agent gives a node one if its RAM disk has room, and a third of the node's memory is left
/// after a page for each slab class.
fn gets_memory_file(settings: &MemcachedSettings) -> bool {
    settings.memory_mb * 2 >= preallocated_bytes(settings.growth_factor) / MB * 3
}

pub fn address_at(ip: IpAddr, port: u16) -> NodeAddress {
    NodeAddress::Tcp { host: ip.to_canonical().to_string(), port }
}

/// The settings and the port that `start` asks for, in a cluster whose nodes have `usual`.
pub fn parse_start(
    start: &NodeStart,
    usual: MemcachedSettings,
) -> Result<(MemcachedSettings, Option<u16>), Problem> {
    let change: SettingsChange = start.settings.unwrap_or_default();
    if change.memory_mb.is_some_and(|memory_mb| memory_mb != start.memory_mb) {
        let message = "This differs from the node's memory_mb. Leave it out.";
        return Err(Problem::invalid("settings.memory_mb", message));
    }
    let settings = usual.with(SettingsChange { memory_mb: Some(start.memory_mb), ..change });
    let settings = settings.map_err(|problem| match problem.field.clone() {
        Some(field) if field != "memory_mb" => problem.at(&format!("settings.{field}")),
        _ => problem,
    })?;
    Ok((settings, start.port.map(|port| in_range("port", port, NODE_PORTS)).transpose()?))
}

#[cfg(test)]
mod tests {
    use memdeck_model::{
        agent_link::{FoundProcess, HostFacts},
        names::ProcessId,
    };

    use super::*;

    fn report() -> HostReport {
        let facts = HostFacts {
            node_address: Some([10, 0, 0, 1].into()),
            memory_bytes: Some(1000 * MB),
            ..HostFacts::default()
        };
        let found = FoundProcess {
            pid: 1,
            address: Some("10.0.0.1:11211".to_owned()),
            memory_limit_bytes: Some(100 * MB),
            resident_bytes: None,
        };
        HostReport { facts, found: vec![found], ..HostReport::default() }
    }

    fn order(port: Option<u16>) -> ProcessOrder {
        let settings = MemcachedSettings { memory_mb: 200, ..MemcachedSettings::default() };
        ProcessOrder { id: ProcessId(1), port, settings, run: 0, may_restart: false }
    }

    #[test]
    fn found_ordered_and_taken_processes_all_use_memory_and_ports() {
        let mut room = HostRoom::of("a", &report(), &[order(Some(11212))]).unwrap();
        room.take(500, Some(11213)).unwrap();
        for port in [11211, 11212, 11213] {
            assert_eq!(room.take(8, Some(port)).unwrap_err().field.unwrap(), "port");
        }
        assert_eq!(room.take(101, None).unwrap_err().field.unwrap(), "memory_mb");
        room.take(100, None).unwrap();
    }

    #[test]
    fn a_full_host_and_one_without_memcached_are_refused() {
        let mut full = HostRoom::of("a", &report(), &[order(None); MAX_PROCESSES]).unwrap();
        assert_eq!(full.take(8, None).unwrap_err().field.unwrap(), "host");
        let mut lacking = report();
        lacking.facts.problem = Some("Install memcached.".to_owned());
        let refusal = HostRoom::of("a", &lacking, &[]).err().unwrap();
        assert!(refusal.message.ends_with("Install memcached."));
    }

    #[test]
    fn a_small_node_is_planned_without_a_memory_file() {
        let sized = |memory_mb| MemcachedSettings { memory_mb, ..MemcachedSettings::default() };
        assert_eq!([58, 59].map(|it| gets_memory_file(&sized(it))), [false, true]);
    }

    #[test]
    fn a_start_is_refused_at_its_own_field() {
        let threads = SettingsChange { threads: Some(0), ..Default::default() };
        let memory = SettingsChange { memory_mb: Some(65), ..Default::default() };
        for (memory_mb, port, settings, field) in [
            (-1, None, None, "memory_mb"),
            (64, Some(80), None, "port"),
            (64, Some(65_536), None, "port"),
            (64, None, Some(threads), "settings.threads"),
            (64, None, Some(memory), "settings.memory_mb"),
        ] {
            let start = NodeStart { memory_mb, port, settings, ..NodeStart::default() };
            let refusal = parse_start(&start, MemcachedSettings::default()).unwrap_err();
            assert_eq!(refusal.field.unwrap(), field);
        }
    }
}
