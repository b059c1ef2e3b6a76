//! What the rounds of one test add up to.

use std::{collections::BTreeMap, fmt, time::Duration};

use memdeck_checker::{
    check::{self, Promise},
    record::{Exception, OpHistory, OpResult, Protocol},
    wire::LARGE,
};

use super::changes::Fault;

const VIOLATIONS_SHOWN: usize = 4;

type Counts = BTreeMap<String, usize>;

#[derive(Default)]
pub struct RunTotals {
    rounds: usize,
    by_protocol: [u64; Protocol::ALL.len()],
    acknowledged_writes: u64,
    large_writes: u64,
    changes: Counts,
    errors: Counts,
    /// For each exception: its windows, their length, and the calls in them.
    windows: BTreeMap<Exception, (usize, Duration, usize)>,
    excused: usize,
    violations: Counts,
    /// The first findings of each kind and bucket, with their proofs.
    pub evidence: Vec<String>,
}

impl RunTotals {
    pub fn operations(&self) -> u64 {
        self.by_protocol.iter().sum()
    }

    pub fn add_round(&mut self, changes: &[Fault], histories: &[OpHistory], promises: &[Promise]) {
        self.rounds += 1;
        for change in changes {
            *self.changes.entry(format!("{change:?}")).or_default() += 1;
        }
        // Every bucket has the same windows.
        for window in &histories[0].windows {
            let (count, length, _) = self.windows.entry(window.exception).or_default();
            (*count, *length) = (*count + 1, *length + (window.end - window.start));
        }
        for (history, promise) in histories.iter().zip(promises) {
            self.count(history);
            self.judge(history, *promise);
        }
    }

    fn count(&mut self, history: &OpHistory) {
        for call in &history.calls {
            self.by_protocol[call.protocol as usize] += 1;
            if let OpResult::Failed(cause) = &call.answer {
                *self.errors.entry(cause.clone()).or_default() += 1;
            } else if call.is_acknowledged_write() {
                self.acknowledged_writes += 1;
                self.large_writes += u64::from(call.command.stores() >= Some(LARGE));
            }
        }
        for (exception, (.., calls)) in &mut self.windows {
            *calls += history.covered(*exception);
        }
    }

    fn judge(&mut self, history: &OpHistory, promise: Promise) {
        let violations: Vec<check::Violation> = check::violations(history, promise);
        self.excused +=
            check::strict_violations(history, promise).len().saturating_sub(violations.len());
        for violation in violations {
            let kind: String = format!("{:?} in {}", violation.anomaly, history.bucket);
            let count: &mut usize = self.violations.entry(kind).or_default();
            *count += 1;
            self.evidence.extend((*count <= VIOLATIONS_SHOWN).then(|| violation.to_string()));
        }
    }
}

fn list(out: &mut fmt::Formatter<'_>, title: &str, counts: &Counts) -> fmt::Result {
    writeln!(out, "{title}: {}", counts.values().sum::<usize>())?;
    counts.iter().try_for_each(|(name, count)| writeln!(out, "{count:>12}  {name}"))
}

impl fmt::Display for RunTotals {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "Rounds: {}\nOperations: {}", self.rounds, self.operations())?;
        for (protocol, count) in Protocol::ALL.iter().zip(self.by_protocol) {
            writeln!(out, "{count:>12}  {protocol:?}")?;
        }
        let (writes, large) = (self.acknowledged_writes, self.large_writes);
        writeln!(out, "Acknowledged writes: {writes}, of which {large} are large")?;
        list(out, "Changes and faults", &self.changes)?;
        list(out, "Errors", &self.errors)?;
        for (exception, (count, length, calls)) in &self.windows {
            writeln!(
                out,
                "{exception:?}: {count} windows of {length:.1?} in all, with {calls} calls"
            )?;
        }
        writeln!(out, "Findings that windows excuse: {}", self.excused)?;
        list(out, "Findings", &self.violations)
    }
}
