//! Which subjects are in the trouble that a built-in rule watches for, just now.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use chrono::{DateTime, Utc};
use memdeck_dial::DialError;
use memdeck_distribution::GatewayContact;
use memdeck_model::{
    alerts::{RuleKind, SubjectKind},
    copies::Copies,
    names::{ClusterId, NodeId},
    routing::{BucketRoute, ClusterRoute, SlotMap, SlotRun, Snapshot},
};
use memdeck_planner::node::NodeRecord;
use memdeck_store::alerts::{AlertRow, Breach, BreachedLimit};

use super::processes::ProcessHistories;
use crate::hosts::WatchedHost;

/// How an alert stands whose trouble is not seen just now. Each has a sentence.
pub(crate) enum AlertVerdict {
    /// Nothing shows that the trouble is over, so the alert goes on firing.
    NoData(String),
    /// It was measured to be over.
    Recovered(String),
    /// There is nothing left to watch.
    Ended(String),
}

/// What the rules look at.
pub(super) struct FleetState<'a> {
    pub now: Instant,
    pub time: DateTime<Utc>,
    pub nodes: &'a [NodeRecord],
    /// Those at their connection limit.
    pub full_nodes: &'a [NodeId],
    /// Those that gave their figures when they were last asked.
    pub answering: &'a HashSet<NodeId>,
    pub snapshot: &'a Snapshot,
    pub gateways: &'a [GatewayContact],
    pub hosts: &'a [WatchedHost<'a>],
    pub processes: &'a ProcessHistories,
    /// How long this control server has led.
    pub led_for: Duration,
    /// How long it takes until the figures that rules look at are all new.
    pub settles_in: Duration,
}

