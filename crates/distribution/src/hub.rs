//! Shares a [`Rollout`] among tasks, gives it the time, and waits on it.
//!
//! Waiting tasks are woken by news alone: a snapshot, a release or a usage report. Were each
//! acknowledgement to wake them, a change would cost the square of the number of gateways.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use chrono::{DateTime, Utc};
use memdeck_model::{
    gateways::{Applied, GatewayLoad},
    link::{BucketStats, CONTACT_LIMIT, FOLLOW_WAIT, Position, SweepUsage, Update},
    names::{BucketId, ClusterId},
    operations::OperationKind,
    problem::{Problem, ProblemKind},
    routing::Snapshot,
    routing_clients::CLIENT_FOLLOW_WAIT,
};
use tokio::{sync::watch, time::timeout_at};

use crate::{
    agents::AgentBoard,
    contact::GatewayContact,
    recheck::RecheckTimer,
    rollout::{ACKNOWLEDGE_WAIT, RECHECK, Rollout, UNANIMITY_WAIT},
};

pub struct Hub {
    pub agents: AgentBoard,
    state: watch::Sender<Rollout>,
    published_at: watch::Sender<DateTime<Utc>>,
    nodes_changed_at: watch::Sender<u64>,
    recheck: Mutex<RecheckTimer>,
    lease_is_sure: Box<dyn Fn() -> bool + Send + Sync>,
}

impl Hub {
    /// `lease_is_sure` says whether no other control server can be the leader yet.
    pub fn new(lease_is_sure: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        let (agents, state, published_at, nodes_changed_at, recheck) = Default::default();
        Self {
            agents,
            state,
            published_at,
            nodes_changed_at,
            recheck,
            lease_is_sure: Box::new(lease_is_sure),
        }
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(self.state.borrow().snapshot())
    }

    pub fn contacts(&self) -> Vec<GatewayContact> {
        self.state.borrow().contacts.values().cloned().collect()
    }

    /// Of the newest snapshot, which no gateway had before then.
    pub fn published_at(&self) -> DateTime<Utc> {
        *self.published_at.borrow()
    }

    pub fn publish(&self, snapshot: Snapshot) {
        self.published_at.send_replace(Utc::now());
        self.state.send_if_modified(|state| {
            let is_newer: bool = state.publish(snapshot);
            let at: u64 = state.nodes_changed_at();
            self.nodes_changed_at.send_if_modified(|last| std::mem::replace(last, at) != at);
            self.release(state) || is_newer
        });
    }

    pub fn publish_sweep(&self, sweep: &mut SweepUsage, begins: bool) {
        self.state
            .send_modify(|state| state.publish_sweep(sweep, begins, Instant::now(), Utc::now()));
    }

    pub fn publish_usage(&self, cluster: ClusterId, buckets: Vec<(BucketId, BucketStats)>) {
        self.state.send_if_modified(|state| state.publish_usage(cluster, buckets, Utc::now()));
    }

    pub fn remember(&self, contact: GatewayContact) {
        let id = contact.identity.id.clone();
        self.state.send_modify(|state| drop(state.contacts.insert(id, contact)));
    }

    pub fn forget(&self, id: &str) {
        self.state.send_modify(|state| {
            state.contacts.remove(id);
            self.release(state);
        });
    }

    pub fn note_load(&self, id: &str, load: &GatewayLoad) {
        self.state.send_if_modified(|state| {
            if let Some(contact) = state.contacts.get_mut(id) {
                contact.load = Some(load.clone());
            }
            false
        });
    }

    /// Notes where a gateway stands, and answers when there is news for it.
    pub async fn follow(&self, position: Position) -> Result<Update, Problem> {
        let mut call = None;
        self.state.send_if_modified(|state| {
            let call = call.insert(state.follow(position, Instant::now(), Utc::now()));
            call.as_ref().is_ok_and(|call| call.has_advanced) && self.release(state)
        });
        let Some(call) = call.transpose()? else { return Ok(Update::default()) };
        self.wait(FOLLOW_WAIT, |state| state.has_news(&call)).await;
        Ok(self.state.borrow().answer(call))
    }

