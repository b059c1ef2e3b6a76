//! Replays one bucket's sampled keys against a simulated cache of each quota. No I/O.

use memdeck_model::{
    MB,
    buckets::MAX_QUOTA_MB,
    insight::SizingPoint,
    trace::{AccessOutcome, KeyAccess, MAX_SHIFT, Trace, is_sampled},
};
use memdeck_planner::sharing::curve::{MissCurve, MissPoint};

use super::{
    simulated_cache::{ReplayClock, SimulatedCache},
    window::{BucketTraffic, PaneRun, TrafficWindow},
};

/// In hundredths of today's quota.
const SCALES: [u64; 9] = [25, 35, 50, 71, 100, 141, 200, 283, 400];
/// Likewise. Each is added once a loan has brought the bucket to half of it.
const LOAN_SCALES: [u64; 4] = [566, 800, 1131, 1600];
/// In all of a bucket's simulated caches. With more, half of the keys are dropped from the sample.
const MAX_ENTRIES: usize = 65_536;
/// Fewer in today's simulated cache say too little of a bucket that holds more.
const MIN_ENTRIES: usize = 64;
/// Sampled gets: the fewest for an answer, and the fewest that a window is cut to.
const NEEDED_GETS: u64 = 500;
const WANTED_GETS: u64 = 4000;
/// A sample that a burst made too small begins again, when gateways have offered more for so long.
const RESAMPLE_SECONDS: u32 = 600;
const RESAMPLE_BELOW: usize = 2048;
/// A simulated cache that has grown by less than this over the window is taken to be in a steady state.
const STEADY_GROWTH: f64 = 1.03;

/// What the routing says of a bucket.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct BucketShape {
    pub quota_mb: u64,
    pub copies: u32,
    pub namespace: u64,
}

/// Why there is no curve.
#[derive(Debug, PartialEq)]
pub enum NoCurve {
    Gets { needed: u64 },
    Items,
}

impl NoCurve {
    /// That of a bucket which has had no traffic.
    pub const IDLE: Self = Self::Gets { needed: NEEDED_GETS };
}

/// Whether the application stores what it has missed.
struct Refills {
    /// A part of the hash of keys that missed lately.
    missed: Box<[u16; 512]>,
    misses: u32,
    stores: u32,
}

impl Default for Refills {
    fn default() -> Self {
        Self { missed: Box::new([0; 512]), misses: 0, stores: 0 }
    }
}

impl Refills {
    fn note(&mut self, access: &KeyAccess) {
        let (slot, tag) = (access.key as usize % 512, (access.key >> 9) as u16 | 1);
        match (access.effect, self.missed[slot] == tag) {
            (AccessOutcome::Miss, false) => {
                (self.missed[slot], self.misses) = (tag, self.misses + 1)
            }
            (AccessOutcome::Store, true) => (self.missed[slot], self.stores) = (0, self.stores + 1),
            _ => {}
        }
        if self.misses > 1000 {
            (self.misses, self.stores) = (self.misses / 2, self.stores / 2);
        }
    }

    /// Many misses are of keys that exist nowhere, so a tenth is enough.
    fn are_usual(&self) -> bool {
        self.misses < 50 || self.stores * 10 >= self.misses
    }
}

#[derive(Default)]
pub struct Model {
    shape: BucketShape,
    at: ReplayClock,
    /// Smallest first. Empty while the bucket is set aside.
    caches: Vec<SimulatedCache>,
    pub window: TrafficWindow,
    is_set_aside: bool,
    refills: Refills,
    /// The size and TTL of the last store, for a key whose own are not known.
    usual: (u32, u32),
    /// When a trace last came that was not much larger than the sample.
    matched_at: u32,
    /// The bytes that the bucket holds, while it has a loan.
    pub held_with_loan: Option<u64>,
}

impl Model {
    pub fn quota_mb(&self) -> u64 {
        self.shape.quota_mb
    }

    pub fn shift(&self) -> u8 {
        self.at.shift
    }

    pub fn last_heard(&self) -> u32 {
        self.at.now
    }

    pub fn entries(&self) -> usize {
        self.caches.iter().map(SimulatedCache::entries).sum()
    }

    pub fn is_set_aside(&self) -> bool {
        self.is_set_aside
    }

    /// Gives up the simulated caches. Traffic is still counted.
    pub fn set_aside(&mut self) {
        (self.caches, self.is_set_aside) = (Vec::new(), true);
    }

    /// Halves the sample.
    pub fn thin(&mut self) {
        self.sample_at(self.at.shift + 1);
    }

