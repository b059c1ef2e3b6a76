//! Hands out memory to whoever saves most misses with it, one step of a curve at a time.

use std::{cmp::Ordering, collections::BinaryHeap};

use super::curve::MissCurve;

/// A step must gain this much hit ratio. Less is the noise of a sample.
const MIN_GAIN: f64 = 0.001;
/// What a bucket has already counts for this much more, as moving memory evicts.
const HOLDER_BONUS: f64 = 1.25;

/// A bucket that could use more memory.
pub(super) struct MemoryBid<'a> {
    pub curve: &'a MissCurve,
    /// It gets this in any case, from outside the budget.
    pub least_mb: u64,
    pub most_mb: u64,
    pub present_mb: u64,
    /// What each MB takes of the budget.
    pub cost: f64,
    /// The index of a further budget, which it shares with others.
    pub group: Option<usize>,
}

/// More memory for one bid.
struct BidStep {
    /// Misses saved for each MB of the budget.
    rate: f64,
    bid: usize,
    to_mb: u64,
}

impl Ord for BidStep {
    fn cmp(&self, other: &Self) -> Ordering {
        self.rate.total_cmp(&other.rate).then(other.bid.cmp(&self.bid))
    }
}

impl PartialOrd for BidStep {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for BidStep {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for BidStep {}

impl MemoryBid<'_> {
    /// It looks at every size within reach and not only the next, so it sees past a flat stretch to
    /// a cliff, and takes none of a cliff that it cannot afford whole.
    fn best_step(&self, bid: usize, from_mb: u64, reach_mb: u64) -> Option<BidStep> {
        let gain = |to_mb: u64| self.curve.misses_at(from_mb) - self.curve.misses_at(to_mb);
        let step = |to_mb: u64| {
            let held: f64 = gain(self.present_mb.clamp(from_mb, to_mb));
            let worth: f64 = gain(to_mb) + held * (HOLDER_BONUS - 1.0);
            BidStep { rate: worth / (to_mb - from_mb) as f64 / self.cost, bid, to_mb }
        };
        let sizes = self.curve.points.iter().map(|point| point.mb);
        (sizes.chain([self.present_mb, reach_mb]))
            .filter(|mb| (from_mb + 1..=reach_mb).contains(mb))
            .filter(|mb| gain(*mb) > self.curve.gets_per_second * MIN_GAIN)
            .map(step)
            .max_by(|a, b| a.cmp(b).then(b.to_mb.cmp(&a.to_mb)))
    }
}

/// The MB of each bid. `groups` are in MB, and are left with what was not used.
pub(super) fn allocate(bids: &[MemoryBid<'_>], mut budget: f64, groups: &mut [u64]) -> Vec<u64> {
    let mut sizes: Vec<u64> = bids.iter().map(|bid| bid.least_mb).collect();
    let best = |index: usize, from_mb: u64, budget: f64, groups: &[u64]| {
        let bid: &MemoryBid<'_> = &bids[index];
        let more: u64 =
            ((budget / bid.cost) as u64).min(bid.group.map_or(u64::MAX, |it| groups[it]));
        bid.best_step(index, from_mb, from_mb.saturating_add(more).min(bid.most_mb))
    };
    let mut steps: BinaryHeap<BidStep> =
        (0..bids.len()).filter_map(|index| best(index, sizes[index], budget, groups)).collect();
    while let Some(BidStep { bid, .. }) = steps.pop() {
        // Others have had their steps since, so this one may be out of reach.
        let Some(step) = best(bid, sizes[bid], budget, groups) else { continue };
        if steps.peek().is_some_and(|next| *next > step) {
            steps.push(step);
            continue;
        }
        let more: u64 = step.to_mb - sizes[bid];
        budget -= more as f64 * bids[bid].cost;
        if let Some(group) = bids[bid].group {
            groups[group] -= more;
        }
        sizes[bid] = step.to_mb;
        steps.extend(best(bid, step.to_mb, budget, groups));
    }
    sizes
}
