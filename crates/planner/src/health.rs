//! Compares the probes of a cluster's nodes with what is stored, and says what to do about each.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::{ClusterId, NodeId},
    nodes::NodeFacts,
};

use crate::{
    node::{NodeRecord, features_in_use},
    requirements::Requirements,
    verdict::{OutageEvidence, OutageVerdict},
};

/// A node is read once a second. The first failed reading can start a second after the node died,
/// and the last can take a second, so it is down after this many fewer failures than seconds.
const SECONDS_BEYOND_FAILURES: u32 = 2;
/// A gateway's word that it reaches a node can be three seconds old.
const FAILURES_TO_UNSEEN: u32 = 5;
/// How long gateways must miss an unseen node before it is down. One that has just started or
/// reconnected misses it for a moment.
const UNSEEN_GRACE: Duration = Duration::from_secs(2);
/// How long after a failed operation Memdeck starts none of its own.
pub const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);

/// A cluster's settings, as far as its health goes.
#[derive(Clone, Copy, Debug)]
pub struct FailoverPolicy {
    pub cluster: ClusterId,
    pub auto_failover: bool,
    pub down_after_seconds: u32,
    pub has_copies: bool,
}

/// What the probes of one node have found.
#[derive(Clone, Debug, Default)]
pub struct NodeObservation {
    /// Failed probes since the last answer, and the last one's cause.
    pub failures: u32,
    pub problem: String,
    /// Whether that cause was a refused connection.
    pub refused: bool,
    pub is_full: bool,
    pub answer: Option<ProbeAnswer>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ProbeAnswer {
    pub incarnation: Option<String>,
    /// Those that hold from one second to the next.
    pub facts: NodeFacts,
}

/// A gateway that changes wait for.
#[derive(Clone, Debug, Default)]
pub struct GatewayWitness {
    /// False for one that followed the last leader, and has yet to call this one.
    pub heard: bool,
    pub embedded: bool,
    pub has_clients: bool,
    pub reaches: Vec<NodeId>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum HealthAction {
    /// Only the control server cannot reach it.
    Unseen {
        cause: String,
    },
    Down {
        cause: String,
        fails_over: bool,
    },
    /// It was silent, and now turns the control server away at its connection limit.
    Full,
    /// With news, or its rejoin is due or has no time yet. `may_join` is for a node that is only
    /// monitored, and now meets its cluster's requirements.
    Answered {
        answer: Box<ProbeAnswer>,
        may_join: bool,
        auto_failover: bool,
    },
}

impl HealthAction {
    /// For a node that was `judged`, and is `stored` by now. An operator may have changed its memory
    /// limit since it gave its answer.
    pub fn keep_later_limit(&mut self, judged: &NodeRecord, stored: &NodeRecord) {
        if let Self::Answered { answer, .. } = self
            && stored.facts != judged.facts
        {
            answer.facts.limit_bytes = stored.facts.limit_bytes;
        }
    }

