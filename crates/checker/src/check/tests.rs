//! Small histories whose verdict is plain, on both sides of each rule.

use std::time::Duration;

use super::{Anomaly::*, Exception::*, Op::*, OpResult::*, *};
use crate::record::Protocol;

const REGISTER: OpKey = OpKey::Register(0);
const FAILED: OpResult = Failed(String::new());

/// A call's start, its end, its command and its answer.
type CallSketch = (u64, u64, Op, OpResult);

fn call(key: OpKey, gateway: usize, (start, end, command, answer): CallSketch) -> OpRecord {
    let [start, end] = [start, end].map(Duration::from_secs);
    OpRecord { key, command, answer, gateway, protocol: Protocol::Text, start, end }
}

fn window(exception: Exception, gateway: usize, start: u64, end: u64) -> Exemption {
    let [start, end] = [start, end].map(Duration::from_secs);
    Exemption { exception, gateway, start, end }
}

fn anomalies(calls: Vec<OpRecord>, windows: &[Exemption]) -> Vec<Anomaly> {
    let history = OpHistory { bucket: "test", calls, windows: windows.to_vec() };
    let all =
        violations(&history, Promise::Seamless).into_iter().map(|violation| violation.anomaly);
    all.filter(|anomaly| *anomaly != Error).collect()
}

fn verdict(key: OpKey, calls: impl Into<Vec<CallSketch>>, windows: &[Exemption]) -> Vec<Anomaly> {
    anomalies(calls.into().into_iter().map(|brief| call(key, 0, brief)).collect(), windows)
}

fn register<const N: usize>(calls: [CallSketch; N]) -> Vec<Anomaly> {
    verdict(REGISTER, calls, &[])
}

#[test]
fn an_old_value_is_stale_once_a_later_write_is_acknowledged() {
    for (write, answer) in [(Set(2), Done), (Delete, Done), (Delete, Absent)] {
        let read_at = |start, answer| {
            register([(1, 2, Set(1), Done), (3, 6, write, answer), (start, 9, Get, Value(1))])
        };
        assert_eq!(read_at(7, answer.clone()), [StaleRead]);
        assert_eq!(read_at(5, answer), []);
        assert_eq!(read_at(7, FAILED), []);
    }
}

#[test]
fn racing_writes_may_end_either_way_but_not_both() {
    let reads = |one, other| {
        register([
            (1, 4, Set(1), Done),
            (2, 3, Set(2), Done),
            (5, 6, Get, Value(one)),
            (7, 8, Get, Value(other)),
        ])
    };
    assert_eq!([reads(1, 1), reads(2, 2)], [[], []]);
    assert_eq!([reads(1, 2), reads(2, 1)], [[StaleRead], [StaleRead]]);
}

#[test]
fn a_failed_write_must_not_land_after_a_later_one_is_acknowledged() {
    for (later, answer) in [(Set(2), Done), (Delete, Done), (Delete, Absent)] {
        let then = |start, answer, read_at| {
            register([
                (1, 3, Set(1), FAILED),
                (start, 6, later, answer),
                (read_at, 9, Get, Value(1)),
            ])
        };
        assert_eq!(then(4, answer.clone(), 7), [LateWrite]);
        // The two writes raced, the read raced with the second, or the second failed too.
        assert_eq!(then(2, answer.clone(), 7), []);
        assert_eq!(then(4, answer, 5), []);
        assert_eq!(then(4, FAILED, 7), []);
    }
}

#[test]
fn an_unfenced_write_may_land_until_its_window_closes_and_only_once() {
    let (failed, later) = ((2, 3, Set(1), FAILED), (6, 7, Set(2), Done));
    let read = |start| (start, start + 1, Get, Value(1));
    let within = |window| verdict(REGISTER, [failed.clone(), later.clone(), read(9)], &[window]);
    assert_eq!(within(window(Unfenced, 0, 1, 8)), []);
    // It closed before the later write, opened after the failure, or is another gateway's.
    for (gateway, start, end) in [(0, 1, 5), (0, 4, 8), (1, 1, 8)] {
        assert_eq!(within(window(Unfenced, gateway, start, end)), [LateWrite]);
    }
    let open = [window(Unfenced, 0, 1, 8)];
    let seen = [failed, read(4), later.clone(), read(9)];
    assert_eq!(verdict(REGISTER, seen, &open), [StaleRead]);
    let acknowledged = [(2, 3, Set(1), Done), later, read(9)];
    assert_eq!(verdict(REGISTER, acknowledged, &open), [StaleRead]);
}

#[test]
fn a_failed_delete_or_increment_must_not_land_late_either() {
    let open = [window(Unfenced, 0, 1, 6)];
    let deleted = [(1, 2, Delete, FAILED), (3, 4, Set(1), Done), (7, 8, Add(2), Done)];
    assert_eq!(register(deleted.clone()), [LostWrite]);
    assert_eq!(verdict(REGISTER, deleted, &open), []);

    let behind = |failed| [(1, 2, failed, FAILED), (3, 4, Set(1), Done), (7, 8, Add(2), Done)];
    assert_eq!(register(behind(Set(3))), [LostWrite]);
    assert_eq!(verdict(REGISTER, behind(Set(3)), &open), []);
    assert_eq!(verdict(REGISTER, behind(Add(3)), &open), [LostWrite]);

    let raised =
        |failed_at| [(1, failed_at, Incr, FAILED), (3, 5, Incr, Value(1)), (7, 8, Get, Value(2))];
    assert_eq!(verdict(OpKey::Counter(0), raised(2), &[]), [LateWrite]);
    assert_eq!(verdict(OpKey::Counter(0), raised(4), &[]), []);
    assert_eq!(verdict(OpKey::Counter(0), raised(2), &open), []);
}

