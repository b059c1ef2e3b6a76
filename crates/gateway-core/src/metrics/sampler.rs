//! Samples a node's answers for top keys, sizing and the causes of misses. It is on the request
//! path, so it takes no lock, and its buffers are reused.

use memdeck_model::{
    key_samples::ChangeKind,
    names::{BucketId, NodeId},
    trace::{AccessOutcome, KEY_BITS, KeyAccess, is_sampled},
};
use memdeck_protocol::{
    limits::{Demand, item_size, seconds_left},
    node::NodeOutcome,
    reply::{KeyReply, ReplyContext},
    request::{StoreMode, Verb},
};
use rand::{RngExt, rngs::SmallRng};

use super::{
    counters::CounterKind,
    key_log::{KeyLog, LoggedEvent, LoggedKey},
    samples::{SampleBatch, SampleQueue, SampledRequest},
    sampling::{SamplingRates, draws},
};

/// The most in one tick. At this many picks, half of them make way for more.
const MAX_PICKS: usize = 1024;
const MAX_ACCESSES: usize = 8192;
/// The same access more often than this changes no cache: it stores, marks as read, and renews.
const MAX_REPEATS: u8 = 3;
const RECENT: usize = 256;

/// What is needed of a request when its answer comes.
#[derive(Clone, Copy, Default)]
pub struct RequestSummary {
    /// Of the bucket and the key, in [`KEY_BITS`].
    hash: u64,
    /// The length of the value that it sends.
    value: u32,
    expiry: i32,
    slot: u16,
    extends: bool,
    /// Whether it changes the value of an item that is there, whatever that is.
    pub overwrites: bool,
}

impl RequestSummary {
    #[inline]
    pub fn new((slot, hash): (u16, u64), demand: Option<Demand>, expiry: i32) -> Self {
        Self {
            // The bits that are dropped are the slot.
            hash: hash >> (u64::BITS - KEY_BITS),
            value: demand.map_or(0, |demand| demand.value as u32),
            expiry,
            slot,
            extends: demand.is_some_and(Demand::extends),
            overwrites: demand
                .is_some_and(|demand| demand.mode != StoreMode::Add && !demand.compares),
        }
    }

    #[inline]
    pub fn hash(&self) -> u64 {
        self.hash
    }

    /// The expiry time that it gives its item, as the client wrote it. None if it leaves that alone.
    pub fn new_expiry(&self, verb: Verb) -> Option<i32> {
        use Verb::{CompareAndStore, GetAndTouch, MetaGetAndTouch, Store, Touch};
        let sets_it =
            matches!(verb, Store | CompareAndStore | Touch | GetAndTouch | MetaGetAndTouch);
        (sets_it && !self.extends).then_some(self.expiry)
    }
}

pub struct TrafficSampler {
    random: SmallRng,
    batch: SampleBatch,
    key_log: KeyLog,
    /// What every chance of a pick is multiplied by until the next tick.
    thinning: f32,
    /// The last access of some keys, and how many times in a row it was made.
    recent: Box<[(KeyAccess, u8); RECENT]>,
    /// At the last tick.
    unix_time: i64,
}

impl TrafficSampler {
    pub fn new(random: SmallRng) -> Self {
        Self {
            random,
            batch: SampleBatch::default(),
            key_log: KeyLog::default(),
            thinning: 1.0,
            recent: Box::new([(KeyAccess::default(), 0); RECENT]),
            unix_time: 0,
        }
    }

    /// Takes note of what `node` has answered to a client of `bucket`, at the uptime `micros`.
    #[inline]
    pub fn sample(
        &mut self,
        (bucket, node, micros): (BucketId, NodeId, u32),
        sampling: &SamplingRates,
        summary: &RequestSummary,
        asked: &ReplyContext<'_>,
        answer: &KeyReply<'_>,
    ) {
        let bytes = summary.value.max(answer.value().len() as u32);
        let chance = (sampling.chance() * draws(1.0, bytes as f32)).min(1.0) * self.thinning;
        if self.random.random::<f32>() < chance {
            self.pick((bucket, node), summary, asked, answer, (bytes, chance));
        }
        if is_sampled(summary.hash, sampling.shift()) {
            self.trace(bucket, summary, asked, answer);
        }
        if !(asked.verb == Verb::Get && matches!(answer, KeyReply::Hit(_)))
            && is_sampled(summary.hash, sampling.log_shift())
            && let Some(event) = self.logged_event(node, summary, asked, answer)
        {
            self.key_log.add(
                LoggedKey { bucket, hash: summary.hash, micros, event },
                asked.key,
                || sampling.log_fewer_keys(),
            );
        }
    }

    /// For a store that goes to no node.
    #[cold]
    pub fn note_unsent(
        &mut self,
        (bucket, micros): (BucketId, u32),
        sampling: &SamplingRates,
        hash: u64,
        why: ChangeKind,
    ) {
        let (hash, event) = (hash >> (u64::BITS - KEY_BITS), LoggedEvent::Change(why, 0));
        if is_sampled(hash, sampling.log_shift()) {
            self.key_log
                .add(LoggedKey { bucket, hash, micros, event }, &[], || sampling.log_fewer_keys());
        }
    }