impl FleetState<'_> {
    pub fn breaches(&self, kind: RuleKind) -> Vec<Breach> {
        let (nodes, gateways) = (self.watched_nodes(), self.gateways.iter());
        match kind {
            RuleKind::NodeDown => nodes.filter(|node| node.down).map(node_down).collect(),
            RuleKind::NodeConnectionLimit => {
                nodes.filter(|it| self.full_nodes.contains(&it.id)).map(node_full).collect()
            }
            RuleKind::GatewayOutOfContact => {
                gateways.filter(|it| it.is_lost(self.now)).map(out_of_contact).collect()
            }
            RuleKind::CopiesMissing => {
                self.snapshot.clusters.iter().filter_map(|it| self.copies_missing(it)).collect()
            }
            _ => Vec::new(),
        }
    }

    /// For an alert that is not among the [breaches](Self::breaches) of its kind.
    pub fn verdict(&self, alert: &AlertRow) -> AlertVerdict {
        match alert.subject_kind {
            SubjectKind::Node => self.verdict_on_node(alert),
            SubjectKind::Gateway => self.verdict_on_gateway(&alert.subject),
            _ => self.verdict_on_copies(alert),
        }
    }

    /// Those that are neither in maintenance nor being restarted.
    pub fn watched_nodes(&self) -> impl Iterator<Item = &NodeRecord> {
        self.nodes.iter().filter(|node| !node.is_in_maintenance() && !node.is_restarting(self.time))
    }

    /// Whether its figures are in part from maintenance or a planned restart.
    pub fn was_stopped(&self, node: NodeId) -> bool {
        let stopped_at: Option<Instant> = self.processes.of(node).and_then(|it| it.stopped_at);
        stopped_at.is_some_and(|at| self.now - at < self.settles_in)
    }

    pub fn node_of(&self, alert: &AlertRow) -> Option<&NodeRecord> {
        let id: i64 =
            alert.subject.parse().ok().filter(|_| alert.subject_kind == SubjectKind::Node)?;
        self.nodes.iter().find(|node| node.id.0 == id)
    }

    /// For an alert of any rule, if its node is not among the [watched](Self::watched_nodes).
    pub fn verdict_on_unwatched(&self, alert: &AlertRow) -> Option<AlertVerdict> {
        let node: &NodeRecord = self.node_of(alert)?;
        if node.is_in_maintenance() {
            return Some(AlertVerdict::Ended(ended_by_maintenance(node)));
        }
        node.is_restarting(self.time)
            .then(|| AlertVerdict::NoData("It is being restarted.".to_owned()))
    }

    fn verdict_on_node(&self, alert: &AlertRow) -> AlertVerdict {
        let Some(node) = self.node_of(alert) else {
            return AlertVerdict::Ended("The node was removed.".to_owned());
        };
        let (name, silent) = (&node.name, self.silent_among(|it| it.id == node.id));
        let (cause, words): (Option<String>, &str) = match alert.kind {
            RuleKind::NodeDown => (
                silent.filter(|_| !self.full_nodes.contains(&node.id)),
                if alert.restarted { "is back. It has restarted." } else { "is back." },
            ),
            _ => (self.just_started().or(silent), "has stopped turning connections away."),
        };
        let words = format!("The node {name} {words}");
        cause.map_or(AlertVerdict::Recovered(words), AlertVerdict::NoData)
    }

    fn verdict_on_gateway(&self, id: &str) -> AlertVerdict {
        let Some(contact) = self.gateways.iter().find(|contact| contact.identity.id == id) else {
            return AlertVerdict::Ended("The gateway was forgotten.".to_owned());
        };
        let name: &str = &contact.identity.name;
        match (contact.stopped, contact.heard) {
            (true, _) => AlertVerdict::Ended(format!("The gateway {name} has stopped.")),
            (_, true) => {
                AlertVerdict::Recovered(format!("The gateway {name} is in contact again."))
            }
            _ => AlertVerdict::NoData("It has not called this control server yet.".to_owned()),
        }
    }

    fn verdict_on_copies(&self, alert: &AlertRow) -> AlertVerdict {
        let Some(cluster) = self.snapshot.clusters.get(ClusterId(alert.subject_id)) else {
            return AlertVerdict::Ended("The cluster was deleted.".to_owned());
        };
        if let Some(BreachedLimit::Copies { map: copies, wanted }) = alert.breached.as_ref() {
            let map: Option<&SlotMap> = cluster.maps.iter().find(|map| map.copies == *copies);
            let Some(map) = map.filter(|map| self.bucket_on(cluster, map).is_some()) else {
                let words = "The buckets that lacked copies were deleted, or given another number.";
                return AlertVerdict::Ended(words.to_owned());
            };
            let fewest: usize = self.fewest_copies(map).unwrap_or(0);
            if fewest < *wanted {
                return AlertVerdict::Ended(format!(
                    "The cluster has fewer nodes now, so some keys stay at {fewest} of {wanted} copies."
                ));
            }
        }
        let words = format!("No copies are missing in the cluster {}.", cluster.name);
        self.silent_member(cluster.id).map_or(AlertVerdict::Recovered(words), AlertVerdict::NoData)
    }

    pub fn just_started(&self) -> Option<String> {
        (self.led_for < self.settles_in)
            .then(|| "The control server has only just started.".to_owned())
    }

    /// Names a node among the `chosen` that does not answer.
    pub fn silent_among(&self, chosen: impl Fn(&NodeRecord) -> bool) -> Option<String> {
        let silent = self.nodes.iter().find(|it| chosen(it) && !self.answering.contains(&it.id));
        silent.map(|node| format!("The node {} does not answer.", node.name))
    }

    /// Says so if some keys of `cluster` are on no node that answers.
    pub fn silent_member(&self, cluster: ClusterId) -> Option<String> {
        let is_member = |node: &NodeRecord| node.cluster_id == cluster && node.is_member();
        if !self.nodes.iter().any(is_member) {
            return Some("No node serves the cluster.".to_owned());
        }
        self.silent_among(is_member)
    }

    fn bucket_on(&self, cluster: &ClusterRoute, map: &SlotMap) -> Option<&BucketRoute> {
        let mut buckets = self.snapshot.buckets.iter();
        buckets.find(|bucket| (bucket.cluster, bucket.copies) == (cluster.id, map.copies))
    }

    fn fewest_copies(&self, map: &SlotMap) -> Option<usize> {
        let down: Vec<NodeId> = self.nodes.iter().filter(|it| it.down).map(|it| it.id).collect();
        let held =
            |run: &SlotRun| run.replicas.iter().filter(|it| !down.contains(&it.node)).count();
        map.runs.iter().map(held).min()
    }

    /// A node that is failed over still counts, so that two copies on one node left are too few.
    fn copies_missing(&self, cluster: &ClusterRoute) -> Option<Breach> {
        let is_placed =
            |node: &&NodeRecord| node.cluster_id == cluster.id && node.placement.is_some();
        cluster.maps.iter().find_map(|map| {
            let copies = Copies::try_from(i32::from(map.copies)).ok();
            let copies = copies.filter(|copies| *copies != Copies::ONE)?;
            let wanted: usize = copies.on(self.nodes.iter().filter(is_placed).count());
            let fewest: usize = self.fewest_copies(map).filter(|fewest| *fewest < wanted)?;
            Some(Breach {
                subject_kind: SubjectKind::Cluster,
                subject: cluster.name.clone(),
                cluster: Some(cluster.name.clone()),
                message: format!(
                    "Copies are missing in the cluster {}. Some keys of the bucket {} have {fewest} of {wanted}.",
                    cluster.name,
                    self.bucket_on(cluster, map)?.name
                ),
                subject_id: cluster.id.0,
                limit: Some(BreachedLimit::Copies { map: map.copies, wanted }),
            })
        })
    }
}

pub(super) fn ended_by_maintenance(node: &NodeRecord) -> String {
    format!("Ended by the maintenance of the node {}.", node.name)
}

fn node_down(node: &NodeRecord) -> Breach {
    of_node(node, format!("is down. {}", node.problem().unwrap_or_default()).trim_end())
}

fn node_full(node: &NodeRecord) -> Breach {
    of_node(node, &format!("turns clients away. {}", DialError::ConnectionLimit))
}

pub(super) fn of_node(node: &NodeRecord, words: &str) -> Breach {
    let message = format!("The node {} {words}", node.name);
    Breach::new(SubjectKind::Node, node.id.to_string(), Some(node.cluster.clone()), message)
}

fn out_of_contact(contact: &GatewayContact) -> Breach {
    let (name, since) = (&contact.identity.name, contact.last_contact_at.format("%F %T UTC"));
    let message = format!("The gateway {name} is out of contact. It last called at {since}.");
    Breach::new(SubjectKind::Gateway, contact.identity.id.clone(), None, message)
}