#[test]
fn an_old_routing_excuses_only_what_its_gateway_touched() {
    let (key, open) = (REGISTER, [window(OldRouting, 1, 5, 8)]);
    let after = |more: &[(usize, CallSketch)]| {
        let writes = [(0, (1, 2, Set(1), Done)), (0, (3, 4, Set(2), Done))];
        let calls = writes.iter().chain(more).map(|(at, brief)| call(key, *at, brief.clone()));
        anomalies(calls.collect(), &open)
    };
    let stale = |start| (start, start + 1, Get, Value(1));
    assert_eq!(after(&[(1, stale(6))]), []);
    assert_eq!(after(&[(1, (6, 7, Set(3), FAILED)), (0, stale(9))]), []);
    assert_eq!([after(&[(0, stale(6))]), after(&[(1, stale(9))])], [[StaleRead], [StaleRead]]);
    assert_eq!(after(&[(1, (6, 7, Get, Value(2))), (0, stale(9))]), [StaleRead]);
    assert_eq!(after(&[(1, (6, 7, Get, Value(9)))]), [Phantom]);
}

/// Each of these values is read after all the failures. A search through those for each would
/// take 10^10 steps, and never end within a test run.
#[test]
fn a_long_row_of_failed_writes_is_checked() {
    const WRITES: u64 = 150_000;
    let failed = (0..WRITES).map(|n| (2 * n, 2 * n + 1, Set(n), FAILED));
    let reads = (0..WRITES).map(|n| (3 * WRITES + n, 3 * WRITES + n + 1, Get, Value(n)));
    let calls = failed.chain([(2 * WRITES, 2 * WRITES + 1, Delete, Done)]).chain(reads);
    let found = anomalies(calls.map(|brief| call(REGISTER, 0, brief)).collect(), &[]);
    assert_eq!(found, vec![LateWrite; WRITES as usize]);
}

#[test]
fn only_what_was_stored_may_be_read() {
    assert_eq!(register([(1, 2, Add(1), Refused), (3, 4, Get, Value(1))]), [Phantom]);
    assert_eq!(register([(1, 2, Get, Value(1)), (3, 4, Set(1), Done)]), [Phantom]);
    assert_eq!(register([(1, 2, Get, OpResult::Garbled("VALUE".into()))]), [Anomaly::Garbled]);
}

#[test]
fn cas_replaces_only_the_present_value() {
    let (set, cas) = ((1, 2, Set(1), Done), |new| Cas { old: 1, new });
    assert_eq!(register([set.clone(), (3, 6, cas(2), Done), (4, 5, cas(3), Refused)]), []);
    assert_eq!(register([set.clone(), (3, 6, cas(2), Done), (4, 5, cas(3), Done)]), [CasWonTwice]);
    assert_eq!(register([set, (3, 4, Set(2), Done), (5, 6, cas(3), Done)]), [StaleRead]);
}

#[test]
fn only_a_delete_explains_an_absent_key() {
    let (set, miss) = ((3, 5, Set(1), Done), (7, 9, Get, Absent));
    assert_eq!(register([set.clone(), (7, 9, Add(2), Done)]), [LostWrite]);
    assert_eq!(register([(1, 2, Delete, Done), set.clone(), miss.clone()]), [Miss]);
    for delete in [(1, 4, Delete, Done), (1, 4, Delete, FAILED), (8, 10, Delete, Done)] {
        assert_eq!(register([delete, set.clone(), miss.clone()]), []);
    }
}

#[test]
fn a_counter_neither_repeats_nor_falls_nor_runs_ahead() {
    let then = |start, command, answer| {
        let last = (start, 9, command, answer);
        verdict(OpKey::Counter(0), [(1, 2, Incr, FAILED), (3, 5, Incr, Value(2)), last], &[])
    };
    assert_eq!([then(6, Incr, Value(3)), then(4, Incr, Value(1))], [[], []]);
    assert_eq!([then(6, Get, Value(2)), then(4, Get, Value(1))], [[], []]);
    for (start, answer) in [(4, Value(2)), (6, Value(1)), (6, Absent)] {
        assert_eq!(then(start, Incr, answer), [LostIncrement]);
    }
    assert_eq!(then(6, Get, Value(1)), [StaleRead]);
    assert_eq!(then(6, Get, Value(3)), [Phantom]);
    assert_eq!(then(6, Get, Absent), [Miss]);
}

#[test]
fn a_lock_has_one_winner() {
    let after = |first| verdict(OpKey::Lock(0), [(1, 3, Add(1), first), (2, 4, Add(2), Done)], &[]);
    assert_eq!([after(Refused), after(FAILED)], [[], []]);
    assert_eq!(after(Done), [LockWonTwice]);
}
