//! Decides which calls carry clients' `flush_all` to the control server, and when each is done. A
//! bucket has one call at a time, and the flushes that arrive meanwhile share the next.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use memdeck_model::{link::FlushRequest, names::BucketId};
use memdeck_protocol::refusal;

use crate::{
    messages::{FlushJob, FlushOutcome},
    routing::Routes,
};

/// With the wait for its turn.
const LIMIT: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 8;

pub enum FlushStep<T> {
    /// Make this call. An answer after the deadline is of no use.
    Call { id: u64, request: FlushRequest, deadline: Instant },
    /// Answer these clients.
    Done(Vec<T>, FlushOutcome),
}

/// The flushes that share a call, oldest first.
struct FlushBatch<T> {
    jobs: Vec<(FlushJob, T)>,
    /// None until its turn.
    call: Option<u64>,
    answer: Option<FlushOutcome>,
}

impl<T> FlushBatch<T> {
    fn request(&self) -> &FlushRequest {
        &self.jobs[0].0.request
    }

    fn deadline(&self) -> Instant {
        self.jobs[0].0.asked + LIMIT
    }

    fn outcome(&self, routes: &Routes, now: Instant) -> Option<FlushOutcome> {
        // A control server that holds this gateway to be out of contact has not waited for it.
        let is_old = |namespace: u64| self.jobs.iter().any(|(job, _)| job.namespace == namespace);
        let bucket = routes.buckets.get(&self.request().bucket);
        let is_in_force = || bucket.is_none_or(|bucket| !is_old(bucket.namespace));
        let is_final = |answer: &FlushOutcome| {
            answer.is_err() || self.request().delay_seconds > 0 || is_in_force()
        };
        let timed_out = (now >= self.deadline()).then_some(Err(&refusal::FLUSH_FAILED));
        self.answer.filter(is_final).or(timed_out)
    }
}

/// `T` is what the caller needs to answer a client.
pub struct FlushQueue<T> {
    /// In the order of their turns, and at most one for a bucket.
    batches: VecDeque<FlushBatch<T>>,
    /// Has the buckets with a batch. That call may be past what a later flush must remove.
    waiting: BTreeMap<BucketId, VecDeque<(FlushJob, T)>>,
    calls: u64,
}

impl<T> Default for FlushQueue<T> {
    fn default() -> Self {
        Self { batches: VecDeque::new(), waiting: BTreeMap::new(), calls: 0 }
    }
}

impl<T> FlushQueue<T> {
    pub fn add(&mut self, job: FlushJob, waiter: T) {
        let bucket: BucketId = job.request.bucket;
        let is_under_way: bool = self.waiting.contains_key(&bucket);
        self.waiting.entry(bucket).or_default().push_back((job, waiter));
        if !is_under_way {
            self.form_batch(bucket);
        }
    }

    pub fn answered(&mut self, call: u64, outcome: FlushOutcome) {
        if let Some(batch) = self.batches.iter_mut().find(|batch| batch.call == Some(call)) {
            batch.answer = Some(outcome);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.batches.iter().map(FlushBatch::deadline).min()
    }

    /// Call it until it gives none: after a new job, an answer or new `routes`, and at the
    /// deadline.
    pub fn poll(&mut self, routes: &Routes, now: Instant) -> Option<FlushStep<T>> {
        let mut outcomes = self.batches.iter().map(|batch| batch.outcome(routes, now)).enumerate();
        if let Some((index, Some(outcome))) = outcomes.find(|(_, outcome)| outcome.is_some()) {
            let batch: FlushBatch<T> = self.batches.remove(index)?;
            self.form_batch(batch.request().bucket);
            let waiters: Vec<T> = batch.jobs.into_iter().map(|job| job.1).collect();
            return Some(FlushStep::Done(waiters, outcome));
        }
        let batch = self.batches.iter_mut().take(AT_ONCE).find(|batch| batch.call.is_none())?;
        self.calls += 1;
        let id: u64 = *batch.call.insert(self.calls);
        Some(FlushStep::Call { id, request: batch.request().clone(), deadline: batch.deadline() })
    }

    fn form_batch(&mut self, bucket: BucketId) {
        let queue = self.waiting.entry(bucket).or_default();
        let Some((first, _)) = queue.front() else { return drop(self.waiting.remove(&bucket)) };
        let alike: usize = queue.iter().take_while(|(job, _)| job.request == first.request).count();
        let jobs = queue.drain(..alike).collect();
        self.batches.push_back(FlushBatch { jobs, call: None, answer: None });
    }
}
