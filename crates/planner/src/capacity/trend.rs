//! Tells when a cluster will be full, from what it holds and how that grows.

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    capacity::{MemoryTrend, TrendVerdict},
    format::{duration, percent, plural, size},
};

use super::growth::{DAY, FULL_SHARE, MemoryGrowth};

const HORIZON_DAYS: f64 = 365.0;
/// Growth that buckets do not account for is noise below this part of all growth.
const NOISE: f64 = 0.1;

/// A cluster's nodes that count as room, as they are at present. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClusterMemory {
    pub nodes: u32,
    /// Memory and flash. None, as is `used`, unless every node tells.
    pub capacity: Option<f64>,
    /// Without what buckets have borrowed, which they give back when it is needed.
    pub used: Option<f64>,
    pub unmanaged: Option<f64>,
    /// What its buckets can still grow by within their quotas. None without buckets.
    pub quota_room: Option<f64>,
    pub has_flash: bool,
    /// Whether the nodes have evicted in the last minutes.
    pub evicts: bool,
}

impl ClusterMemory {
    /// About what the nodes hold when they begin to evict.
    pub fn full(&self) -> Option<f64> {
        self.capacity.map(|capacity| capacity * FULL_SHARE)
    }
}

/// How a cluster has grown, and by how many bytes its buckets did in the same time.
#[derive(Clone, Copy, Debug)]
pub struct PastGrowth {
    pub growth: MemoryGrowth,
    pub of_buckets: f64,
}

impl PastGrowth {
    fn seconds(&self) -> i64 {
        (self.growth.to.at - self.growth.from.at).max(1)
    }

    /// The bytes a day that no quota stops. Unmanaged keys cannot have grown by more than they are.
    fn beyond_quotas(&self, memory: &ClusterMemory) -> f64 {
        let MemoryGrowth { bytes_per_day, from, to, breaks } = self.growth;
        let (Some(_), Some(unmanaged)) = (memory.quota_room, memory.unmanaged) else {
            return bytes_per_day;
        };
        let days: f64 = self.seconds() as f64 / DAY as f64;
        // Across a break, the ends tell nothing of the growth.
        let grown: f64 = if breaks > 0 { bytes_per_day * days } else { to.bytes - from.bytes };
        let rate: f64 = ((grown - self.of_buckets).min(unmanaged) / days).min(bytes_per_day);
        if rate < bytes_per_day * NOISE { 0.0 } else { rate }
    }

    fn in_words(&self) -> String {
        let MemoryGrowth { bytes_per_day, breaks, .. } = self.growth;
        let change: String = match bytes_per_day {
            1.0.. => format!("It grew by {} a day", size(bytes_per_day)),
            ..=-1.0 => format!("It shrank by {} a day", size(-bytes_per_day)),
            _ => "It did not change".to_owned(),
        };
        let mut words = format!("{change} over {}", duration(self.seconds().unsigned_abs()));
        if breaks > 0 {
            words +=
                &format!(", apart from {} in memory or nodes", plural(breaks, "sudden change"));
        }
        if self.seconds() < DAY {
            words += ". That is less than a day, so it may only be the time of day";
        }
        words + "."
    }
}

/// The verdict for a cluster with `room` bytes left, and in how many days that comes about.
fn project(memory: &ClusterMemory, room: f64, past: &PastGrowth) -> (TrendVerdict, f64) {
    let rate: f64 = past.growth.bytes_per_day;
    if rate * HORIZON_DAYS < room {
        return (TrendVerdict::NotGrowing, 0.0);
    }
    let beyond: f64 = past.beyond_quotas(memory);
    let quota_room: f64 = memory.quota_room.unwrap_or(0.0);
    let capped: f64 = if beyond < rate { quota_room / (rate - beyond) } else { f64::INFINITY };
    if room / rate <= capped {
        (TrendVerdict::Filling, room / rate)
    } else if quota_room + beyond * HORIZON_DAYS >= room {
        (TrendVerdict::Filling, (room - quota_room) / beyond)
    } else {
        (TrendVerdict::CappedByQuotas, capped)
    }
}

