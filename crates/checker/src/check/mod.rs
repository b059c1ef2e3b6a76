//! Holds a history against the promises. Each violation is a proof: a few calls that no order of the
//! others can explain.
//!
//! This is linearizability, key by key, less what a cache does not promise. A write that failed may
//! show, vanish and show again, until an acknowledged one that began after it failed or was seen.

use std::{
    collections::{BTreeMap, HashMap},
    fmt,
    time::Duration,
};

use crate::record::{Exception, Exemption, Op, OpHistory, OpKey, OpRecord, OpResult};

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
    /// A write that had failed took effect after a later one was acknowledged.
    LateWrite,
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
            Self::StaleRead | Self::LateWrite | Self::Phantom => Promise::Fresh,
            Self::Garbled | Self::CasWonTwice => Promise::Fresh,
            Self::LostWrite | Self::LostIncrement | Self::LockWonTwice => Promise::Durable,
            Self::Miss | Self::Error => Promise::Seamless,
        }
    }
}

pub struct Violation<'a> {
    pub anomaly: Anomaly,
    bucket: &'static str,
    proof: Vec<&'a OpRecord>,
}

impl fmt::Display for Violation<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?} of {} in {}", self.anomaly, self.proof[0].key, self.bucket)?;
        self.proof.iter().try_for_each(|call| write!(out, "\n    {call}"))
    }
}

type Proofs<'a> = Vec<(Anomaly, Vec<&'a OpRecord>)>;

/// All that breaks `promise`: the gravest kind first, and within a kind the earliest.
pub fn violations(history: &OpHistory, promise: Promise) -> Vec<Violation<'_>> {
    violations_outside(history, promise, &history.windows)
}

/// The violations that there would be if the history had no windows.
pub fn strict_violations(history: &OpHistory, promise: Promise) -> Vec<Violation<'_>> {
    violations_outside(history, promise, &[])
}

fn violations_outside<'a>(
    history: &'a OpHistory,
    promise: Promise,
    windows: &[Exemption],
) -> Vec<Violation<'a>> {
    let (mut by_key, mut all) = (BTreeMap::<OpKey, Vec<&OpRecord>>::new(), Proofs::new());
    for call in &history.calls {
        by_key.entry(call.key).or_default().push(call);
        match call.answer {
            OpResult::Failed(_) => all.push((Anomaly::Error, vec![call])),
            OpResult::Garbled(_) => all.push((Anomaly::Garbled, vec![call])),
            _ => {}
        }
    }
    for (key, mut calls) in by_key {
        calls.sort_by_key(|call| call.end);
        let mut found: Proofs = Proofs::new();
        match key {
            OpKey::Register(_) => {
                stale_values(&calls, windows, &mut found);
                lost_values(&calls, windows, &mut found);
                won_twice(&calls, &mut found);
            }
            OpKey::Counter(_) => {
                counts(&calls, &mut found);
                late_increments(&calls, windows, &mut found);
            }
            OpKey::Lock(_) => won_twice(&calls, &mut found),
        }
        excuse_old_routing(&calls, windows, &mut found);
        all.append(&mut found);
    }
    let mut violations = Vec::new();
    for (anomaly, mut proof) in all.into_iter().filter(|(kind, _)| kind.breaks() <= promise) {
        proof.sort_by_key(|call| (call.start, call.end));
        proof.dedup_by(|one, other| std::ptr::eq(*one, *other));
        violations.push(Violation { anomaly, bucket: history.bucket, proof });
    }
    violations.sort_by_key(|it| (it.anomaly, it.proof.last().map(|call| call.start)));
    violations
}

/// The last moment at which `write` may take effect.
fn deadline(write: &OpRecord, windows: &[Exemption]) -> Duration {
    if !write.is_in_doubt() {
        return write.end;
    }
    let unfenced = windows.iter().filter(|window| window.exception == Exception::Unfenced);
    unfenced.filter(|window| window.covers(write)).fold(write.end, |at, window| at.max(window.end))
}

/// Drops the proofs that rest on a call under an old routing, or that span a write under one: its
/// sync can carry an old value to the key's present replicas.
fn excuse_old_routing(calls: &[&OpRecord], windows: &[Exemption], found: &mut Proofs<'_>) {
    let old: Vec<&Exemption> =
        windows.iter().filter(|window| window.exception == Exception::OldRouting).collect();
    let is_covered = |call: &OpRecord| old.iter().any(|window| window.covers(call));
    let writes = calls.iter().copied().filter(|call| call.command != Op::Get);
    let writes: RunningMax =
        RunningMax::new(writes.filter(|c| is_covered(c)), |c| c.start, |c| c.end);
    found.retain(|(anomaly, proof)| {
        let start: Duration = proof.iter().map(|call| call.start).min().unwrap_or_default();
        let end: Duration = proof.iter().map(|call| call.end).max().unwrap_or_default();
        let is_excused: bool = proof.iter().any(|call| is_covered(call))
            || writes.before(end).is_some_and(|write| write.end >= start);
        *anomaly == Anomaly::Phantom || !is_excused
    });
}

