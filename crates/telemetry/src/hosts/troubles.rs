//! Whether a host swaps, has promised its memory twice or has a full link. No I/O, and no clock.

use std::{collections::VecDeque, ops::Range};

use memdeck_model::{
    agent_link::{HostLoad, HostReport},
    alerts::RuleKind,
    findings::FindingKind,
    format::{bytes, percent, plural, size},
};
use memdeck_planner::host_memory::promised_bytes;

/// A load is trouble once it was past its limit for so many seconds, of the last twice as many. It
/// is over once it has stayed below for as long.
const SUSTAINED_SECONDS: i64 = 10;
/// 25 pages.
const SWAPPING_BYTES_PER_SECOND: f64 = 100.0 * 1024.0;
const FULL_LINK_SHARE: f64 = 0.9;

/// A host's last reports, oldest first, each with the Unix seconds that it stands for.
#[derive(Clone, Default)]
pub struct RecentLoads(VecDeque<(Range<i64>, HostLoad)>);

impl RecentLoads {
    /// The Unix second at which the last ends.
    pub fn end(&self) -> Option<i64> {
        self.0.back().map(|(seconds, _)| seconds.end)
    }

    /// `seconds` must not be empty, and must begin no earlier than [`Self::end`].
    pub fn add(&mut self, seconds: Range<i64>, load: HostLoad) {
        self.0.retain(|(old, _)| old.end > seconds.end - 2 * SUSTAINED_SECONDS);
        self.0.push_back((seconds, load));
    }

