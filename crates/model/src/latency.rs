//! How long requests took, in histograms that add up over threads, gateways and time.
//!
//! Gateways send these and the store keeps them, so the bins never change.

use std::ops::{AddAssign, RangeInclusive};

use serde::{Deserialize, Serialize};

/// Each doubling of time is split into this many bins, so a figure is off by at most 1/16.
const STEPS: u32 = 8;
/// The number of bins, which reach from 0 to 71 minutes.
pub const BINS: usize = (STEPS * (u32::BITS - STEPS.ilog2() + 1)) as usize;
/// Prometheus gets these powers of two of a microsecond as bounds. They are edges of the bins.
const BOUNDS: RangeInclusive<u32> = 6..=22;

/// The bin of a duration. It is below [`BINS`].
#[inline]
pub fn bin_of(micros: u32) -> u8 {
    let shift = (micros | STEPS).ilog2() - STEPS.ilog2();
    (shift * STEPS + (micros >> shift)) as u8
}

/// The microseconds that a bin stands for.
pub fn middle_of(bin: u8) -> u64 {
    let shift = (u32::from(bin) / STEPS).saturating_sub(1);
    (u64::from(u32::from(bin) - shift * STEPS) << shift) + (1 << shift) / 2
}

/// Requests by their duration, as pairs of a bin and its count. Only bins in use take room.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<(u8, u64)>")]
pub struct Histogram(Vec<(u8, u64)>);

/// The times that half, 99% and 99.9% of the requests did not exceed, in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Percentiles {
    pub p50_us: u64,
    pub p99_us: u64,
    pub p999_us: u64,
}

impl Histogram {
    /// The bins in use and their counts, in order. Collecting such pairs gives a histogram.
    pub fn bins(&self) -> &[(u8, u64)] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&self) -> u64 {
        self.0.iter().fold(0, |sum, (_, count)| sum.saturating_add(*count))
    }

    /// The middle of the bin that so many thousandths of the requests do not exceed.
    pub fn per_mille(&self, thousandths: u16) -> Option<u64> {
        let rank = (u128::from(self.count()) * u128::from(thousandths)).div_ceil(1000);
        let mut seen: u128 = 0;
        let (bin, _) = self.0.iter().find(|(_, count)| {
            seen += u128::from(*count);
            seen >= rank
        })?;
        Some(middle_of(*bin))
    }

    /// The sum of the requests' durations.
    pub fn seconds(&self) -> f64 {
        self.0.iter().map(|&(bin, count)| middle_of(bin) as f64 * count as f64).sum::<f64>() / 1e6
    }

    /// Each bound for Prometheus in seconds, with the count between it and the one before.
    pub fn by_bound(&self) -> Vec<(f64, u64)> {
        let mut before: u64 = 0;
        let bound = |power: u32| {
            let below = self.0.iter().take_while(|(bin, _)| *bin < bin_of(1 << power));
            let count = below.fold(0, |sum: u64, (_, count)| sum.saturating_add(*count));
            (f64::from(1_u32 << power) / 1e6, count - std::mem::replace(&mut before, count))
        };
        BOUNDS.map(bound).collect()
    }

    /// None without requests.
    pub fn percentiles(&self) -> Option<Percentiles> {
        Some(Percentiles {
            p50_us: self.per_mille(500)?,
            p99_us: self.per_mille(990)?,
            p999_us: self.per_mille(999)?,
        })
    }
}

/// Pairs may come in any order and repeat a bin. One past the last bin counts in the last.
impl Extend<(u8, u64)> for Histogram {
    fn extend<I: IntoIterator<Item = (u8, u64)>>(&mut self, pairs: I) {
        for (bin, count) in pairs.into_iter().filter(|(_, count)| *count > 0) {
            let bin = bin.min(BINS as u8 - 1);
            match self.0.binary_search_by_key(&bin, |(bin, _)| *bin) {
                Ok(at) => self.0[at].1 = self.0[at].1.saturating_add(count),
                Err(at) => self.0.insert(at, (bin, count)),
            }
        }
    }
}

impl FromIterator<(u8, u64)> for Histogram {
    fn from_iter<I: IntoIterator<Item = (u8, u64)>>(pairs: I) -> Self {
        let mut histogram = Self::default();
        histogram.extend(pairs);
        histogram
    }
}

impl From<Vec<(u8, u64)>> for Histogram {
    fn from(pairs: Vec<(u8, u64)>) -> Self {
        pairs.into_iter().collect()
    }
}

impl AddAssign<&Self> for Histogram {
    fn add_assign(&mut self, more: &Self) {
        self.extend(more.0.iter().copied());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_within_a_sixteenth() {
        for micros in [0, 1, 7, 8, 15, 16, 100, 999, 65_535, 1_000_000, u32::MAX] {
            let histogram = Histogram::from(vec![(bin_of(micros), 1)]);
            let found = histogram.per_mille(500).unwrap();
            assert!(found.abs_diff(micros.into()) <= u64::from(micros) / 16, "{micros}: {found}");
        }
    }

    #[test]
    fn percentiles_are_those_of_the_merged_requests() {
        let (mut quick, mut slow) = (Histogram::default(), Histogram::default());
        assert_eq!(quick.percentiles(), None);
        quick.extend([(bin_of(3), 980)]);
        slow.extend([(bin_of(15), 2), (bin_of(12), 18)]);
        quick += &slow;
        assert_eq!(quick.percentiles(), Some(Percentiles { p50_us: 3, p99_us: 12, p999_us: 15 }));
    }

    #[test]
    fn whatever_a_peer_sends_is_put_in_order() {
        let sent = format!("[[255,1],[9,0],[3,{0}],[3,{0}]]", u64::MAX);
        let histogram: Histogram = serde_json::from_str(&sent).unwrap();
        let written = serde_json::to_string(&histogram).unwrap();
        assert_eq!(written, format!("[[3,{}],[239,1]]", u64::MAX));
        assert_eq!(histogram.per_mille(999), Some(3));
    }
}