    fn sample_at(&mut self, shift: u8) {
        self.at.shift = shift.min(MAX_SHIFT);
        self.caches.iter_mut().for_each(|cache| cache.tidy(self.at));
    }

    fn reshape(&mut self, shape: BucketShape) {
        if shape.quota_mb != self.shape.quota_mb {
            self.window = TrafficWindow::default();
        }
        if shape.namespace != self.shape.namespace {
            self.caches.clear();
            self.at.shift = 0;
        }
        let scaled = |scale: u64| shape.quota_mb.saturating_mul(scale).div_ceil(100);
        let mut quotas = SCALES.map(|scale| scaled(scale).min(MAX_QUOTA_MB)).to_vec();
        quotas.dedup();
        let old = std::mem::take(&mut self.caches);
        for quota_mb in quotas.into_iter().filter(|_| !self.is_set_aside) {
            // Today's simulated cache stands for the real bucket, which has only what the last quota let it keep.
            let held_mb = if quota_mb == shape.quota_mb { self.shape.quota_mb } else { quota_mb };
            let seed = old.iter().find(|old| old.quota_mb >= held_mb).or(old.last());
            self.caches.push(SimulatedCache::new(quota_mb, seed));
        }
        (self.shape, self.at.copies) = (shape, shape.copies);
    }

    fn extend_for_loan(&mut self) {
        let Some(held) = self.held_with_loan else { return };
        for scale in LOAN_SCALES {
            let quota_mb =
                self.shape.quota_mb.saturating_mul(scale).div_ceil(100).min(MAX_QUOTA_MB);
            let largest = self.caches.last().filter(|largest| largest.quota_mb < quota_mb);
            if largest.is_some() && held >= quota_mb * MB / 2 {
                self.caches.push(SimulatedCache::new(quota_mb, largest));
                self.window.repeat_last_run();
            }
        }
    }

    fn today(&self) -> Option<usize> {
        self.caches.iter().position(|cache| cache.quota_mb == self.shape.quota_mb)
    }

    /// Of the simulated caches' `misses`, those of one that holds what the bucket does.
    fn present_misses(&self, misses: &[f64]) -> f64 {
        let Some(today) = self.today() else { return 0.0 };
        let held: f64 = self.held_with_loan.unwrap_or(0) as f64;
        let size = |index: usize| self.caches[index].full_size(self.at);
        match (today..self.caches.len()).find(|index| size(*index) >= held) {
            None => misses[self.caches.len() - 1],
            Some(above) if above == today => misses[today],
            Some(above) => {
                let part: f64 = (held - size(above - 1)) / (size(above) - size(above - 1));
                misses[above - 1] + (misses[above] - misses[above - 1]) * part
            }
        }
    }

    /// Takes one gateway's second.
    pub fn feed(&mut self, shape: BucketShape, now: u32, traffic: BucketTraffic, trace: &Trace) {
        let now = now.max(self.at.now);
        if trace.shift.saturating_add(2) > self.at.shift || self.entries() >= RESAMPLE_BELOW {
            self.matched_at = now;
        } else if now - self.matched_at > RESAMPLE_SECONDS && self.has_filled() {
            *self = Self::default();
        }
        self.at.now = now;
        if shape != self.shape {
            self.reshape(shape);
        }
        self.extend_for_loan();
        if trace.shift > self.at.shift {
            self.sample_at(trace.shift);
        }
        let (wanted, at) = (self.real_gets(WANTED_GETS), self.at);
        self.window.advance(now, wanted, || {
            let start = |cache: &mut SimulatedCache| {
                cache.tidy(at);
                PaneRun { misses: 0.0, had_filled: cache.has_filled, held: cache.full_size(at) }
            };
            self.caches.iter_mut().map(start).collect()
        });
        let mut misses = [0.0; SCALES.len() + LOAN_SCALES.len()];
        for accesses in trace.accesses.chunks(1024) {
            accesses.iter().for_each(|access| self.replay(access, &mut misses));
            if self.entries() > MAX_ENTRIES {
                self.thin();
            }
            // Only a trace that no gateway writes can get here.
            if self.entries() > 2 * MAX_ENTRIES {
                self.set_aside();
            }
        }
        self.window.add(traffic, &misses, self.present_misses(&misses));
    }

