//! Decoded values in this process, which count only while the feed is current.
//!
//! A change ends its key's value. Changes are also numbered as they are heard of, and a table of
//! fixed size keeps the number of the last one for each hash of a key. A value is kept if its read
//! began after the last change of its key, and counts while that holds for each of its markers. So a
//! change that overtakes a read is not lost, and a tag needs no list of its keys. Keys that share a
//! place in the table cost each other a round trip.
//!
//! The feed does not say who made a change, so it *echoes* the stores of this process's own loads.
//! Such a value outlasts as many stores as are sure to be echoed still. If another's store passes
//! for one of them, the echo that is then left over ends the value.

use std::{
    any::Any,
    hash::{BuildHasher, RandomState},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use smallvec::SmallVec;

use crate::{
    Value,
    envelope::Stamps,
    keys::{REGION, TAG},
};

/// The longest that a value is kept, whatever its time to live.
const LONGEST_STAY: Duration = Duration::from_secs(300);
/// A loaded value is kept only if it took less than this to store. So an echo that is left over
/// follows the other's store by this much at most, and the feed is trusted for that much less.
pub const ECHO_MARGIN: Duration = Duration::from_millis(100);

/// When a call to the bucket began.
#[derive(Clone, Copy)]
pub struct ReadStart {
    change: u64,
    time: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum LocalChange {
    /// A store that the feed reports, which may be an echo.
    Heard,
    Write,
    Delete,
}

/// Most keys fit in place, as a hit's time goes to following pointers.
type InlineKey = SmallVec<[u8; 32]>;

/// In one allocation, for the same reason.
struct LocalValue<T: ?Sized = dyn Any + Send + Sync> {
    read_after: u64,
    /// 0 once its key has changed. Otherwise one more than the echoes that it outlasts.
    lives: AtomicU8,
    is_deleted: AtomicBool,
    expires: Instant,
    /// The hash and the stamp of each.
    markers: SmallVec<[(u64, u64); 2]>,
    value: T,
}

impl LocalValue {
    fn stamp(&self, marker: u64) -> Option<u64> {
        self.markers.iter().find(|(hash, _)| *hash == marker).map(|(_, stamp)| *stamp)
    }
}

pub struct LocalCache {
    values: moka::sync::Cache<InlineKey, Arc<LocalValue>>,
    hasher: RandomState,
    /// Held to note a change and to admit a value, so that whichever comes second sees the other.
    noting: Mutex<()>,
    changes: AtomicU64,
    last_changes: Box<[AtomicU64]>,
    last_emptied: AtomicU64,
    started: Instant,
    /// In milliseconds from `started`.
    trusted_until: AtomicU64,
}

impl LocalCache {
    pub fn new(entries: u64) -> Self {
        let places = entries.saturating_mul(8).clamp(1 << 12, 1 << 20).next_power_of_two();
        Self {
            values: moka::sync::Cache::new(entries),
            hasher: RandomState::new(),
            noting: Mutex::new(()),
            changes: AtomicU64::new(0),
            last_changes: (0..places).map(|_| AtomicU64::new(0)).collect(),
            last_emptied: AtomicU64::new(0),
            started: Instant::now(),
            trusted_until: AtomicU64::new(0),
        }
    }

    pub fn is_in_use(&self) -> bool {
        self.moment().is_some()
    }

    /// None while the feed is not current.
    pub fn moment(&self) -> Option<ReadStart> {
        let time = Instant::now();
        (self.millis(time) < self.trusted_until.load(SeqCst))
            .then(|| ReadStart { change: self.changes.load(SeqCst), time })
    }

    /// The value, if it has all of `markers` and nothing has happened to it.
    pub fn get<T: Value>(&self, key: &str, markers: &[String]) -> Option<T> {
        let now = self.moment()?.time;
        let kept = self.values.get(key.as_bytes())?;
        let counts = now < kept.expires
            && kept.lives.load(SeqCst) > 0
            && self.has_its_markers(&kept)
            && markers.iter().all(|marker| kept.stamp(self.hash(marker)).is_some());
        kept.value.downcast_ref().filter(|_| counts).cloned()
    }

    /// If the key's value was kept and has just been deleted, the stamps that `markers` probably
    /// have. Only the first caller gets them.
    pub fn guess_stamps(&self, key: &str, markers: &[String]) -> Option<Stamps> {
        let kept = self.values.get(key.as_bytes())?;
        if !kept.is_deleted.swap(false, SeqCst) || !self.has_its_markers(&kept) {
            return None;
        }
        markers.iter().map(|it| Some((it.clone(), kept.stamp(self.hash(it))?))).collect()
    }

    /// For a value that was read.
    pub fn insert<T: Value>(
        &self,
        key: &str,
        value: T,
        stamps: &Stamps,
        ttl: Duration,
        began: ReadStart,
    ) {
        let kept = self.put(key, value, stamps, ttl, began);
        let _noting = self.lock();
        kept.lives.store(u8::from(self.last(self.hash(key)).load(SeqCst) <= began.change), SeqCst);
    }

    /// For a value that this process has stored in place of its lease. The moments are from
    /// before `stamps` were read and the lease was sent, and from before the value was sent.
    pub fn insert_loaded<T: Value>(
        &self,
        key: &str,
        value: T,
        stamps: &Stamps,
        ttl: Duration,
        [leased, stored]: [ReadStart; 2],
    ) {
        let kept = self.put(key, value, stamps, ttl, leased);
        let noting = self.lock();
        let before = self.note(&noting, self.last(self.hash(key)));
        if before <= stored.change && stored.time.elapsed() < ECHO_MARGIN {
            let echoes: u8 = if before <= leased.change { 2 } else { 1 };
            kept.lives.store(1 + echoes, SeqCst);
        }
    }

    /// Call after `key`, which may be a marker, has changed in the bucket.
    pub fn forget(&self, key: &[u8], change: LocalChange) {
        self.note(&self.lock(), self.last(self.hash(key)));
        if let Some(kept) = self.values.get(key) {
            let left =
                |lives: u8| if change == LocalChange::Heard { lives.saturating_sub(1) } else { 0 };
            kept.lives.fetch_update(SeqCst, SeqCst, |lives| Some(left(lives))).ok();
            kept.is_deleted.store(change == LocalChange::Delete, SeqCst);
        }
    }

    pub fn empty(&self) {
        self.note(&self.lock(), &self.last_emptied);
        self.values.invalidate_all();
    }

    /// None has it bypassed from now on.
    pub fn trust_until(&self, end: Option<Instant>) {
        self.trusted_until.store(end.map_or(0, |end| self.millis(end)), SeqCst);
    }

    /// It does not count yet.
    fn put<T: Value>(
        &self,
        key: &str,
        value: T,
        stamps: &Stamps,
        ttl: Duration,
        at: ReadStart,
    ) -> Arc<LocalValue> {
        let kept: Arc<LocalValue> = Arc::new(LocalValue {
            read_after: at.change,
            lives: 0.into(),
            is_deleted: false.into(),
            // A node counts the second that has begun as a whole one.
            expires: at.time + ttl.saturating_sub(Duration::from_secs(1)).min(LONGEST_STAY),
            markers: stamps.iter().map(|(marker, stamp)| (self.hash(marker), *stamp)).collect(),
            value,
        });
        self.values.insert(key.as_bytes().into(), Arc::clone(&kept));
        kept
    }

    /// False once one of them has changed, or everything was dropped.
    fn has_its_markers(&self, kept: &LocalValue) -> bool {
        let is_older = |change: &AtomicU64| change.load(SeqCst) <= kept.read_after;
        is_older(&self.last_emptied) && kept.markers.iter().all(|it| is_older(self.last(it.0)))
    }

    /// Gives the number of the change before it.
    fn note(&self, _: &MutexGuard<'_, ()>, last: &AtomicU64) -> u64 {
        last.swap(self.changes.fetch_add(1, SeqCst) + 1, SeqCst)
    }

    fn lock(&self) -> MutexGuard<'_, ()> {
        self.noting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Markers have places of their own, or one busy key could keep ending all values of a tag.
    fn hash(&self, key: impl AsRef<[u8]>) -> u64 {
        let key: &[u8] = key.as_ref();
        let is_marker = key.starts_with(TAG.as_bytes()) || key.ends_with(REGION.as_bytes());
        self.hasher.hash_one(key) << 1 | u64::from(is_marker)
    }

    fn last(&self, hash: u64) -> &AtomicU64 {
        &self.last_changes[hash as usize & (self.last_changes.len() - 1)]
    }

    fn millis(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.started).as_millis() as u64
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    /// Loads 7 under `k`. The feed's `lines` come after the lease, the value and its reply.
    fn is_kept(lines: [&str; 3]) -> bool {
        let local = LocalCache::new(10);
        local.trust_until(Some(Instant::now() + HOUR));
        let hear = |lines: &str| {
            lines.chars().for_each(|line| match line {
                'S' => local.forget(b"k", LocalChange::Heard),
                'D' => local.forget(b"k", LocalChange::Delete),
                'T' => local.forget(b"tag", LocalChange::Delete),
                _ => local.empty(),
            });
        };
        let leased = local.moment().unwrap();
        hear(lines[0]);
        // However slow the test, the store is in time.
        let stored = ReadStart { time: Instant::now() + HOUR, ..local.moment().unwrap() };
        hear(lines[1]);
        local.insert_loaded("k", 7, &vec![("tag".to_owned(), 1)], HOUR, [leased, stored]);
        hear(lines[2]);
        local.get::<i32>("k", &[]) == Some(7)
    }

    #[test]
    fn a_loaded_value_outlasts_the_echoes_of_its_lease_and_of_itself() {
        for lines in [["", "", ""], ["", "", "S"], ["", "", "SS"], ["S", "", "S"], ["DS", "", "S"]]
        {
            assert!(is_kept(lines), "{lines:?}");
        }
    }

    #[test]
    fn no_number_of_changed_keys_ends_another_value() {
        let local = LocalCache::new(10);
        local.trust_until(Some(Instant::now() + HOUR));
        local.insert("k", 7, &vec![(format!("{TAG}t"), 1)], HOUR, local.moment().unwrap());
        (0..50_000).for_each(|n| local.forget(n.to_string().as_bytes(), LocalChange::Delete));
        assert_eq!(local.get("k", &[]), Some(7));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn it_outlasts_no_other_change_whenever_the_echoes_come(
            lines in "[SDTF]SS|S[SDTF]S|SS[SDTF]",
            (leased, stored) in (0..3_usize, 0..4_usize),
        ) {
            // The value's echo cannot come before it is sent, nor can a later change of its key.
            let early = &lines[..leased];
            prop_assume!(!early.contains('D') && early.matches('S').count() < 2);
            let stored = stored.max(leased);
            assert!(!is_kept([early, &lines[leased..stored], &lines[stored..]]));
        }
    }
}
