//! Replays the samples against each bucket's key history, and adds them up by family. Times are
//! microseconds of Unix time, but those of periods, which are seconds.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Mutex,
};

use memdeck_insight::{
    families::{ByFamily, condense, entry_of},
    key_history::{KeyHistory, MissContext, SECOND},
    patterns::FamilyFinder,
    routing_history::RoutingHistory,
    sums::{FamilyMemory, FamilySums, WHOLE_BUCKET},
};
use memdeck_model::{
    key_samples::{ChangeKind, DrawnRequest, KeyChange, KeyMiss, KeySamples, RequestKind},
    keys::key_text,
    names::BucketId,
};
use memdeck_node_io::{
    board::NodeBoard,
    swept_keys::{BucketListing, SampleRule},
};
use memdeck_protocol::keys::MAX_BODY;
use memdeck_store::families::{FamilyRow, PERIODS};
use memdeck_supervisor::lock;

use super::{
    inbox::{DueSeconds, SampledSecond},
    nodes::NodeLossHistory,
};
use crate::insight::top_keys::is_key;

/// In the histories of all buckets, at about 50 bytes each.
const MAX_KEYS: usize = 400_000;
/// Changes and misses that wait for a late gateway. With more, they are replayed at once.
const MAX_PENDING: usize = 400_000;
/// A period is the shortest of [`PERIODS`] in which at most so many buckets' rows a second are stored.
const BUCKETS_PER_SECOND: usize = 25;
/// The most that one sample can stand for, which keeps a broken gateway's sums finite.
const MAX_WEIGHT: f32 = 1e9;

enum KeyEvent {
    Change(ChangeKind, u32),
    EvictedForQuota,
    Miss(Box<KeyMiss>),
}

struct TimedEvent {
    at: i64,
    bucket: BucketId,
    key: u64,
    /// The start of the second that reported it.
    second: i64,
    event: KeyEvent,
}

struct FollowedBucket {
    history: KeyHistory,
    finder: FamilyFinder,
}

#[derive(Default)]
struct PeriodSums {
    counted: FamilySums,
    families: ByFamily<FamilySums>,
}

/// The rows of the periods that have ended, and the memory of the buckets that were swept.
type ReplayOutput = (Vec<FamilyRow>, Vec<(BucketId, i64, ByFamily<FamilyMemory>)>);

#[derive(Default)]
pub(super) struct CauseReplay {
    buckets: HashMap<BucketId, FollowedBucket>,
    patterns: HashMap<BucketId, Vec<String>>,
    nodes: NodeLossHistory,
    pending: Vec<TimedEvent>,
    /// By their starts and lengths.
    periods: BTreeMap<(i64, i64), HashMap<BucketId, PeriodSums>>,
    /// An index into [`PERIODS`].
    period: usize,
}

impl CauseReplay {
    /// Without `patterns`, the last ones hold.
    pub fn step(
        &mut self,
        due: DueSeconds,
        routing: &Mutex<RoutingHistory>,
        board: &NodeBoard,
        patterns: Option<HashMap<BucketId, Vec<String>>>,
        now: i64,
    ) -> ReplayOutput {
        let Some(snapshot) = lock(routing).snapshot().cloned() else {
            return ReplayOutput::default();
        };
        if let Some(patterns) = patterns.filter(|it| *it != self.patterns) {
            for (id, bucket) in &mut self.buckets {
                bucket.finder.patterns = patterns.get(id).cloned().unwrap_or_default();
            }
            self.patterns = patterns;
        }
        self.nodes.update(&snapshot, board, now);
        let (listings, evictions) = board.swept_keys.take();
        let named = due.seconds.iter().flat_map(|second| {
            let sampled =
                second.samples.iter().map(|it| it.bucket).chain(second.gaps.iter().copied());
            sampled.chain(second.counts.iter().map(|(bucket, ..)| *bucket))
        });
        let listed =
            listings.iter().filter(|(_, it)| !it.keys.is_empty()).map(|(bucket, _)| *bucket);
        self.follow(named.chain(listed), &lock(routing), now);

        due.seconds.into_iter().for_each(|second| self.take_second(second, now));
        for (bucket, key, at) in evictions {
            let event = KeyEvent::EvictedForQuota;
            self.pending.push(TimedEvent { at, bucket, key, second: at, event });
        }
        let until: i64 =
            if self.pending.len() > MAX_PENDING { i64::MAX } else { due.complete_until };
        self.pending.sort_by_key(|event| event.at);
        let ready: usize = self.pending.partition_point(|event| event.at <= until);
        let events: Vec<TimedEvent> = self.pending.drain(..ready).collect();
        let memory = listings
            .into_iter()
            .map(|(id, listing)| (id, listing.began / SECOND, self.take_listing(id, &listing, now)))
            .collect();
        let mut events = events.into_iter().peekable();
        while events.peek().is_some() {
            // In parts, so that a new snapshot waits for none of it.
            let routing = lock(routing);
            events.by_ref().take(1024).for_each(|event| self.replay(event, &routing));
        }

        self.keep_within_bounds(now);
        let shift_of = |id: &BucketId| self.buckets.get(id).map_or(0, |it| it.history.shift());
        let rules = snapshot
            .buckets
            .iter()
            .map(|it| (it.id, SampleRule { slot_seed: it.slot_seed(), shift: shift_of(&it.id) }));
        board.swept_keys.set_rules(rules.collect());
        (self.close_periods(due.complete_until), memory)
    }

