//! The health worker: compares what the collector saw with what is stored, and acts on it.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use chrono::Utc;
use memdeck_distribution::{GatewayContact, Hub};
use memdeck_model::{
    MB,
    clusters::Cluster,
    consoles::is_embedded,
    events::Severity,
    names::{ClusterId, NodeId},
    nodes::NodeSetting,
};
use memdeck_node_io::board::{NodeBoard, NodeReport, ProbeResult};
use memdeck_planner::{
    layout::lacks_copies,
    requirements::Requirements,
    verdict::{OutageEvidence, OutageVerdict},
};
use memdeck_store::{
    ConfigTransaction, Result, Store, clusters,
    events::Author,
    nodes::{self, NodeRow},
    sql,
};
use sqlx::types::Json;

use crate::{
    Publisher,
    failover::{self, count_outage, failover_cause, has_stand_in, hold_out, rejoin_cause},
    limitations::{check_restart, features_in_use, rejoin_if_able},
    losses::slots::{Baseline, Blame},
    node_changes::set_memory_limit,
    node_flushes::Delayed,
    topology::{self, Topology},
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
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// With no news of a node or of the routing, the stored nodes are read this seldom.
const QUIET_PAUSE: Duration = Duration::from_millis(900);

/// What the worker keeps from one step to the next.
#[derive(Default)]
pub(crate) struct Memory {
    /// When most of a cluster's nodes were last silent.
    blackouts: HashMap<ClusterId, Instant>,
    /// When a node was last judged unseen.
    unseen: HashMap<NodeId, Instant>,
    stored_settings: HashMap<NodeId, Arc<Option<Vec<NodeSetting>>>>,
    delayed_flushes: Delayed,
    /// The collector's news and the snapshot's version at the last whole check, and its time.
    checked: Option<((u64, u64), Instant)>,
}

pub struct HealthChecker {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) publisher: Publisher,
}

impl HealthChecker {
    /// A worker's step.
    pub(crate) async fn check_health(&self, memory: &tokio::sync::Mutex<Memory>) -> Result<()> {
        let memory = &mut *memory.lock().await;
        let news = (self.board.news(), self.hub.snapshot().version);
        if memory.checked.is_some_and(|(seen, at)| seen == news && at.elapsed() < QUIET_PAUSE) {
            return Ok(());
        }
        let mut db = self.store.connect().await?;
        let (clusters, nodes) = (clusters::all(&mut db).await?, nodes::all(&mut db).await?);
        drop(db);
        memory.blackouts.retain(|id, _| clusters.iter().any(|cluster| cluster.id == *id));
        memory.unseen.retain(|_, at| at.elapsed() < UNSEEN_GRACE);
        memory.stored_settings.retain(|id, _| nodes.iter().any(|node| node.id == *id));
        memory.delayed_flushes.retain(|id, _| nodes.iter().any(|node| node.id == *id));
        for cluster in &clusters {
            let seen = (nodes.iter().filter(|node| node.cluster_id == cluster.id))
                .filter_map(|node| Some((node, self.board.latest(node.id)?)));
            self.check_cluster(cluster, seen.collect(), memory).await?;
            self.check_copies(cluster.id, &nodes).await?;
        }
        memory.checked = Some((news, Instant::now()));
        Ok(())
    }

