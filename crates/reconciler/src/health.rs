//! The health worker: has the planner compare the probes with what is stored, and acts on that.

use std::{
    collections::HashMap,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use chrono::Utc;
use memdeck_distribution::GatewayContact;
use memdeck_model::{
    MB,
    clusters::Cluster,
    consoles::is_embedded,
    events::Severity,
    names::{ClusterId, NodeId},
    nodes::{NodeFacts, NodeSetting},
    problem::ProblemKind,
};
use memdeck_node_io::board::{NodeBoard, NodeReport, ProbeResult};
use memdeck_planner::{
    cluster::ClusterState,
    health::{
        FailoverPolicy, GatewayWitness, HealthAction, HealthJudge, NodeObservation,
        PAUSE_AFTER_FAILURE, ProbeAnswer,
    },
    layout::lacks_copies,
    node::NodeRecord,
};
use memdeck_store::{
    Author, Result, Store, clusters,
    nodes::{self, NodeCache},
    operations, topology,
};

use crate::{
    edit::edit,
    node_changes::set_memory_limit,
    node_flushes::{DelayedFlushes, check_flushes},
    publisher::Publisher,
};

/// With no news of a node or of the routing, the stored nodes are read this seldom.
const QUIET_PAUSE: Duration = Duration::from_millis(900);

pub(crate) struct HealthChecker {
    pub store: Store,
    pub board: Arc<NodeBoard>,
    pub publisher: Publisher,
}

/// What the worker keeps from one step to the next.
#[derive(Default)]
pub(crate) struct HealthMemory {
    judge: HealthJudge,
    nodes: NodeCache,
    stored_settings: HashMap<NodeId, Arc<Option<Vec<NodeSetting>>>>,
    delayed_flushes: DelayedFlushes,
    /// The board's news and the last change of nodes at the last whole check, and its time.
    checked: Option<((u64, u64), Instant)>,
}

impl HealthChecker {
    /// A worker's step.
    pub async fn check_health(&self, memory: &tokio::sync::Mutex<HealthMemory>) -> Result<()> {
        let memory = &mut *memory.lock().await;
        let news = (self.board.news(), self.publisher.hub.nodes_changed_at());
        if memory.checked.is_some_and(|(seen, at)| seen == news && at.elapsed() < QUIET_PAUSE) {
            return Ok(());
        }
        let mut db = self.store.connect().await?;
        let (clusters, nodes) = (clusters::all(&mut db).await?, memory.nodes.all(&mut db).await?);
        drop(db);
        let exists = |id: &NodeId| nodes.binary_search_by_key(id, |node| node.id).is_ok();
        memory.stored_settings.retain(|id, _| exists(id));
        memory.delayed_flushes.retain(|id, _| exists(id));
        for cluster in &clusters {
            let own: Vec<&NodeRecord> =
                nodes.iter().filter(|it| it.cluster_id == cluster.id).collect();
            self.check_cluster(cluster, &own, memory).await?;
            self.check_copies(cluster.id, own.iter().filter(|it| it.is_member()).count()).await?;
        }
        memory.checked = Some((news, Instant::now()));
        Ok(())
    }

    async fn check_cluster(
        &self,
        cluster: &Cluster,
        nodes: &[&NodeRecord],
        memory: &mut HealthMemory,
    ) -> Result<()> {
        let (hub, now) = (&self.publisher.hub, Instant::now());
        let Cluster { id, auto_failover, down_after_seconds, .. } = *cluster;
        let has_copies = hub.snapshot().buckets.iter().any(|it| it.cluster == id && it.copies != 1);
        let policy = FailoverPolicy { cluster: id, auto_failover, down_after_seconds, has_copies };
        let probed: Vec<(&NodeRecord, ProbeResult)> =
            nodes.iter().filter_map(|node| Some((*node, self.board.latest(node.id)?))).collect();
        let observed: Vec<(&NodeRecord, NodeObservation)> =
            probed.iter().map(|(node, probe)| (*node, self.observe(node, probe))).collect();
        // Before the facts, so that whoever sees new ones finds the settings that go with them.
        for (node, probe) in &probed {
            if let Some(NodeReport { settings, .. }) = probe.fresh_answer()
                && !memory.stored_settings.get(&node.id).is_some_and(|it| Arc::ptr_eq(it, settings))
            {
                let mut db = self.store.connect().await?;
                nodes::store_settings(&mut db, node.id, settings.as_deref()).await?;
                memory.stored_settings.insert(node.id, Arc::clone(settings));
            }
        }
        let HealthMemory { judge, delayed_flushes, .. } = memory;
        let mut judge = |chosen: Range<usize>| -> Vec<Option<HealthAction>> {
            // Routing clients ping no node.
            let all = hub.contacts().into_iter().filter(|it| it.bucket().is_none());
            let present = all.filter(|it| it.is_awaited(Instant::now()));
            let gateways: Vec<GatewayWitness> = present.map(witness).collect();
            judge.judge(policy, &observed, &observed[chosen], &gateways, (now, Utc::now()))
        };
        let mut actions = judge(0..observed.len());
        let quiet = probed.iter().zip(&mut actions).filter_map(|((node, _), action)| {
            action.take_if(|it| it.keeps_routing(node)).map(|it| ((*node).clone(), it))
        });
        let quiet: Vec<(NodeRecord, HealthAction)> = quiet.collect();
        self.note_all(id, quiet).await?;
        for (index, ((node, probe), mut action)) in probed.iter().zip(actions).enumerate() {
            if matches!(action, Some(HealthAction::Down { .. })) {
                // Failing over the nodes before it took time, and gateways may reach it again.
                action = judge(index..index + 1).pop().flatten();
            }
            if let Some(action) = action {
                self.act(node, action).await?;
            }
            if let Some(NodeReport { reading, .. }) = probe.fresh_answer() {
                check_flushes(&self.store, &self.publisher, node, reading, delayed_flushes).await?;
            }
        }
        Ok(())
    }

    fn observe(&self, node: &NodeRecord, probe: &ProbeResult) -> NodeObservation {
        let has_lost_login =
            || node.sealed_login.is_some() && self.store.vault.endpoint(node).login.is_none();
        let problem: &str = match probe.failures > 0 && has_lost_login() {
            true => {
                "Its login was encrypted with another key file. Restore that file, or add the node again."
            }
            false => &probe.problem,
        };
        NodeObservation {
            failures: probe.failures,
            problem: problem.to_owned(),
            refused: probe.refused,
            is_full: probe.is_full(),
            answer: probe.fresh_answer().map(|NodeReport { reading, .. }| ProbeAnswer {
                incarnation: reading.incarnation(),
                facts: reading.lasting_facts(),
            }),
        }
    }

    /// In one change, as each loads the cluster, and hundreds of nodes can go out of sight at once.
    async fn note_all(
        &self,
        cluster: ClusterId,
        actions: Vec<(NodeRecord, HealthAction)>,
    ) -> Result<()> {
        if actions.is_empty() {
            return Ok(());
        }
        let mut change = self.store.change(Author::MEMDECK).await?;
        let apply = |state: &mut ClusterState| {
            for (node, mut action) in actions {
                let Some(stored) = state.topology.node(node.id) else { continue };
                action.keep_later_limit(&node, stored);
                // Otherwise it is judged afresh in the next step.
                if action.keeps_routing(stored) {
                    state.apply_health(node.id, action);
                }
            }
        };
        edit(&mut change, cluster, apply).await?;
        change.commit().await
    }

    async fn act(&self, node: &NodeRecord, mut action: HealthAction) -> Result<()> {
        let (mut change, id) = (self.store.change(Author::MEMDECK).await?, node.id);
        let stored = match nodes::find(change.db(), id).await {
            Err(problem) if problem.kind == ProblemKind::NotFound => return Ok(()),
            found => found?,
        };
        // A planned restart has begun or ended since, so it is judged afresh in the next step.
        if (&stored.incarnation, stored.restarting_until)
            != (&node.incarnation, node.restarting_until)
        {
            return Ok(());
        }
        action.keep_later_limit(node, &stored);
        if let HealthAction::Answered { answer, .. } = &mut action
            && answer.incarnation != node.incarnation
        {
            let is_warm: bool = stored.is_continued_by(answer.incarnation.as_deref());
            let how: &str = if is_warm { " warm, from its memory file" } else { "" };
            let remark = self.restore_memory_limit(&stored, &mut answer.facts).await;
            let message = format!("The node {} restarted{how}.{remark}", stored.name);
            let is_harmless: bool = is_warm || stored.is_in_maintenance();
            let severity = if is_harmless { Severity::Info } else { Severity::Warning };
            change.log(nodes::event("node.restarted", &stored, message).severity(severity)).await?;
        }
        let commit =
            edit(&mut change, node.cluster_id, move |it| it.apply_health(id, action)).await?;
        self.publisher.commit(change, commit).await
    }

    /// For a node that has restarted. Gives the words for the event.
    async fn restore_memory_limit(&self, node: &NodeRecord, facts: &mut NodeFacts) -> String {
        let Some(limit) = node.memory_limit_mb.map(i64::cast_unsigned) else {
            return String::new();
        };
        match set_memory_limit(&self.store, &self.board, node, limit).await {
            Ok(()) => {
                facts.limit_bytes = Some(limit * MB);
                format!(" Its memory limit was set to {limit} MB again.")
            }
            Err(error) => {
                format!(" Its memory limit of {limit} MB could not be set again. {error}")
            }
        }
    }

    /// Orders a refill if copies are missing and nothing is being done about it.
    async fn check_copies(&self, cluster: ClusterId, members: usize) -> Result<()> {
        if !lacks_copies(&self.publisher.hub.snapshot(), cluster, members) {
            return Ok(());
        }
        let mut db = self.store.connect().await?;
        if topology::will_refill(&mut db, cluster).await?
            || operations::refill_failed_within(&mut db, cluster, PAUSE_AFTER_FAILURE).await?
        {
            return Ok(());
        }
        drop(db);
        let mut change = self.store.change(Author::MEMDECK).await?;
        edit(&mut change, cluster, ClusterState::order_refill).await?;
        change.commit().await
    }
}

fn witness(contact: GatewayContact) -> GatewayWitness {
    GatewayWitness {
        heard: contact.heard,
        embedded: is_embedded(&contact.identity.id),
        has_clients: contact.load.is_some_and(|load| load.connections > 0 || load.ops > 0),
        reaches: contact.reaches,
    }
}
