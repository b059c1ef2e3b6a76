//! The model, on loads whose hit ratios can be worked out.

use memdeck_model::{
    insight::SizingPoint,
    trace::{
        AccessOutcome::{self, Delete, Hit, Miss, Store},
        KEY_BITS, KeyAccess, is_sampled,
    },
};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    simulated_cache::{ReplayClock, SimulatedCache},
    *,
};

/// A bucket that never evicts, and an application that reads its keys at random.
struct TestLoad {
    model: Model,
    shape: BucketShape,
    shift: u8,
    ttl: u32,
    /// Whether the application stores what it misses.
    refills: bool,
    /// Each key's hash, and when it expires.
    keys: Vec<(u64, u32)>,
    random: StdRng,
    now: u32,
}

impl TestLoad {
    /// The keys come to 16 MB, which is the quota.
    fn new(keys: u32, shift: u8) -> Self {
        let mut random = StdRng::seed_from_u64(1);
        let keys = (0..keys).map(|_| (random.random_range(0..1 << KEY_BITS), 0)).collect();
        let shape = BucketShape { quota_mb: 16, copies: 1, namespace: 1 };
        Self { model: Model::default(), shape, shift, ttl: 0, refills: true, keys, random, now: 1 }
    }

    /// Each second has as many gets as there are keys, and each get is tracked by a delete with
    /// the chance `deletes`.
    fn run(&mut self, seconds: u32, deletes: f64) -> &mut Self {
        let (count, ttl) = (self.keys.len(), self.ttl);
        let size = (16 << 20) / count as u32;
        for _ in 0..seconds {
            self.now += 1;
            let mut traffic = BucketTraffic { gets: count as u64, ..BucketTraffic::default() };
            let mut trace = Trace { shift: self.shift, accesses: Vec::new() };
            for _ in 0..count {
                let (key, expires) = &mut self.keys[self.random.random_range(0..count)];
                let mut effects = vec![if *expires > self.now { Hit } else { Miss }];
                traffic.hits += u64::from(*expires > self.now);
                if *expires <= self.now && self.refills {
                    *expires = if ttl == 0 { u32::MAX } else { self.now + ttl };
                    effects.push(Store);
                }
                if self.random.random_bool(deletes) {
                    *expires = 0;
                    effects.push(Delete);
                }
                let access = |effect: AccessOutcome| KeyAccess { key: *key, effect, size, ttl };
                if is_sampled(*key, self.shift) {
                    trace.accesses.extend(effects.into_iter().map(access));
                }
            }
            self.model.feed(self.shape, self.now, traffic, &trace);
        }
        self
    }

    fn curve(&self) -> Vec<SizingPoint> {
        self.model.curve(self.now).unwrap()
    }

    /// For a quarter, a half, all and twice the quota.
    #[track_caller]
    fn expect(&self, ratios: [f64; 4]) {
        let curve = self.curve();
        for (index, ratio) in [0, 2, 4, 6].into_iter().zip(ratios) {
            assert!((curve[index].hit_ratio - ratio).abs() < 0.06, "{curve:#?}");
        }
    }
}

#[test]
fn under_even_reads_the_hit_ratio_is_the_share_that_fits_whatever_the_sample() {
    for (keys, shift) in [(2000, 0), (32_000, 4)] {
        let mut load = TestLoad::new(keys, shift);
        load.shape.quota_mb = 17;
        load.run(15, 0.0).expect([0.34, 0.59, 1.0, 1.0]);
        assert!(load.curve().iter().all(|point| point.settled));
    }
}

#[test]
fn what_is_deleted_or_has_expired_takes_no_room() {
    TestLoad::new(2000, 0).run(15, 0.6).expect([0.28, 0.4, 0.4, 0.4]);
    let mut load = TestLoad::new(2000, 0);
    load.ttl = 1;
    let curve = load.run(15, 0.0).curve();
    let [half, largest] = [curve[2].hit_ratio, curve[8].hit_ratio];
    assert!(largest < 0.4 && largest - half < 0.03, "{curve:?}");
}

#[test]
fn a_borrowers_curve_reaches_beyond_its_loan_and_estimates_the_quota_alone() {
    let mut load = TestLoad::new(2000, 0);
    load.shape.quota_mb = 2;
    assert_eq!(load.run(5, 0.0).curve().last().unwrap().quota_mb, 8);
    load.model.held_with_loan = Some(16 << 20);
    load.run(30, 0.0);
    let curve = load.model.miss_curve(load.now).unwrap();
    assert_eq!(curve.points.last().unwrap().mb, 32);
    assert!(curve.hit_ratio > 0.99 && curve.hit_ratio_at(32) > 0.99, "{curve:?}");
    assert!((0.1..0.3).contains(&curve.hit_ratio_at(2)), "{curve:?}");
}