    async fn check_cluster(
        &self,
        cluster: &Cluster,
        nodes: Vec<(&NodeRow, ProbeResult)>,
        memory: &mut Memory,
    ) -> Result<()> {
        let in_use = || nodes.iter().filter(|(node, _)| !node.failed_over);
        if in_use().filter(|(_, seen)| seen.failures > 0).count() * 2 > in_use().count() {
            memory.blackouts.insert(cluster.id, Instant::now());
        }
        // Nodes come back into sight one by one, and the last is no worse than the first.
        let grace = Duration::from_secs(cluster.down_after_seconds.into());
        let blackout = memory.blackouts.get(&cluster.id).is_some_and(|at| at.elapsed() < grace);
        let failures_to_down =
            cluster.down_after_seconds.saturating_sub(SECONDS_BEYOND_FAILURES).max(1);
        let can_fail_over = cluster.auto_failover
            && nodes.iter().any(|(node, seen)| node.can_stand_in() && seen.failures == 0);
        let has_copies = (self.hub.snapshot().buckets.iter())
            .any(|bucket| bucket.cluster == cluster.id && bucket.copies != 1);
        let members = features_in_use(nodes.iter().map(|(node, _)| *node));
        let to_join = Requirements::to_join(&members, has_copies);
        for (node, seen) in &nodes {
            if seen.failures >= failures_to_down {
                let Some(evidence) = self.evidence(node, seen, blackout) else { continue };
                let verdict = evidence.verdict();
                let is_due = if verdict == OutageVerdict::Unseen {
                    seen.failures >= FAILURES_TO_UNSEEN
                } else {
                    !memory.unseen.contains_key(&node.id)
                };
                if is_due {
                    if verdict == OutageVerdict::Unseen {
                        memory.unseen.insert(node.id, Instant::now());
                    }
                    self.note_silence(node, &seen.problem, verdict, can_fail_over).await?;
                }
            } else if let (0, Some(answer)) = (seen.failures, &seen.answer) {
                let stored = memory.stored_settings.get(&node.id);
                let new_settings =
                    !stored.is_some_and(|stored| Arc::ptr_eq(stored, &answer.settings));
                let may_join =
                    node.is_monitored_only() && to_join.unmet_by(&answer.reading.facts).is_empty();
                self.note_answer(cluster, node, answer, new_settings, may_join).await?;
                memory.stored_settings.insert(node.id, Arc::clone(&answer.settings));
                self.check_flushes(node, &answer.reading, &mut memory.delayed_flushes).await?;
            } else if seen.is_full() && node.problem.is_some() {
                self.note_full(node).await?;
            }
        }
        Ok(())
    }

    /// None while a gateway that followed the last leader has yet to call this one.
    fn evidence(
        &self,
        node: &NodeRow,
        seen: &ProbeResult,
        blackout: bool,
    ) -> Option<OutageEvidence> {
        let mut present = self.hub.contacts();
        present.retain(|contact| contact.is_awaited(Instant::now()));
        if present.iter().any(|contact| !contact.heard) {
            return None;
        }
        let reaches = |contact: &GatewayContact| contact.reaches.contains(&node.id);
        // One that reaches no node at all may share the console's fault, and gains no other node.
        let missing =
            || present.iter().filter(|contact| !contact.reaches.is_empty() && !reaches(contact));
        let has_clients = |contact: &GatewayContact| {
            contact.load.as_ref().is_some_and(|load| load.connections > 0 || load.ops > 0)
        };
        Some(OutageEvidence {
            blackout,
            refused: seen.refused,
            has_slots: node.is_member(),
            reached_by_a_gateway: present.iter().any(reaches),
            missed_from_elsewhere: missing().any(|contact| !is_embedded(&contact.identity.id)),
            missed_by_a_busy_embedded_gateway: missing()
                .any(|contact| is_embedded(&contact.identity.id) && has_clients(contact)),
        })
    }

