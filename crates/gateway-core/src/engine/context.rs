//! All of an engine but its clients, for a client to work with.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use rand::{SeedableRng, rngs::SmallRng};

use super::{
    buffers::BufferPool,
    client::ClientTable,
    coalescer::Coalescer,
    dispatcher::Dispatcher,
    in_flight::{Continuation, Mirroring, Origin},
    large_keys::LargeKeys,
    probes::ItemProbes,
    replicator::Replicator,
    reply_writer::{LargeValue, ReplyWriter},
    router::Router,
};
use crate::{
    messages::{GatewayLimits, GatewayShared, OutputQueue},
    metrics::{RequestSummary, TrafficSampler},
    routing::unix_time,
};

/// Which requests stay in their clients' input, on the way to a handover.
#[derive(Clone, Copy, PartialEq)]
pub enum RequestPause {
    None,
    /// Those that would wait for the control server.
    ControlCalls,
    All,
}

pub struct Context {
    pub thread: usize,
    pub shared: Arc<GatewayShared>,
    pub limits: GatewayLimits,
    pub router: Router,
    pub replicator: Replicator,
    pub coalescer: Coalescer,
    pub large_keys: LargeKeys,
    pub probes: ItemProbes,
    pub sampler: TrafficSampler,
    pub pool: BufferPool,
    pub random: SmallRng,
    pub outputs: OutputQueue,
    pub large_values: Vec<LargeValue>,
    /// The clocks, given once a turn. `time` never goes back, which would undo a delayed flush.
    pub now: Instant,
    pub time: SystemTime,
    pub micros: u32,
    /// Clients that wait for a release, for room on a link or for headroom in their bucket.
    pub parked: Vec<usize>,
    /// Clients with replies that wait for the rest of their batch, until the next tick at most.
    pub corked: Vec<usize>,
    pub next_review: Option<Instant>,
    pub out_of_contact: bool,
    /// Whether some bucket can expect no sweep, so that deletes and touches must be measured.
    pub is_unswept: bool,
    pub stop_by: Option<Instant>,
    pub pause: RequestPause,
}

impl Context {
    pub fn new(
        shared: Arc<GatewayShared>,
        thread: usize,
        seed: u64,
        now: Instant,
        time: SystemTime,
    ) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        Self {
            thread,
            limits: shared.settings.limits,
            large_keys: LargeKeys::new(shared.settings.limits.large_value_bytes),
            shared,
            router: Router::new(time),
            replicator: Replicator::default(),
            coalescer: Coalescer::default(),
            probes: ItemProbes::default(),
            sampler: TrafficSampler::new(SmallRng::from_rng(&mut random)),
            pool: BufferPool::default(),
            random,
            outputs: OutputQueue::new(),
            large_values: Vec::new(),
            now,
            time,
            micros: 0,
            parked: Vec::new(),
            corked: Vec::new(),
            next_review: None,
            out_of_contact: false,
            is_unswept: false,
            stop_by: None,
            pause: RequestPause::None,
        }
    }

    /// The links, and where their answers go.
    pub fn split<'a>(
        &'a mut self,
        clients: &'a mut ClientTable,
    ) -> (&'a mut Router, Dispatcher<'a>) {
        let Self { router, replicator, probes, sampler, pool, outputs, large_values, .. } = self;
        let (shared, thread, now, micros) = (&*self.shared, self.thread, self.now, self.micros);
        let writer =
            ReplyWriter { clients, pool, shared, outputs, large_values, thread, now, micros };
        let (coalescer, large_keys) = (&mut self.coalescer, &mut self.large_keys);
        (router, Dispatcher { writer, replicator, coalescer, large_keys, probes, sampler })
    }

    /// For a request that `client` makes now.
    #[inline]
    pub fn origin(&self, client: usize, ticket: u64, continuation: Continuation) -> Origin {
        let (asked_at, generation, summary) =
            (self.micros, self.router.generation, RequestSummary::default());
        let (sent_at, mirroring) = (asked_at, Mirroring::None);
        Origin { client, ticket, asked_at, sent_at, summary, generation, continuation, mirroring }
    }

    pub fn uptime(&self) -> Duration {
        self.now.duration_since(self.shared.started)
    }

    pub fn unix_time(&self) -> i64 {
        unix_time(self.time)
    }

    /// Has the clients' deadlines looked at, no later than `deadline`.
    pub fn review_by(&mut self, deadline: Instant) {
        self.next_review = Some(self.next_review.map_or(deadline, |next| next.min(deadline)));
    }
}
