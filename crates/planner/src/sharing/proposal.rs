//! Proposes quotas with the same sum as today's that miss less.
//!
//! A quota is a promise, so only a bucket whose own curve shows that it can spare memory gives any.

use memdeck_model::sharing::{ProposedQuota, QuotaProposal};

use super::{
    allocation::{MemoryBid, allocate},
    curve::MissCurve,
};

/// The most hit ratio that a bucket is asked to give up.
const MAX_LOSS: f64 = 0.01;
/// A proposal must save this share of the misses.
const MIN_SAVED: f64 = 0.02;

/// A bucket whose quota could change.
#[derive(Clone, Debug)]
pub struct QuotaHolder {
    pub name: String,
    pub quota_mb: u64,
    /// An index into the tenants' spare quotas. None if its tenant has no quota.
    pub tenant: Option<usize>,
    pub curve: MissCurve,
}

/// Why no quotas are proposed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NoProposal {
    /// Fewer than two buckets have a curve.
    FewCurves,
    NoneCanSpare,
    LittleGain,
}

impl QuotaHolder {
    /// A bucket that is still filling may yet need all of its quota.
    fn least_mb(&self) -> u64 {
        let curve: &MissCurve = &self.curve;
        let allowed: f64 = curve.misses_at(self.quota_mb) + curve.gets_per_second * MAX_LOSS;
        let smaller = curve.points.iter().rev().filter(|point| point.mb <= self.quota_mb);
        let spared =
            smaller.take_while(|point| point.settled && point.misses_per_second <= allowed);
        spared.last().map_or(self.quota_mb, |point| point.mb)
    }
}

/// `spare_mb` is what each tenant's quota leaves beside its buckets'.
pub fn propose(buckets: &[QuotaHolder], spare_mb: &[u64]) -> Result<QuotaProposal, NoProposal> {
    if buckets.len() < 2 {
        return Err(NoProposal::FewCurves);
    }
    let (mut tenants, mut freed): (Vec<u64>, u64) = (spare_mb.to_vec(), 0);
    let mut bids: Vec<MemoryBid<'_>> = Vec::new();
    for bucket in buckets {
        let (least_mb, QuotaHolder { quota_mb, tenant, curve, .. }) = (bucket.least_mb(), bucket);
        freed += quota_mb - least_mb;
        if let Some(tenant) = tenant {
            tenants[*tenant] += quota_mb - least_mb;
        }
        let most_mb: u64 = curve.points.last().map_or(*quota_mb, |point| point.mb);
        let (present_mb, group) = (*quota_mb, *tenant);
        bids.push(MemoryBid { curve, least_mb, most_mb, present_mb, cost: 1.0, group });
    }
    if freed == 0 {
        return Err(NoProposal::NoneCanSpare);
    }
    let mut sizes: Vec<u64> = allocate(&bids, freed as f64, &mut tenants);

    // What nobody gains from goes back.
    let given: u64 = bids.iter().zip(&sizes).map(|(bid, mb)| mb - bid.least_mb).sum();
    let mut left: u64 = freed - given;
    for (bucket, mb) in buckets.iter().zip(&mut sizes) {
        let room: u64 = bucket.tenant.map_or(left, |tenant| tenants[tenant].min(left));
        let back: u64 = bucket.quota_mb.saturating_sub(*mb).min(room);
        (*mb, left) = (*mb + back, left - back);
        if let Some(tenant) = bucket.tenant {
            tenants[tenant] -= back;
        }
    }

    let mut proposal = QuotaProposal::default();
    for (QuotaHolder { name, quota_mb, curve, .. }, to_mb) in buckets.iter().zip(sizes) {
        if to_mb != *quota_mb {
            proposal.misses_saved_per_second -= curve.extra_misses_at(to_mb);
            proposal.items.push(ProposedQuota {
                bucket: name.clone(),
                from_mb: *quota_mb,
                to_mb,
                hit_ratio: curve.hit_ratio,
                predicted_hit_ratio: curve.hit_ratio_at(to_mb),
            });
        }
    }
    let misses = buckets.iter().map(|it| it.curve.gets_per_second * (1.0 - it.curve.hit_ratio));
    proposal.misses_saved_share = proposal.misses_saved_per_second / misses.sum::<f64>();
    if proposal.misses_saved_share >= MIN_SAVED {
        Ok(proposal)
    } else {
        Err(NoProposal::LittleGain)
    }
}
