//! The requests that engines have sampled, on their way to the next report.

use std::{mem, ops::Range, sync::Mutex};

use memdeck_model::{
    key_samples::RequestKind,
    names::{BucketId, NodeId},
    trace::KeyAccess,
};

use super::key_log::KeyLogBatch;
use crate::lock;

/// Samples that wait for the reporter. More are dropped.
const MAX_WAITING: usize = 1 << 18;

/// What one engine has sampled in one tick.
#[derive(Clone, Default)]
pub struct SampleBatch {
    pub picks: Vec<SampledRequest>,
    /// The picks' keys, end to end.
    pub keys: Vec<u8>,
    pub accesses: Vec<(BucketId, KeyAccess)>,
    pub key_log: KeyLogBatch,
}

/// A request that was drawn for the top keys.
#[derive(Clone)]
pub struct SampledRequest {
    pub bucket: BucketId,
    pub node: NodeId,
    pub hash: u64,
    pub key: Range<usize>,
    /// How many requests it stands for.
    pub weight: f32,
    /// None unless it was a get.
    pub hit: Option<bool>,
    /// Of the value that was read or sent.
    pub bytes: u32,
    /// Whether that was the item's whole value.
    pub is_whole: bool,
    /// None unless it was a store. Zero is for ever.
    pub stored_ttl: Option<u32>,
}

impl SampledRequest {
    pub fn kind(&self) -> Option<RequestKind> {
        let of_get = self.hit.map(|hit| if hit { RequestKind::Hit } else { RequestKind::Miss });
        of_get.or(self.stored_ttl.map(|_| RequestKind::Store))
    }
}

/// The batches that wait, and how many samples they hold.
#[derive(Default)]
pub struct SampleQueue(Mutex<(Vec<SampleBatch>, usize)>);

impl SampleQueue {
    pub fn take(&self) -> Vec<SampleBatch> {
        mem::take(&mut *lock(&self.0)).0
    }

    pub fn put(&self, notes: SampleBatch) {
        let (waiting, count) = &mut *lock(&self.0);
        if *count < MAX_WAITING {
            *count += notes.picks.len() + notes.accesses.len() + notes.key_log.entries.len();
            waiting.push(notes);
        } else if let Some(last) = waiting.last_mut() {
            last.key_log.is_cut |= !notes.key_log.entries.is_empty();
        }
    }
}