    /// Begins to follow those of `buckets` that exist, and forgets those that are gone.
    fn follow(
        &mut self,
        buckets: impl Iterator<Item = BucketId>,
        routing: &RoutingHistory,
        now: i64,
    ) {
        self.buckets.retain(|id, _| routing.bucket(*id).is_some());
        for (id, past) in buckets.filter_map(|id| Some((id, routing.bucket(id)?))) {
            self.buckets.entry(id).or_insert_with(|| {
                let mut finder = FamilyFinder::default();
                finder.patterns = self.patterns.get(&id).cloned().unwrap_or_default();
                let history = KeyHistory::new(past.is_seen_from_the_start, now);
                FollowedBucket { history, finder }
            });
        }
    }

    fn sums_of(
        &mut self,
        id: BucketId,
        second: i64,
    ) -> Option<(&mut FollowedBucket, &mut PeriodSums)> {
        let bucket: &mut FollowedBucket = self.buckets.get_mut(&id)?;
        let (at, length) = ((second + SECOND / 2) / SECOND, PERIODS[self.period]);
        let period = self.periods.entry((at - at % length, length)).or_default();
        Some((bucket, period.entry(id).or_default()))
    }

    fn take_second(&mut self, second: SampledSecond, now: i64) {
        let SampledSecond { start, counts, samples, gaps } = second;
        for (id, hits, misses) in counts {
            if let Some((_, sums)) = self.sums_of(id, start) {
                sums.counted.hits += hits as f64;
                sums.counted.misses += misses as f64;
            }
        }
        for id in gaps {
            self.buckets.entry(id).and_modify(|bucket| bucket.history.note_gap(now));
        }
        for KeySamples { bucket: id, shift, changes, misses, requests } in samples {
            let Some((bucket, sums)) = self.sums_of(id, start) else { continue };
            bucket.history.need_shift(shift, now);
            for DrawnRequest(key, kind, weight, bytes, ttl) in requests {
                let is_sound: bool = is_key(&key) && (0.0..MAX_WEIGHT).contains(&weight);
                if let Some(kind) = RequestKind::from_code(kind).filter(|_| is_sound) {
                    let family = entry_of(&mut sums.families, &mut bucket.finder, &key);
                    family.add_requests(kind, weight.into(), bytes, ttl);
                }
            }
            let timed = |after: i32, key: u64, event: KeyEvent| TimedEvent {
                at: (start + i64::from(after)).min(now),
                bucket: id,
                key,
                second: start,
                event,
            };
            let change = |KeyChange(after, key, kind, ttl)| {
                Some(timed(after, key, KeyEvent::Change(ChangeKind::from_code(kind)?, ttl)))
            };
            self.pending.extend(changes.into_iter().filter_map(change));
            let misses = misses.into_iter().filter(|miss| is_key(&miss.5));
            self.pending
                .extend(misses.map(|miss| timed(miss.0, miss.1, KeyEvent::Miss(Box::new(miss)))));
        }
    }

