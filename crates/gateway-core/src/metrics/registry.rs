//! The metrics of a bucket, of a node and of the whole gateway.

use std::{
    array,
    collections::BTreeMap,
    mem,
    ops::Index,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

use memdeck_model::{
    cached::{MAX_NAMES, NameCounters, Reads},
    link::{BucketStats, ClientCommands},
    names::BucketId,
};
use memdeck_protocol::{
    node::NodeOutcome,
    reply::{KeyReply, ReplyContext},
    request::{Style, Verb},
    sync::SyncCommands,
};

use super::{
    counters::{COUNTER_KINDS, Counter, CounterKind},
    headroom::Headroom,
    latency::LatencyRecorder,
    rate_limiter::BucketRateLimiter,
    samples::SampleQueue,
    sampling::SamplingRates,
};
use crate::lock;

/// One thread's counters, on cache lines of their own.
#[derive(Default)]
#[repr(align(64))]
struct ThreadCounters {
    counters: [Counter; COUNTER_KINDS],
    /// Bytes that the thread has drawn from [`BucketMetrics::headroom`], and has yet to store.
    credit: Counter,
}

/// A bucket's counters since the gateway started. They pass from each snapshot to the next.
#[derive(Default)]
pub struct BucketMetrics {
    lanes: Box<[ThreadCounters]>,
    /// Where the last report left off.
    pub reported: Mutex<CounterTotals>,
    /// Where a client's `stats reset` left off.
    pub reset: Mutex<CounterTotals>,
    pub evictions_at_reset: AtomicU64,
    /// None until the control server has told them.
    pub stats: Mutex<Option<BucketStats>>,
    pub headroom: Headroom,
    pub rate_limiter: BucketRateLimiter,
    pub latency: LatencyRecorder,
    pub sampling: SamplingRates,
    /// Open connections.
    connections: AtomicU64,
    /// Whether a client has ever named the bucket. Of thousands, a gateway mostly serves a few.
    is_used: AtomicBool,
}

impl BucketMetrics {
    pub fn new(threads: usize) -> Self {
        let lanes = (0..threads).map(|_| ThreadCounters::default()).collect();
        Self { lanes, latency: LatencyRecorder::new(threads), ..Self::default() }
    }

    /// Only `thread` may call this.
    #[inline]
    pub fn add(&self, thread: usize, counter: CounterKind, amount: usize) {
        self.lanes[thread].counters[counter as usize].add(amount as u64);
    }

    /// Takes `bytes` from the credit of `thread`, if it has so many.
    #[inline]
    pub fn pay(&self, thread: usize, bytes: u64) -> bool {
        self.credit(thread).checked_sub(bytes).map(|left| self.set_credit(thread, left)).is_some()
    }

    #[inline]
    pub fn credit(&self, thread: usize) -> u64 {
        self.lanes[thread].credit.get()
    }

    /// Only `thread` may call this.
    #[inline]
    pub fn set_credit(&self, thread: usize, bytes: u64) {
        self.lanes[thread].credit.set(bytes);
    }

    /// Counts a new connection of `thread`, or its refusal if `limit` are open.
    pub fn connect(&self, thread: usize, limit: Option<u32>) -> bool {
        self.is_used.store(true, Relaxed);
        let open = self.connections.fetch_add(1, Relaxed);
        let admitted = limit.is_none_or(|limit| open < limit.into());
        if !admitted {
            self.connections.fetch_sub(1, Relaxed);
        }
        let kind = if admitted { CounterKind::Connects } else { CounterKind::RefusedConnections };
        self.add(thread, kind, 1);
        admitted
    }

    pub fn count_failed_login(&self, thread: usize) {
        self.is_used.store(true, Relaxed);
        self.add(thread, CounterKind::FailedLogins, 1);
    }

    /// False while all its counters are zero.
    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    pub fn disconnect(&self, thread: usize) {
        self.connections.fetch_sub(1, Relaxed);
        self.add(thread, CounterKind::Disconnects, 1);
    }

    pub fn totals(&self) -> CounterTotals {
        CounterTotals(array::from_fn(|counter| {
            self.lanes.iter().map(|lane| lane.counters[counter].get()).sum()
        }))
    }
}

/// A reading of [`BucketMetrics`], or the difference of two.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct CounterTotals([u64; COUNTER_KINDS]);

impl CounterTotals {
    pub fn since(self, earlier: Self) -> Self {
        Self(array::from_fn(|counter| self.0[counter].saturating_sub(earlier.0[counter])))
    }

    pub fn sets(&self) -> u64 {
        use CounterKind::*;
        self.sum(&[Stores, CasHits, CasMisses, CasConflicts])
    }

    pub fn connections(&self) -> u64 {
        self[CounterKind::Connects].saturating_sub(self[CounterKind::Disconnects])
    }

    pub fn sum(&self, counters: &[CounterKind]) -> u64 {
        counters.iter().map(|counter| self[*counter]).sum()
    }
}

impl Index<CounterKind> for CounterTotals {
    type Output = u64;

    fn index(&self, counter: CounterKind) -> &u64 {
        &self.0[counter as usize]
    }
}

/// One thread's [`ClientCommands`] for a node, on a cache line of their own.
#[derive(Default)]
#[repr(align(64))]
struct ThreadCommands([Counter; 4]);

/// How one node has served this gateway. Any thread adds to the counts, which a report takes.
#[derive(Default)]
pub struct NodeMetrics {
    pub latency: LatencyRecorder,
    pub errors: AtomicU64,
    pub timeouts: AtomicU64,
    /// What the node has counted of syncs: hits, misses, sets and deletes.
    syncs: [AtomicU64; 4],
    commands: Box<[ThreadCommands]>,
    /// Where the last report left off in their sums.
    reported_commands: [AtomicU64; 4],
}

impl NodeMetrics {
    pub fn new(threads: usize) -> Self {
        let commands = (0..threads).map(|_| ThreadCommands::default()).collect();
        Self { commands, latency: LatencyRecorder::new(threads), ..Self::default() }
    }

    /// Counts a client's command. Only `thread` may call this.
    #[inline]
    pub fn count_command(&self, thread: usize, asked: &ReplyContext<'_>, reply: &KeyReply<'_>) {
        let [reads, writes, touching_reads, creating_counts] = &self.commands[thread].0;
        match asked.verb {
            Verb::Get | Verb::MetaGet => return reads.add(1),
            // `me`, which no node counts, or a sync's command.
            Verb::Inspect => return,
            Verb::GetAndTouch => touching_reads.add(1),
            Verb::MetaGetAndTouch => match reply {
                KeyReply::Status(it) if it.outcome == NodeOutcome::Done => touching_reads.add(1),
                // Versions differ in whether its miss is that of a get or of a touch.
                _ => reads.add(1),
            },
            Verb::Increment | Verb::Decrement => {
                let is_binary = matches!(asked.style, Style::Binary { .. });
                creating_counts.add((is_binary || asked.meta_flags.contains(&b'N')).into());
            }
            Verb::Touch | Verb::Store | Verb::CompareAndStore | Verb::Delete | Verb::Discard(_) => {
            }
        }
        writes.add(1);
    }

    pub fn take_commands(&self) -> ClientCommands {
        let [reads, writes, touching_reads, creating_counts] = array::from_fn(|kind| {
            let total: u64 = self.commands.iter().map(|lane| lane.0[kind].get()).sum();
            total.saturating_sub(self.reported_commands[kind].swap(total, Relaxed))
        });
        ClientCommands { reads, writes, touching_reads, creating_counts }
    }

    #[cold]
    pub fn count_error(&self, timed_out: bool) {
        self.errors.fetch_add(1, Relaxed);
        self.timeouts.fetch_add(timed_out.into(), Relaxed);
    }

    pub fn add_syncs(&self, SyncCommands { hits, misses, sets, deletes }: SyncCommands) {
        for (counter, amount) in self.syncs.iter().zip([hits, misses, sets, deletes]) {
            if amount > 0 {
                counter.fetch_add(amount, Relaxed);
            }
        }
    }

    pub fn take_syncs(&self) -> SyncCommands {
        let [hits, misses, sets, deletes] = self.syncs.each_ref().map(|n| n.swap(0, Relaxed));
        SyncCommands { hits, misses, sets, deletes }
    }
}

#[derive(Default)]
#[repr(align(64))]
struct ThreadBuffers(Counter);

#[derive(Default)]
pub struct GatewayMetrics {
    /// Of whole requests, however many keys they have.
    pub latency: LatencyRecorder,
    pub samples: SampleQueue,
    pub cached_names: CachedNameCounts,
    pub connections: AtomicUsize,
    /// Failed logins under names that are no bucket's, since the last report.
    pub unknown_logins: AtomicU64,
    /// Connections that the idle timeout has closed.
    pub idle_closed: AtomicU64,
    /// What the memory budget has cost clients.
    pub dropped_replies: AtomicU64,
    pub closed_for_memory: AtomicU64,
    /// The bytes that each thread holds for its clients.
    buffers: Box<[ThreadBuffers]>,
}

impl GatewayMetrics {
    pub fn new(threads: usize) -> Self {
        let buffers = (0..threads).map(|_| ThreadBuffers::default()).collect();
        Self { buffers, latency: LatencyRecorder::new(threads), ..Self::default() }
    }

    pub fn set_buffered(&self, thread: usize, bytes: usize) {
        self.buffers[thread].0.set(bytes as u64);
    }

    pub fn buffered(&self) -> u64 {
        self.buffers.iter().map(|thread| thread.0.get()).sum()
    }
}

/// Sums what clients say of their cached names, until the next report.
#[derive(Default)]
pub struct CachedNameCounts(Mutex<BTreeMap<BucketId, BTreeMap<String, Reads>>>);

impl CachedNameCounts {
    /// False if the bucket has too many names in this second.
    pub fn add(&self, bucket: BucketId, name: &str, reads: Reads) -> bool {
        let mut counted = lock(&self.0);
        let names = counted.entry(bucket).or_default();
        let fits = names.len() < MAX_NAMES || names.contains_key(name);
        if fits {
            names.entry(name.to_owned()).or_default().add(reads);
        }
        fits
    }

    pub fn take(&self) -> Vec<NameCounters> {
        let counted = mem::take(&mut *lock(&self.0));
        let rows = counted.into_iter().flat_map(|(bucket, names)| {
            names.into_iter().map(move |(name, reads)| NameCounters { bucket, name, reads })
        });
        rows.collect()
    }
}
