//! Hosts as findings and alerts see them: each with its last reports, and the nodes that run on it.

mod troubles;

use std::{
    collections::HashMap,
    net::IpAddr,
    ops::Range,
    sync::{Arc, Mutex},
};

use chrono::{DateTime, Utc};
use memdeck_distribution::Hub;
use memdeck_model::{
    address::NodeAddress,
    agent_link::{HostReport, REPORT_WAIT},
    names::{HostId, NodeId},
};
use memdeck_planner::{hosted::NodeLocations, node::NodeRecord};
use memdeck_store::hosts::HostRecord;
use memdeck_supervisor::lock;

use self::troubles::RecentLoads;
pub use self::troubles::{HostTrouble, TroubleState};

type OnlineReports = HashMap<HostId, Arc<HostReport>>;

pub struct WatchedHost<'a> {
    pub id: HostId,
    pub name: &'a str,
    pub is_revoked: bool,
    /// As it is stored, which is not with every call.
    pub last_contact_at: DateTime<Utc>,
    /// None unless its agent is online.
    pub report: Option<Arc<HostReport>>,
    pub nodes: Vec<&'a NodeRecord>,
    loads: RecentLoads,
}

impl WatchedHost<'_> {
    /// Whether it has nodes, and can be rebooted with no harm to any.
    pub fn is_in_maintenance(&self) -> bool {
        !self.nodes.is_empty() && self.nodes.iter().all(|node| node.is_in_maintenance())
    }

    pub fn judge(&self, trouble: HostTrouble) -> TroubleState {
        match &self.report {
            Some(report) => trouble.judge(report, &self.loads),
            None => TroubleState::Unknown("Its agent is out of contact."),
        }
    }
}

/// What is remembered of earlier reports.
#[derive(Default)]
pub struct HostWatch {
    loads: Mutex<HashMap<HostId, RecentLoads>>,
    host_of: Mutex<HashMap<NodeId, HostId>>,
}

impl HostWatch {
    /// Gives `take` each report that is new, with the Unix seconds that it stands for.
    pub fn take_reports(&self, hub: &Hub, mut take: impl FnMut(HostId, &HostReport, Range<i64>)) {
        let mut all = lock(&self.loads);
        let mut before: HashMap<HostId, RecentLoads> = std::mem::take(&mut *all);
        for (host, contact) in hub.agents.all_online() {
            let mut loads: RecentLoads = before.remove(&host).unwrap_or_default();
            let seconds: Range<i64> = covered(loads.end(), contact.reported_at.timestamp());
            if !seconds.is_empty() {
                loads.add(seconds.clone(), contact.report.load);
                take(host, &contact.report, seconds);
            }
            all.insert(host, loads);
        }
    }

    /// Takes all hosts and all nodes.
    pub fn look<'a>(
        &self,
        hosts: &'a [HostRecord],
        nodes: &'a [NodeRecord],
        hub: &Hub,
    ) -> Vec<WatchedHost<'a>> {
        let online = hub.agents.all_online().into_iter();
        let mut reports: OnlineReports = online.map(|(id, it)| (id, it.report)).collect();
        let mut host_of = lock(&self.host_of);
        *host_of = locate(hosts, nodes, &reports, &host_of);
        let mut nodes_on: HashMap<HostId, Vec<&NodeRecord>> = HashMap::new();
        for (host, node) in nodes.iter().filter_map(|node| Some((*host_of.get(&node.id)?, node))) {
            nodes_on.entry(host).or_default().push(node);
        }
        drop(host_of);
        let loads = lock(&self.loads);
        let watch = |host: &'a HostRecord| WatchedHost {
            id: host.id,
            name: &host.name,
            is_revoked: host.revoked,
            last_contact_at: host.last_contact_at.unwrap_or(host.created_at),
            report: reports.remove(&host.id).filter(|_| !host.revoked),
            nodes: nodes_on.remove(&host.id).unwrap_or_default(),
            loads: loads.get(&host.id).cloned().unwrap_or_default(),
        };
        hosts.iter().map(watch).collect()
    }
}

/// The seconds that a report at `end` stands for: those since the one `before`. Of a silence, or
/// of the time before an agent's first report, it tells only the last second.
fn covered(before: Option<i64>, end: i64) -> Range<i64> {
    let longest: i64 = 2 * REPORT_WAIT.as_secs() as i64;
    before.filter(|before| end - before <= longest).unwrap_or(end - 1)..end
}

/// No agent finds an unmanaged node while that or the agent is stopped, as in a reboot. It then
/// stays where it was `before`, or else is on the host that has its address.
fn locate(
    hosts: &[HostRecord],
    nodes: &[NodeRecord],
    reports: &OnlineReports,
    before: &HashMap<NodeId, HostId>,
) -> HashMap<NodeId, HostId> {
    let found = NodeLocations::of(nodes, reports.iter().map(|(id, report)| (*id, &**report)));
    let addresses = hosts.iter().filter_map(|host| Some((host.facts.node_address?, host.id)));
    let by_ip: HashMap<IpAddr, HostId> = addresses.filter(|(ip, _)| !ip.is_loopback()).collect();
    let presumed = |node: &NodeRecord| {
        let at_address = || match &node.address {
            NodeAddress::Tcp { host, .. } => by_ip.get(&host.parse().ok()?),
            NodeAddress::Unix { .. } => None,
        };
        let host: HostId = *before.get(&node.id).or_else(at_address)?;
        (node.down || node.maintenance || !reports.contains_key(&host)).then_some(host)
    };
    let host_of = |node: &NodeRecord| found.host_of(node.id).or_else(|| presumed(node));
    nodes.iter().filter_map(|node| Some((node.id, host_of(node)?))).collect()
}

#[cfg(test)]
mod tests {
    use memdeck_model::{agent_link::HostFacts, names::ClusterId};

    use super::*;

    #[test]
    fn a_report_stands_once_for_the_time_since_the_last_but_not_for_a_silence() {
        assert_eq!(covered(Some(100), 106), 100..106);
        assert_eq!(covered(None, 106), 105..106);
        assert_eq!(covered(Some(95), 106), 105..106);
        assert!(covered(Some(106), 106).is_empty() && covered(Some(107), 106).is_empty());
    }

    #[test]
    fn a_node_that_is_not_found_keeps_its_host_only_while_it_or_the_agent_is_stopped() {
        let facts = HostFacts { node_address: Some([10, 0, 0, 1].into()), ..HostFacts::default() };
        let (name, revoked, embedded, last_contact_at, created_at) = Default::default();
        let (id, node_id) = (HostId(1), NodeId(1));
        let hosts =
            [HostRecord { id, name, revoked, embedded, facts, last_contact_at, created_at }];
        for (address, was_there, is_online, maintenance, is_there) in [
            ("cache1:1", true, true, true, true),
            ("cache1:1", true, false, false, true),
            ("cache1:1", true, true, false, false),
            ("cache1:1", false, false, true, false),
            ("10.0.0.1:1", false, false, true, true),
            ("10.0.0.2:1", false, false, true, false),
        ] {
            let node = NodeRecord::new(node_id, ClusterId(1), address.parse().unwrap());
            let reports = is_online.then(|| (id, Arc::default())).into_iter().collect();
            let before = was_there.then_some((node_id, id)).into_iter().collect();
            let found = locate(&hosts, &[NodeRecord { maintenance, ..node }], &reports, &before);
            assert_eq!(found.get(&node_id), is_there.then_some(&id), "{address} {is_online}");
        }
    }
}
