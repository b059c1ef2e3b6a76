//! Decides when to ask the control server to fence writes in doubt, and nodes that hold up writes.
//!
//! A call about a node takes as long as a probe, so writes have calls of their own.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Mutex,
    time::{Duration, Instant},
};

use memdeck_model::{
    link::{CONTACT_LIMIT, FenceRequest, MAX_FENCES, WriteInDoubt},
    names::NodeId,
};

use super::commands::{EngineOutput, OutputQueue};
use crate::lock;

/// How long requests are held for the control server. One that is up answers sooner, because it
/// waits for no gateway beyond [`CONTACT_LIMIT`].
pub const MAX_HOLD: Duration = CONTACT_LIMIT.saturating_add(Duration::from_secs(1));
/// Writes in doubt that are kept for a control server that is away. Later ones are not fenced.
const MAX_PENDING_WRITES: usize = 65_536;
/// After the control server's answer, for its release to arrive or for a live node to be dialled
/// again.
const GRACE: Duration = Duration::from_millis(300);
/// A failure that has held up no write for this long is over.
const FAILURE_ENDS: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
pub const FENCE_CALL_LIMIT: Duration = Duration::from_secs(15);

/// A node that writes need, and that this gateway cannot use.
struct NodeFailure {
    last_needed: Instant,
    hold_until: Instant,
    /// Whether a write has needed it since the control server was last asked.
    is_due: bool,
}

#[derive(Default)]
struct PendingFences {
    writes: BTreeSet<WriteInDoubt>,
    /// Whether the last call for `writes` failed.
    is_refused: bool,
    failures: BTreeMap<NodeId, NodeFailure>,
}

/// Engines come here only when a node has failed them.
#[derive(Default)]
pub struct FenceQueue(Mutex<PendingFences>);

impl FenceQueue {
    /// The request stands until the control server has taken it, even if the node answers
    /// meanwhile: the client may have given up sooner than the gateway, and written again through
    /// another.
    pub(crate) fn fence_write(&self, write: WriteInDoubt, out: &mut OutputQueue) {
        let mut state = lock(&self.0);
        if state.writes.len() < MAX_PENDING_WRITES && state.writes.insert(write) {
            out.push_back(EngineOutput::FenceWrites);
        }
    }

    /// The writes in doubt that the control server has yet to take.
    pub fn pending_writes(&self) -> Vec<WriteInDoubt> {
        lock(&self.0).writes.iter().copied().collect()
    }

    /// Takes on those of the process that this one replaces.
    pub fn inherit(&self, writes: Vec<WriteInDoubt>) {
        lock(&self.0).writes.extend(writes.into_iter().take(MAX_PENDING_WRITES));
    }

    /// Whether the control server has failed to take the writes in doubt, as when Postgres is away.
    pub fn is_refused(&self) -> bool {
        lock(&self.0).is_refused
    }

    /// Notes that `node` holds up a write, and says whether the control server may yet clear its
    /// way.
    pub(crate) fn fence_node(&self, node: NodeId, now: Instant, out: &mut OutputQueue) -> bool {
        let mut state = lock(&self.0);
        match state.failures.get_mut(&node).filter(|known| now < known.last_needed + FAILURE_ENDS) {
            Some(known) => {
                (known.last_needed, known.is_due) = (now.max(known.last_needed), true);
                now < known.hold_until
            }
            None => {
                let new =
                    NodeFailure { last_needed: now, hold_until: now + MAX_HOLD, is_due: true };
                state.failures.insert(node, new);
                out.push_back(EngineOutput::FenceNodes);
                true
            }
        }
    }

    /// The next call for writes. With none, wait for [`EngineOutput::FenceWrites`].
    pub fn next_writes(&self) -> Option<FenceRequest> {
        let writes: Vec<WriteInDoubt> =
            lock(&self.0).writes.iter().take(MAX_FENCES).copied().collect();
        (!writes.is_empty()).then(|| FenceRequest { writes, ..FenceRequest::default() })
    }

    /// Gives the pause before the next call.
    pub fn writes_answered(&self, request: &FenceRequest, is_taken: bool) -> Duration {
        let mut state = lock(&self.0);
        state.is_refused = !is_taken;
        if !is_taken {
            return RETRY;
        }
        request.writes.iter().for_each(|write| _ = state.writes.remove(write));
        Duration::ZERO
    }

    /// The next call for nodes, if one is due.
    pub fn next_nodes(&self, now: Instant) -> Option<FenceRequest> {
        let failures = &mut lock(&self.0).failures;
        failures.retain(|_, failure| now < failure.last_needed + FAILURE_ENDS);
        let due =
            failures.iter_mut().filter_map(|(node, it)| mem::take(&mut it.is_due).then_some(*node));
        let failed_nodes: Vec<NodeId> = due.take(MAX_FENCES).collect();
        (!failed_nodes.is_empty()).then(|| FenceRequest { failed_nodes, ..FenceRequest::default() })
    }

    pub fn nodes_answered(&self, request: &FenceRequest, is_taken: bool, now: Instant) {
        let (mut state, end) = (lock(&self.0), if is_taken { now + GRACE } else { now });
        for node in &request.failed_nodes {
            if let Some(failure) = state.failures.get_mut(node) {
                failure.hold_until = failure.hold_until.min(end);
            }
        }
    }

    /// How long to wait for [`EngineOutput::FenceNodes`] before asking again. None is for ever.
    pub fn recheck_nodes_after(&self) -> Option<Duration> {
        (!lock(&self.0).failures.is_empty()).then_some(RETRY)
    }
}
