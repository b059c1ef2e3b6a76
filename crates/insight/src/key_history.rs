//! What last happened to each key in a sample of one bucket's, and so why a get of it misses.
//!
//! A key is in the sample or not by its hash, so every gateway and every sweep tells of the same
//! keys. Times are microseconds of Unix time.

use std::collections::HashMap;

use memdeck_model::{
    key_samples::ChangeKind,
    misses::MissCause,
    trace::{MAX_SHIFT, is_sampled},
};

pub const SECOND: i64 = 1_000_000;
/// With more keys, the sample is halved.
const MAX_KEYS: usize = 32_768;
/// For how long keys must have been followed before one that is unheard of counts as never stored.
const LEARNING: i64 = 15 * 60 * SECOND;
/// Before it halves the sample, it forgets the keys that have been gone for this long.
const KEPT_WHEN_GONE: i64 = 6 * 3600 * SECOND;
/// How long nothing must call for a sample as small as it is, before that is doubled.
const CALM: i64 = 60 * SECOND;
/// A miss this soon after a store may have been answered before it, at another gateway.
const RACE: i64 = SECOND / 10;
/// memcached counts whole seconds, so an item can expire this much early.
const EXPIRY_SLACK: i64 = 3 * SECOND / 2;
/// How long after a node's loss or flush the control server may learn of it.
const NOTICED_WITHIN: i64 = 2 * SECOND;

#[derive(Clone, Copy)]
struct FollowedKey {
    stored_at: i64,
    /// `i64::MAX` is never.
    expires_at: i64,
    /// When it was last stored, removed or listed, in seconds.
    seen_at: u32,
    removed: Option<MissCause>,
    /// Why it last missed.
    missed: Option<MissCause>,
}

/// What else may have taken a key that misses. Zero is never.
#[derive(Clone, Copy, Default)]
pub struct MissContext {
    pub bucket_flushed_at: i64,
    pub slot_emptied_at: i64,
    /// When its node was last seen to have been flushed, and to have evicted.
    pub node_flushed_at: i64,
    pub node_evicted_at: i64,
    /// Whether a sweep could not tell its eviction, as the key is too long to be stored whole.
    pub is_unlisted: bool,
}

#[derive(Default)]
pub struct KeyHistory {
    keys: HashMap<u64, FollowedKey>,
    /// One key in 2 to this power is followed.
    shift: u8,
    /// That of the keys whose misses count. The others have not been followed for long enough.
    counted_shift: u8,
    shift_needed_at: i64,
    shift_lowered_at: i64,
    /// Until then, a key that is unheard of may have been stored unseen.
    learning_until: i64,
    gap_at: i64,
    listed_at: i64,
}

fn seconds(time: i64) -> u32 {
    (time / SECOND).clamp(0, u32::MAX.into()) as u32
}

impl KeyHistory {
    /// `is_empty` is whether the bucket has had no store so far.
    pub fn new(is_empty: bool, now: i64) -> Self {
        let learning_until: i64 = if is_empty { 0 } else { now + LEARNING };
        Self { learning_until, gap_at: now, ..Self::default() }
    }

    pub fn shift(&self) -> u8 {
        self.shift
    }

    pub fn followed_keys(&self) -> usize {
        self.keys.len()
    }

    /// Some changes were not reported, so nothing that is known can be relied on.
    pub fn note_gap(&mut self, now: i64) {
        (self.keys, self.gap_at, self.learning_until) = (HashMap::new(), now, now + LEARNING);
    }

    /// A gateway, a sweep or the memory at hand allows no larger sample than this.
    pub fn need_shift(&mut self, shift: u8, now: i64) {
        let shift: u8 = shift.min(MAX_SHIFT);
        if shift > self.shift {
            (self.shift, self.counted_shift) = (shift, self.counted_shift.max(shift));
            self.keys.retain(|key, _| is_sampled(*key, shift));
            self.keys.shrink_to_fit();
        }
        if shift == self.shift {
            self.shift_needed_at = now;
        }
    }

    /// Doubles a sample that has become smaller than it need be.
    pub fn review(&mut self, now: i64) {
        if self.shift > 0 && now > self.shift_needed_at + CALM && self.keys.len() < MAX_KEYS / 8 {
            (self.shift, self.shift_needed_at, self.shift_lowered_at) = (self.shift - 1, now, now);
        } else if now > self.shift_lowered_at + LEARNING {
            self.counted_shift = self.shift;
        }
    }

