//! Stores agents' reports as the history of their hosts, and reads that back.

use std::{collections::BTreeMap, ops::Range};

use chrono::Utc;
use memdeck_distribution::Hub;
use memdeck_model::{
    address::NodeAddress,
    agent_link::HostReport,
    host_history::{HostPoint, HostSeries},
    names::HostId,
    stats::Window,
};
use memdeck_store::{
    Db, Result, Store, disk,
    history::{
        Retention,
        tiers::{LAST_TIME, Tier, ceiling, floor, time},
    },
    host_history::{self, HostSample, step_of},
};

use crate::hosts::HostWatch;

/// A worker's step. What cannot be stored is a gap.
pub(crate) async fn record(store: &Store, hub: &Hub, watch: &HostWatch) -> Result<()> {
    let mut samples: Vec<HostSample> = Vec::new();
    // First, as a statement whose answer is lost may have been carried out.
    watch.take_reports(hub, |host, report, seconds| samples.extend(spread(host, report, seconds)));
    if samples.is_empty() || disk::postgres_disk_is_full() {
        return Ok(());
    }
    host_history::add(&mut *store.connect().await?, &samples).await
}

/// A worker's step.
pub(crate) async fn delete_old(store: &Store, retention: Retention) -> Result<()> {
    host_history::delete_old(&mut *store.connect().await?, retention, Utc::now().timestamp()).await
}

/// A sample for each step of each tier that `seconds` touch.
fn spread(host: HostId, report: &HostReport, seconds: Range<i64>) -> Vec<HostSample> {
    let (memory_bytes, load, resident) = (report.facts.memory_bytes, report.load, by_port(report));
    let mut samples: Vec<HostSample> = Vec::new();
    for tier in Tier::ALL {
        let step: i64 = step_of(tier);
        for start in (floor(seconds.start, step)..seconds.end).step_by(step as usize) {
            let seconds = ((start + step).min(seconds.end) - start.max(seconds.start)) as u32;
            let (at, resident_bytes) = (time(start), resident.clone());
            let point = HostPoint { at, seconds, memory_bytes, load, resident_bytes };
            samples.push(HostSample { host, tier, point });
        }
    }
    samples
}

/// The resident sizes. A port that two processes have, on two addresses, tells neither's.
pub(crate) fn by_port(report: &HostReport) -> BTreeMap<String, u64> {
    let port = |address: &str| match address.parse() {
        Ok(NodeAddress::Tcp { port, .. }) => Some(port),
        _ => None,
    };
    let managed = report.processes.iter().filter_map(|it| it.port.zip(it.resident_bytes));
    let found =
        report.found.iter().filter_map(|it| port(it.address.as_deref()?).zip(it.resident_bytes));
    let mut sizes: BTreeMap<u16, Option<u64>> = BTreeMap::new();
    for (port, bytes) in managed.chain(found) {
        sizes.entry(port).and_modify(|size| *size = None).or_insert(Some(bytes));
    }
    sizes.into_iter().filter_map(|(port, bytes)| Some((port.to_string(), bytes?))).collect()
}

/// The tier that answers for `window`, the length of its steps, and the time that they cover.
fn grid(window: Window, retention: Retention, now: i64) -> (Tier, i64, Range<i64>) {
    let until: Option<i64> = window.until.map(|until| until.timestamp().clamp(0, LAST_TIME));
    let start: i64 = until.unwrap_or(now) - i64::from(window.range.seconds());
    let finest = Tier::ALL.into_iter().find(|tier| start >= retention.shown_from(*tier, now));
    let length: i64 =
        step_of(finest.unwrap_or(Tier::Hours)).max(window.range.step_seconds().into());
    let tier: Tier = Tier::for_step(length);
    let end: i64 = until.map_or(now, |until| ceiling(until, step_of(tier)));
    (tier, length, floor(start, step_of(tier))..end)
}

pub async fn series(
    db: &mut Db,
    host: HostId,
    window: Window,
    retention: Retention,
) -> Result<HostSeries> {
    let now: i64 = Utc::now().timestamp();
    let (tier, length, Range { start: from, end: to }) = grid(window, retention, now);
    let first: i64 = window.since.map_or(from, |since| floor(since.timestamp().min(to), length));
    let wanted = first.max(from).max(retention.shown_from(Tier::Hours, now))..to;
    let mut points: Vec<HostPoint> = host_history::steps(db, host, tier, wanted, length).await?;
    let (from, to) = (time(from), time(to));
    points.iter_mut().take(1).for_each(|first| first.at = first.at.max(from));
    Ok(HostSeries { step_seconds: length as u32, from, to, points })
}

#[cfg(test)]
mod tests {
    use memdeck_model::agent_link::FoundProcess;

    use super::*;

    #[test]
    fn each_tier_gets_each_second_once() {
        let samples = spread(HostId(1), &HostReport::default(), 3594..3601);
        let steps = samples.iter().map(|it| (it.point.at.timestamp(), it.point.seconds));
        let expected = [(3590, 1), (3595, 5), (3600, 1), (3540, 6), (3600, 1), (0, 6), (3600, 1)];
        assert_eq!(steps.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_size_is_kept_only_if_its_port_tells_its_process() {
        let found = ["10.0.0.1:1", "10.0.0.2:1", "[::1]:2", "/run/memcached.sock"].map(|address| {
            let address = Some(address.to_owned());
            FoundProcess { pid: 1, address, memory_limit_bytes: None, resident_bytes: Some(7) }
        });
        let report = HostReport { found: found.into(), ..HostReport::default() };
        assert_eq!(by_port(&report), [("2".to_owned(), 7)].into());
    }

    #[test]
    fn the_step_suits_the_range_and_what_is_still_kept() {
        const NOW: i64 = 100 * 86_400 + 7;
        for (range, ago, tier, length) in [
            ("1m", 0, Tier::Seconds, 5),
            ("1h", 0, Tier::Seconds, 10),
            ("1d", 0, Tier::Minutes, 300),
            ("1m", 86_400, Tier::Minutes, 60),
            ("1m", 20 * 86_400, Tier::Hours, 3600),
            ("30d", 0, Tier::Hours, 21_600),
        ] {
            let until = Some(time(NOW - ago));
            let window = Window { range: range.parse().unwrap(), since: None, until };
            let found = grid(window, Retention::default(), NOW);
            assert_eq!((found.0, found.1), (tier, length), "{range} {ago}");
            let asked = NOW - ago - i64::from(window.range.seconds())..NOW - ago;
            assert!(found.2.start <= asked.start && found.2.end >= asked.end);
        }
    }
}
