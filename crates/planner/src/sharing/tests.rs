//! Loans and proposals for typical curves, and what holds for random ones.

use memdeck_model::{
    MB,
    sharing::{Loan, MAX_QUOTA_MULTIPLE},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::{
    capacity::{KeyShare, NodeFill, capacity},
    curve::{MissCurve, MissPoint},
    loans::{ListedBucket, LoanBasis, plan_loans},
    proposal::{NoProposal, QuotaHolder, propose},
};

/// Of 1,000 gets a second, with the share that misses at each multiple of the quota.
fn curve(quota_mb: u64, mut misses: impl FnMut(f64) -> f64) -> MissCurve {
    let point = |scale: u64| MissPoint {
        mb: (quota_mb * scale).div_ceil(100),
        misses_per_second: 1000.0 * misses(scale as f64 / 100.0),
        settled: true,
    };
    let mut points = [25, 35, 50, 71, 100, 141, 200, 283, 400, 566, 800].map(point).to_vec();
    points.dedup_by_key(|point| point.mb);
    let mut curve = MissCurve { points, gets_per_second: 1000.0, ..MissCurve::default() };
    curve.present_misses = curve.misses_at(quota_mb);
    curve.hit_ratio = 1.0 - curve.present_misses / 1000.0;
    curve
}

fn long_tail(scale: f64) -> f64 {
    0.4 / scale.sqrt()
}

fn full(misses: impl FnMut(f64) -> f64) -> ListedBucket {
    ListedBucket { held: 100 * MB, basis: LoanBasis::Curve(curve(100, misses)), ..idle() }
}

fn idle() -> ListedBucket {
    ListedBucket { quota_mb: 100, rounding: 1.0, ..ListedBucket::default() }
}

/// With `mb` beside one overshoot.
fn loans(buckets: &[ListedBucket], mb: u64) -> Vec<(u64, u64)> {
    let planned = plan_loans(buckets, (mb + 5) * MB, 5);
    planned.iter().map(|loan| (loan.borrowed_mb, loan.lent_mb)).collect()
}

#[test]
fn a_long_tail_borrows_and_a_scan_does_not() {
    let buckets = [full(long_tail), full(|_| 1.0), idle()];
    assert_eq!(loans(&buckets, 400), [(200, 0), (0, 0), (0, 100)]);
    assert_eq!(loans(&buckets, 900)[0], (700, 0));
    // What is in no quota is lent first.
    assert_eq!(loans(&buckets, 1000), [(700, 0), (0, 0), (0, 0)]);
}

#[test]
fn rounding_is_paid_from_the_loan() {
    let buckets = [ListedBucket { rounding: 1.25, ..full(long_tail) }, idle()];
    assert_eq!(plan_loans(&buckets, 257 * MB, 5)[0].borrowed_mb, 100);
}

#[test]
fn an_owner_that_wakes_has_its_quota_back_ahead_of_its_growth() {
    let borrower = ListedBucket { held: 200 * MB, borrowed_mb: 100, ..full(long_tail) };
    let waking = ListedBucket { held: 10 * MB, growth: 10 * MB, ..idle() };
    assert_eq!(loans(&[borrower.clone(), waking], 205), [(60, 0), (0, 60)]);
    let awake = ListedBucket { held: 95 * MB, ..idle() };
    assert_eq!(loans(&[borrower, awake], 200), [(0, 0), (0, 0)]);
}

#[test]
fn a_cliff_is_lent_whole_or_not_at_all() {
    let buckets = [full(|scale| if scale < 2.5 { 1.0 } else { 0.0 }), full(long_tail)];
    assert_eq!(loans(&buckets, 400), [(183, 0), (17, 0)]);
    assert_eq!(loans(&buckets, 350), [(0, 0), (150, 0)]);
}

#[test]
fn a_curve_that_is_still_learning_is_followed_one_point_further() {
    let mut learning = curve(100, |scale| long_tail(scale.min(1.41)));
    let bucket = |curve| [ListedBucket { basis: LoanBasis::Curve(curve), ..full(long_tail) }];
    assert_eq!(loans(&bucket(learning.clone()), 900), [(41, 0)]);
    learning.points.iter_mut().for_each(|point| point.settled = point.mb <= 100);
    assert_eq!(loans(&bucket(learning), 900), [(100, 0)]);
}

#[test]
fn a_loan_outlasts_its_curve_only_while_the_memory_is_spare() {
    let kept = ListedBucket { borrowed_mb: 80, basis: LoanBasis::Keep, ..full(long_tail) };
    let buckets = [kept, full(long_tail)];
    assert_eq!(loans(&buckets, 300), [(80, 0), (20, 0)]);
    assert_eq!(loans(&buckets, 240), [(40, 0), (0, 0)]);
    assert_eq!(loans(&buckets, 100), [(0, 0), (0, 0)]);
}

#[test]
fn a_slightly_better_curve_does_not_take_a_loan_away() {
    let holder = ListedBucket { borrowed_mb: 41, ..full(long_tail) };
    let rival = full(|scale| 1.1 * long_tail(scale));
    assert_eq!(loans(&[holder, rival], 241), [(41, 0), (0, 0)]);
}

#[test]
fn the_fullest_node_decides_and_a_move_counts_at_its_end() {
    let share = KeyShare { served: 0.5, extra: 0.0 };
    let node = NodeFill { limit: 1000, buckets: 400, last_pages: 50, share, ..NodeFill::default() };
    assert_eq!(capacity(&[node, node]), 1900);
    assert_eq!(capacity(&[node, NodeFill { other: 300, ..node }]), 1300);
    assert_eq!(capacity(&[node]), 950);
    let receiver = NodeFill { share: KeyShare { extra: 0.5, ..share }, ..node };
    assert_eq!(capacity(&[node, receiver]), 950);
    assert_eq!(capacity(&[node, NodeFill { in_transit: 200, ..receiver }]), 950);
    assert_eq!(capacity(&[]), 0);
}

fn random_curve(quota_mb: u64, rng: &mut SmallRng) -> MissCurve {
    let mut left: f64 = rng.random_range(0.0..1.0);
    let mut curve = curve(quota_mb, |_| {
        left *= [1.0, 1.0, 0.999, 0.9, 0.7, 0.1][rng.random_range(0..6)];
        left
    });
    curve.points.iter_mut().for_each(|point| point.settled = rng.random_bool(0.9));
    curve
}

#[test]
fn loans_never_promise_memory_that_is_not_there_or_that_an_owner_holds() {
    let mut lending = 0;
    for seed in 0..1000 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut buckets = Vec::new();
        for _ in 0..rng.random_range(0..8) {
            let quota_mb = rng.random_range(1..200);
            buckets.push(ListedBucket {
                quota_mb,
                held: rng.random_range(0..2 * quota_mb * MB),
                growth: rng.random_range(0..2) * rng.random_range(0..20 * MB),
                rounding: rng.random_range(1.0..1.5),
                borrowed_mb: rng.random_range(0..300),
                basis: match rng.random_range(0..5) {
                    0 => LoanBasis::Keep,
                    1 => LoanBasis::NoLoan,
                    _ => LoanBasis::Curve(random_curve(quota_mb, &mut rng)),
                },
            });
        }
        let capacity_mb = rng.random_range(0..1500);
        let planned = plan_loans(&buckets, capacity_mb * MB, 5);
        let mut promised = 0.0;
        for (bucket, Loan { borrowed_mb, lent_mb }) in buckets.iter().zip(&planned) {
            let allowed_mb = bucket.quota_mb + borrowed_mb - lent_mb;
            promised += allowed_mb as f64 * bucket.rounding;
            assert!(allowed_mb * MB >= bucket.held.min(bucket.quota_mb * MB), "seed {seed}");
            assert!(allowed_mb <= bucket.quota_mb * MAX_QUOTA_MULTIPLE, "seed {seed}");
            assert!(*borrowed_mb == 0 || *lent_mb == 0, "seed {seed}");
            assert!(*borrowed_mb == 0 || !matches!(bucket.basis, LoanBasis::NoLoan), "seed {seed}");
        }
        match planned.iter().any(|loan| loan.borrowed_mb > 0) {
            true => assert!(promised <= capacity_mb as f64, "seed {seed}"),
            false => assert!(planned.iter().all(|loan| loan.lent_mb == 0), "seed {seed}"),
        }
        lending += u32::from(planned.iter().any(|loan| loan.lent_mb > 0));
    }
    assert!(lending > 100, "{lending}");
}