    /// Follows fewer keys.
    pub fn make_room(&mut self, now: i64) {
        let (before, long_ago) = (self.keys.len(), now - KEPT_WHEN_GONE);
        let is_listed_since =
            |key: &FollowedKey| self.listed_at > i64::from(key.seen_at) * SECOND + SECOND;
        let is_gone = |key: &FollowedKey| {
            key.removed.is_some() || key.expires_at < long_ago || is_listed_since(key)
        };
        self.keys.retain(|_, key| key.seen_at > seconds(long_ago) || !is_gone(key));
        if self.keys.len() > before / 4 * 3 {
            self.need_shift(self.shift + 1, now);
        }
    }

    fn insert(&mut self, key: u64, past: FollowedKey, now: i64) {
        if self.keys.len() >= MAX_KEYS && self.shift < MAX_SHIFT {
            self.make_room(now);
        }
        if is_sampled(key, self.shift) && self.keys.len() < 2 * MAX_KEYS {
            self.keys.insert(key, past);
        }
    }

    pub fn change(&mut self, key: u64, kind: ChangeKind, ttl: u32, at: i64) {
        let known: Option<FollowedKey> = self.keys.get(&key).copied();
        let expires_at: i64 = if ttl == 0 { i64::MAX } else { at + i64::from(ttl) * SECOND };
        let stored = FollowedKey::stored(at, expires_at);
        let removed =
            |cause: MissCause| FollowedKey { expires_at: i64::MAX, removed: Some(cause), ..stored };
        let past: FollowedKey = match kind {
            ChangeKind::Stored | ChangeKind::Touched => {
                FollowedKey { missed: known.and_then(|it| it.missed), ..stored }
            }
            ChangeKind::Deleted => removed(MissCause::Deleted),
            ChangeKind::Expired => removed(MissCause::Expired),
            ChangeKind::Refused => removed(MissCause::Refused),
            ChangeKind::Failed => removed(MissCause::NodeLost),
        };
        self.insert(key, past, at);
    }

    /// For a key that a sweep, which began `at`, has listed.
    pub fn listed(&mut self, key: u64, expires: Option<u32>, at: i64) {
        self.listed_at = at;
        if let Some(known) = self.keys.get_mut(&key) {
            return known.seen_at = known.seen_at.max(seconds(at));
        }
        let expires_at: i64 = expires.map_or(i64::MAX, |time| i64::from(time) * SECOND);
        self.insert(key, FollowedKey::stored(at, expires_at), at);
    }

    pub fn evicted_for_quota(&mut self, key: u64, at: i64) {
        let known: FollowedKey =
            self.keys.get(&key).copied().unwrap_or(FollowedKey::stored(at, i64::MAX));
        if known.stored_at <= at && known.removed.is_none() {
            self.insert(key, FollowedKey { removed: Some(MissCause::EvictedByQuota), ..known }, at);
        }
    }

    /// The cause, and for how many misses this one stands. None if it is not in the sample.
    pub fn miss(&mut self, key: u64, at: i64, context: MissContext) -> Option<(MissCause, f64)> {
        if !is_sampled(key, self.counted_shift) {
            return None;
        }
        let unheard =
            if at < self.learning_until { MissCause::Unknown } else { MissCause::NeverStored };
        let cause: MissCause = match self.keys.get_mut(&key) {
            None => unheard,
            Some(past) => *past.missed.insert(past.cause(at, context, unheard)),
        };
        // Where keys are evicted, one that is unheard of may well have been, and return much later.
        if at < self.learning_until
            && matches!(cause, MissCause::EvictedByQuota | MissCause::EvictedByNode)
        {
            self.learning_until = self.gap_at + KEPT_WHEN_GONE;
        }
        Some((cause, f64::from(self.counted_shift).exp2()))
    }
}

impl FollowedKey {
    fn stored(at: i64, expires_at: i64) -> Self {
        Self { stored_at: at, expires_at, seen_at: seconds(at), removed: None, missed: None }
    }