/// A write, and the calls that saw its value.
#[derive(Clone, Copy)]
struct WriteSpan<'a> {
    write: &'a OpRecord,
    /// The first to end, of the write and those that saw it.
    first: &'a OpRecord,
    /// When `first` shows that the write had taken effect, if it ever did.
    landed_by: Duration,
    /// The last to start, of the write and those that saw it.
    last: &'a OpRecord,
}

/// A read is stale if a write was acknowledged before it began, and that write is the newer one:
/// it began after the value's write ended or was seen, or was itself seen after the value was
/// acknowledged.
fn stale_values<'a>(calls: &[&'a OpRecord], windows: &[Exemption], found: &mut Proofs<'a>) {
    let (mut spans, mut places) = (Vec::new(), HashMap::new());
    for &write in calls {
        let may_store: bool = write.is_in_doubt() && write.command.stores().is_some();
        if write.is_acknowledged_write() || may_store {
            places.extend(write.command.stores().map(|value| (value, spans.len())));
            let landed_by: Duration = deadline(write, windows);
            spans.push(WriteSpan { write, first: write, landed_by, last: write });
        }
    }
    for &call in calls {
        let ((Op::Get, &OpResult::Value(value)) | (Op::Cas { old: value, .. }, OpResult::Done)) =
            (call.command, &call.answer)
        else {
            continue;
        };
        match places.get(&value).map(|place| &mut spans[*place]) {
            Some(span) if span.write.start < call.end => {
                if call.end < span.landed_by {
                    (span.first, span.landed_by) = (call, call.end);
                }
                span.last = if call.start > span.last.start { call } else { span.last };
            }
            _ => found.push((Anomaly::Phantom, vec![call])),
        }
    }
    let acknowledged: Vec<&WriteSpan> =
        spans.iter().filter(|span| span.write.is_acknowledged_write()).collect();
    for old in &spans {
        // If a write that ended earlier conflicts with this one, it is found from its own side.
        // The search passes over only the writes that were in flight at `landed_by`.
        let newer = acknowledged
            [acknowledged.partition_point(|new| new.write.end <= old.landed_by)..]
            .iter()
            .take_while(|new| new.write.end < old.last.start)
            .filter(|new| !std::ptr::eq(new.write, old.write))
            .find_map(|new| match () {
                () if old.landed_by < new.write.start => Some([new.write, new.write]),
                () if old.write.is_acknowledged_write() && old.write.end < new.last.start => {
                    Some([new.write, new.last])
                }
                () => None,
            });
        if let Some([write, witness]) = newer {
            let is_late: bool = old.first.is_in_doubt();
            let anomaly: Anomaly = if is_late { Anomaly::LateWrite } else { Anomaly::StaleRead };
            found.push((anomaly, vec![old.write, old.first, write, witness, old.last]));
        }
    }
}

/// A key was absent after an acknowledged store, and every delete was over before that store.
fn lost_values<'a>(calls: &[&'a OpRecord], windows: &[Exemption], found: &mut Proofs<'a>) {
    let is_store =
        |call: &&OpRecord| call.answer == OpResult::Done && call.command.stores().is_some();
    let stores = RunningMax::new(calls.iter().copied().filter(is_store), |c| c.end, |c| c.start);
    let over = |call: &OpRecord| deadline(call, windows);
    // A gateway that gets no fence for a set in doubt sends a delete behind it.
    let is_unfenced_set =
        |call: &OpRecord| matches!(call.command, Op::Set(_)) && over(call) > call.end;
    let deletes =
        calls.iter().copied().filter(|call| call.command == Op::Delete || is_unfenced_set(call));
    let deletes = RunningMax::new(deletes, |call| call.start, over);
    for &call in calls {
        let anomaly = match (call.command, &call.answer) {
            (Op::Get, OpResult::Absent) => Anomaly::Miss,
            (Op::Add(_), OpResult::Done) | (Op::Cas { .. }, OpResult::Absent) => Anomaly::LostWrite,
            _ => continue,
        };
        if let Some(store) = stores.before(call.start)
            && deletes.before(call.end).is_none_or(|delete| over(delete) < store.start)
        {
            found.push((anomaly, vec![store, call]));
        }
    }
}