    /// Whether it only changes what is recorded of `node`, and so needs no new snapshot.
    pub fn keeps_routing(&self, node: &NodeRecord) -> bool {
        match self {
            Self::Unseen { .. } | Self::Full => true,
            Self::Down { .. } => false,
            Self::Answered { answer, may_join, .. } => {
                answer.incarnation == node.incarnation && !node.awaits_slots(*may_join)
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct HealthJudge {
    /// Until when a cluster counts as blacked out, as most of its nodes were silent.
    blackouts: BTreeMap<ClusterId, Instant>,
    /// When a node was last judged unseen.
    unseen: BTreeMap<NodeId, Instant>,
}

impl HealthJudge {
    /// What to do about each of the `chosen` among `nodes`, which are those of one cluster that have
    /// been probed.
    pub fn judge(
        &mut self,
        policy: FailoverPolicy,
        nodes: &[(&NodeRecord, NodeObservation)],
        chosen: &[(&NodeRecord, NodeObservation)],
        gateways: &[GatewayWitness],
        (now, time): (Instant, DateTime<Utc>),
    ) -> Vec<Option<HealthAction>> {
        let FailoverPolicy { cluster, auto_failover, down_after_seconds, has_copies } = policy;
        self.unseen.retain(|_, at| now - *at < UNSEEN_GRACE);
        self.blackouts.retain(|_, until| now < *until);
        let is_excused = |node: &NodeRecord| node.is_restarting(time) || node.is_in_maintenance();
        let in_use = || nodes.iter().filter(|(node, _)| !node.failed_over && !is_excused(node));
        if in_use().filter(|(_, seen)| seen.failures > 0).count() * 2 > in_use().count() {
            // Nodes come back into sight one by one, and the last is no worse than the first.
            self.blackouts.insert(cluster, now + Duration::from_secs(down_after_seconds.into()));
        }
        let blackout = self.blackouts.contains_key(&cluster);
        let failures_to_down = down_after_seconds.saturating_sub(SECONDS_BEYOND_FAILURES).max(1);
        let can_fail_over = auto_failover
            && nodes.iter().any(|(node, seen)| node.can_stand_in() && seen.failures == 0);
        let members = features_in_use(nodes.iter().map(|(node, _)| *node));
        let to_join = Requirements::to_join(&members, has_copies);
        let judge = |(node, seen): &(&NodeRecord, NodeObservation)| {
            if node.is_restarting(time) {
                return None;
            } else if seen.failures >= failures_to_down {
                let verdict = evidence(node, seen, gateways, blackout)?.verdict();
                return self.judge_silence(node, seen, verdict, can_fail_over, now);
            }
            let Some(answer) = seen.answer.as_ref().filter(|_| seen.failures == 0) else {
                return (seen.is_full && node.problem.is_some()).then_some(HealthAction::Full);
            };
            let may_join = node.is_monitored_only() && to_join.unmet_by(&answer.facts).is_empty();
            let is_due = (&answer.incarnation, &answer.facts) != (&node.incarnation, &node.facts)
                || node.down
                || node.problem.is_some()
                || (node.awaits_slots(may_join) && node.rejoins_at.is_none_or(|at| at <= time));
            let answer = is_due.then(|| Box::new(answer.clone()))?;
            Some(HealthAction::Answered { answer, may_join, auto_failover })
        };
        chosen.iter().map(judge).collect()
    }

    fn judge_silence(
        &mut self,
        node: &NodeRecord,
        seen: &NodeObservation,
        verdict: OutageVerdict,
        can_fail_over: bool,
        now: Instant,
    ) -> Option<HealthAction> {
        let cause = seen.problem.clone();
        if verdict != OutageVerdict::Unseen {
            let fails_over = can_fail_over && verdict == OutageVerdict::Down;
            let is_news = !node.down || (fails_over && node.is_member());
            return (is_news && !self.unseen.contains_key(&node.id))
                .then_some(HealthAction::Down { cause, fails_over });
        }
        if seen.failures < FAILURES_TO_UNSEEN {
            return None;
        }
        self.unseen.insert(node.id, now);
        node.problem.is_none().then_some(HealthAction::Unseen { cause })
    }
}

/// None while a gateway has yet to be heard.
fn evidence(
    node: &NodeRecord,
    seen: &NodeObservation,
    gateways: &[GatewayWitness],
    blackout: bool,
) -> Option<OutageEvidence> {
    let reaches = |gateway: &GatewayWitness| gateway.reaches.contains(&node.id);
    // One that reaches no node at all may share the control server's fault, and gains no other node.
    let missing = || gateways.iter().filter(|it| !it.reaches.is_empty() && !reaches(it));
    gateways.iter().all(|gateway| gateway.heard).then(|| OutageEvidence {
        blackout,
        refused: seen.refused,
        has_slots: node.is_member(),
        reached_by_a_gateway: gateways.iter().any(reaches),
        missed_from_elsewhere: missing().any(|it| !it.embedded),
        missed_by_a_busy_embedded_gateway: missing().any(|it| it.embedded && it.has_clients),
    })
}
