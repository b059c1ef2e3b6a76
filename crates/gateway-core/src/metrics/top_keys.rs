//! The keys that lead their bucket or node in requests, misses or size, over a sliding window.
//!
//! It is a lossy count: every picked key gets an entry, and now and then all but the leaders are
//! forgotten. A busy key is never forgotten, so its count is as good as the sample.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    time::{Duration, Instant},
};

use memdeck_model::{
    insight::{MAX_TOP_KEYS, TOP_KEYS_SECONDS},
    keys::key_text,
    link::{KeyRates, MAX_REPORTED_KEYS, TOP_KEYS_PAUSE},
    names::{BucketId, NodeId},
};

use super::samples::SampledRequest;

/// The window moves on by one of these at a time.
const PANES: usize = 3;
const PANE: Duration = Duration::from_secs(TOP_KEYS_SECONDS / PANES as u64);
/// The places in each ranking that are remembered, and the most entries that this may leave.
const KEPT_PLACES: usize = 1000;
const MAX_KEPT: usize = 16_384;
/// With this many entries, a further key is not taken in.
const MAX_ENTRIES: usize = 65_536;
/// The next list comes a second later for each so many rows in the last.
const ROWS_PER_SECOND: usize = 2500;

type SketchKey = (BucketId, NodeId, u64);

#[derive(Clone, Copy, Default)]
struct KeyCounts {
    ops: f32,
    hits: f32,
    misses: f32,
    bytes: f32,
    largest: u32,
}

impl KeyCounts {
    fn plus(self, more: Self) -> Self {
        Self {
            ops: self.ops + more.ops,
            hits: self.hits + more.hits,
            misses: self.misses + more.misses,
            bytes: self.bytes + more.bytes,
            largest: self.largest.max(more.largest),
        }
    }
}

struct SketchEntry {
    key: Box<[u8]>,
    /// Newest first.
    panes: [KeyCounts; PANES],
}

impl SketchEntry {
    fn total(&self) -> KeyCounts {
        self.panes.into_iter().fold(KeyCounts::default(), KeyCounts::plus)
    }
}

pub struct TopKeySketch {
    entries: BTreeMap<SketchKey, SketchEntry>,
    /// All requests to each node, by pane.
    nodes: BTreeMap<NodeId, [f32; PANES]>,
    /// When each pane began, newest first.
    starts: [Instant; PANES],
    /// When the second began that is being counted.
    second: Instant,
    /// The first and the last second of each bucket's present period of traffic.
    busy_periods: BTreeMap<BucketId, (Instant, Instant)>,
    /// The seconds to let pass before the next list.
    pause: u64,
}

impl TopKeySketch {
    pub fn new(now: Instant) -> Self {
        let (entries, nodes, busy_periods) = Default::default();
        Self { entries, nodes, starts: [now; PANES], second: now, busy_periods, pause: 0 }
    }

    pub fn add(&mut self, key: &[u8], pick: &SampledRequest) {
        let id: SketchKey = (pick.bucket, pick.node, pick.hash);
        self.nodes.entry(pick.node).or_default()[0] += pick.weight;
        if self.entries.len() >= MAX_ENTRIES && !self.entries.contains_key(&id) {
            return;
        }
        let new = || SketchEntry { key: key.into(), panes: Default::default() };
        let pane = &mut self.entries.entry(id).or_insert_with(new).panes[0];
        let weight_if = |holds: bool| if holds { pick.weight } else { 0.0 };
        *pane = pane.plus(KeyCounts {
            ops: pick.weight,
            hits: weight_if(pick.hit == Some(true)),
            misses: weight_if(pick.hit == Some(false)),
            bytes: pick.weight * pick.bytes as f32,
            largest: if pick.is_whole { pick.bytes } else { 0 },
        });
    }

    pub fn note_traffic(&mut self, bucket: BucketId) {
        self.busy_periods.entry(bucket).or_insert((self.second, self.second)).1 = self.second;
    }

    /// Gives a list if one is due.
    pub fn close_second(&mut self, now: Instant) -> Option<Vec<KeyRates>> {
        let is_due = self.pause == 0 || self.entries.len() > MAX_ENTRIES / 4 * 3;
        self.pause = self.pause.saturating_sub(1);
        let list = is_due.then(|| self.list(now));
        self.second = now;
        // Seconds close a little early or late.
        if now + Duration::from_millis(500) >= self.starts[0] + PANE {
            self.starts.rotate_right(1);
            self.starts[0] = now;
            self.entries.retain(|_, entry| {
                move_on(&mut entry.panes);
                entry.total().ops > 0.0
            });
            self.nodes.retain(|_, panes| {
                move_on(panes);
                *panes != [0.0; PANES]
            });
            self.busy_periods.retain(|_, (_, last)| *last >= self.starts[PANES - 1]);
        }
        list
    }

