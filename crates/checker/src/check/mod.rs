//! Holds a history against the promises. Each finding is a proof: a few calls that no order of the
//! others can explain.
//!
//! This is linearizability, key by key, less what a cache does not promise. A write that failed may
//! show, vanish and show again, until an acknowledged one that began after it was seen.

use std::{
    collections::{BTreeMap, HashMap},
    fmt,
    time::Duration,
};

use crate::record::{Answer, Call, Command, History, Key};

/// Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    /// No read is stale or made up.
    Fresh,
    /// No acknowledged write is lost.
    Durable,
    /// No call fails, and no read misses a key that is there.
    Seamless,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anomaly {
    StaleRead,
    /// A value that nobody had stored, such as that of a refused write.
    Phantom,
    Garbled,
    /// Two `cas` commands both replaced one value.
    CasWonTwice,
    LostWrite,
    LostIncrement,
    LockWonTwice,
    Miss,
    Error,
}

impl Anomaly {
    fn breaks(self) -> Promise {
        match self {
            Self::StaleRead | Self::Phantom | Self::Garbled | Self::CasWonTwice => Promise::Fresh,
            Self::LostWrite | Self::LostIncrement | Self::LockWonTwice => Promise::Durable,
            Self::Miss | Self::Error => Promise::Seamless,
        }
    }
}

pub struct Finding<'a> {
    pub anomaly: Anomaly,
    bucket: &'static str,
    proof: Vec<&'a Call>,
}

impl fmt::Display for Finding<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?} of {} in {}", self.anomaly, self.proof[0].key, self.bucket)?;
        self.proof.iter().try_for_each(|call| write!(out, "\n    {call}"))
    }
}

type Found<'a> = Vec<(Anomaly, Vec<&'a Call>)>;

/// All that breaks `promise`: the gravest kind first, and within a kind the earliest.
pub fn findings(history: &History, promise: Promise) -> Vec<Finding<'_>> {
    let (mut by_key, mut found) = (BTreeMap::<Key, Vec<&Call>>::new(), Found::new());
    for call in &history.calls {
        by_key.entry(call.key).or_default().push(call);
        match call.answer {
            Answer::Failed(_) => found.push((Anomaly::Error, vec![call])),
            Answer::Garbled(_) => found.push((Anomaly::Garbled, vec![call])),
            _ => {}
        }
    }
    for (key, mut calls) in by_key {
        calls.sort_by_key(|call| call.end);
        match key {
            Key::Register(_) => {
                stale_values(&calls, &mut found);
                lost_values(&calls, &mut found);
                won_twice(&calls, &mut found);
            }
            Key::Counter(_) => counts(&calls, &mut found),
            Key::Lock(_) => won_twice(&calls, &mut found),
        }
    }
    let mut findings = Vec::new();
    for (anomaly, mut proof) in found {
        proof.sort_by_key(|call| call.start);
        proof.dedup_by(|one, other| std::ptr::eq(*one, *other));
        findings.push(Finding { anomaly, bucket: history.bucket, proof });
    }
    findings.retain(|finding| finding.anomaly.breaks() <= promise);
    findings.sort_by_key(|finding| (finding.anomaly, finding.proof.last().map(|call| call.start)));
    findings
}

/// A write, and the calls that saw its value.
#[derive(Clone, Copy)]
struct Life<'a> {
    write: &'a Call,
    /// The first to end, of the write if it was acknowledged, and those that saw it.
    first: Option<&'a Call>,
    /// The last to start, of the write and those that saw it.
    last: &'a Call,
}

/// A read is stale if a write was acknowledged before it began, and that write is the newer one:
/// it began after the value was known, or was itself seen after the value was acknowledged.
fn stale_values<'a>(calls: &[&'a Call], found: &mut Found<'a>) {
    let (mut lives, mut places) = (Vec::new(), HashMap::new());
    for &write in calls {
        let acknowledged = write.is_acknowledged_write();
        if acknowledged || (write.is_in_doubt() && write.command.stores().is_some()) {
            places.extend(write.command.stores().map(|value| (value, lives.len())));
            lives.push(Life { write, first: acknowledged.then_some(write), last: write });
        }
    }
    for &call in calls {
        let ((Command::Get, &Answer::Value(value))
        | (Command::Cas { old: value, .. }, Answer::Done)) = (call.command, &call.answer)
        else {
            continue;
        };
        match places.get(&value).map(|place| &mut lives[*place]) {
            Some(life) if life.write.start < call.end => {
                life.first = life.first.filter(|first| first.end <= call.end).or(Some(call));
                life.last = if call.start > life.last.start { call } else { life.last };
            }
            _ => found.push((Anomaly::Phantom, vec![call])),
        }
    }
    for old in &lives {
        let Some(first) = old.first else { continue };
        // If a write that ended earlier conflicts with this one, it is found from its own side.
        let newer = lives[lives.partition_point(|life| life.write.end <= first.end)..]
            .iter()
            .take_while(|new| new.write.end < old.last.start)
            .filter(|new| new.write.is_acknowledged_write() && !std::ptr::eq(new.write, old.write))
            .find_map(|new| match () {
                () if first.end < new.write.start => Some([new.write, new.write]),
                () if old.write.is_acknowledged_write() && old.write.end < new.last.start => {
                    Some([new.write, new.last])
                }
                () => None,
            });
        if let Some([write, witness]) = newer {
            found.push((Anomaly::StaleRead, vec![old.write, first, write, witness, old.last]));
        }
    }
}