    /// How a figure stands to its `limit`. `evidence` words the newest one that was past it.
    fn judge(
        &self,
        limit: f64,
        figure: impl Fn(&HostLoad) -> Option<f64>,
        evidence: impl Fn(f64) -> String,
    ) -> TroubleState {
        let length = |seconds: &Range<i64>| seconds.end - seconds.start;
        let newest_first = || self.0.iter().rev().map(|(it, load)| (length(it), figure(load)));
        let past = newest_first().filter_map(|(seconds, it)| Some((seconds, it?)));
        let past: Vec<(i64, f64)> = past.filter(|(_, figure)| *figure >= limit).collect();
        let calm = newest_first().take_while(|(_, it)| it.is_some_and(|figure| figure < limit));
        let calm: i64 = calm.map(|(seconds, _)| seconds).sum();
        match past[..] {
            _ if calm >= SUSTAINED_SECONDS => TroubleState::Absent,
            _ if newest_first().next().is_none_or(|(_, it)| it.is_none()) => {
                TroubleState::Unknown("Its agent does not report that figure.")
            }
            // One report may tell of a moment's burst, however long it stands for.
            [(_, newest), _, ..]
                if past.iter().map(|it| it.0).sum::<i64>() >= SUSTAINED_SECONDS =>
            {
                TroubleState::Present { weight: newest, evidence: evidence(newest) }
            }
            _ => TroubleState::Unknown("It has not been good for long enough to tell."),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HostTrouble {
    Swapping,
    Overcommitted,
    LinkFull,
}

/// What the reports say of one trouble.
#[derive(Debug, PartialEq)]
pub enum TroubleState {
    /// `weight` ranks it among those of its kind.
    Present {
        weight: f64,
        evidence: String,
    },
    Absent,
    /// With the cause.
    Unknown(&'static str),
}

impl HostTrouble {
    pub const ALL: [Self; 3] = [Self::Swapping, Self::Overcommitted, Self::LinkFull];

    pub fn kinds(self) -> (FindingKind, RuleKind) {
        match self {
            Self::Swapping => (FindingKind::HostSwapping, RuleKind::HostSwapping),
            Self::Overcommitted => (FindingKind::HostOvercommitted, RuleKind::HostOvercommitted),
            Self::LinkFull => (FindingKind::HostLinkFull, RuleKind::HostLinkFull),
        }
    }

    pub fn of_rule(kind: RuleKind) -> Option<Self> {
        Self::ALL.into_iter().find(|trouble| trouble.kinds().1 == kind)
    }

    pub fn title(self, host: &str) -> String {
        match self {
            Self::Swapping => format!("The host {host} is swapping"),
            Self::Overcommitted => format!("The host {host} has promised its memory twice"),
            Self::LinkFull => format!("The link of the host {host} is full"),
        }
    }

    pub fn remedy(self) -> &'static str {
        match self {
            Self::Swapping => "Give its nodes less memory, or move other programs off it.",
            Self::Overcommitted => {
                "Give its nodes less memory, or move one to another host, before they fill."
            }
            Self::LinkFull => {
                "Look at its nodes' top keys for large, hot values, or add nodes on other hosts."
            }
        }
    }

    pub fn recovery(self, host: &str) -> String {
        match self {
            Self::Swapping => format!("The host {host} has stopped swapping."),
            Self::Overcommitted => {
                format!("The host {host} has all the memory that it has promised.")
            }
            Self::LinkFull => format!("The link of the host {host} has room again."),
        }
    }

    pub fn judge(self, report: &HostReport, loads: &RecentLoads) -> TroubleState {
        match self {
            Self::Swapping => swapping(loads),
            Self::Overcommitted => overcommitted(report),
            Self::LinkFull => link_full(report, loads),
        }
    }
}

fn swapping(loads: &RecentLoads) -> TroubleState {
    let swapped = |load: &HostLoad| load.swapped_bytes_per_second;
    loads.judge(SWAPPING_BYTES_PER_SECOND, swapped, |rate| {
        let effect: &str = "A request for an item that is swapped out waits for the disk.";
        format!("It moves {} a second to and from swap. {effect}", size(rate))
    })
}

fn link_full(report: &HostReport, loads: &RecentLoads) -> TroubleState {
    let Some(speed) = report.facts.link_bytes_per_second.filter(|speed| *speed > 0) else {
        return TroubleState::Unknown("The speed of its link is unknown.");
    };
    // Each direction has the whole speed, and one that is full is enough.
    let share = |load: &HostLoad| {
        let rates = [load.bytes_in_per_second, load.bytes_out_per_second];
        let most: f64 = rates.into_iter().flatten().reduce(f64::max)? / speed as f64;
        (most >= FULL_LINK_SHARE || !rates.contains(&None)).then_some(most)
    };
    loads.judge(FULL_LINK_SHARE, share, |share| {
        let (share, speed) = (percent(share), bytes(speed));
        format!("It carries {share} of its {speed} a second, so requests queue.")
    })
}

fn overcommitted(report: &HostReport) -> TroubleState {
    let Some(memory) = report.facts.memory_bytes.filter(|memory| *memory > 0) else {
        return TroubleState::Unknown("The size of its memory is unknown.");
    };
    let promised: u64 = promised_bytes(report);
    if promised > memory {
        let evidence: String = format!(
            "It has {}, and its {} of memcached may take {}. It will swap, or kill a process.",
            bytes(memory),
            plural(report.processes.len() + report.found.len(), "instance"),
            bytes(promised)
        );
        TroubleState::Present { weight: promised as f64 / memory as f64, evidence }
    } else if report.found.iter().any(|process| process.memory_limit_bytes.is_none()) {
        TroubleState::Unknown("The memory limit of a memcached on it is unknown.")
    } else {
        TroubleState::Absent
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::agent_link::{FoundProcess, HostFacts};

    use super::*;

    /// `!` for present, `.` for absent and `?` for unknown.
    fn sign(state: TroubleState) -> char {
        match state {
            TroubleState::Present { .. } => '!',
            TroubleState::Absent => '.',
            TroubleState::Unknown(_) => '?',
        }
    }

    /// After each of some reports, `apart` seconds from each other.
    fn signs(trouble: HostTrouble, facts: HostFacts, apart: i64, loads: &[HostLoad]) -> String {
        let report = HostReport { facts, ..HostReport::default() };
        let mut recent = RecentLoads::default();
        let judge = |(index, load): (i64, &HostLoad)| {
            recent.add(index * apart..(index + 1) * apart, *load);
            sign(trouble.judge(&report, &recent))
        };
        (0..).zip(loads).map(judge).collect()
    }

    #[test]
    fn swapping_is_pages_that_keep_moving_and_ends_only_when_they_are_seen_to_stop() {
        for (apart, reports, expected) in [
            (5, "0000", "?..."),
            (5, "001000", "?.??.."),
            (5, "11100", "?!!!."),
            (5, "101010", "??!!!!"),
            (5, "11-0-00", "?!?!??."),
            (10, "010", ".?."),
        ] {
            let load = |sign| HostLoad {
                swap_used_bytes: Some(1 << 30),
                swapped_bytes_per_second: char::to_digit(sign, 2).map(|it| f64::from(it) * 1e6),
                ..HostLoad::default()
            };
            let loads: Vec<_> = reports.chars().map(load).collect();
            let found = signs(HostTrouble::Swapping, HostFacts::default(), apart, &loads);
            assert_eq!(found, expected, "{reports}");
        }
    }

    #[test]
    fn a_link_is_full_in_one_direction_and_an_unknown_speed_says_nothing() {
        for (speed, inward, outward, expected) in [
            (Some(100), Some(60.0), Some(60.0), "?."),
            (Some(100), Some(1.0), Some(90.0), "?!"),
            (Some(100), Some(95.0), None, "?!"),
            (Some(100), Some(1.0), None, "??"),
            (None, Some(1e12), Some(1e12), "??"),
            (Some(0), Some(0.0), Some(0.0), "??"),
        ] {
            let facts = HostFacts { link_bytes_per_second: speed, ..HostFacts::default() };
            let (bytes_in_per_second, bytes_out_per_second) = (inward, outward);
            let load = HostLoad { bytes_in_per_second, bytes_out_per_second, ..Default::default() };
            assert_eq!(signs(HostTrouble::LinkFull, facts, 5, &[load; 2]), expected, "{load:?}");
        }
    }

    #[test]
    fn memory_is_promised_twice_by_limits_and_an_unknown_limit_is_no_recovery() {
        for (memory_bytes, limits, expected) in [
            (Some(100), [Some(50), Some(50)], '.'),
            (Some(100), [Some(50), Some(51)], '!'),
            (Some(100), [Some(u64::MAX), Some(u64::MAX)], '!'),
            (Some(100), [Some(101), None], '!'),
            (Some(100), [Some(50), None], '?'),
            (None, [Some(50), Some(51)], '?'),
        ] {
            let found = limits.map(|memory_limit_bytes| FoundProcess {
                pid: 1,
                address: None,
                memory_limit_bytes,
                resident_bytes: Some(1),
            });
            let facts = HostFacts { memory_bytes, ..HostFacts::default() };
            let report = HostReport { facts, found: found.into(), ..HostReport::default() };
            assert_eq!(sign(overcommitted(&report)), expected, "{limits:?}");
        }
    }
}
