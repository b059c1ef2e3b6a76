//! When a gateway was out of contact and served a routing that others had left behind. That ends
//! the promise of no stale read, so it is worked out narrowly, from what happened.

use std::{cell::RefCell, collections::BTreeMap, time::Duration};

use memdeck_checker::record::{Exception, Exemption};
use memdeck_model::link::CONTACT_LIMIT;

#[derive(Default)]
struct ContactRecord {
    /// When its last answered call began.
    last_call: Duration,
    /// From when to when it was out of contact, in order.
    gaps: Vec<(Duration, Duration)>,
    /// Each version that it acknowledged, and when.
    acknowledged: Vec<(u64, Duration)>,
}

#[derive(Default)]
pub struct RoutingTimeline {
    /// For each version, from when other gateways may act on it alone.
    in_force: RefCell<BTreeMap<u64, Duration>>,
    gateways: RefCell<BTreeMap<usize, ContactRecord>>,
}

impl RoutingTimeline {
    /// For a fence, a failover or a flush, that is when it is published. The first two steps of a
    /// move promise more: they are safe beside the snapshot before them until they are released.
    pub fn note_in_force(&self, version: u64, now: Duration) {
        self.in_force.borrow_mut().entry(version).or_insert(now);
    }

    /// A follow call that began at `asked` has ended.
    pub fn note_call(&self, gateway: usize, (asked, now): (Duration, Duration), is_answered: bool) {
        let mut gateways = self.gateways.borrow_mut();
        let ContactRecord { last_call, gaps, .. } = gateways.entry(gateway).or_default();
        let silent_from: Duration = *last_call + CONTACT_LIMIT;
        let from: Duration = if is_answered { silent_from } else { silent_from.min(asked) };
        match gaps.last_mut() {
            Some((_, end @ Duration::MAX)) if is_answered => *end = now,
            Some((_, Duration::MAX)) => {}
            _ if !is_answered => gaps.push((from, Duration::MAX)),
            _ => gaps.extend((from < now).then_some((from, now))),
        }
        if is_answered {
            *last_call = asked;
        }
    }

    pub fn note_acknowledged(&self, gateway: usize, version: u64, now: Duration) {
        self.gateways.borrow_mut().entry(gateway).or_default().acknowledged.push((version, now));
    }

    /// Each begins once a gateway both lacks a version in force and is out of contact, and ends when
    /// the gateway has caught up.
    pub fn old_routings(&self) -> Vec<Exemption> {
        let mut found: Vec<Exemption> = Vec::new();
        for (&gateway, ContactRecord { gaps, acknowledged, .. }) in &*self.gateways.borrow() {
            for (version, &since) in &*self.in_force.borrow() {
                let caught_up = acknowledged.iter().find(|(newest, _)| newest >= version);
                let end: Duration = caught_up.map_or(Duration::MAX, |(_, at)| *at);
                let gap = gaps.iter().find(|(_, until)| *until > since);
                let start = gap.map(|(from, _)| since.max(*from)).filter(|start| *start < end);
                let exception: Exception = Exception::OldRouting;
                found.extend(start.map(|start| Exemption { exception, gateway, start, end }));
            }
        }
        found.dedup_by(|later, first| (later.gateway, later.end) == (first.gateway, first.end));
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Version 2 is in force from second 11. The gateway's call of second 10 ends at `ended`.
    fn exempt_seconds(ended: u64, is_answered: bool) -> Vec<(u64, u64)> {
        let (timeline, at) = (RoutingTimeline::default(), Duration::from_secs);
        timeline.note_call(0, (at(9), at(10)), true);
        timeline.note_in_force(2, at(11));
        timeline.note_call(0, (at(10), at(ended)), is_answered);
        timeline.note_acknowledged(0, 2, at(20));
        timeline.old_routings().iter().map(|it| (it.start.as_secs(), it.end.as_secs())).collect()
    }

    #[test]
    fn a_gateway_that_is_behind_is_exempt_only_once_it_is_out_of_contact() {
        assert_eq!(exempt_seconds(11, true), []);
        assert_eq!(exempt_seconds(19, true), [(12, 20)]);
        assert_eq!(exempt_seconds(11, false), [(11, 20)]);
    }
}