    /// The same for a routing client of `bucket`. An answer renews its lease, so only a control
    /// server that is sure to lead gives one: the next leader waits from its own start.
    pub async fn follow_client(
        &self,
        bucket: BucketId,
        position: Position,
    ) -> Result<Update, Problem> {
        if !position.leaving && !(self.lease_is_sure)() {
            let message = "The control server cannot tell that it still leads.";
            return Err(Problem::new(ProblemKind::Unavailable, message));
        }
        let mut call = None;
        self.state.send_if_modified(|state| {
            let noted = state.follow_client(bucket, position, Instant::now(), Utc::now());
            call.insert(noted).as_ref().is_ok_and(|call| call.has_advanced) && self.release(state)
        });
        let Some(call) = call.transpose()? else { return Ok(Update::default()) };
        self.wait(CLIENT_FOLLOW_WAIT, |state| state.has_news_for_client(&call)).await;
        self.state.borrow().answer_client(&call)
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&Rollout) -> T) -> T {
        read(&self.state.borrow())
    }

    /// Waits until every gateway in contact has acknowledged `version`, and names the others.
    pub async fn await_acknowledgements(&self, version: u64) -> Applied {
        self.wait(ACKNOWLEDGE_WAIT, |state| state.acknowledged(Instant::now()) >= version).await;
        self.state.borrow().applied(version)
    }

    /// Waits likewise for the newest snapshot, and names those that hold up an operation of `kind`.
    pub async fn await_everyone(&self, kind: OperationKind) -> Vec<String> {
        let version = self.snapshot().version;
        self.await_acknowledgements(version).await;
        self.state.borrow().holding_up(version, kind, Instant::now())
    }

    pub fn outdated(&self) -> Vec<String> {
        self.state.borrow().outdated()
    }

    pub fn absent(&self) -> Vec<String> {
        self.state.borrow().absent(Instant::now())
    }

    pub fn excused(&self, kind: OperationKind) -> Vec<String> {
        self.state.borrow().excused(kind, Instant::now())
    }

    /// Whether `version`, just published, came into force together at all gateways but the `excused`.
    pub async fn await_unanimous(&self, version: u64, excused: &[String]) -> bool {
        let began = Instant::now();
        self.wait(UNANIMITY_WAIT, |state| state.released() >= version).await;
        // If this process stood still, one gateway may have gone on before another had it.
        began.elapsed() <= CONTACT_LIMIT && self.state.borrow().is_unanimous(version, excused)
    }

    pub async fn await_newer_than(&self, version: u64) {
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.state.subscribe().wait_for(|state| state.snapshot().version > version).await;
    }

    /// The newest version whose change was not known to be one of buckets alone.
    pub fn nodes_changed_at(&self) -> u64 {
        *self.nodes_changed_at.borrow()
    }

    /// Like [`Self::await_newer_than`], for a worker that need not wake when only buckets change.
    pub async fn await_nodes_newer_than(&self, version: u64) {
        let _ = self.nodes_changed_at.subscribe().wait_for(|at| *at > version).await;
    }

    fn release(&self, state: &mut Rollout) -> bool {
        state.release(Instant::now(), (self.lease_is_sure)())
    }

    async fn wait(&self, limit: Duration, done: impl Fn(&Rollout) -> bool) {
        let deadline = Instant::now() + limit;
        let mut news = self.state.subscribe();
        loop {
            let now = Instant::now();
            if self.recheck.lock().unwrap_or_else(PoisonError::into_inner).is_due(now) {
                self.state.send_if_modified(|state| self.release(state));
            }
            if done(&news.borrow_and_update()) || now >= deadline {
                return;
            }
            let _ = timeout_at(deadline.min(now + RECHECK).into(), news.changed()).await;
        }
    }
}
