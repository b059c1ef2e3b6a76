//! Where the promise of no stale read ends: a gateway was out of contact and served a routing that
//! others had left behind, or gave up on a write to an old server. Both are worked out narrowly,
//! from what happened.

use std::{cell::RefCell, collections::BTreeMap, time::Duration};

use memdeck_checker::record::{Exception, Exemption, Op, OpRecord};
use memdeck_model::link::CONTACT_LIMIT;

/// A gateway's write, which a memcached has carried out when the gateway need not have waited.
pub struct AbandonedWrite {
    pub gateway: usize,
    /// As it is stored. Only on an old server is that the client's key.
    pub key: Vec<u8>,
    pub sent: Duration,
    /// The earliest that its client may hear of a failure.
    pub given_up: Duration,
    pub landed: Duration,
}

#[derive(Default)]
pub struct AbandonedWrites(RefCell<Vec<AbandonedWrite>>);

impl AbandonedWrites {
    pub fn note(&self, write: AbandonedWrite) {
        self.0.borrow_mut().push(write);
    }

    /// Old servers cannot be fenced, so a failed write lasts until it has landed there. Gives how
    /// many of `calls` that prolongs.
    pub fn prolong(&self, calls: &mut [OpRecord]) -> usize {
        let (writes, mut prolonged) = (self.0.borrow(), 0);
        for call in calls.iter_mut().filter(|call| call.is_in_doubt() && call.command != Op::Get) {
            let key: String = call.key.to_string();
            let is_own = |it: &&AbandonedWrite| {
                (it.gateway, &it.key[..]) == (call.gateway, key.as_bytes())
                    && call.start <= it.sent
                    && (it.given_up..it.landed).contains(&call.end)
            };
            if let Some(landed) = writes.iter().filter(is_own).map(|it| it.landed).max() {
                (call.end, prolonged) = (landed, prolonged + 1);
            }
        }
        prolonged
    }
}

/// From when other gateways may act on a snapshot alone.
#[derive(Clone, Copy)]
pub enum InForce {
    /// A fence, a failover or a flush.
    AtOnce,
    /// The first two steps of a move of slots, and the swap of a bucket's sides. They are safe
    /// beside the snapshot before them until they are released.
    OnRelease,
    /// A bucket's other steps, which are safe beside it for ever.
    Never,
}

#[derive(Default)]
struct ContactRecord {
    /// When its last answered call began.
    last_call: Duration,
    /// From when to when it was out of contact, in order.
    gaps: Vec<(Duration, Duration)>,
    /// Each version that it acknowledged, and when.
    acknowledged: Vec<(u64, Duration)>,
}

impl ContactRecord {
    fn caught_up(&self, version: u64) -> Duration {
        let first = self.acknowledged.iter().find(|(newest, _)| *newest >= version);
        first.map_or(Duration::MAX, |(_, at)| *at)
    }
}

#[derive(Default)]
pub struct RoutingTimeline {
    /// For each version, from when other gateways may act on it alone.
    in_force: RefCell<BTreeMap<u64, Duration>>,
    /// Those that will be, once they are released.
    unreleased: RefCell<Vec<u64>>,
    gateways: RefCell<BTreeMap<usize, ContactRecord>>,
}

impl RoutingTimeline {
    pub fn note_committed(&self, version: u64, in_force: InForce, now: Duration) {
        match in_force {
            InForce::AtOnce => _ = self.in_force.borrow_mut().insert(version, now),
            InForce::OnRelease => self.unreleased.borrow_mut().push(version),
            InForce::Never => {}
        }
    }

    pub fn note_released(&self, version: u64, now: Duration) {
        let mut unreleased = self.unreleased.borrow_mut();
        let released = unreleased.extract_if(.., |other| *other <= version);
        self.in_force.borrow_mut().extend(released.map(|version| (version, now)));
    }

    /// When the last gateway had `version`.
    pub fn acknowledged_by_all(&self, version: u64) -> Duration {
        let gateways = self.gateways.borrow();
        gateways.values().map(|it| it.caught_up(version)).max().unwrap_or_default()
    }

    /// How many gateways have acknowledged `version`.
    pub fn having(&self, version: u64) -> u64 {
        let gateways = self.gateways.borrow();
        gateways.values().filter(|it| it.caught_up(version) < Duration::MAX).count() as u64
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
        for (&gateway, record) in &*self.gateways.borrow() {
            for (version, &since) in &*self.in_force.borrow() {
                let end: Duration = record.caught_up(*version);
                let gap = record.gaps.iter().find(|(_, until)| *until > since);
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
    use memdeck_checker::record::{OpKey, OpResult, Protocol};

    use super::*;

    /// Version 2 is in force from second 11. The gateway's call of second 10 ends at `ended`.
    fn exempt_seconds(ended: u64, is_answered: bool) -> Vec<(u64, u64)> {
        let (timeline, at) = (RoutingTimeline::default(), Duration::from_secs);
        timeline.note_call(0, (at(9), at(10)), true);
        timeline.note_committed(2, InForce::AtOnce, at(11));
        timeline.note_call(0, (at(10), at(ended)), is_answered);
        timeline.note_acknowledged(0, 2, at(20));
        timeline.old_routings().iter().map(|it| (it.start.as_secs(), it.end.as_secs())).collect()
    }

    #[test]
    fn only_a_write_that_failed_after_it_could_be_given_up_lasts_until_it_lands() {
        let (writes, at) = (AbandonedWrites::default(), Duration::from_secs);
        let key: Vec<u8> = b"register:1".to_vec();
        writes.note(AbandonedWrite {
            gateway: 0,
            key,
            sent: at(1),
            given_up: at(5),
            landed: at(9),
        });
        let call = |key, gateway, answer: &OpResult, end| OpRecord {
            key: OpKey::Register(key),
            command: Op::Delete,
            answer: answer.clone(),
            gateway,
            protocol: Protocol::Text,
            start: at(0),
            end: at(end),
        };
        let (failed, done) = (&OpResult::Failed(String::new()), &OpResult::Done);
        let mut calls = [
            (1, 0, failed, 6),
            (1, 0, failed, 2),
            (2, 0, failed, 6),
            (1, 1, failed, 6),
            (1, 0, done, 6),
        ]
        .map(|(key, gateway, answer, end)| call(key, gateway, answer, end));
        assert_eq!(writes.prolong(&mut calls), 1);
        assert_eq!(calls.map(|call| call.end.as_secs()), [9, 2, 6, 6, 6]);
    }

    #[test]
    fn a_gateway_that_is_behind_is_exempt_only_once_it_is_out_of_contact() {
        assert_eq!(exempt_seconds(11, true), []);
        assert_eq!(exempt_seconds(19, true), [(12, 20)]);
        assert_eq!(exempt_seconds(11, false), [(11, 20)]);
    }
}
