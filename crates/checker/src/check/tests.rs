//! Small histories whose verdict is plain, on both sides of each rule.

use std::time::Duration;

use super::{Anomaly::*, Answer::*, Command::*, *};

const FAILED: Answer = Failed(String::new());

/// Each call is its start, its end, its command and its answer.
fn verdict<const N: usize>(key: Key, calls: [(u64, u64, Command, Answer); N]) -> Vec<Anomaly> {
    let calls = calls.map(|(start, end, command, answer)| {
        let [start, end] = [start, end].map(Duration::from_secs);
        Call { key, command, answer, gateway: 0, start, end }
    });
    let history = History { bucket: "test", calls: calls.into() };
    let all = findings(&history, Promise::Seamless).into_iter().map(|finding| finding.anomaly);
    all.filter(|anomaly| *anomaly != Error).collect()
}

fn register<const N: usize>(calls: [(u64, u64, Command, Answer); N]) -> Vec<Anomaly> {
    verdict(Key::Register(0), calls)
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
fn a_failed_write_may_land_late_but_only_once() {
    let (failed, later) = ((1, 2, Set(1), FAILED), (5, 6, Set(2), Done));
    let read = |start| (start, start + 1, Get, Value(1));
    assert_eq!(register([failed.clone(), later.clone(), read(7)]), []);
    assert_eq!(register([failed, read(3), later, read(7)]), [StaleRead]);
}

#[test]
fn only_what_was_stored_may_be_read() {
    assert_eq!(register([(1, 2, Add(1), Refused), (3, 4, Get, Value(1))]), [Phantom]);
    assert_eq!(register([(1, 2, Get, Value(1)), (3, 4, Set(1), Done)]), [Phantom]);
    assert_eq!(register([(1, 2, Get, Answer::Garbled("VALUE".into()))]), [Anomaly::Garbled]);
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
    for delete in [(1, 4, Delete, Done), (1, 2, Delete, FAILED), (8, 10, Delete, Done)] {
        assert_eq!(register([delete, set.clone(), miss.clone()]), []);
    }
}

#[test]
fn a_counter_neither_repeats_nor_falls_nor_runs_ahead() {
    let then = |start, command, answer| {
        let last = (start, 9, command, answer);
        verdict(Key::Counter(0), [(1, 2, Incr, FAILED), (3, 5, Incr, Value(2)), last])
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
    let after = |first| verdict(Key::Lock(0), [(1, 3, Add(1), first), (2, 4, Add(2), Done)]);
    assert_eq!([after(Refused), after(FAILED)], [[], []]);
    assert_eq!(after(Done), [LockWonTwice]);
}
