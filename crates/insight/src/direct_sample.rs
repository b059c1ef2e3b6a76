//! Estimates a node's direct traffic from the short bursts in which it was watched.

use std::collections::{HashMap, VecDeque};

use chrono::{DateTime, Utc};
use memdeck_model::{
    direct_sampling::{DirectSample, SamplingCost},
    format::{counted, number, percent, size},
    key_samples::RequestKind,
    keys::CapturedKey,
    misses::Family,
};

use crate::{
    families::{ByFamily, condense, describe_families, entry_of},
    patterns::FamilyFinder,
    sums::FamilySums,
};

const KEPT_BURSTS: usize = 24;
/// Of each burst, and in an answer.
const KEPT_KEYS: usize = 100;
const SHOWN_KEYS: usize = 20;
/// CPU time over less than this many seconds is mostly that of asking for it.
const MIN_CPU_SECONDS: f64 = 0.2;

/// A get or a store of an unmanaged key.
pub struct DirectRequest {
    /// As `key_text` writes it.
    pub key: String,
    pub kind: RequestKind,
    pub bytes: u32,
    pub ttl: u32,
}

/// A stretch of time, and the CPU time that the node used in it if that is known.
#[derive(Clone, Copy, Default)]
pub struct TimedCpu {
    pub seconds: f64,
    pub cpu_seconds: Option<f64>,
}

/// A pause, and the burst of watching that ended it at `ended_at`.
#[derive(Clone, Copy, Default)]
pub struct BurstFigures {
    pub ended_at: DateTime<Utc>,
    pub paused: TimedCpu,
    pub watched: TimedCpu,
    pub lines: u64,
    pub bytes: u64,
    pub skipped_lines: u64,
    /// The requests in those lines, buckets' included.
    pub seen: u64,
    /// The requests that the node counted meanwhile, if it tells.
    pub served: Option<u64>,
}

impl BurstFigures {
    fn seconds(&self) -> f64 {
        self.paused.seconds + self.watched.seconds
    }

    /// The node served requests, and sent none of their lines in time.
    fn is_blind(&self) -> bool {
        self.seen == 0 && self.served.unwrap_or(self.skipped_lines) > 0
    }

    /// How many requests one that was seen stands for: those of the pause, and those whose lines
    /// were skipped, late or beyond the cap.
    fn weight(&self) -> f64 {
        let missed: f64 = match self.served {
            Some(served) => served as f64 / self.seen.max(1) as f64,
            None => 1.0 + self.skipped_lines as f64 / self.lines.max(1) as f64,
        };
        missed.max(1.0) * self.seconds() / self.watched.seconds.max(1e-6)
    }
}

struct CountedBurst {
    figures: BurstFigures,
    requests: u64,
    keys: Vec<(String, FamilySums)>,
    families: ByFamily<FamilySums>,
}

/// One node's last bursts.
#[derive(Default)]
pub struct BurstWindow {
    bursts: VecDeque<CountedBurst>,
    finder: FamilyFinder,
}

fn hottest<K: Ord>(keys: HashMap<K, FamilySums>, count: usize) -> Vec<(K, FamilySums)> {
    let mut keys: Vec<(K, FamilySums)> = keys.into_iter().collect();
    keys.sort_by(|a, b| b.1.activity().total_cmp(&a.1.activity()).then_with(|| a.0.cmp(&b.0)));
    keys.truncate(count);
    keys.shrink_to_fit();
    keys
}

impl BurstWindow {
    pub fn add(&mut self, figures: BurstFigures, requests: Vec<DirectRequest>) {
        let (weight, count) = (figures.weight(), requests.len() as u64);
        let mut keys: HashMap<String, FamilySums> = HashMap::new();
        let mut families: ByFamily<FamilySums> = ByFamily::new();
        for DirectRequest { key, kind, bytes, ttl } in requests {
            entry_of(&mut families, &mut self.finder, &key).add_requests(kind, weight, bytes, ttl);
            keys.entry(key).or_default().add_requests(kind, weight, bytes, ttl);
        }
        let families = condense(families, &mut self.finder, FamilySums::activity);
        if self.bursts.len() == KEPT_BURSTS {
            self.bursts.pop_front();
        }
        let keys: Vec<(String, FamilySums)> = hottest(keys, KEPT_KEYS);
        self.bursts.push_back(CountedBurst { figures, requests: count, keys, families });
    }

    /// None until a burst has shown the node's traffic, or that it has none.
    pub fn sample(&mut self) -> Option<DirectSample> {
        let (first, last) = (self.bursts.front()?.figures, self.bursts.back()?.figures);
        let seeing = self.bursts.iter().map(|it| it.figures).filter(|it| !it.is_blind());
        let seconds: f64 = Some(seeing.map(|it| it.seconds()).sum()).filter(|sum| *sum > 0.0)?;
        let mut keys: HashMap<&str, FamilySums> = HashMap::new();
        let (mut families, mut all): (ByFamily<FamilySums>, FamilySums) = Default::default();
        for burst in &self.bursts {
            for (key, sums) in &burst.keys {
                *keys.entry(key.as_str()).or_default() += sums;
            }
            for (family, sums) in &burst.families {
                *families.entry(family.clone()).or_default() += sums;
                all += sums;
            }
        }
        let describe = |(key, sums): (&str, FamilySums)| CapturedKey {
            key: key.to_owned(),
            ops_per_second: sums.activity() / seconds,
            hit_ratio: sums.hit_ratio(),
            misses_per_second: sums.misses / seconds,
            bytes_per_second: (sums.bytes_read + sums.bytes_stored) / seconds,
            value_bytes: sums.max_bytes as u64,
        };
        let families = condense(families, &mut self.finder, FamilySums::activity);
        let mut families: Vec<Family> = describe_families(&families, None, &[]);
        for family in &mut families {
            family.causes.clear();
            // Older nodes log no sizes.
            if all.max_bytes == 0.0 {
                (family.mean_value_bytes, family.max_value_bytes) = (None, None);
            }
        }
        Some(DirectSample {
            from: first.ended_at - std::time::Duration::from_millis((first.seconds() * 1e3) as u64),
            to: last.ended_at,
            sampled_ops: self.bursts.iter().map(|burst| burst.requests).sum(),
            ops_per_second: all.activity() / seconds,
            hit_ratio: all.hit_ratio(),
            hot_keys: hottest(keys, SHOWN_KEYS).into_iter().map(describe).collect(),
            families,
            cost: self.cost(),
        })
    }