fn won_twice<'a>(calls: &[&'a OpRecord], found: &mut Proofs<'a>) {
    let mut winners = HashMap::new();
    for &call in calls.iter().filter(|call| call.answer == OpResult::Done) {
        let (anomaly, prize) = match (call.key, call.command) {
            (OpKey::Lock(_), _) => (Anomaly::LockWonTwice, 0),
            (_, Op::Cas { old, .. }) => (Anomaly::CasWonTwice, old),
            _ => continue,
        };
        found.extend(winners.insert(prize, call).map(|other| (anomaly, vec![other, call])));
    }
}

/// No count is given twice, is below one that was acknowledged, or above the increments sent.
fn counts<'a>(calls: &[&'a OpRecord], found: &mut Proofs<'a>) {
    let count = |call: &OpRecord| if let OpResult::Value(count) = call.answer { count } else { 0 };
    let writes = calls.iter().copied().filter(|call| call.is_acknowledged_write());
    let highest = RunningMax::new(writes, |call| call.end, count);
    let increments = calls.iter().filter(|call| call.command == Op::Incr);
    let mut sent: Vec<Duration> = increments.map(|call| call.start).collect();
    sent.sort_unstable();
    let mut given = HashMap::new();
    for &call in calls {
        let before = highest.before(call.start);
        let most: u64 = sent.partition_point(|at| *at < call.end) as u64;
        let (anomaly, other) = match (call.command, &call.answer) {
            (_, &OpResult::Value(now)) if now > most => (Anomaly::Phantom, Some(call)),
            (Op::Get, &OpResult::Value(now)) => {
                (Anomaly::StaleRead, before.filter(|before| count(before) > now))
            }
            (Op::Incr, &OpResult::Value(now)) => {
                let higher = before.filter(|before| count(before) >= now);
                (Anomaly::LostIncrement, given.insert(now, call).or(higher))
            }
            (Op::Get, OpResult::Absent) => (Anomaly::Miss, before),
            (Op::Incr, OpResult::Absent) => (Anomaly::LostIncrement, before),
            _ => continue,
        };
        found.extend(other.map(|other| (anomaly, vec![other, call])));
    }
}

/// A count exceeds an acknowledged one by no more than the increments that could still land then.
fn late_increments<'a>(calls: &[&'a OpRecord], windows: &[Exemption], found: &mut Proofs<'a>) {
    let increments = || calls.iter().copied().filter(|call| call.command == Op::Incr);
    let sorted = |time: &dyn Fn(&OpRecord) -> Duration| {
        let mut times: Vec<Duration> = increments().map(time).collect();
        times.sort_unstable();
        times
    };
    let (sent, over) = (sorted(&|call| call.start), sorted(&|call| deadline(call, windows)));
    let acknowledged = increments().filter(|call| call.is_acknowledged_write());
    let newest: RunningMax = RunningMax::new(acknowledged, |call| call.end, |call| call.start);
    for &call in calls {
        let Some(base) = newest.before(call.start) else { continue };
        let (&OpResult::Value(then), &OpResult::Value(now)) = (&base.answer, &call.answer) else {
            continue;
        };
        let sent: usize = sent.partition_point(|at| *at < call.end);
        // `base` is one of those that were not over when it began.
        let open: usize = sent - over.partition_point(|at| *at < base.start);
        if now >= then.saturating_add(open as u64) && now <= sent as u64 {
            found.push((Anomaly::LateWrite, vec![base, call]));
        }
    }
}

/// For any moment, the call that ranks highest among those whose `time` is before it.
struct RunningMax<'a>(Vec<(Duration, &'a OpRecord)>);

impl<'a> RunningMax<'a> {
    fn new<Rank: Ord>(
        calls: impl Iterator<Item = &'a OpRecord>,
        time: impl Fn(&OpRecord) -> Duration,
        rank: impl Fn(&OpRecord) -> Rank,
    ) -> Self {
        let mut maxima: Vec<_> = calls.map(|call| (time(call), call)).collect();
        maxima.sort_by_key(|(time, _)| *time);
        maxima.dedup_by(|(_, call), (_, highest)| rank(call) <= rank(highest));
        Self(maxima)
    }

    fn before(&self, moment: Duration) -> Option<&'a OpRecord> {
        self.0[..self.0.partition_point(|(time, _)| *time < moment)].last().map(|(_, call)| *call)
    }
}

#[cfg(test)]
mod tests;
