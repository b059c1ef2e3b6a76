//! One answer to `stats`, and what happened between two of them.

use std::{str::FromStr, sync::Arc};

use memdeck_model::{nodes::NodeFacts, routing::incarnation};
use memdeck_protocol::sync::SyncCommands;

/// The cumulative counters that are sampled, in the order of [`StatsReading::counters`].
const COUNTERS: [&str; 14] = [
    "cmd_get",
    "get_hits",
    "get_misses",
    "cmd_set",
    "incr_hits",
    "incr_misses",
    "decr_hits",
    "decr_misses",
    "cmd_touch",
    "delete_hits",
    "delete_misses",
    "evictions",
    "bytes_read",
    "bytes_written",
];

/// memcached's answer takes about 2 KB, and 3 KB with extstore.
const MAX_LINES_BYTES: usize = 16 * 1024;

/// The events of a sample: gets, hits, misses, sets, updates, deletes, evictions, bytes in and
/// bytes out. None is a figure that the node does not give.
pub type NodeEvents = [Option<u64>; 9];

/// One answer to `stats`.
#[derive(Clone, Debug, Default)]
pub struct StatsReading {
    pub facts: NodeFacts,
    /// The control server's own commands to the node so far, which are no application's traffic.
    pub own: SyncCommands,
    /// Whether a Memdeck gateway gave it, for one of its buckets.
    pub is_gateway: bool,
    /// How many connections it has turned away at its limit.
    rejected: Option<u64>,
    /// Zero while it accepts none, as at its limit with `-o no_maxconns_fast`.
    accepting: Option<u64>,
    /// The node's own `bytes`, which counts what is in flash too.
    stored_bytes: Option<u64>,
    pid: Option<u64>,
    time: Option<u64>,
    /// The control server's Unix time when the node gave its own.
    read_at: i64,
    counters: [Option<u64>; COUNTERS.len()],
    /// Each name and its value, on a line.
    lines: Arc<String>,
}

/// A node's text, made safe to store and to show.
pub fn text(bytes: &[u8]) -> String {
    const MAX_CHARS: usize = 200;
    String::from_utf8_lossy(bytes).chars().filter(|c| !c.is_control()).take(MAX_CHARS).collect()
}

impl StatsReading {
    pub fn take(&mut self, name: &[u8], value: &[u8]) {
        if let (Ok(name), Ok(value)) = (str::from_utf8(name), str::from_utf8(value))
            && self.lines.len() + name.len() + value.len() < MAX_LINES_BYTES
        {
            Arc::make_mut(&mut self.lines).extend([name, " ", value, "\n"]);
        }
        let field = match name {
            b"version" => {
                return self.facts.version = Some(text(value)).filter(|text| !text.is_empty());
            }
            b"memdeck_gateway" => return self.is_gateway = true,
            b"rejected_connections" => &mut self.rejected,
            b"accepting_conns" => &mut self.accepting,
            b"pid" => &mut self.pid,
            b"time" => {
                self.read_at = chrono::Utc::now().timestamp();
                &mut self.time
            }
            b"uptime" => &mut self.facts.uptime_seconds,
            b"threads" => &mut self.facts.threads,
            b"limit_maxbytes" => &mut self.facts.limit_bytes,
            b"bytes" => &mut self.stored_bytes,
            b"extstore_bytes_used" => &mut self.facts.flash_bytes,
            b"extstore_limit_maxbytes" => &mut self.facts.flash_limit_bytes,
            b"curr_items" => &mut self.facts.items,
            b"curr_connections" => &mut self.facts.connections,
            b"max_connections" => &mut self.facts.max_connections,
            _ => match COUNTERS.iter().position(|counter| counter.as_bytes() == name) {
                Some(index) => &mut self.counters[index],
                None => return,
            },
        };
        *field = str::from_utf8(value).ok().and_then(|digits| digits.parse().ok());
        let in_flash = self.facts.flash_bytes.unwrap_or(0);
        self.facts.bytes = self.stored_bytes.map(|bytes| bytes.saturating_sub(in_flash));
    }

    pub fn stat<T: FromStr>(&self, wanted: &str) -> Option<T> {
        self.stats().find(|(name, _)| *name == wanted)?.1.parse().ok()
    }