    async fn note_silence(
        &self,
        node: &NodeRow,
        cause: &str,
        verdict: OutageVerdict,
        can_fail_over: bool,
    ) -> Result<()> {
        let cause = if node.sealed_login.is_some()
            && node.endpoint(&self.store.vault).login.is_none()
        {
            "Its login was encrypted with another key file. Restore that file, or add the node again."
        } else {
            cause
        };
        if verdict == OutageVerdict::Unseen {
            return if node.problem.is_none() {
                self.note_unseen(node, cause).await
            } else {
                Ok(())
            };
        }
        let fails_over = can_fail_over && verdict == OutageVerdict::Down;
        if node.down && !(fails_over && node.is_member()) {
            return Ok(());
        }
        let mut change = self.store.change(Author::MEMDECK).await?;
        let node = nodes::find(change.db(), node.id).await?;
        if !node.down {
            sql!("update nodes set down = true, problem = $2 where id = $1", node.id.0, cause)
                .execute(change.db())
                .await?;
            count_outage(change.db(), node.id).await?;
            let entry = node.entry("node.down", format!("The node {} is down. {cause}", node.name));
            change.log(entry.severity(Severity::Error)).await?;
        }
        let topology = Topology::read(change.db(), node.cluster_id).await?;
        let baseline = Baseline::read(change.db(), node.cluster_id).await?;
        if let Some(operation) = topology.bringing_in(node.id) {
            let cause = format!("The node {} went down while it was joining. {cause}", node.name);
            topology::abandon(&mut change, operation, Some(&cause)).await?;
        }
        if fails_over && node.is_member() && has_stand_in(&topology, node.id) {
            failover::fail_over(&mut change, &node, false).await?;
        }
        baseline.record(change.db(), Blame::Node(node.id), failover_cause(&node)).await?;
        self.publisher.publish(change).await.map(drop)
    }

    async fn note_unseen(&self, node: &NodeRow, cause: &str) -> Result<()> {
        let problem = format!(
            "The console cannot reach it, but gateways can, so it keeps its slots. {cause}"
        );
        let mut change = self.store.change(Author::MEMDECK).await?;
        sql!("update nodes set problem = $2 where id = $1", node.id.0, &problem)
            .execute(change.db())
            .await?;
        let entry =
            node.entry("node.unseen", format!("The node {} is out of sight. {problem}", node.name));
        change.log(entry.severity(Severity::Warning)).await?;
        change.commit().await
    }

    /// For a node that was silent, and now turns the console away at its connection limit.
    async fn note_full(&self, node: &NodeRow) -> Result<()> {
        let mut change = self.store.change(Author::MEMDECK).await?;
        sql!("update nodes set down = false, problem = null where id = $1", node.id.0)
            .execute(change.db())
            .await?;
        if node.down {
            let message = format!("The node {} is up again, at its connection limit.", node.name);
            change.log(node.entry("node.up", message)).await?;
        }
        change.commit().await
    }

    /// `may_join` is for a node that is only monitored, and now meets its cluster's requirements.
    async fn note_answer(
        &self,
        cluster: &Cluster,
        node: &NodeRow,
        answer: &NodeReport,
        new_settings: bool,
        may_join: bool,
    ) -> Result<()> {
        let (incarnation, mut facts) =
            (answer.reading.incarnation(), answer.reading.lasting_facts());
        let restarted = incarnation != node.incarnation;
        let awaits_slots =
            |node: &NodeRow| node.awaits_rejoin() || (may_join && node.is_monitored_only());
        let rejoin_due = |node: &NodeRow| {
            awaits_slots(node) && node.rejoins_at.is_some_and(|at| at <= Utc::now())
        };
        let unscheduled = awaits_slots(node) && node.rejoins_at.is_none();
        let news = restarted || new_settings || facts != node.facts || node.problem.is_some();
        if !news && !unscheduled && !rejoin_due(node) {
            return Ok(());
        }
        let mut change = self.store.change(Author::MEMDECK).await?;
        let before = nodes::find(change.db(), node.id).await?;
        if before.facts != node.facts {
            // An operator has changed its memory limit since it gave this answer.
            facts.limit_bytes = before.facts.limit_bytes;
        }
        if restarted {
            let mut message = format!("The node {} restarted.", before.name);
            if let Some(limit) = before.memory_limit_mb.map(|limit| limit as u64) {
                message += &match set_memory_limit(&self.store, &self.board, &before, limit).await {
                    Ok(()) => {
                        facts.limit_bytes = Some(limit * MB);
                        format!(" Its memory limit was set to {limit} MB again.")
                    }
                    Err(error) => {
                        format!(" Its memory limit of {limit} MB could not be set again. {error}")
                    }
                };
            }
            change.log(before.entry("node.restarted", message).severity(Severity::Warning)).await?;
        }
        let baseline = match restarted {
            true => Some(Baseline::read(change.db(), cluster.id).await?),
            false => None,
        };
        let lost_slots = restarted && check_restart(&mut change, &before, &facts).await?;
        sql!(
            "update nodes set down = false, problem = null, incarnation = $2, facts = $3,
             settings = $4 where id = $1",
            node.id.0,
            incarnation,
            Json(facts),
            Arc::as_ref(&answer.settings).as_ref().map(Json)
        )
        .execute(change.db())
        .await?;
        if before.down {
            change
                .log(before.entry("node.up", format!("The node {} is up again.", before.name)))
                .await?;
        }
        if let Some(baseline) = baseline {
            if !lost_slots {
                take_restart(&mut change, cluster, &before).await?;
            }
            let cause = format!("The node {} restarted, and had the only copy.", before.name);
            baseline.record(change.db(), Blame::Node(node.id), cause).await?;
        }
        if lost_slots {
            return self.publisher.publish(change).await.map(drop);
        }

        let node = nodes::find(change.db(), node.id).await?;
        let rejoins = rejoin_due(&node);
        if rejoins {
            let baseline = Baseline::read(change.db(), cluster.id).await?;
            rejoin_if_able(&mut change, &node).await?;
            baseline.record(change.db(), Blame::Node(node.id), rejoin_cause(&node)).await?;
        } else if awaits_slots(&node) && node.rejoins_at.is_none() {
            // With no news, it has no time set because its last rejoin failed.
            let least = if before.down || restarted { Duration::ZERO } else { PAUSE_AFTER_FAILURE };
            sql!(
                "update nodes set rejoins_at = now() + $2 where id = $1",
                node.id.0,
                hold_out(node.outages).max(least)
            )
            .execute(change.db())
            .await?;
        }
        if restarted || rejoins {
            self.publisher.publish(change).await.map(drop)
        } else {
            change.commit().await
        }
    }