/// `past` is none with too little history.
pub fn memory_trend(
    memory: &ClusterMemory,
    past: Option<PastGrowth>,
    now: DateTime<Utc>,
) -> MemoryTrend {
    use TrendVerdict::*;
    let past: Option<PastGrowth> = past.filter(|_| !memory.has_flash);
    let mut when: Option<DateTime<Utc>> = None;
    let (verdict, summary): (TrendVerdict, String) = match (memory.used.zip(memory.full()), past) {
        _ if memory.nodes == 0 => (Unknown, "It has no node that can hold buckets.".to_owned()),
        _ if memory.evicts => {
            (Full, "It is full: its nodes have evicted items in the last minutes.".to_owned())
        }
        (None, _) => (Unknown, "A node does not tell how much memory it uses.".to_owned()),
        (Some((used, full)), _) if used >= full => {
            let share: String = percent(used / full.max(1.0) * FULL_SHARE);
            (
                Full,
                format!("It is full: items take {share} of its memory, so nodes may soon evict."),
            )
        }
        _ if memory.has_flash => {
            (Unknown, "Its nodes have flash, of which no history is kept.".to_owned())
        }
        (_, None) => {
            let why = "There is too little history: a trend takes an hour in which it had room.";
            (Unknown, why.to_owned())
        }
        (Some((used, full)), Some(past)) => {
            let (verdict, days) = project(memory, full - used, &past);
            let seconds: i64 = (days.min(HORIZON_DAYS) * DAY as f64) as i64;
            let wait: String = duration(seconds.unsigned_abs());
            when = now.checked_add_signed(TimeDelta::seconds(seconds));
            let answer: String = match verdict {
                Filling => format!("It will be full in about {wait}."),
                CappedByQuotas if seconds == 0 => {
                    "It will not be full: its buckets have reached their quotas.".to_owned()
                }
                CappedByQuotas => format!(
                    "It will not be full: its buckets reach their quotas first, in about {wait}."
                ),
                _ => "It will not be full within a year.".to_owned(),
            };
            (verdict, format!("{answer} {}", past.in_words()))
        }
    };
    let growth: Option<MemoryGrowth> = past.map(|past| past.growth);
    MemoryTrend {
        verdict,
        summary,
        used_bytes: memory.used.map(|bytes| bytes as u64),
        full_bytes: memory.full().map(|bytes| bytes as u64),
        bytes_per_day: growth.map(|it| it.bytes_per_day),
        from: growth.and_then(|it| DateTime::from_timestamp(it.from.at, 0)),
        to: growth.and_then(|it| DateTime::from_timestamp(it.to.at, 0)),
        full_at: when.filter(|_| verdict == Filling),
        capped_at: when.filter(|_| verdict == CappedByQuotas),
    }
}

#[cfg(test)]
mod tests {
    use TrendVerdict::*;

    use super::{super::growth::MemoryPoint, *};

    /// It has room for 500 more.
    const MEMORY: ClusterMemory = ClusterMemory {
        nodes: 2,
        capacity: Some(1000.0),
        used: Some(350.0),
        unmanaged: Some(100.0),
        quota_room: Some(800.0),
        has_flash: false,
        evicts: false,
    };

    /// Of two days, in which buckets had `share` of the growth.
    fn past(bytes_per_day: f64, share: f64) -> Option<PastGrowth> {
        let from = MemoryPoint { at: 0, bytes: 250.0, limit_bytes: 1000.0 };
        let to = MemoryPoint { at: 2 * DAY, bytes: 250.0 + 2.0 * bytes_per_day, ..from };
        let growth = MemoryGrowth { bytes_per_day, from, to, breaks: 0 };
        Some(PastGrowth { growth, of_buckets: 2.0 * bytes_per_day * share })
    }

    #[test]
    fn each_state_has_its_own_answer() {
        let small = ClusterMemory { quota_room: Some(100.0), ..MEMORY };
        for (memory, past, verdict, days) in [
            (MEMORY, past(50.0, 1.0), Filling, Some(10)),
            (small, past(50.0, 1.0), CappedByQuotas, Some(2)),
            // Unmanaged keys go on growing when the buckets have stopped.
            (small, past(50.0, 0.5), Filling, Some(16)),
            (ClusterMemory { unmanaged: None, ..small }, past(50.0, 1.0), Filling, Some(10)),
            (ClusterMemory { quota_room: None, ..small }, past(50.0, 0.0), Filling, Some(10)),
            (MEMORY, past(1.0, 1.0), NotGrowing, None),
            (MEMORY, past(-50.0, 1.0), NotGrowing, None),
            (ClusterMemory { evicts: true, ..MEMORY }, past(0.0, 1.0), Full, None),
            (ClusterMemory { used: Some(860.0), ..MEMORY }, None, Full, None),
            (MEMORY, None, Unknown, None),
            (ClusterMemory { used: None, ..MEMORY }, past(0.0, 1.0), Unknown, None),
            (ClusterMemory { has_flash: true, ..MEMORY }, past(0.0, 1.0), Unknown, None),
            (ClusterMemory::default(), None, Unknown, None),
        ] {
            let trend = memory_trend(&memory, past, DateTime::UNIX_EPOCH);
            let found = trend.full_at.or(trend.capped_at).map(|at| at.timestamp() / DAY);
            assert_eq!((trend.verdict, found), (verdict, days), "{trend:?}");
        }
    }

    #[test]
    fn the_answer_gives_its_rate_and_period() {
        let trend = memory_trend(&MEMORY, past(50.0, 1.0), DateTime::UNIX_EPOCH);
        assert_eq!(trend.summary, "It will be full in about 10 d. It grew by 50 B a day over 2 d.");
    }
}
