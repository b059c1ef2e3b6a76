//! A cluster in memory, and the changes that all others are made of.

use chrono::{DateTime, Utc};
use memdeck_model::{
    events::Severity,
    format,
    names::{NodeId, OperationId},
    operations::{Copied, OperationKind, OperationPhase, OperationState},
};

use crate::{
    layout::Layout,
    losses::{Blame, LossCause, Losses},
    node::NodeRecord,
    operation::{OperationOrder, OperationRecord},
    topology::Topology,
};

#[derive(Clone, Debug)]
pub struct ClusterState {
    pub topology: Topology,
    pub layout: Layout,
    /// The time of the change.
    pub now: DateTime<Utc>,
    /// Above that of every operation so far.
    pub next_operation_id: OperationId,
    pub changes: ClusterChanges,
}

/// What has been done that the topology does not show.
#[derive(Clone, Debug, Default)]
pub struct ClusterChanges {
    pub layout_edited: bool,
    pub ended: Vec<OperationRecord>,
    pub journal: Vec<JournalEntry>,
    pub loss: Option<LossCause>,
}

#[derive(Clone, Debug)]
pub enum JournalEntry {
    Event(ClusterEvent),
    NodeDeleted(Box<NodeRecord>),
}

#[derive(Clone, Debug)]
pub struct ClusterEvent {
    pub kind: &'static str,
    /// The id of a node or of an operation.
    pub subject: i64,
    pub severity: Severity,
    pub message: String,
}

impl ClusterEvent {
    /// For an operation that has failed with `cause`, or else been cancelled. With it comes its state.
    pub(crate) fn abandoned(
        operation: &OperationRecord,
        cause: Option<&str>,
    ) -> (Self, OperationState) {
        let summary: &str = &operation.order.summary;
        let (state, kind, severity, message) = match cause {
            Some(words) => {
                let message = format!("“{summary}” failed. {words}");
                (OperationState::Failed, "operation.failed", Severity::Error, message)
            }
            None => {
                let message = format!("Cancelled “{summary}”.");
                (OperationState::Cancelled, "operation.cancelled", Severity::Info, message)
            }
        };
        (Self { kind, subject: operation.id.0, severity, message }, state)
    }

    /// `verb` says what `operation` did to the keys that it counted as `copied`.
    pub(crate) fn done(operation: &OperationRecord, verb: &str, copied: Option<Copied>) -> Self {
        let mut message: String = format!("“{}” is done.", operation.order.summary);
        if let Some(copied) = copied {
            let keys = format::plural((copied.keys_done - copied.keys_skipped) as usize, "key");
            message += &format!(" It {verb} {keys}.");
        }
        let lost: Option<String> = operation.progress.losses.as_ref().and_then(Losses::summary);
        let (message, severity) = match lost {
            Some(lost) => (format!("{message} {lost}"), Severity::Warning),
            None => (message, Severity::Info),
        };
        Self { kind: "operation.done", subject: operation.id.0, severity, message }
    }
}

/// How a change ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Commit {
    /// Gateways need not know of it.
    Quiet,
    /// With a new snapshot.
    Publish,
    /// Likewise, and then the gateways in contact are given time to acknowledge.
    Apply,
    /// With a snapshot that adds backfilling replicas. `OperationTransition::after_backfill` follows.
    Backfill,
}

impl ClusterState {
    pub(crate) fn log(
        &mut self,
        kind: &'static str,
        subject: i64,
        severity: Severity,
        message: String,
    ) {
        let event = ClusterEvent { kind, subject, severity, message };
        self.changes.journal.push(JournalEntry::Event(event));
    }

    pub(super) fn may_lose_keys(&mut self, blame: Blame, words: String) -> &mut LossCause {
        self.changes.loss.insert(LossCause { blame, words, flushed: None, uncopied: Vec::new() })
    }

    pub(super) fn edit_layout(&mut self, change: impl FnOnce(&mut Layout)) {
        self.layout.edit(change);
        self.changes.layout_edited = true;
    }

    pub(super) fn nodes_among(&self, ids: &[NodeId]) -> Vec<NodeRecord> {
        self.topology.nodes.iter().filter(|node| ids.contains(&node.id)).cloned().collect()
    }

    pub(crate) fn edit_node(&mut self, id: NodeId, change: impl FnOnce(&mut NodeRecord)) {
        if let Some(node) = self.topology.nodes.iter_mut().find(|node| node.id == id) {
            change(node);
        }
    }

    /// Nothing is sent to the node, so unmanaged keys stay.
    pub(super) fn delete_nodes(&mut self, goes: impl Fn(&NodeRecord) -> bool) {
        let gone = self.topology.nodes.extract_if(.., |node| goes(node));
        self.changes.journal.extend(gone.map(|node| JournalEntry::NodeDeleted(Box::new(node))));
    }

    /// Whether a slot in use has fewer replicas than the members allow.
    pub fn lacks_copies(&self) -> bool {
        self.layout.lacks_copies(self.topology.members().len())
    }

    pub(super) fn enqueue(&mut self, kind: OperationKind, order: OperationOrder) -> OperationId {
        let id = self.next_operation_id;
        self.next_operation_id.0 += 1;
        let mut operation = OperationRecord::queued(id, self.topology.cluster, kind, order);
        operation.progress.created_at = self.now;
        self.topology.running.push(operation);
        self.topology.sort_operations();
        id
    }