    /// Orders a refill if copies are missing and nothing is being done about it.
    async fn check_copies(&self, cluster: ClusterId, nodes: &[NodeRow]) -> Result<()> {
        let members =
            nodes.iter().filter(|node| node.cluster_id == cluster && node.is_member()).count();
        if !lacks_copies(&self.hub.snapshot(), cluster, members) {
            return Ok(());
        }
        if sql!(
            "select exists (select from operations where cluster_id = $1
             and ((state = 'running' and (kind, phase) <> ('rebalance', 'queued'))
                  or (state = 'failed' and kind = 'refill' and finished_at > now() - $2)))",
            cluster.0,
            PAUSE_AFTER_FAILURE
        )
        .value(&mut *self.store.connect().await?)
        .await?
        {
            return Ok(());
        }
        let mut change = self.store.change(Author::MEMDECK).await?;
        topology::order_refill(change.db(), cluster).await?;
        change.commit().await
    }
}

/// A node that has restarted has lost its keys, or has old ones from a file.
async fn take_restart(
    change: &mut ConfigTransaction,
    cluster: &Cluster,
    node: &NodeRow,
) -> Result<()> {
    let (id, topology) = (node.id, Topology::read(change.db(), cluster.id).await?);
    let outages = if node.down { node.outages } else { count_outage(change.db(), id).await? };
    if !node.is_member() {
        if topology.bringing_in(id).is_some_and(|operation| operation.is_moving()) {
            topology::jump(change.db(), cluster.id, |_| ()).await?;
        }
        return Ok(());
    }
    if outages > 1 && cluster.auto_failover && has_stand_in(&topology, id) {
        if let Some(operation) = topology.bringing_in(id) {
            let cause = format!("The node {} restarted again.", node.name);
            topology::abandon(change, operation, Some(&cause)).await?;
        }
        return failover::fail_over(change, node, false).await;
    }
    let layout = topology::jump(change.db(), cluster.id, move |layout| layout.forget(id)).await?;
    if layout.lacks_copies(topology.members().len()) && topology.bringing_in(id).is_none() {
        // As it is now, for it may have come back with other features.
        let node = nodes::find(change.db(), id).await?;
        rejoin_if_able(change, &node).await?;
    }
    Ok(())
}