    /// None for a request that is no miss, and changes neither whether its item is there nor until when.
    #[inline(never)]
    fn logged_event(
        &self,
        node: NodeId,
        summary: &RequestSummary,
        asked: &ReplyContext<'_>,
        answer: &KeyReply<'_>,
    ) -> Option<LoggedEvent> {
        let is_store: bool = asked.verb == Verb::Store && !summary.extends;
        let kind: ChangeKind = match answer {
            _ if matches!(asked.verb, Verb::Discard(_)) => ChangeKind::Refused,
            KeyReply::Failed(_) if is_store => ChangeKind::Failed,
            KeyReply::Status(status) if is_store && status.outcome == NodeOutcome::Error => {
                ChangeKind::Refused
            }
            _ => match self.access(summary, asked, answer)?.effect {
                AccessOutcome::Miss => {
                    return Some(LoggedEvent::Miss {
                        slot: summary.slot,
                        node,
                        times: 1,
                        key: 0..0,
                    });
                }
                AccessOutcome::Store => ChangeKind::Stored,
                AccessOutcome::Touch => ChangeKind::Touched,
                AccessOutcome::Delete if asked.verb != Verb::Delete => ChangeKind::Expired,
                AccessOutcome::Delete
                    if CounterKind::of(asked.verb, answer)? == CounterKind::DeleteHits =>
                {
                    ChangeKind::Deleted
                }
                _ => return None,
            },
        };
        Some(LoggedEvent::Change(kind, self.ttl(summary)))
    }

    fn ttl(&self, summary: &RequestSummary) -> u32 {
        seconds_left(summary.expiry.into(), self.unix_time).try_into().unwrap_or(0)
    }

    #[inline(never)]
    fn pick(
        &mut self,
        (bucket, node): (BucketId, NodeId),
        summary: &RequestSummary,
        asked: &ReplyContext<'_>,
        answer: &KeyReply<'_>,
        (bytes, chance): (u32, f32),
    ) {
        let Some(counter) = CounterKind::of(asked.verb, answer) else { return };
        let is_store =
            matches!(asked.verb, Verb::Store | Verb::CompareAndStore) && !summary.extends;
        let stored_ttl: Option<u32> = is_store.then(|| self.ttl(summary));
        let SampleBatch { picks, keys, .. } = &mut self.batch;
        keys.extend_from_slice(asked.key);
        picks.push(SampledRequest {
            bucket,
            node,
            hash: summary.hash,
            key: keys.len() - asked.key.len()..keys.len(),
            weight: chance.recip(),
            hit: matches!(counter, CounterKind::GetHits | CounterKind::GetMisses)
                .then_some(counter == CounterKind::GetHits),
            bytes,
            is_whole: bytes > 0 && !summary.extends,
            stored_ttl,
        });
        if picks.len() >= MAX_PICKS {
            self.thinning /= 2.0;
            picks.retain_mut(|pick| {
                pick.weight *= 2.0;
                self.random.random::<bool>()
            });
        }
    }

    #[inline(never)]
    fn trace(
        &mut self,
        bucket: BucketId,
        summary: &RequestSummary,
        asked: &ReplyContext<'_>,
        answer: &KeyReply<'_>,
    ) {
        let Some(access) = self.access(summary, asked, answer) else { return };
        let (last, times) = &mut self.recent[summary.hash as usize % RECENT];
        *times = if *last == access { times.saturating_add(1) } else { 1 };
        *last = access;
        if *times <= MAX_REPEATS && self.batch.accesses.len() < MAX_ACCESSES {
            self.batch.accesses.push((bucket, access));
        }
    }

    /// None for a request that neither counts as a get nor changes what a cache holds.
    fn access(
        &self,
        summary: &RequestSummary,
        asked: &ReplyContext<'_>,
        answer: &KeyReply<'_>,
    ) -> Option<KeyAccess> {
        use CounterKind::*;
        let is_done =
            !matches!(answer, KeyReply::Status(status) if status.outcome != NodeOutcome::Done);
        let whole = |value: usize| item_size(asked.key, value) as u32;
        let found = Some(answer.value().len()).filter(|length| *length > 0).map_or(0, whole);
        let ttl = seconds_left(summary.expiry.into(), self.unix_time);
        let (effect, size) = match CounterKind::of(asked.verb, answer)? {
            _ if matches!(asked.verb, Verb::Discard(_)) => (AccessOutcome::Delete, 0),
            GetHits => (AccessOutcome::Hit, found),
            GetMisses => (AccessOutcome::Miss, 0),
            DeleteHits | DeleteMisses => (AccessOutcome::Delete, 0),
            Stores if !is_done => return None,
            Stores if summary.extends => (AccessOutcome::Extend, summary.value),
            Stores | CasHits | TouchHits if summary.expiry != 0 && ttl <= 0 => {
                (AccessOutcome::Delete, 0)
            }
            Stores | CasHits => (AccessOutcome::Store, whole(summary.value as usize)),
            TouchHits => (AccessOutcome::Touch, found),
            _ => return None,
        };
        Some(KeyAccess { key: summary.hash, effect, size, ttl: ttl.try_into().unwrap_or(0) })
    }

    /// Call at every tick, with the uptime and the Unix time in microseconds.
    pub fn hand_over(&mut self, queue: &SampleQueue, clock: (u32, i64)) {
        (self.thinning, self.unix_time) = (1.0, clock.1 / 1_000_000);
        let SampleBatch { picks, accesses, .. } = &self.batch;
        if !(picks.is_empty() && accesses.is_empty() && self.key_log.batch.entries.is_empty()) {
            queue.put(SampleBatch { key_log: self.key_log.take(clock), ..self.batch.clone() });
            self.batch.picks.clear();
            self.batch.keys.clear();
            self.batch.accesses.clear();
            self.recent.fill((KeyAccess::default(), 0));
        }
    }
}