    fn replay(&mut self, timed: TimedEvent, routing: &RoutingHistory) {
        let TimedEvent { at, bucket: id, key, second, event } = timed;
        let Some((bucket, past)) = self.buckets.get_mut(&id).zip(routing.bucket(id)) else {
            return;
        };
        let KeyMiss(_, _, slot, node, times, text) = match event {
            KeyEvent::Change(kind, ttl) => return bucket.history.change(key, kind, ttl, at),
            KeyEvent::EvictedForQuota => return bucket.history.evicted_for_quota(key, at),
            KeyEvent::Miss(miss) => *miss,
        };
        let context = MissContext {
            bucket_flushed_at: past.flushed_before(at),
            slot_emptied_at: routing.slot_emptied_at(&past, slot),
            node_flushed_at: self.nodes.of(node).flushed_at,
            node_evicted_at: self.nodes.of(node).evicted_at,
            is_unlisted: text.len() > MAX_BODY,
        };
        if let Some((cause, weight)) = bucket.history.miss(key, at, context)
            && let Some((bucket, sums)) = self.sums_of(id, second)
        {
            entry_of(&mut sums.families, &mut bucket.finder, &text).causes[cause as usize] +=
                weight * f64::from(times);
        }
    }

    /// Gives the memory of each family, scaled up to what the sweep counted.
    fn take_listing(
        &mut self,
        id: BucketId,
        listing: &BucketListing,
        now: i64,
    ) -> ByFamily<FamilyMemory> {
        let mut memory: ByFamily<FamilyMemory> = ByFamily::new();
        let Some(FollowedBucket { history, finder }) = self.buckets.get_mut(&id) else {
            return memory;
        };
        if listing.shift > history.shift() {
            history.need_shift(listing.shift, now);
        }
        let listed_bytes: f64 = listing.keys.iter().map(|key| f64::from(key.size)).sum();
        let items: f64 = listing.held.items as f64 / listing.keys.len().max(1) as f64;
        // Only the primary's copy is ever read.
        let read: HashSet<u64> =
            listing.keys.iter().filter(|key| key.was_read).map(|key| key.hash).collect();
        for key in &listing.keys {
            history.listed(key.hash, key.expires, listing.began);
            let bytes: f64 =
                f64::from(key.size) * listing.held.bytes as f64 / listed_bytes.max(1.0);
            let unread_bytes: f64 = if read.contains(&key.hash) { 0.0 } else { bytes };
            *entry_of(&mut memory, finder, &key_text(&key.key)) +=
                &FamilyMemory { items, bytes, unread_bytes };
        }
        condense(memory, finder, |it| it.bytes)
    }

    /// Halves the largest samples first.
    fn keep_within_bounds(&mut self, now: i64) {
        let count =
            |it: &Self| it.buckets.values().map(|it| it.history.followed_keys()).sum::<usize>();
        let mut bound: usize = MAX_KEYS / 16;
        while count(self) > MAX_KEYS && bound > 0 {
            bound /= 2;
            let large = self.buckets.values_mut().filter(|it| it.history.followed_keys() > bound);
            large.for_each(|bucket| bucket.history.make_room(now));
        }
        if count(self) < MAX_KEYS / 2 {
            self.buckets.values_mut().for_each(|bucket| bucket.history.review(now));
        }
    }

    /// What comes late for a period gets rows of its own, which add up with the first.
    fn close_periods(&mut self, until: i64) -> Vec<FamilyRow> {
        let mut rows: Vec<FamilyRow> = Vec::new();
        let has_ended = |(at, length): &(i64, i64), _: &mut _| (at + length) * SECOND <= until;
        let ended: Vec<_> = self.periods.extract_if(.., has_ended).collect();
        for ((at, length), buckets) in ended {
            let fits = |seconds: &i64| buckets.len() <= *seconds as usize * BUCKETS_PER_SECOND;
            self.period = PERIODS.iter().position(fits).unwrap_or(PERIODS.len() - 1);
            let mut buckets: Vec<(BucketId, PeriodSums)> = buckets.into_iter().collect();
            buckets.sort_by(|a, b| b.1.counted.misses.total_cmp(&a.1.counted.misses));
            let most: usize = PERIODS[PERIODS.len() - 1] as usize * BUCKETS_PER_SECOND;
            buckets.iter_mut().skip(most).for_each(|(_, sums)| sums.families.clear());
            for (id, PeriodSums { counted, families }) in buckets {
                let Some(bucket) = self.buckets.get_mut(&id) else { continue };
                let families = condense(families, &mut bucket.finder, FamilySums::activity);
                let whole = (counted.gets() > 0.0).then(|| (WHOLE_BUCKET.to_owned(), counted));
                for (name, sums) in families.into_iter().chain(whole) {
                    rows.push((id, at, length, name, sums.to_stored()));
                }
            }
        }
        rows
    }
}