    /// Every name and value, as the node wrote them.
    pub fn stats(&self) -> impl Iterator<Item = (&str, &str)> {
        self.lines.lines().filter_map(|line| line.split_once(' '))
    }

    /// The process id and start time, which change when the node restarts.
    pub fn incarnation(&self) -> Option<String> {
        Some(incarnation(self.pid?, self.time?, self.facts.uptime_seconds?))
    }

    /// How many seconds the node's clock is ahead of the control server's.
    pub fn clock_ahead(&self) -> Option<i64> {
        i64::try_from(self.time?).ok()?.checked_sub(self.read_at)
    }

    /// Whether it has been at its connection limit since `earlier`.
    pub fn was_full_since(&self, earlier: Option<&Self>) -> bool {
        let counts = self.rejected.zip(earlier.and_then(|earlier| earlier.rejected));
        self.accepting == Some(0) || counts.is_some_and(|(now, then)| now > then)
    }

    /// The facts that hold from one second to the next, which are the ones worth storing.
    pub fn lasting_facts(&self) -> NodeFacts {
        NodeFacts {
            uptime_seconds: None,
            bytes: None,
            flash_bytes: None,
            items: None,
            connections: None,
            ..self.facts.clone()
        }
    }

    /// What happened since `earlier`. None after a restart or a `stats reset`, when no one knows.
    pub fn events_since(&self, earlier: &Self) -> Option<NodeEvents> {
        let pairs =
            || self.counters.iter().zip(&earlier.counters).map(|(now, then)| now.zip(*then));
        if self.incarnation() != earlier.incarnation()
            || pairs().flatten().any(|(now, then)| now < then)
        {
            return None;
        }
        let grown: Vec<Option<u64>> =
            pairs().map(|pair| pair.map(|(now, then)| now - then)).collect();
        let sum = |columns: std::ops::RangeInclusive<usize>| {
            grown[columns].iter().try_fold(0, |sum: u64, count| sum.checked_add((*count)?))
        };
        let mut events =
            [0..=0, 1..=1, 2..=2, 3..=3, 4..=8, 9..=10, 11..=11, 12..=12, 13..=13].map(sum);
        let own = |SyncCommands { hits, misses, sets, deletes }: SyncCommands| {
            [hits + misses, hits, misses, sets, 0, deletes]
        };
        let own_counts = own(self.own).into_iter().zip(own(earlier.own));
        for (count, (now, then)) in events.iter_mut().zip(own_counts) {
            *count = count.map(|count| count.saturating_sub(now.saturating_sub(then)));
        }
        Some(events)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(stats: &[(&str, &str)]) -> StatsReading {
        let mut reading = StatsReading::default();
        for (name, value) in [("pid", "7"), ("time", "1000"), ("uptime", "10")].iter().chain(stats)
        {
            reading.take(name.as_bytes(), value.as_bytes());
        }
        reading
    }

    #[test]
    fn every_counter_lands_in_its_column() {
        let digits: Vec<String> = (0..COUNTERS.len()).map(|bit| (1 << bit).to_string()).collect();
        let later: Vec<_> =
            COUNTERS.iter().zip(&digits).map(|(name, value)| (*name, value.as_str())).collect();
        let events = reading(&later).events_since(&reading(&COUNTERS.map(|name| (name, "0"))));
        assert_eq!(events, Some([1, 2, 4, 8, 496, 1536, 2048, 4096, 8192].map(Some)));
    }

    #[test]
    fn a_missing_or_empty_counter_is_unknown() {
        let earlier = reading(&[("get_hits", "5"), ("evictions", "")]);
        let events =
            reading(&[("get_hits", "8"), ("evictions", "")]).events_since(&earlier).unwrap();
        assert_eq!((events[1], events[2], events[6]), (Some(3), None, None));
    }

    #[test]
    fn a_reset_or_a_restart_gives_no_figures() {
        let earlier = reading(&[("get_hits", "5")]);
        assert_eq!(reading(&[("get_hits", "2")]).events_since(&earlier), None);
        assert_eq!(reading(&[("get_hits", "900"), ("uptime", "1")]).events_since(&earlier), None);
    }
}