#[test]
fn copies_take_room() {
    let at_half = |copies: u32| {
        let mut load = TestLoad::new(2000, 0);
        load.shape = BucketShape { quota_mb: 34, copies, namespace: 1 };
        load.run(15, 0.0).curve()[2].hit_ratio
    };
    assert!(at_half(1) > 0.99 && at_half(2) < 0.9, "{} {}", at_half(1), at_half(2));
}

#[test]
fn an_application_that_stores_nothing_it_misses_is_not_credited_with_stores() {
    let mut load = TestLoad::new(2000, 0);
    load.run(1, 0.0).refills = false;
    load.run(10, 0.0);
    let entries = load.model.entries();
    load.keys.iter_mut().step_by(2).for_each(|(_, expires)| *expires = u32::MAX);
    assert_eq!(load.run(3, 0.0).model.entries(), entries);
}

#[test]
fn a_flush_empties_the_simulated_caches_and_a_new_quota_keeps_them() {
    let mut load = TestLoad::new(2000, 0);
    load.run(10, 0.0).shape.quota_mb = 32;
    load.run(2, 0.0).expect([0.53, 1.0, 1.0, 1.0]);
    load.shape.namespace += 1;
    load.model.feed(load.shape, load.now, BucketTraffic::default(), &Trace::default());
    assert_eq!(load.model.entries(), 0);
    assert_eq!(load.model.curve(load.now + 3600), Err(NoCurve::IDLE));
}

#[test]
fn to_keep_the_bound_samples_are_halved_and_then_the_unwatched_are_set_aside() {
    let tracked = |id: i64| {
        let mut load = TestLoad::new(2000, 0);
        load.run(3, 0.0);
        let asked_at = if id == 0 { KEPT_SECONDS } else { 0 };
        (BucketId(id), TrackedBucket { model: load.model, asked_at, connections: (0, 0) })
    };
    let mut buckets: HashMap<BucketId, TrackedBucket> = (0..3).map(tracked).collect();
    for (limit, set_aside) in [(20_000, 0), (4600, 2)] {
        keep_within(limit, &mut buckets, KEPT_SECONDS);
        let models = || buckets.values().map(|tracked| &tracked.model);
        assert!(models().map(Model::entries).sum::<usize>() <= limit);
        assert_eq!(models().filter(|model| model.is_set_aside()).count(), set_aside);
    }
    assert!(buckets[&BucketId(0)].model.entries() > 0);
}

#[test]
fn just_after_a_quota_is_doubled_the_old_one_keeps_its_hit_ratio_and_nothing_is_settled() {
    let (mut model, mut random) = (Model::default(), StdRng::seed_from_u64(1));
    let mut real = SimulatedCache::new(24, None);
    let mut at = ReplayClock { copies: 1, ..ReplayClock::default() };
    // 8,000 keys of 8 KB come to 64 MB.
    let mut run = |quota_mb: u64, seconds: u32| {
        real.quota_mb = quota_mb;
        for _ in 0..seconds {
            at.now += 1;
            let (mut traffic, mut trace) = (BucketTraffic::default(), Trace::default());
            for _ in 0..1000 {
                let (key, size) = (random.random_range(0..8000), 8192);
                at.serial += 1;
                let effects: &[AccessOutcome] = if real.read(key, false, at) {
                    &[Hit]
                } else {
                    real.store(key, size, 0, at);
                    &[Miss, Store]
                };
                traffic.gets += 1;
                traffic.hits += u64::from(effects.len() == 1);
                let access = |&effect| KeyAccess { key, effect, size, ttl: 0 };
                trace.accesses.extend(effects.iter().map(access));
            }
            model.feed(BucketShape { quota_mb, copies: 1, namespace: 1 }, at.now, traffic, &trace);
        }
        model.curve(at.now).unwrap()
    };
    let (before, after) = (run(24, 60), run(48, 1));
    assert!((0.3..0.45).contains(&before[4].hit_ratio), "{before:#?}");
    assert_eq!([before[4].quota_mb, after[2].quota_mb], [24, 24]);
    assert!((after[2].hit_ratio - before[4].hit_ratio).abs() < 0.06, "{before:#?} {after:#?}");
    assert!(after[6].hit_ratio > 0.9 && after.iter().all(|point| !point.settled), "{after:#?}");
    assert!(run(48, 60)[4].settled);
}