    /// An item that would have expired by now counts as expired, whatever took it sooner: more
    /// memory would not have made this get a hit.
    fn cause(&self, at: i64, context: MissContext, unheard: MissCause) -> MissCause {
        let since_store = |time: i64, slack: i64| self.stored_at <= time && time <= at + slack;
        match self.removed {
            _ if at >= self.expires_at => MissCause::Expired,
            Some(cause) => cause,
            None if since_store(context.bucket_flushed_at, 0) => MissCause::Flushed,
            None if at < self.stored_at + RACE => self.missed.unwrap_or(unheard),
            None if since_store(context.slot_emptied_at, NOTICED_WITHIN) => MissCause::NodeLost,
            None if at >= self.expires_at - EXPIRY_SLACK => MissCause::Expired,
            None if since_store(context.node_flushed_at, NOTICED_WITHIN) => MissCause::Flushed,
            None if context.node_evicted_at >= self.stored_at && !context.is_unlisted => {
                MissCause::EvictedByNode
            }
            None => MissCause::Unknown,
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::{ChangeKind::*, MissCause as Cause, *};

    const T: i64 = 1_000_000 * SECOND;

    #[test]
    fn each_cause_needs_its_evidence_and_the_rest_is_unknown() {
        let none = MissContext::default();
        let (later, sooner) = (T + 5 * SECOND, T - SECOND);
        for (kind, ttl, context, cause) in [
            (Stored, 0, none, Cause::Unknown),
            (Stored, 11, none, Cause::Expired),
            (Stored, 60, MissContext { bucket_flushed_at: later, ..none }, Cause::Flushed),
            (Stored, 60, MissContext { bucket_flushed_at: sooner, ..none }, Cause::Unknown),
            (
                Stored,
                60,
                MissContext { slot_emptied_at: later, node_evicted_at: later, ..none },
                Cause::NodeLost,
            ),
            (Stored, 60, MissContext { node_evicted_at: later, ..none }, Cause::EvictedByNode),
            (Stored, 60, MissContext { node_evicted_at: sooner, ..none }, Cause::Unknown),
            (Stored, 8, MissContext { node_evicted_at: later, ..none }, Cause::Expired),
            (Deleted, 0, MissContext { bucket_flushed_at: later, ..none }, Cause::Deleted),
            (Refused, 1, none, Cause::Refused),
        ] {
            let mut history = KeyHistory::new(true, T);
            history.change(1, kind, ttl, T);
            let found = history.miss(1, T + 10 * SECOND, context);
            assert_eq!(found, Some((cause, 1.0)), "{kind:?} {ttl}");
            assert_eq!(history.miss(2, T, context), Some((Cause::NeverStored, 1.0)));
        }
    }

    #[test]
    fn a_miss_that_raced_a_store_keeps_its_cause_and_a_later_store_undoes_an_eviction() {
        let mut history = KeyHistory::new(true, T);
        let full = MissContext { node_evicted_at: T + 9 * SECOND, ..MissContext::default() };
        history.listed(1, None, T);
        history.evicted_for_quota(1, T + SECOND);
        history.miss(1, T + 2 * SECOND, full);
        history.change(1, Stored, 0, T + 3 * SECOND);
        history.evicted_for_quota(1, T + 2 * SECOND);
        let causes =
            [1, SECOND].map(|after| history.miss(1, T + 3 * SECOND + after, full).unwrap().0);
        assert_eq!(causes, [Cause::EvictedByQuota, Cause::EvictedByNode]);
    }

    #[test]
    fn after_a_gap_nothing_is_claimed_until_it_has_learned_again() {
        let mut history = KeyHistory::new(true, T);
        history.change(1, Deleted, 0, T);
        history.note_gap(T);
        let causes =
            [T, T + LEARNING].map(|at| history.miss(1, at, MissContext::default()).unwrap().0);
        assert_eq!(causes, [Cause::Unknown, Cause::NeverStored]);
        history.evicted_for_quota(2, T);
        history.miss(2, T, MissContext::default());
        let (cause, _) = history.miss(1, T + LEARNING, MissContext::default()).unwrap();
        assert_eq!(cause, Cause::Unknown);
    }

    #[test]
    fn half_a_million_keys_stay_within_the_bound_and_their_shares_within_two_points() {
        let (mut rng, mut history) = (SmallRng::seed_from_u64(1), KeyHistory::new(true, T));
        let keys: Vec<u64> = (0..500_000).map(|_| rng.random::<u64>() >> 14).collect();
        for (index, key) in keys.iter().enumerate().filter(|(index, _)| index % 4 > 0) {
            history.change(*key, if index % 4 == 1 { Deleted } else { Stored }, 1, T);
            assert!(history.followed_keys() <= MAX_KEYS);
        }
        let mut misses = [0.0; 3];
        for key in &keys {
            let found = history.miss(*key, T + 2 * SECOND, MissContext::default());
            if let Some((cause, weight)) = found {
                misses[cause as usize] += weight / 500_000.0;
            }
        }
        let is_near = |(found, truth): (&f64, f64)| (found - truth).abs() < 0.02;
        assert!(misses.iter().zip([0.25, 0.5, 0.25]).all(is_near), "{misses:?}");
    }

    #[test]
    fn keys_that_a_larger_sample_takes_in_count_only_once_they_have_been_followed() {
        let (mut history, key) = (KeyHistory::new(true, T), 1 << 49);
        history.need_shift(1, T);
        let counts = [2 * CALM, 3 * CALM, 3 * CALM + LEARNING].map(|after| {
            history.review(T + after);
            history.miss(key, T + after, MissContext::default()).is_some()
        });
        assert_eq!(counts, [false, false, true]);
    }
}
