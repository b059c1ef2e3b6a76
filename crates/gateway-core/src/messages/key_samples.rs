//! Turns a second's key logs and picks into the samples of a report.

use std::collections::BTreeMap;

use memdeck_model::{
    key_samples::{DrawnRequest, KeyChange, KeyMiss, KeySamples, RequestKind},
    keys::key_text,
    names::BucketId,
    trace::is_sampled,
};
use rand::{RngExt, rngs::SmallRng};

use crate::{
    metrics::{LoggedEvent, LoggedKey, SampleBatch},
    routing::Routes,
};

/// Shared equally among each busy bucket's hits, misses and stores.
const REQUESTS_PER_SECOND: f32 = 3072.0;

/// `start` is the second's, in microseconds of Unix time. None if some change was not noted.
pub(super) fn key_samples(
    batches: &[SampleBatch],
    routes: &Routes,
    start: i64,
    random: &mut SmallRng,
) -> Option<Vec<KeySamples>> {
    if batches.iter().any(|batch| batch.key_log.is_cut) {
        return None;
    }
    let mut all: BTreeMap<BucketId, KeySamples> = BTreeMap::new();
    let new = |bucket: BucketId| {
        let shift: u8 = routes.buckets.get(&bucket).map_or(0, |it| it.metrics.sampling.log_shift());
        KeySamples { bucket, shift, ..KeySamples::default() }
    };
    for log in batches.iter().map(|batch| &batch.key_log) {
        for LoggedKey { bucket, hash, micros, event } in &log.entries {
            let samples = all.entry(*bucket).or_insert_with(|| new(*bucket));
            let time: i64 = log.clock.1 - i64::from(log.clock.0.wrapping_sub(*micros)) - start;
            let at = time.clamp(i32::MIN.into(), i32::MAX.into()) as i32;
            match event {
                _ if !is_sampled(*hash, samples.shift) => {}
                LoggedEvent::Change(kind, ttl) => {
                    samples.changes.push(KeyChange(at, *hash, *kind as u8, *ttl))
                }
                LoggedEvent::Miss { slot, node, times, key } => {
                    let key: String = key_text(&log.keys[key.clone()]);
                    samples.misses.push(KeyMiss(at, *hash, *slot, *node, *times, key));
                }
            }
        }
    }

    let mut picked: BTreeMap<(BucketId, RequestKind), f32> = BTreeMap::new();
    for pick in batches.iter().flat_map(|batch| &batch.picks) {
        pick.kind()
            .into_iter()
            .for_each(|kind| *picked.entry((pick.bucket, kind)).or_default() += 1.0);
    }
    let each: f32 = REQUESTS_PER_SECOND / picked.len() as f32;
    for SampleBatch { picks, keys, .. } in batches {
        for pick in picks {
            let samples = all.entry(pick.bucket).or_insert_with(|| new(pick.bucket));
            let Some(kind) = pick.kind() else { continue };
            let chance: f32 = (each / picked[&(pick.bucket, kind)]).min(1.0);
            if random.random::<f32>() < chance {
                let (key, weight) = (key_text(&keys[pick.key.clone()]), pick.weight / chance);
                let ttl: u32 = pick.stored_ttl.unwrap_or(0);
                samples.requests.push(DrawnRequest(key, kind as u8, weight, pick.bytes, ttl));
            }
        }
    }
    Some(all.into_values().collect())
}