    fn cost(&self) -> SamplingCost {
        let bursts = || self.bursts.iter().map(|burst| &burst.figures);
        let seconds: f64 = bursts().map(BurstFigures::seconds).sum();
        let mean = |figure: fn(&BurstFigures) -> f64| bursts().map(figure).sum::<f64>() / seconds;
        let cores = |part: fn(&BurstFigures) -> TimedCpu| {
            let known = bursts().map(part).filter_map(|it| Some((it.cpu_seconds?, it.seconds)));
            let (cpu, seconds) = known.fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
            (seconds >= MIN_CPU_SECONDS).then(|| cpu / seconds)
        };
        let cpu: Option<(f64, f64)> = cores(|it| it.watched).zip(cores(|it| it.paused));
        let mut cost = SamplingCost {
            watched_share: mean(|it| it.watched.seconds),
            lines_per_second: mean(|it| it.lines as f64),
            bytes_per_second: mean(|it| it.bytes as f64),
            skipped_lines: bursts().fold(0, |sum: u64, it| sum.saturating_add(it.skipped_lines)),
            cpu_watched: cpu.map(|(watched, _)| watched),
            cpu_unwatched: cpu.map(|(_, unwatched)| unwatched),
            summary: String::new(),
        };
        cost.summary = cost_in_words(&cost);
        cost
    }
}

fn cost_in_words(cost: &SamplingCost) -> String {
    let cpu: String = match cost.cpu_watched.zip(cost.cpu_unwatched) {
        Some((watched, unwatched)) => format!(
            "It used {} of a core while it was watched, and {} while it was not.",
            percent(watched),
            percent(unwatched)
        ),
        None => "What that costs it in CPU cannot be told.".to_owned(),
    };
    format!(
        "The node was watched {} of the time. It sent {} lines and {} a second, and skipped {}. {cpu}",
        percent(cost.watched_share),
        number(cost.lines_per_second),
        size(cost.bytes_per_second),
        counted(cost.skipped_lines, "line")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Half a second in five.
    fn figures(seen: u64, served: u64) -> BurstFigures {
        BurstFigures {
            paused: TimedCpu { seconds: 4.5, cpu_seconds: Some(1.125) },
            watched: TimedCpu { seconds: 0.5, cpu_seconds: Some(0.25) },
            lines: seen,
            bytes: 100 * seen,
            seen,
            served: Some(served),
            ..BurstFigures::default()
        }
    }

    /// 30 hits of one key, 10 misses and 10 stores.
    fn requests() -> Vec<DirectRequest> {
        let request = |number: u32| {
            let (key, kind, bytes) = match number {
                ..30 => ("user:7".to_owned(), RequestKind::Hit, 200),
                30..40 => (format!("user:{number}"), RequestKind::Miss, 0),
                _ => (format!("page:{number}"), RequestKind::Store, 900),
            };
            DirectRequest { key, kind, bytes, ttl: 60 }
        };
        (0..50).map(request).collect()
    }

    #[test]
    fn a_burst_stands_for_its_pause_and_for_the_lines_that_were_lost() {
        let mut window = BurstWindow::default();
        // Half of what was seen is buckets', and half of what was served was not seen.
        window.add(figures(100, 200), requests());
        let sample = window.sample().unwrap();
        assert_eq!((sample.sampled_ops, sample.ops_per_second), (50, 200.0));
        assert_eq!(sample.hit_ratio, Some(0.75));
        let hot = &sample.hot_keys[0];
        assert_eq!((hot.key.as_str(), hot.ops_per_second, hot.value_bytes), ("user:7", 120.0, 200));
        let [users, pages] = &sample.families[..] else { panic!("{sample:?}") };
        assert_eq!((users.pattern.as_str(), users.gets, users.causes.len()), ("user:*", 800, 0));
        assert_eq!((pages.mean_value_bytes, pages.typical_ttl_seconds), (Some(900), Some(60)));
        let cost = sample.cost;
        assert_eq!(cost.watched_share, 0.1);
        assert_eq!((cost.lines_per_second, cost.bytes_per_second), (20.0, 2000.0));
        assert_eq!((cost.cpu_watched, cost.cpu_unwatched), (Some(0.5), Some(0.25)));
    }

    #[test]
    fn a_burst_that_missed_all_traffic_is_not_taken_for_silence() {
        let mut window = BurstWindow::default();
        window.add(figures(0, 500), Vec::new());
        assert_eq!(window.sample(), None);
        window.add(figures(50, 50), requests());
        assert_eq!(window.sample().unwrap().ops_per_second, 100.0);
        window.add(figures(0, 0), Vec::new());
        assert_eq!(window.sample().unwrap().ops_per_second, 50.0);
        (0..KEPT_BURSTS).for_each(|_| window.add(figures(0, 0), Vec::new()));
        assert_eq!(window.bursts.len(), KEPT_BURSTS);
        assert!(window.sample().unwrap().hot_keys.is_empty());
    }
}