    pub(super) fn close(&mut self, id: OperationId, state: OperationState, problem: Option<&str>) {
        for mut operation in self.topology.running.extract_if(.., |it| it.id == id) {
            operation.end(state, problem, self.now);
            self.changes.ended.push(operation);
        }
        self.topology.sort_operations();
    }

    /// Gives the nodes their placements, and makes members of those that are joining.
    pub(super) fn put_in_force(&mut self, order: &OperationOrder) {
        for node in &mut self.topology.nodes {
            let placement = order.placements.get(&node.id).cloned().or(node.placement.take());
            node.placement = placement.filter(|_| !order.leaving.contains(&node.id));
            if order.joining.contains(&node.id) {
                (node.failed_over, node.rejoins_at) = (false, None);
                // Only a return ends it. After a rejoin, the move off it would pass for a removal.
                node.maintenance &= node.leaving || !order.placements.contains_key(&node.id);
            } else if node.maintenance && order.leaving.contains(&node.id) {
                (node.failed_over, node.kept_out, node.rejoins_at) = Default::default();
            }
        }
    }

    /// Keeps running operations from giving these nodes a placement.
    pub(super) fn forget_placements(&mut self, of: impl Fn(&NodeId) -> bool) {
        for operation in &mut self.topology.running {
            operation.order.placements.retain(|id, _| !of(id));
        }
    }

    /// Spreads the slots over the members without copying, and then lets `also` change them. A move in
    /// progress goes back to the queue, to be planned again.
    pub(super) fn reassign(&mut self, also: impl FnOnce(&mut Layout)) {
        for operation in self.topology.running.iter_mut().filter(|it| it.is_moving()) {
            let progress = &mut operation.progress;
            operation.phase = Some(OperationPhase::Queued);
            progress.attempt += 1;
            (progress.flows, progress.copied, progress.checkpoint, progress.problem) =
                Default::default();
        }
        self.topology.sort_operations();
        let members = self.topology.members();
        self.edit_layout(|layout| {
            layout.reassign(&members);
            also(layout);
        });
    }

    /// [`Self::reassign`], and a refill for whatever that leaves to copy.
    pub fn reconcile(&mut self) {
        self.reassign(|_| ());
        self.order_refill();
    }

    /// Queues a refill if copies are missing or unevenly spread, and no other operation will see to it.
    pub fn order_refill(&mut self) {
        let missing = self.lacks_copies();
        // Any move evens copies out, but missing ones do not wait for a planned move that has yet to begin.
        let sees_to_it = |operation: &OperationRecord| match operation.phase {
            Some(OperationPhase::Queued) => !missing || !operation.is_planned(),
            _ => operation.is_moving(),
        };
        if self.topology.running.iter().any(sees_to_it) {
            return;
        }
        let mut trial = self.layout.clone();
        trial.prepare(&self.topology.members());
        if !trial.flows().is_empty() {
            let summary = if missing { "Refill missing copies" } else { "Spread copies evenly" };
            let order = OperationOrder { summary: summary.to_owned(), ..OperationOrder::default() };
            self.enqueue(OperationKind::Refill, order);
        }
    }

    /// Ends an operation unfinished, as failed with `cause` or else as cancelled, and takes back all
    /// that was asked for with it.
    pub fn abandon(&mut self, operation: &OperationRecord, cause: Option<&str>) {
        let (event, state) = ClusterEvent::abandoned(operation, cause);
        self.close(operation.id, state, cause);
        self.changes.journal.push(JournalEntry::Event(event));
        // One that a rejoin brings in was there before, and goes back to being monitored.
        if operation.kind != OperationKind::Rejoin {
            let is_new = |node: &NodeRecord| node.placement.is_none() && !node.maintenance;
            self.delete_nodes(|node| is_new(node) && operation.brings_in(node.id));
        }
        let Topology { nodes, running, .. } = &mut self.topology;
        for node in nodes.iter_mut().filter(|node| operation.takes_out(node.id)) {
            node.maintenance = false;
        }
        for node in nodes.iter_mut().filter(|it| operation.order.placements.contains_key(&it.id)) {
            let asked = running.iter().rev().find_map(|later| later.order.placements.get(&node.id));
            if let Some(placement) = asked.or(node.placement.as_ref()) {
                (node.weight, node.zone) = (placement.weight as i32, placement.zone.clone());
            }
        }
        // A later change of its weight would make a member of a node that has not got its keys.
        let left_out = self.topology.nodes.iter().filter(|node| node.is_monitored_only());
        let left_out: Vec<NodeId> = left_out.map(|node| node.id).collect();
        self.forget_placements(|id| left_out.contains(id));
        if operation.is_moving() {
            self.reassign(|_| ());
        }
        // After a failure, the health worker orders the refill, once it has paused.
        if cause.is_none() {
            self.order_refill();
        }
    }

    /// [`Self::abandon`]s the operation through which `node` has yet to join, if there is one.
    pub(super) fn abandon_join(&mut self, node: NodeId, cause: Option<&str>) {
        if let Some(operation) = self.topology.bringing_in(node).cloned() {
            self.abandon(&operation, cause);
        }
    }
}
