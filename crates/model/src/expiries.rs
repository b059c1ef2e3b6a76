//! How many bytes expire when, in little space however many items they are.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A time is rounded up by at most its distance from now divided by this, which leaves a few
/// hundred distinct times at most.
const PRECISION: u32 = 16;

/// Bytes by the Unix time at which they expire. Negative bytes take back ones that were added.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Expiries(BTreeMap<u32, i64>);

impl Expiries {
    pub fn add(&mut self, at: u32, bytes: i64, now: u32) {
        let step: u32 = 1 << (at.saturating_sub(now) / PRECISION).max(1).ilog2();
        let at: u32 = at.max(now).checked_next_multiple_of(step).unwrap_or(u32::MAX);
        if !self.0.contains_key(&at) {
            // Times that have passed need not be told apart.
            let passed = self.0.extract_if(..=now, |_, _| true);
            let past: i64 = passed.map(|(_, bytes)| bytes).fold(0, i64::saturating_add);
            self.0.extend((past != 0).then_some((now, past)));
        }
        let sum: &mut i64 = self.0.entry(at).or_default();
        *sum = sum.saturating_add(bytes);
    }

    pub fn merge(&mut self, other: &Self, now: u32) {
        other.0.iter().for_each(|(at, bytes)| self.add(*at, *bytes, now));
    }

    /// The bytes that have expired at `time`.
    pub fn expired_by(&self, time: u32) -> i64 {
        self.0.range(..=time).map(|(_, bytes)| *bytes).fold(0, i64::saturating_add)
    }

    /// The part `share` of these bytes, at about `times` times. None expires earlier than here.
    pub fn summary(&self, share: f64, times: i64) -> Self {
        let least: i64 = self.expired_by(u32::MAX) / times;
        let (mut summary, mut gathered) = (Self::default(), 0_i64);
        for (index, (at, bytes)) in self.0.iter().enumerate() {
            gathered += bytes;
            if gathered >= least || index + 1 == self.0.len() {
                summary.0.insert(*at, (std::mem::take(&mut gathered) as f64 * share) as i64);
            }
        }
        summary
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_expire_a_little_late_and_never_early_and_few_times_are_kept() {
        const NOW: u32 = 1_800_000_000;
        let mut expiries = Expiries::default();
        (1..=100_000).for_each(|ttl| expiries.add(NOW + ttl, 1, NOW));
        let summary = expiries.summary(0.5, 16);
        assert!(expiries.0.len() < 300 && summary.0.len() <= 17);
        for ttl in [10, 1000, 90_000] {
            let expired = expiries.expired_by(NOW + ttl);
            assert!((i64::from(ttl - ttl / 16)..=ttl.into()).contains(&expired), "{ttl}");
            assert!(summary.expired_by(NOW + ttl) <= expired / 2);
        }
        assert!(summary.expired_by(u32::MAX) > 49_980);
        expiries.add(NOW + 200_001, 1, NOW + 200_000);
        assert_eq!((expiries.0.len(), expiries.expired_by(NOW + 200_000)), (2, 100_000));
    }
}
