//! What the gateway learns of its traffic, beyond counts: latency, top keys and traces for sizing.
//!
//! A worker's [`Observer`] samples answers into buffers of its own, and hands those over at each
//! tick. The reporter takes them once a second: it feeds the `sketch`, and sets each bucket's
//! `sampling` so that the work stays the same however much traffic there is.

mod observer;
mod sampling;
mod sketch;
mod timings;

use std::{
    collections::HashMap,
    mem,
    ops::Range,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use memdeck_model::{
    link::{BucketCounters, KeyRates},
    names::{BucketId, NodeId},
    trace::{KeyAccess, Trace},
};

use self::sketch::Sketch;
pub use self::{
    observer::{Intent, Observer},
    sampling::Sampling,
    timings::Timings,
};
use crate::routes::Routes;

/// Picks and accesses that wait for the reporter. More are dropped.
const MAX_WAITING: usize = 1 << 17;

/// What one worker has sampled in one tick.
#[derive(Clone, Default)]
struct Notes {
    picks: Vec<Pick>,
    /// The picks' keys, end to end.
    keys: Vec<u8>,
    accesses: Vec<(BucketId, KeyAccess)>,
}

/// A request that was drawn for the top keys.
#[derive(Clone)]
struct Pick {
    bucket: BucketId,
    node: NodeId,
    hash: u64,
    key: Range<usize>,
    /// How many requests it stands for.
    weight: f32,
    /// None unless it was a get.
    hit: Option<bool>,
    /// Of the value that was read or sent.
    bytes: u32,
    /// Whether that was the item's whole value.
    is_whole: bool,
}

/// Notes on their way from the workers to the reporter.
#[derive(Default)]
pub struct Mailbox(Mutex<(Vec<Notes>, usize)>);

impl Mailbox {
    fn lock(&self) -> MutexGuard<'_, (Vec<Notes>, usize)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn put(&self, notes: Notes) {
        let (waiting, count) = &mut *self.lock();
        if *count < MAX_WAITING {
            *count += notes.picks.len() + notes.accesses.len();
            waiting.push(notes);
        }
    }
}

/// The reporter's side.
pub struct Digest {
    sketch: Sketch,
}

impl Digest {
    pub fn new(now: Instant) -> Self {
        Self { sketch: Sketch::new(now) }
    }

    /// Adds the traces to a second's `rows`, and gives a list of top keys if one is due.
    pub fn close_second(
        &mut self,
        mailbox: &Mailbox,
        routes: &Routes,
        rows: &mut [BucketCounters],
        now: Instant,
    ) -> Option<Vec<KeyRates>> {
        let (waiting, _) = mem::take(&mut *mailbox.lock());
        let mut traces: HashMap<BucketId, Vec<KeyAccess>> = HashMap::new();
        for Notes { picks, keys, accesses } in waiting {
            for (bucket, access) in accesses {
                traces.entry(bucket).or_default().push(access);
            }
            for pick in picks {
                if let Some(bucket) = routes.buckets.get(&pick.bucket).filter(|_| pick.is_whole) {
                    bucket.meters.sampling.note_size(&keys[pick.key.clone()], &pick);
                }
                self.sketch.add(&keys[pick.key.clone()], &pick);
            }
        }
        for row in rows.iter_mut() {
            let accesses = traces.remove(&row.bucket).unwrap_or_default();
            let bucket = routes.buckets.get(&row.bucket);
            if let Some(bucket) = bucket.filter(|_| row.ops() > 0 || !accesses.is_empty()) {
                row.trace = Some(Trace { shift: bucket.meters.sampling.shift(), accesses });
                self.sketch.note_traffic(row.bucket);
            }
        }
        sampling::adjust(routes, rows);
        self.sketch.close_second(now)
    }
}