fn holder(name: &str, tenant: Option<usize>, misses: fn(f64) -> f64) -> QuotaHolder {
    QuotaHolder { name: name.to_owned(), quota_mb: 100, tenant, curve: curve(100, misses) }
}

#[test]
fn a_proposal_moves_what_a_bucket_can_spare_as_far_as_tenants_allow() {
    let buckets = [holder("hot", None, |_| 0.01), holder("tail", Some(0), long_tail)];
    let quotas = |spare_mb| {
        let proposal = propose(&buckets, &[spare_mb])?;
        Ok(proposal.items.iter().map(|it| it.to_mb).collect::<Vec<u64>>())
    };
    assert_eq!(quotas(1000), Ok(vec![25, 175]));
    assert_eq!(quotas(41), Ok(vec![59, 141]));
    assert_eq!(quotas(0), Err(NoProposal::LittleGain));
    let tail = &propose(&buckets, &[41]).unwrap().items[1];
    assert!((tail.predicted_hit_ratio - (1.0 - long_tail(1.41))).abs() < 1e-9);
    assert_eq!(propose(&buckets[..1], &[]), Err(NoProposal::FewCurves));
    let tails = [holder("a", None, long_tail), holder("b", None, long_tail)];
    assert_eq!(propose(&tails, &[]), Err(NoProposal::NoneCanSpare));
}

#[test]
fn proposals_keep_the_sum_and_tenants_quotas_and_cost_no_bucket_over_a_point() {
    let mut proposed = 0;
    for seed in 0..1000 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let spare_mb = [0, rng.random_range(0..50)];
        let mut buckets = Vec::new();
        for index in 0..rng.random_range(0..8) {
            let quota_mb = rng.random_range(1..200);
            let tenant = Some(rng.random_range(0..3)).filter(|tenant| *tenant < 2);
            let curve = random_curve(quota_mb, &mut rng);
            buckets.push(QuotaHolder { name: index.to_string(), quota_mb, tenant, curve });
        }
        let Ok(proposal) = propose(&buckets, &spare_mb) else { continue };
        let mut grown = [0; 3];
        for item in &proposal.items {
            let bucket = &buckets[item.bucket.parse::<usize>().unwrap()];
            grown[bucket.tenant.unwrap_or(2)] += item.to_mb as i64 - item.from_mb as i64;
            assert!(
                item.to_mb > 0 && item.predicted_hit_ratio > item.hit_ratio - 0.0101,
                "seed {seed}"
            );
        }
        assert_eq!(grown.iter().sum::<i64>(), 0, "seed {seed}");
        assert!(grown[0] <= 0 && grown[1] <= spare_mb[1] as i64, "seed {seed}");
        assert!(proposal.misses_saved_per_second > 0.0, "seed {seed}");
        proposed += 1;
    }
    assert!(proposed > 100, "{proposed}");
}