    /// Also forgets the keys that lead nowhere.
    fn list(&mut self, now: Instant) -> Vec<KeyRates> {
        let rows: Vec<(SketchKey, KeyCounts)> =
            self.entries.iter().map(|(id, entry)| (*id, entry.total())).collect();
        let mut order: Vec<(usize, Reverse<u32>, usize)> = (best_places(&rows).into_iter())
            .zip(&rows)
            .enumerate()
            .map(|(index, (place, (_, counts)))| (place, Reverse(counts.ops.to_bits()), index))
            .collect();
        order.sort_unstable();
        let within = |places: usize| order.partition_point(|(place, ..)| *place < places);
        let kept = within(KEPT_PLACES).min(MAX_KEPT);
        for (_, _, index) in &order[kept..] {
            self.entries.remove(&rows[*index].0);
        }
        let listed = &order[..within(MAX_TOP_KEYS).min(MAX_REPORTED_KEYS)];
        let pause = listed.len() / ROWS_PER_SECOND + usize::from(kept < order.len());
        self.pause = (pause as u64).min(TOP_KEYS_PAUSE.as_secs() - 1);
        listed.iter().filter_map(|(_, _, index)| self.rates(rows[*index], now)).collect()
    }

    /// A bucket whose traffic began within the window is measured from then.
    fn rates(&self, (id, counts): (SketchKey, KeyCounts), now: Instant) -> Option<KeyRates> {
        let (bucket, node, _) = id;
        let window = self.starts[PANES - 1];
        let since = self.busy_periods.get(&bucket).map_or(window, |(first, _)| window.max(*first));
        let seconds = now.duration_since(since).as_secs_f32().max(1.0);
        Some(KeyRates {
            bucket,
            node,
            key: key_text(&self.entries.get(&id)?.key),
            ops: counts.ops / seconds,
            hits: counts.hits / seconds,
            misses: counts.misses / seconds,
            bytes: counts.bytes / seconds,
            node_ops: self.nodes.get(&node)?.iter().sum::<f32>() / seconds,
            value_bytes: Some(counts.largest).filter(|bytes| *bytes > 0),
        })
    }
}

fn move_on<T: Default>(panes: &mut [T; PANES]) {
    panes.rotate_right(1);
    panes[0] = T::default();
}

/// For each row, its best place among the keys of its bucket or node, by any measure.
fn best_places(rows: &[(SketchKey, KeyCounts)]) -> Vec<usize> {
    let mut best: Vec<usize> = vec![usize::MAX; rows.len()];
    let mut order: Vec<(i64, Reverse<u32>, u32)> = Vec::with_capacity(rows.len());
    for (by_node, measure) in (0..3).flat_map(|measure| [(false, measure), (true, measure)]) {
        order.clear();
        for (index, ((bucket, node, _), counts)) in rows.iter().enumerate() {
            // The bits of positive floats are in the order of their values.
            let value = [counts.ops.to_bits(), counts.misses.to_bits(), counts.largest][measure];
            if value > 0 {
                order.push((if by_node { node.0 } else { bucket.0 }, Reverse(value), index as u32));
            }
        }
        order.sort_unstable();
        for group in order.chunk_by(|one, next| one.0 == next.0) {
            for (place, (_, _, index)) in group.iter().enumerate() {
                best[*index as usize] = best[*index as usize].min(place);
            }
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(sketch: &mut TopKeySketch, bucket: i64, hash: u64, weight: f32) {
        let (bucket, node, hit) = (BucketId(bucket), NodeId(hash as i64 % 500), Some(true));
        let pick = SampledRequest {
            bucket,
            node,
            hash,
            key: 0..0,
            weight,
            hit,
            bytes: 1,
            stored_ttl: None,
            is_whole: true,
        };
        sketch.add(hash.to_string().as_bytes(), &pick);
        sketch.note_traffic(bucket);
    }

    #[test]
    fn a_rate_is_true_from_the_first_second_and_goes_with_the_window() {
        let start = Instant::now();
        let mut sketch = TopKeySketch::new(start);
        for second in 1..=90 {
            if (15..=55).contains(&second) {
                add(&mut sketch, 1, 7, 100.0);
            }
            let list = sketch.close_second(start + Duration::from_secs(second)).unwrap();
            match second {
                15..=55 => assert_eq!(list[0].ops, 100.0),
                56..=80 => assert!(list[0].ops < 100.0),
                _ => assert_eq!(list, []),
            }
        }
    }

    #[test]
    fn ten_thousand_buckets_stay_within_the_bounds_and_the_hottest_key_is_listed() {
        let start = Instant::now();
        let mut sketch = TopKeySketch::new(start);
        add(&mut sketch, 9999, 1_000_000, 5.0);
        (0..100_000).for_each(|hash| add(&mut sketch, hash as i64 % 10_000, hash, 1.0));
        assert_eq!(sketch.entries.len(), MAX_ENTRIES);
        let list = sketch.close_second(start + Duration::from_secs(1)).unwrap();
        assert_eq!((sketch.entries.len(), list.len()), (MAX_KEPT, MAX_REPORTED_KEYS));
        assert_eq!(list[0].key, "1000000");
    }
}
