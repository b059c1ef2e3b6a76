//! Asks the console to fence writes in doubt, and nodes that hold up writes.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use memdeck_model::{
    link::{CONTACT_LIMIT, FenceRequest, MAX_FENCES, WriteInDoubt},
    names::NodeId,
};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use super::Console;

/// How long requests are held for the console. One that is up answers sooner, because it waits for
/// no gateway beyond [`CONTACT_LIMIT`].
pub const MAX_HOLD: Duration = CONTACT_LIMIT.saturating_add(Duration::from_secs(1));
/// Writes in doubt that are kept for a console that is away. Later ones are not fenced.
const MAX_PENDING_WRITES: usize = 65_536;
/// After the console's answer, for its release to arrive or for a live node to be dialled again.
const GRACE: Duration = Duration::from_millis(300);
/// A failure that has held up no write for this long is over.
const FAILURE_ENDS: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
const CALL_LIMIT: Duration = Duration::from_secs(15);

/// A node that writes need, and that this gateway cannot use.
struct Failure {
    last_needed: Instant,
    hold_until: Instant,
    /// Whether a write has needed it since the console was last asked.
    is_due: bool,
}

#[derive(Default)]
struct State {
    writes: BTreeSet<WriteInDoubt>,
    /// Whether the last call for `writes` failed.
    is_refused: bool,
    failures: HashMap<NodeId, Failure>,
}

/// Workers come here only when a node has failed them.
#[derive(Default)]
pub struct FenceCalls {
    state: Mutex<State>,
    new_write: Notify,
    new_failure: Notify,
}

impl FenceCalls {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The request stands until the console has taken it, even if the node answers meanwhile: the
    /// client may have given up sooner than the gateway, and written again through another.
    pub fn fence_write(&self, write: WriteInDoubt) {
        let mut state = self.state();
        if state.writes.len() < MAX_PENDING_WRITES && state.writes.insert(write) {
            self.new_write.notify_one();
        }
    }

    /// Whether the console has failed to take the writes in doubt, as when Postgres is away.
    pub fn is_refused(&self) -> bool {
        self.state().is_refused
    }

    /// Notes that `node` holds up a write, and says whether the console may yet clear its way.
    pub fn fence_node(&self, node: NodeId, now: Instant) -> bool {
        let mut state = self.state();
        match state.failures.get_mut(&node).filter(|known| now < known.last_needed + FAILURE_ENDS) {
            Some(known) => {
                (known.last_needed, known.is_due) = (now.max(known.last_needed), true);
                now < known.hold_until
            }
            None => {
                let new = Failure { last_needed: now, hold_until: now + MAX_HOLD, is_due: true };
                state.failures.insert(node, new);
                self.new_failure.notify_one();
                true
            }
        }
    }

    /// Never returns. A call about a node takes as long as a probe, so writes have their own.
    pub async fn run(&self, console: &impl Console) {
        tokio::join!(self.send_writes(console), self.send_failures(console));
    }

    async fn send_writes(&self, console: &impl Console) {
        loop {
            let writes: Vec<WriteInDoubt> =
                self.state().writes.iter().take(MAX_FENCES).copied().collect();
            if writes.is_empty() {
                self.new_write.notified().await;
                continue;
            }
            let request = FenceRequest { writes: writes.clone(), ..FenceRequest::default() };
            let is_taken = call(console, request).await;
            self.state().is_refused = !is_taken;
            if is_taken {
                let mut state = self.state();
                writes.iter().for_each(|write| _ = state.writes.remove(write));
            } else {
                sleep(RETRY).await;
            }
        }
    }

    async fn send_failures(&self, console: &impl Console) {
        loop {
            let failed_nodes = self.take_due_failures();
            if !failed_nodes.is_empty() {
                let request =
                    FenceRequest { failed_nodes: failed_nodes.clone(), ..FenceRequest::default() };
                let grace = if call(console, request).await { GRACE } else { Duration::ZERO };
                let (mut state, end) = (self.state(), Instant::now() + grace);
                for node in &failed_nodes {
                    if let Some(failure) = state.failures.get_mut(node) {
                        failure.hold_until = failure.hold_until.min(end);
                    }
                }
            }
            if self.state().failures.is_empty() {
                self.new_failure.notified().await;
            } else {
                timeout(RETRY, self.new_failure.notified()).await.ok();
            }
        }
    }

    fn take_due_failures(&self) -> Vec<NodeId> {
        let failures = &mut self.state().failures;
        failures.retain(|_, failure| failure.last_needed.elapsed() < FAILURE_ENDS);
        (failures.iter_mut())
            .filter_map(|(node, failure)| std::mem::take(&mut failure.is_due).then_some(*node))
            .take(MAX_FENCES)
            .collect()
    }
}

async fn call(console: &impl Console, request: FenceRequest) -> bool {
    let answer = timeout(CALL_LIMIT, console.fence(request)).await;
    if let Ok(Err(error)) = &answer {
        tracing::debug!(%error, "A call for a fence has failed");
    }
    matches!(answer, Ok(Ok(())))
}
