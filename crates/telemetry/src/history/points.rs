//! Turns sums into points. Ratios and percentiles are computed last, from the sums. No I/O.

use memdeck_model::{
    limits::Refusals,
    stats::{Point, hit_ratio},
};
use memdeck_store::history::{
    Figure::{self, *},
    Level, SampleKind, Sums,
    sums::unsigned,
    tiers::time,
};

/// A node's counts, and the gateways' own commands that are in each.
const OWN: [(Figure, &[Figure]); 5] = [
    (Gets, &[OwnHits, OwnMisses]),
    (Hits, &[OwnHits]),
    (Misses, &[OwnMisses]),
    (Sets, &[OwnSets]),
    (Deletes, &[OwnDeletes]),
];

/// Takes the gateways' own commands off one node's or cluster's steps, which are in order of time.
///
/// A gateway's second and a node's do not begin at quite the same moment, so a step can fall below
/// zero. What it lacks is taken from the steps beside it.
pub fn take_off_own(steps: &mut [(i64, Sums)]) {
    for (figure, own) in OWN {
        for (_, sums) in steps.iter_mut().filter(|(_, sums)| sums.get(figure).is_some()) {
            let own: i128 = own.iter().filter_map(|own| sums.get(*own)).sum();
            sums.add(figure, -own);
        }
        for index in 0..steps.len() {
            for beside in [index.wrapping_sub(1), index + 1] {
                let count = |index: usize| steps.get(index).and_then(|(_, sums)| sums.get(figure));
                let lent = count(beside).unwrap_or(0).min(-count(index).unwrap_or(0));
                if lent > 0 {
                    steps[beside].1.add(figure, -lent);
                    steps[index].1.add(figure, lent);
                }
            }
        }
    }
}

fn with_ratios(point: Point) -> Point {
    let counts = [point.gets, point.sets, point.updates, point.deletes];
    Point {
        ops: counts.into_iter().try_fold(0, |sum: u64, count| Some(sum.saturating_add(count?))),
        hit_ratio: point.hits.zip(point.misses).and_then(|(hits, misses)| hit_ratio(hits, misses)),
        ..point
    }
}

fn seconds(sums: &Sums) -> Option<u32> {
    sums.count(Seconds).and_then(|seconds| u32::try_from(seconds).ok()).filter(|n| *n > 0)
}

fn mean(sums: &Sums, level: Figure, seconds: u32) -> Option<u64> {
    sums.get(level).map(|sum| unsigned(sum / i128::from(seconds)))
}

/// A node's step. `reported` is the gateways' sample of the same time. If the node gave no figures
/// there is a point only if it failed commands, which is when a hung node matters most.
fn of_node(at: i64, sums: &Sums, reported: Option<&Sums>) -> Option<Point> {
    let failing = || reported.filter(|_| sums.or_zero(Errors) > 0).and_then(seconds);
    let seconds = seconds(sums).or_else(failing)?;
    let zero = reported.and_then(|reported| reported.count(Timeouts));
    Some(with_ratios(Point {
        at: time(at),
        seconds,
        gets: sums.count(Gets),
        hits: sums.count(Hits),
        misses: sums.count(Misses),
        sets: sums.count(Sets),
        updates: sums.count(Updates),
        deletes: sums.count(Deletes),
        evictions: sums.count(Evictions),
        node_evictions: sums.count(Evictions),
        errors: sums.count(Errors).or(zero),
        timeouts: sums.count(Timeouts).or(zero),
        latency: sums.latency.percentiles(),
        bytes_in: sums.count(BytesIn),
        bytes_out: sums.count(BytesOut),
        items: mean(sums, Items, seconds),
        bytes: mean(sums, Bytes, seconds),
        limit_bytes: mean(sums, LimitBytes, seconds),
        connections: mean(sums, Connections, seconds),
        ..Point::default()
    }))
}

/// A node's step, or a cluster's, which also has what the sweeper evicted. To a node, that is only
/// a delete.
pub fn of_server(kind: SampleKind, at: i64, sums: &Sums, reported: Option<&Sums>) -> Option<Point> {
    let (point, by_quota) = (of_node(at, sums, reported)?, sums.or_zero(QuotaEvictions));
    if kind == SampleKind::Node {
        return Some(point);
    }
    let evictions = point.evictions.map(|count| count.saturating_add(by_quota));
    Some(Point { evictions, quota_evictions: Some(by_quota), ..point })
}

/// A step of one or more buckets. `level` is what they held at its end, if that is known.
pub fn of_buckets(at: i64, sums: &Sums, reported: &Sums, level: Option<Level>) -> Option<Point> {
    let (seconds, count) = (seconds(reported)?, |figure: Figure| Some(sums.or_zero(figure)));
    Some(with_ratios(Point {
        at: time(at),
        seconds,
        gets: Some(sums.or_zero(Hits).saturating_add(sums.or_zero(Misses))),
        hits: count(Hits),
        misses: count(Misses),
        coalesced_gets: count(CoalescedGets),
        sets: count(Sets),
        updates: count(Updates),
        deletes: count(Deletes),
        evictions: Some(sums.or_zero(QuotaEvictions).saturating_add(sums.or_zero(NodeEvictions))),
        node_evictions: sums.count(NodeEvictions).or(reported.count(NodeEvictions)),
        quota_evictions: count(QuotaEvictions),
        errors: count(Errors),
        timeouts: sums.count(Timeouts).or(reported.count(Timeouts)),
        latency: sums.latency.percentiles(),
        refused: Some(Refusals {
            rate: sums.or_zero(RefusedRate),
            connections: sums.or_zero(RefusedConnections),
            size: sums.or_zero(RefusedSize),
            mode: sums.or_zero(RefusedMode),
            quota: sums.or_zero(RefusedQuota),
        }),
        bytes_in: count(BytesIn),
        bytes_out: count(BytesOut),
        items: level.map(|level| unsigned(level.items)),
        bytes: level.map(|level| unsigned(level.bytes)),
        limit_bytes: level.map(|level| unsigned(level.quota)).filter(|quota| *quota > 0),
        connections: mean(sums, Connections, seconds).or(Some(0)),
        ..Point::default()
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_step_lacks_is_taken_once_from_those_beside_it() {
        let mut steps = [(3, 0), (5, 10), (9, 0), (4, 1)]
            .map(|(sets, own)| (0, Sums::of_counts([(Sets, sets), (OwnSets, own)])));
        take_off_own(&mut steps);
        assert_eq!(steps.map(|(_, sums)| sums.get(Sets).unwrap()), [0, 0, 7, 3]);
    }
}
