//! What a sample holds. Every figure is a sum, so samples add up across time, writers and subjects.

use std::{collections::BTreeMap, ops::AddAssign};

use memdeck_model::latency::Histogram;

/// What a sample is about. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, sqlx::Type)]
#[repr(i16)]
pub enum SampleKind {
    /// The seconds that a gateway reported, which tell zeros from gaps. Its one subject is 0.
    Gateways = 0,
    Node = 1,
    Cluster = 2,
    Bucket = 3,
    Tenant = 4,
    Application = 5,
}

/// A sample's subject, and the Unix time at which its step begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SampleKey {
    pub at: i64,
    pub kind: SampleKind,
    pub subject: i64,
}

/// In order of time.
pub type Samples = BTreeMap<SampleKey, Sums>;

macro_rules! figures {
    ($($name:ident = $column:literal,)+) => {
        /// A column of the samples. The migration that made them says what each holds.
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum Figure {
            $($name,)+
        }

        pub const COLUMNS: &[(Figure, &str)] = &[$((Figure::$name, $column),)+];
    };
}

figures! {
    Seconds = "seconds",
    Gets = "gets",
    Hits = "hits",
    Misses = "misses",
    Sets = "sets",
    Updates = "updates",
    Deletes = "deletes",
    Evictions = "evictions",
    BytesIn = "bytes_in",
    BytesOut = "bytes_out",
    Items = "items",
    Bytes = "bytes",
    LimitBytes = "limit_bytes",
    Connections = "connections",
    Errors = "errors",
    Timeouts = "timeouts",
    RefusedRate = "refused_rate",
    RefusedConnections = "refused_connections",
    RefusedSize = "refused_size",
    RefusedMode = "refused_mode",
    RefusedQuota = "refused_quota",
    OwnHits = "own_hits",
    OwnMisses = "own_misses",
    OwnSets = "own_sets",
    OwnDeletes = "own_deletes",
    QuotaEvictions = "quota_evictions",
    ItemsChange = "items_change",
    BytesChange = "bytes_change",
    QuotaChange = "quota_change",
    NodeEvictions = "node_evictions",
    CoalescedGets = "coalesced_gets",
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sums {
    /// Wide enough for a day of a large cluster's bytes.
    values: [i128; COLUMNS.len()],
    /// A bit for each figure that was measured. Widen it for more than 32 figures.
    known: u32,
    pub latency: Histogram,
}

impl Sums {
    pub fn get(&self, figure: Figure) -> Option<i128> {
        (self.known & (1 << figure as u32) != 0).then_some(self.values[figure as usize])
    }

    pub fn count(&self, figure: Figure) -> Option<u64> {
        self.get(figure).map(unsigned)
    }

    /// For a figure whose zeros are not stored.
    pub fn or_zero(&self, figure: Figure) -> u64 {
        self.count(figure).unwrap_or(0)
    }

    pub fn add(&mut self, figure: Figure, amount: impl Into<i128>) {
        let value = &mut self.values[figure as usize];
        *value = value.saturating_add(amount.into());
        self.known |= 1 << figure as u32;
    }

    /// Leaves out the zeros, as a null takes no room.
    pub fn of_counts(counts: impl IntoIterator<Item = (Figure, u64)>) -> Self {
        let mut sums = Self::default();
        for (figure, count) in counts.into_iter().filter(|(_, count)| *count > 0) {
            sums.add(figure, storable(count));
        }
        sums
    }

    /// `figures` has a number or nothing for each column, with commas between.
    pub fn from_stored(figures: &str, latency: &[u8]) -> Self {
        let mut sums = Self { latency: unpack(latency).collect(), ..Self::default() };
        for ((figure, _), digits) in COLUMNS.iter().zip(figures.split(',')) {
            if let Ok(value) = digits.parse::<i128>() {
                sums.add(*figure, value);
            }
        }
        sums
    }

    pub fn stored(&self, figure: Figure) -> Option<i64> {
        self.get(figure).map(|value| value.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }

    /// Each bin and its count in LEB128, so that Postgres merges histograms by joining them.
    pub fn stored_latency(&self) -> Option<Vec<u8>> {
        let mut bytes: Vec<u8> = Vec::new();
        for &(bin, mut count) in self.latency.bins() {
            bytes.push(bin);
            while count >= 0x80 {
                bytes.push(count as u8 | 0x80);
                count >>= 7;
            }
            bytes.push(count as u8);
        }
        (!bytes.is_empty()).then_some(bytes)
    }
}

pub fn unsigned(value: i128) -> u64 {
    value.clamp(0, u64::MAX.into()) as u64
}

fn unpack(bytes: &[u8]) -> impl Iterator<Item = (u8, u64)> {
    let mut bytes = bytes.iter().copied();
    std::iter::from_fn(move || {
        let (bin, mut count) = (bytes.next()?, 0_u64);
        for shift in (0..u64::BITS).step_by(7) {
            let byte = bytes.next()?;
            count |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        Some((bin, count))
    })
}

impl AddAssign<&Self> for Sums {
    fn add_assign(&mut self, more: &Self) {
        for (value, more) in self.values.iter_mut().zip(more.values) {
            *value = value.saturating_add(more);
        }
        self.known |= more.known;
        self.latency += &more.latency;
    }
}

/// A count as Postgres stores it. The cap is far above any real figure, and keeps the sums of
/// whatever a peer claims within a `bigint`.
pub fn storable(count: u64) -> i64 {
    count.min(1 << 46) as i64
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn joined_histograms_read_as_their_sum(parts: [Vec<(u8, u64)>; 2]) {
            let [mut one, other] = parts.map(|bins| Sums { latency: bins.into(), ..Sums::default() });
            let joined = [&one, &other].map(|sums| sums.stored_latency().unwrap_or_default());
            one += &other;
            prop_assert_eq!(Sums::from_stored("", &joined.concat()), one);
        }

        #[test]
        fn any_bytes_read_as_no_more_bins_than_they_hold(bytes: Vec<u8>) {
            prop_assert!(Sums::from_stored("", &bytes).latency.bins().len() <= bytes.len() / 2);
        }
    }
}