/// A key was absent after an acknowledged store, and every delete was over before that store.
fn lost_values<'a>(calls: &[&'a Call], found: &mut Found<'a>) {
    let is_store = |call: &&Call| call.answer == Answer::Done && call.command.stores().is_some();
    let stores = Leaders::new(calls.iter().copied().filter(is_store), |c| c.end, |c| c.start);
    let over = |call: &Call| if call.is_in_doubt() { Duration::MAX } else { call.end };
    let deletes = calls.iter().copied().filter(|call| call.command == Command::Delete);
    let deletes = Leaders::new(deletes, |call| call.start, over);
    for &call in calls {
        let anomaly = match (call.command, &call.answer) {
            (Command::Get, Answer::Absent) => Anomaly::Miss,
            (Command::Add(_), Answer::Done) | (Command::Cas { .. }, Answer::Absent) => {
                Anomaly::LostWrite
            }
            _ => continue,
        };
        if let Some(store) = stores.before(call.start)
            && deletes.before(call.end).is_none_or(|delete| over(delete) < store.start)
        {
            found.push((anomaly, vec![store, call]));
        }
    }
}

fn won_twice<'a>(calls: &[&'a Call], found: &mut Found<'a>) {
    let mut winners = HashMap::new();
    for &call in calls.iter().filter(|call| call.answer == Answer::Done) {
        let (anomaly, prize) = match (call.key, call.command) {
            (Key::Lock(_), _) => (Anomaly::LockWonTwice, 0),
            (_, Command::Cas { old, .. }) => (Anomaly::CasWonTwice, old),
            _ => continue,
        };
        found.extend(winners.insert(prize, call).map(|other| (anomaly, vec![other, call])));
    }
}

/// No count is given twice, is below one that was acknowledged, or above the increments sent.
fn counts<'a>(calls: &[&'a Call], found: &mut Found<'a>) {
    let count = |call: &Call| if let Answer::Value(count) = call.answer { count } else { 0 };
    let writes = calls.iter().copied().filter(|call| call.is_acknowledged_write());
    let highest = Leaders::new(writes, |call| call.end, count);
    let increments = calls.iter().filter(|call| call.command == Command::Incr);
    let mut sent: Vec<Duration> = increments.map(|call| call.start).collect();
    sent.sort_unstable();
    let mut given = HashMap::new();
    for &call in calls {
        let before = highest.before(call.start);
        let (anomaly, other) = match (call.command, &call.answer) {
            (_, &Answer::Value(now)) if now > sent.partition_point(|at| *at < call.end) as u64 => {
                (Anomaly::Phantom, Some(call))
            }
            (Command::Get, &Answer::Value(now)) => {
                (Anomaly::StaleRead, before.filter(|before| count(before) > now))
            }
            (Command::Incr, &Answer::Value(now)) => {
                let higher = before.filter(|before| count(before) >= now);
                (Anomaly::LostIncrement, given.insert(now, call).or(higher))
            }
            (Command::Get, Answer::Absent) => (Anomaly::Miss, before),
            (Command::Incr, Answer::Absent) => (Anomaly::LostIncrement, before),
            _ => continue,
        };
        found.extend(other.map(|other| (anomaly, vec![other, call])));
    }
}

/// For any moment, the call that ranks highest among those whose `time` is before it.
struct Leaders<'a>(Vec<(Duration, &'a Call)>);

impl<'a> Leaders<'a> {
    fn new<Rank: Ord>(
        calls: impl Iterator<Item = &'a Call>,
        time: impl Fn(&Call) -> Duration,
        rank: impl Fn(&Call) -> Rank,
    ) -> Self {
        let mut leaders: Vec<_> = calls.map(|call| (time(call), call)).collect();
        leaders.sort_by_key(|(time, _)| *time);
        leaders.dedup_by(|(_, call), (_, leader)| rank(call) <= rank(leader));
        Self(leaders)
    }

    fn before(&self, moment: Duration) -> Option<&'a Call> {
        self.0[..self.0.partition_point(|(time, _)| *time < moment)].last().map(|(_, call)| *call)
    }
}

#[cfg(test)]
mod tests;
