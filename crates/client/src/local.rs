//! Decoded values in this process, which count only while the feed vouches for them.
//!
//! Changes are numbered as they are heard of, and a table of fixed size keeps the number of the
//! last one for each hash of a key. A value counts if its read began after the last change of its
//! key and of each of its markers. So a change that overtakes a read is not lost, and a tag needs no
//! list of its keys. Keys that share a place in the table cost each other a round trip.

use std::{
    any::Any,
    hash::{BuildHasher, RandomState},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use crate::Value;

/// The longest that a value is kept, whatever its time to live.
const LONGEST_STAY: Duration = Duration::from_secs(300);

/// When a read began.
#[derive(Clone, Copy)]
pub struct Moment {
    change: u64,
    time: Instant,
}

struct Kept {
    value: Box<dyn Any + Send + Sync>,
    read_after: u64,
    expires: Instant,
    place: usize,
    /// Each with its place in the table.
    markers: Vec<(String, usize)>,
}

pub struct Local {
    values: moka::sync::Cache<String, Arc<Kept>>,
    hasher: RandomState,
    changes: AtomicU64,
    last_changes: Box<[AtomicU64]>,
    last_emptied: AtomicU64,
    started: Instant,
    /// In milliseconds from `started`.
    trusted_until: AtomicU64,
}

impl Local {
    pub fn new(entries: u64) -> Self {
        let places = (entries * 8).clamp(1 << 12, 1 << 20);
        Self {
            values: moka::sync::Cache::new(entries),
            hasher: RandomState::new(),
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

    /// None while the feed is in doubt.
    pub fn moment(&self) -> Option<Moment> {
        let time = Instant::now();
        (self.millis(time) < self.trusted_until.load(SeqCst))
            .then(|| Moment { change: self.changes.load(SeqCst), time })
    }

    /// The value, if it has all of `markers` and nothing has happened to it.
    pub fn get<T: Value>(&self, key: &str, markers: &[String]) -> Option<T> {
        let now = self.moment()?.time;
        let kept = self.values.get(key)?;
        let is_older = |change: &AtomicU64| change.load(SeqCst) <= kept.read_after;
        let counts = now < kept.expires
            && is_older(&self.last_emptied)
            && is_older(&self.last_changes[kept.place])
            && kept.markers.iter().all(|(_, place)| is_older(&self.last_changes[*place]))
            && markers.iter().all(|wanted| kept.markers.iter().any(|(has, _)| has == wanted));
        kept.value.downcast_ref().filter(|_| counts).cloned()
    }

    pub fn insert<T: Value>(
        &self,
        key: &str,
        value: T,
        stamps: &[(String, u64)],
        ttl: Duration,
        began: Moment,
    ) {
        let placed = |(marker, _): &(String, u64)| (marker.clone(), self.place(marker.as_bytes()));
        let kept = Kept {
            value: Box::new(value),
            read_after: began.change,
            // A node counts the second that has begun as a whole one.
            expires: began.time + ttl.saturating_sub(Duration::from_secs(1)).min(LONGEST_STAY),
            place: self.place(key.as_bytes()),
            markers: stamps.iter().map(placed).collect(),
        };
        self.values.insert(key.to_owned(), Arc::new(kept));
    }

    /// Call after `key`, which may be a marker, has changed in the bucket.
    pub fn forget(&self, key: &[u8]) {
        self.note_change(&self.last_changes[self.place(key)]);
    }

    pub fn empty(&self) {
        self.note_change(&self.last_emptied);
        self.values.invalidate_all();
    }

    /// None has it bypassed from now on.
    pub fn trust_until(&self, end: Option<Instant>) {
        self.trusted_until.store(end.map_or(0, |end| self.millis(end)), SeqCst);
    }

    fn note_change(&self, last: &AtomicU64) {
        last.fetch_max(self.changes.fetch_add(1, SeqCst) + 1, SeqCst);
    }

    fn place(&self, key: &[u8]) -> usize {
        self.hasher.hash_one(key) as usize % self.last_changes.len()
    }

    fn millis(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.started).as_millis() as u64
    }
}
