//! Notes every change and miss of a sample of the keys, from which the control server tells why
//! gets miss. It is on the request path, and a hit costs it one comparison.

use std::ops::Range;

use memdeck_model::{
    key_samples::ChangeKind,
    names::{BucketId, NodeId},
};

/// In one tick. From the first on, the bucket that adds one more in [`THINNING_STEP`] has its sample
/// halved. Past the second, the log is cut.
const MAX_ENTRIES: (usize, usize) = (8192, 32_768);
const THINNING_STEP: usize = 2048;
const RECENT: usize = 256;

#[derive(Clone)]
pub struct LoggedKey {
    pub bucket: BucketId,
    pub hash: u64,
    /// The gateway's uptime in microseconds, which wraps.
    pub micros: u32,
    pub event: LoggedEvent,
}

#[derive(Clone)]
pub enum LoggedEvent {
    /// With the time to live.
    Change(ChangeKind, u32),
    Miss {
        slot: u16,
        node: NodeId,
        times: u32,
        key: Range<usize>,
    },
}

/// What one engine has noted in one tick.
#[derive(Clone, Default)]
pub struct KeyLogBatch {
    pub entries: Vec<LoggedKey>,
    /// The keys that missed, end to end.
    pub keys: Vec<u8>,
    pub is_cut: bool,
    /// One moment as the entries' `micros`, and in microseconds of Unix time.
    pub clock: (u32, i64),
}

pub struct KeyLog {
    pub batch: KeyLogBatch,
    /// For some hashes, the index of their last entry.
    recent: Box<[usize; RECENT]>,
}

impl Default for KeyLog {
    fn default() -> Self {
        Self { batch: KeyLogBatch::default(), recent: Box::new([0; RECENT]) }
    }
}

impl KeyLog {
    /// A hot key that misses again and again, or is stored so, takes one entry.
    pub fn add(&mut self, mut new: LoggedKey, key: &[u8], halve_sample: impl FnOnce()) {
        let KeyLogBatch { entries, keys, is_cut, .. } = &mut self.batch;
        let index: &mut usize = &mut self.recent[new.hash as usize % RECENT];
        let last =
            entries.get_mut(*index).filter(|it| (it.bucket, it.hash) == (new.bucket, new.hash));
        match (last.map(|last| (&mut last.event, &mut last.micros)), &new.event) {
            (Some((LoggedEvent::Miss { times, .. }, _)), LoggedEvent::Miss { .. }) => {
                return *times = times.saturating_add(1);
            }
            (Some((LoggedEvent::Change(was, ttl), at)), LoggedEvent::Change(kind, new_ttl))
                if was == kind =>
            {
                return (*ttl, *at) = (*new_ttl, new.micros);
            }
            _ => {}
        }
        if entries.len() >= MAX_ENTRIES.1 {
            return *is_cut = true;
        } else if entries.len() >= MAX_ENTRIES.0 && entries.len() % THINNING_STEP == 0 {
            halve_sample();
        }
        if let LoggedEvent::Miss { key: range, .. } = &mut new.event {
            *range = keys.len()..keys.len() + key.len();
            keys.extend_from_slice(key);
        }
        *index = entries.len();
        entries.push(new);
    }

    pub fn take(&mut self, clock: (u32, i64)) -> KeyLogBatch {
        let taken = KeyLogBatch { clock, ..self.batch.clone() };
        self.batch.entries.clear();
        self.batch.keys.clear();
        self.batch.is_cut = false;
        taken
    }
}
