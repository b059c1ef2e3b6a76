//! Which host each node runs on: the one whose agent runs it, or has found it.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
};

use memdeck_model::{
    address::NodeAddress,
    agent_link::{FoundProcess, HostReport},
    names::{HostId, NodeId},
};

use crate::node::NodeRecord;

/// Where a node runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NodeLocation {
    pub host: HostId,
    pub resident_bytes: Option<u64>,
}

/// The nodes whose hosts are known.
#[derive(Debug, Default)]
pub struct NodeLocations {
    pub by_node: BTreeMap<NodeId, NodeLocation>,
    /// The found processes that are nodes, by their host and process id.
    taken: BTreeSet<(HostId, u32)>,
}

type Candidates<'a> = Vec<(HostId, &'a FoundProcess)>;

/// The processes that agents have found, by their address, and by their port and process id.
#[derive(Default)]
struct FoundIndex<'a> {
    by_address: HashMap<NodeAddress, Candidates<'a>>,
    by_port_and_pid: HashMap<(u16, u32), Candidates<'a>>,
}

impl<'a> FoundIndex<'a> {
    fn add(&mut self, host: HostId, found: &'a FoundProcess) {
        let Some(Ok(address)) = found.address.as_deref().map(str::parse) else { return };
        if let NodeAddress::Tcp { port, .. } = address {
            self.by_port_and_pid.entry((port, found.pid)).or_default().push((host, found));
        }
        self.by_address.entry(address).or_default().push((host, found));
    }

    /// A name, a loopback address or a socket's path could mean any machine, so the process id that
    /// the node tells has to agree as well.
    fn candidates(&self, node: &NodeRecord) -> Candidates<'a> {
        let at_address = || self.by_address.get(&node.address).cloned().unwrap_or_default();
        let pid: Option<u32> = node.incarnation.as_deref().and_then(pid_of);
        match &node.address {
            NodeAddress::Tcp { host, .. }
                if host.parse().is_ok_and(|ip: IpAddr| !ip.is_loopback()) =>
            {
                at_address()
            }
            NodeAddress::Tcp { port, .. } => {
                let found = pid.and_then(|pid| self.by_port_and_pid.get(&(*port, pid)));
                found.cloned().unwrap_or_default()
            }
            NodeAddress::Unix { .. } => {
                at_address().into_iter().filter(|(_, found)| Some(found.pid) == pid).collect()
            }
        }
    }
}

fn pid_of(incarnation: &str) -> Option<u32> {
    incarnation.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

impl NodeLocations {
    /// `reports` are those of the agents that are online. A node that several have found has no host.
    pub fn of<'a>(
        nodes: &[NodeRecord],
        reports: impl IntoIterator<Item = (HostId, &'a HostReport)>,
    ) -> Self {
        let reports: BTreeMap<HostId, &HostReport> = reports.into_iter().collect();
        let mut index = FoundIndex::default();
        for (host, report) in &reports {
            report.found.iter().for_each(|found| index.add(*host, found));
        }
        let mut locations = Self::default();
        for node in nodes {
            let candidates: Candidates<'_> = index.candidates(node);
            locations.taken.extend(candidates.iter().map(|(host, found)| (*host, found.pid)));
            let (host, resident_bytes) = match (node.process, &candidates[..]) {
                (Some(process), _) => {
                    let mut all =
                        reports.get(&process.host).into_iter().flat_map(|it| &it.processes);
                    let status = all.find(|status| status.id == process.id);
                    (process.host, status.and_then(|status| status.resident_bytes))
                }
                (None, [(host, found)]) => (*host, found.resident_bytes),
                (None, _) => continue,
            };
            locations.by_node.insert(node.id, NodeLocation { host, resident_bytes });
        }
        locations
    }

    pub fn host_of(&self, node: NodeId) -> Option<HostId> {
        self.by_node.get(&node).map(|location| location.host)
    }

    pub fn nodes_on(&self, host: HostId) -> impl Iterator<Item = NodeId> {
        self.by_node.iter().filter(move |(_, location)| location.host == host).map(|(id, _)| *id)
    }

    /// Whether what the agent of `host` has found is a node.
    pub fn is_node(&self, host: HostId, found: &FoundProcess) -> bool {
        self.taken.contains(&(host, found.pid))
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::{names::ClusterId, routing::incarnation};

    use super::*;

    fn found(address: &str, pid: u32) -> FoundProcess {
        let address = Some(address.to_owned());
        FoundProcess { pid, address, memory_limit_bytes: None, resident_bytes: None }
    }

    #[test]
    fn a_node_has_a_host_only_if_one_agent_alone_has_found_it() {
        let first = [found("10.0.0.1:1", 11), found("127.0.0.1:2", 12), found("127.0.0.1:3", 13)];
        let second = [found("127.0.0.1:2", 22), found("127.0.0.1:3", 13), found("/m.sock", 24)];
        let reports =
            [&first, &second].map(|it| HostReport { found: it.to_vec(), ..Default::default() });
        for (address, pid, host, taken) in [
            ("10.0.0.1:1", 1, Some(1), 1),
            ("10.0.0.2:1", 11, None, 0),
            ("cache1:1", 11, Some(1), 1),
            ("cache1:1", 99, None, 0),
            ("127.0.0.1:2", 22, Some(2), 1),
            ("127.0.0.1:2", 99, None, 0),
            ("127.0.0.1:3", 13, None, 2),
            ("/m.sock", 24, Some(2), 1),
            ("/m.sock", 99, None, 0),
        ] {
            let mut node = NodeRecord::new(NodeId(1), ClusterId(1), address.parse().unwrap());
            node.incarnation = Some(incarnation(pid, 1000, 10));
            let locations = NodeLocations::of(&[node], (1..).map(HostId).zip(&reports));
            assert_eq!(locations.host_of(NodeId(1)), host.map(HostId), "{address} {pid}");
            assert_eq!(locations.taken.len(), taken, "{address} {pid}");
        }
    }
}