    fn replay(&mut self, access: &KeyAccess, misses: &mut [f64]) {
        let KeyAccess { key, effect, size, ttl } = *access;
        if !is_sampled(key, self.at.shift) {
            return;
        }
        self.at.serial = self.at.serial.wrapping_add(1);
        self.refills.note(access);
        if effect == AccessOutcome::Store {
            self.usual = (size, ttl);
        }
        let known = self.caches.last().and_then(|largest| largest.last_known(key));
        let (known_size, known_ttl) = known.map_or(self.usual, |item| (item.size, item.ttl));
        let at = self.at;
        for (cache, misses) in self.caches.iter_mut().zip(misses) {
            match effect {
                AccessOutcome::Hit | AccessOutcome::Miss
                    if !cache.read(key, effect == AccessOutcome::Miss, at) =>
                {
                    *misses += f64::from(1u32 << at.shift);
                    // After a real miss the application's own store is in the trace.
                    if effect == AccessOutcome::Hit && self.refills.are_usual() {
                        let size = if size > 0 { size } else { known_size };
                        cache.store(key, size, known_ttl, at);
                    }
                }
                AccessOutcome::Store => cache.store(key, size, ttl, at),
                AccessOutcome::Extend => cache.extend(key, size, at),
                AccessOutcome::Touch => cache.touch(key, ttl, at),
                AccessOutcome::Delete => cache.delete(key),
                AccessOutcome::Hit | AccessOutcome::Miss | AccessOutcome::Other => {}
            }
        }
    }

    fn has_filled(&self) -> bool {
        self.caches.iter().any(|cache| cache.has_filled)
    }

    /// The gets that give so many `sampled` ones. While everything fits, no sample is needed.
    fn real_gets(&self, sampled: u64) -> u64 {
        if self.has_filled() { sampled << self.at.shift } else { sampled }
    }

    /// The measured hit ratio, less the misses that each simulated cache has more than one of the
    /// bucket's real size. Whether the few hottest keys happen to be sampled then makes no
    /// difference: they miss in none.
    pub fn curve(&self, now: u32) -> Result<Vec<SizingPoint>, NoCurve> {
        let curve: MissCurve = self.miss_curve(now)?;
        let point = |point: &MissPoint| SizingPoint {
            quota_mb: point.mb,
            hit_ratio: curve.hit_ratio_at(point.mb),
            settled: point.settled,
        };
        Ok(curve.points.iter().map(point).collect())
    }

    pub fn miss_curve(&self, now: u32) -> Result<MissCurve, NoCurve> {
        let (BucketTraffic { gets, hits, .. }, panes) =
            (self.window.traffic(now), self.window.panes(now));
        let lack = NoCurve::Gets { needed: self.real_gets(NEEDED_GETS) };
        let (Some(today), Some(first)) = (self.today(), panes.clone().next()) else {
            return Err(lack);
        };
        let own = &self.caches[today];
        if gets < self.real_gets(NEEDED_GETS) {
            return Err(lack);
        } else if self.at.shift > 0 && own.has_filled && own.entries() < MIN_ENTRIES {
            return Err(NoCurve::Items);
        }
        let misses = |index: usize| -> f64 {
            panes.clone().filter_map(|pane| pane.runs.get(index)).map(|run| run.misses).sum()
        };
        // After a rise of the quota, a larger simulated cache has what the bucket has yet to store.
        let largest = self.caches.last().map_or(0.0, |largest| largest.full_size(self.at));
        let is_catching_up = !own.has_filled && own.full_size(self.at) * STEADY_GROWTH < largest;
        let is_settled = |index: usize| {
            let held = self.caches[index].full_size(self.at);
            let run = first.runs.get(index);
            run.is_some_and(|run| run.had_filled || held <= run.held * STEADY_GROWTH)
        };
        let seconds: f64 = f64::from(now.saturating_sub(first.from)) + 1.0;
        let point = |(index, cache): (usize, &SimulatedCache)| MissPoint {
            mb: cache.quota_mb,
            misses_per_second: misses(index) / seconds,
            settled: is_settled(index) && is_settled(today) && !is_catching_up,
        };
        let mut points: Vec<MissPoint> = self.caches.iter().enumerate().map(point).collect();
        // A rise is the sample's noise.
        for index in (0..today).rev() {
            let larger: f64 = points[index + 1].misses_per_second;
            points[index].misses_per_second = points[index].misses_per_second.max(larger);
        }
        for index in today + 1..points.len() {
            let smaller: f64 = points[index - 1].misses_per_second;
            points[index].misses_per_second = points[index].misses_per_second.min(smaller);
        }
        Ok(MissCurve {
            points,
            present_misses: panes.map(|pane| pane.present_misses).sum::<f64>() / seconds,
            gets_per_second: gets as f64 / seconds,
            hit_ratio: (hits as f64 / gets as f64).min(1.0),
        })
    }
}
