//! Which hosts and managed nodes are in the trouble that a built-in rule watches for.

use memdeck_model::{
    agent_link::AGENT_CONTACT_LIMIT,
    alerts::{RuleKind, SubjectKind},
};
use memdeck_planner::node::NodeRecord;
use memdeck_store::alerts::{AlertRow, Breach};

use super::{
    conditions::{AlertVerdict, FleetState, of_node},
    processes::{ProcessHealth, ProcessHistory},
};
use crate::hosts::{HostTrouble, TroubleState, WatchedHost};

pub(super) fn breaches(fleet: &FleetState, kind: RuleKind) -> Vec<Breach> {
    if kind == RuleKind::NodeCrashing {
        return fleet.watched_nodes().filter_map(|node| crashing(fleet, node)).collect();
    }
    let breach = |host: &WatchedHost| {
        let message: String = match HostTrouble::of_rule(kind) {
            Some(trouble) => in_trouble(host, trouble)?,
            None if kind == RuleKind::AgentOutOfContact => out_of_contact(fleet, host)?,
            None => return None,
        };
        Some(Breach::new(SubjectKind::Host, host.id.to_string(), None, message))
    };
    let watched = fleet.hosts.iter().filter(|host| !host.is_revoked && !host.is_in_maintenance());
    watched.filter_map(breach).collect()
}

/// For an alert that is not among the [`breaches`] of its kind. None if it is of another kind.
pub(super) fn verdict(fleet: &FleetState, alert: &AlertRow) -> Option<AlertVerdict> {
    match (alert.subject_kind, alert.kind) {
        (SubjectKind::Host, kind) => Some(verdict_on_host(fleet, &alert.subject, kind)),
        (_, RuleKind::NodeCrashing) => Some(verdict_on_process(fleet, fleet.node_of(alert)?)),
        _ => None,
    }
}

fn in_trouble(host: &WatchedHost, trouble: HostTrouble) -> Option<String> {
    let TroubleState::Present { evidence, .. } = host.judge(trouble) else { return None };
    Some(format!("{}. {evidence} {}", trouble.title(host.name), trouble.remedy()))
}

/// An agent gets its time to call a control server that has begun to lead, and one that has joined.
fn out_of_contact(fleet: &FleetState, host: &WatchedHost) -> Option<String> {
    let silence = (fleet.time - host.last_contact_at).to_std().ok()?;
    (host.report.is_none() && silence.min(fleet.led_for) >= AGENT_CONTACT_LIMIT).then(|| {
        format!(
            "The agent of the host {} is out of contact. It last called at about {}. Nothing \
             restarts its nodes meanwhile. Check that the host is up, and the agent's log.",
            host.name,
            host.last_contact_at.format("%F %R UTC")
        )
    })
}

fn crashing(fleet: &FleetState, node: &NodeRecord) -> Option<Breach> {
    let history: &ProcessHistory = fleet.processes.of(node.id)?;
    let words: &str = match history.health? {
        ProcessHealth::CannotStart => "cannot start.",
        ProcessHealth::KeepsCrashing => "keeps crashing.",
        ProcessHealth::Unproven | ProcessHealth::Steady => return None,
    };
    let sentences = [words, history.problem.trim(), "Its page shows its last output."];
    let sentences: Vec<&str> = sentences.into_iter().filter(|it| !it.is_empty()).collect();
    Some(of_node(node, &sentences.join(" ")))
}

fn revoked(host: &WatchedHost) -> AlertVerdict {
    AlertVerdict::Ended(format!("The credential of the host {} was revoked.", host.name))
}

fn verdict_on_host(fleet: &FleetState, id: &str, kind: RuleKind) -> AlertVerdict {
    let Some(host) = fleet.hosts.iter().find(|host| host.id.to_string() == id) else {
        return AlertVerdict::Ended("The host was removed.".to_owned());
    };
    let name: &str = host.name;
    match HostTrouble::of_rule(kind).map(|trouble| (trouble, host.judge(trouble))) {
        _ if host.is_revoked => revoked(host),
        _ if host.is_in_maintenance() => AlertVerdict::Ended(format!(
            "Ended by the maintenance of all nodes of the host {name}."
        )),
        Some((trouble, TroubleState::Absent)) => AlertVerdict::Recovered(trouble.recovery(name)),
        Some((_, TroubleState::Unknown(cause))) => AlertVerdict::NoData(cause.to_owned()),
        None if host.report.is_some() => {
            AlertVerdict::Recovered(format!("The agent of the host {name} is in contact again."))
        }
        _ => AlertVerdict::NoData("It has not called this control server yet.".to_owned()),
    }
}

fn verdict_on_process(fleet: &FleetState, node: &NodeRecord) -> AlertVerdict {
    let is_its = |host: &&WatchedHost| node.process.is_some_and(|it| it.host == host.id);
    if let Some(host) = fleet.hosts.iter().find(is_its).filter(|host| host.is_revoked) {
        return revoked(host);
    }
    let cause: &str = match fleet.processes.of(node.id).and_then(|history| history.health) {
        Some(ProcessHealth::Steady) => {
            return AlertVerdict::Recovered(format!("The node {} runs steadily.", node.name));
        }
        Some(_) => "It has not run for long enough to tell.",
        None => "Its agent does not report on it.",
    };
    AlertVerdict::NoData(cause.to_owned())
}
