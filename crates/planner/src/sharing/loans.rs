//! Plans a cluster's loans, to last until its next sweep.
//!
//! Owners come first: each has what it holds of its quota, and room to grow. Borrowers get the
//! rest. So a loan is taken back simply by being planned again.

use memdeck_model::{
    MB,
    link::overshoot,
    sharing::{Loan, MAX_QUOTA_MULTIPLE},
    usage::TRIM_TO_PERCENT,
};

use super::{
    allocation::{MemoryBid, allocate},
    curve::MissCurve,
};

/// A bucket has room for this many times its recent growth between two sweeps. Gateways call for
/// the next when half of the room is gone.
const GROWTH_FACTOR: u64 = 3;

/// What may be done about a bucket's loan.
#[derive(Clone, Debug, Default)]
pub enum LoanBasis {
    Curve(MissCurve),
    /// Its curve is still to come, so it keeps what it has borrowed while that is spare.
    Keep,
    #[default]
    NoLoan,
}

/// A bucket as a sweep has just listed it. Sizes are bytes as quotas count them.
#[derive(Clone, Debug, Default)]
pub struct ListedBucket {
    pub quota_mb: u64,
    pub held: u64,
    /// The most that it has lately grown between two sweeps.
    pub growth: u64,
    /// The bytes of slab pages that each of its bytes takes.
    pub rounding: f64,
    pub borrowed_mb: u64,
    pub basis: LoanBasis,
}

/// A bucket that a sweep has just cut to fit `limit` is still full.
pub fn is_full(held: u64, limit: u64) -> bool {
    held >= limit / 100 * (TRIM_TO_PERCENT - 5)
}

impl ListedBucket {
    /// The part of its quota that is not to be lent.
    fn kept_mb(&self) -> u64 {
        let wanted: u64 = self.held.saturating_add(self.growth.saturating_mul(GROWTH_FACTOR));
        match is_full(self.held, self.quota_mb * MB) {
            true => self.quota_mb,
            false => wanted.div_ceil(MB).min(self.quota_mb),
        }
    }

    /// In MB of pages.
    fn pages(&self, bytes: u64) -> f64 {
        bytes as f64 / MB as f64 * self.rounding
    }
}

/// The MB of pages that gateways may let buckets take beyond what was planned. Each that is growing
/// needs its own overshoot, and any one other may begin to.
fn overshoots(buckets: &[ListedBucket], percent: u64) -> f64 {
    let (mut growing, mut sudden): (f64, f64) = (0.0, 0.0);
    for bucket in buckets {
        let allowed: u64 = overshoot(bucket.quota_mb * MB, percent);
        let likely: u64 = allowed.min(bucket.growth.saturating_mul(GROWTH_FACTOR));
        growing += bucket.pages(likely);
        sudden = sudden.max(bucket.pages(allowed - likely));
    }
    growing + sudden
}

/// Each bucket's loan. `capacity` is in bytes of slab pages.
pub fn plan_loans(buckets: &[ListedBucket], capacity: u64, overshoot_percent: u64) -> Vec<Loan> {
    let kept: Vec<u64> = buckets.iter().map(ListedBucket::kept_mb).collect();
    let pages = |mbs: &[u64]| -> f64 {
        buckets.iter().zip(mbs).map(|(bucket, mb)| *mb as f64 * bucket.rounding).sum()
    };
    let spare: f64 =
        capacity as f64 / MB as f64 - pages(&kept) - overshoots(buckets, overshoot_percent);
    // Only a bucket that may soon be at its quota has any use for more.
    let wants = |index: &usize| kept[*index] == buckets[*index].quota_mb;
    let most_mb = |bucket: &ListedBucket| bucket.quota_mb * MAX_QUOTA_MULTIPLE;

    let mut borrowed: Vec<u64> = vec![0; buckets.len()];
    let mut curves: Vec<(usize, MissCurve)> = Vec::new();
    for index in (0..buckets.len()).filter(wants) {
        let bucket: &ListedBucket = &buckets[index];
        match &bucket.basis {
            LoanBasis::Curve(curve) => curves.push((index, curve.extrapolated())),
            LoanBasis::Keep => {
                borrowed[index] = bucket.borrowed_mb.min(most_mb(bucket) - bucket.quota_mb);
            }
            LoanBasis::NoLoan => {}
        }
    }
    let wanted: f64 = pages(&borrowed);
    if wanted > spare {
        borrowed.iter_mut().for_each(|mb| *mb = (*mb as f64 * spare / wanted) as u64);
    }
    let bids: Vec<MemoryBid<'_>> = (curves.iter())
        .map(|(index, curve)| MemoryBid {
            curve,
            least_mb: buckets[*index].quota_mb,
            most_mb: most_mb(&buckets[*index]),
            present_mb: buckets[*index].quota_mb + buckets[*index].borrowed_mb,
            cost: buckets[*index].rounding,
            group: None,
        })
        .collect();
    for ((index, _), mb) in curves.iter().zip(allocate(&bids, spare - pages(&borrowed), &mut [])) {
        borrowed[*index] = mb - buckets[*index].quota_mb;
    }

    // Memory that is in no quota is lent first. Owners lend the rest, each the same part of what it
    // does not use.
    let unused: Vec<u64> = buckets.iter().zip(&kept).map(|(it, kept)| it.quota_mb - kept).collect();
    let (loans, lendable): (f64, f64) = (pages(&borrowed), pages(&unused));
    let part: f64 = match loans > 0.0 && lendable > 0.0 {
        true => (1.0 - (spare - loans) / lendable).clamp(0.0, 1.0),
        false => 0.0,
    };
    let loan = |(borrowed_mb, unused): (u64, u64)| Loan {
        borrowed_mb,
        lent_mb: ((unused as f64 * part).ceil() as u64).min(unused),
    };
    borrowed.into_iter().zip(unused).map(loan).collect()
}
