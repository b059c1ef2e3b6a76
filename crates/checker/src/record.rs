//! What clients asked, what they were told, and when.

use std::{fmt, time::Duration};

/// Each kind of key gets its own commands, so that its history has one reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum OpKey {
    /// Gets every command but `incr`. No two writes store the same value.
    Register(u32),
    /// Starts at zero, and is only raised by one and read.
    Counter(u32),
    /// Is only ever added, so one client at most may win it.
    Lock(u32),
}

impl fmt::Display for OpKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Register(number) => write!(out, "register:{number}"),
            Self::Counter(number) => write!(out, "counter:{number}"),
            Self::Lock(number) => write!(out, "lock:{number}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Get,
    Set(u64),
    Add(u64),
    /// With the CAS value that came with `old`.
    Cas {
        old: u64,
        new: u64,
    },
    Delete,
    Incr,
}

impl Op {
    /// The value that it stores, if it succeeds.
    pub fn stores(self) -> Option<u64> {
        match self {
            Self::Set(value) | Self::Add(value) | Self::Cas { new: value, .. } => Some(value),
            Self::Get | Self::Delete | Self::Incr => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OpResult {
    /// `STORED` or `DELETED`.
    Done,
    /// `NOT_STORED` or `EXISTS`.
    Refused,
    /// A miss, or `NOT_FOUND`.
    Absent,
    Value(u64),
    /// `SERVER_ERROR`, or a connection lost to a gateway that was meant to die. The command may
    /// have taken effect, but must not do so from now on, unless a [`Exemption`] allows it.
    Failed(String),
    /// Anything else, other lost connections included. The command may have taken effect too.
    Garbled(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Text,
    Meta,
    Binary,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Text, Self::Meta, Self::Binary];
}

/// In place of a gateway: the client went straight to a server whose keys the bucket shares.
pub const DIRECT: usize = 2;

/// One command and its answer. All times come from one clock.
#[derive(Clone, Debug)]
pub struct OpRecord {
    pub key: OpKey,
    pub command: Op,
    pub answer: OpResult,
    pub gateway: usize,
    pub protocol: Protocol,
    /// Before the first byte was sent.
    pub start: Duration,
    /// After the last byte was read.
    pub end: Duration,
}

impl OpRecord {
    pub fn is_in_doubt(&self) -> bool {
        matches!(self.answer, OpResult::Failed(_) | OpResult::Garbled(_))
    }

    /// Whether it is a write that the client was told is in force.
    pub fn is_acknowledged_write(&self) -> bool {
        match self.command {
            Op::Get => false,
            Op::Delete => matches!(self.answer, OpResult::Done | OpResult::Absent),
            _ => matches!(self.answer, OpResult::Done | OpResult::Value(_)),
        }
    }
}

impl fmt::Display for OpRecord {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { command, answer, gateway, protocol, .. } = self;
        let (start, end) = (self.start.as_secs_f64(), self.end.as_secs_f64());
        let way = if *gateway == DIRECT { "direct".into() } else { format!("gateway {gateway}") };
        write!(out, "{start:.6} to {end:.6} s, {way}, {protocol:?}: ")?;
        write!(out, "{command:?} gave {answer:?}")
    }
}

/// A case in which the promise of no stale read is known to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exception {
    /// The gateway could not have its writes in doubt fenced, or was killed with them in flight.
    /// They may land until the window closes.
    Unfenced,
    /// The control server changed the routing, and the gateway went on with the old one.
    OldRouting,
}

/// The time for which an exception held at one gateway, as known to whoever caused the fault.
#[derive(Clone, Copy, Debug)]
pub struct Exemption {
    pub exception: Exception,
    pub gateway: usize,
    pub start: Duration,
    pub end: Duration,
}

impl Exemption {
    pub fn covers(&self, call: &OpRecord) -> bool {
        let is_concerned: bool = match self.exception {
            Exception::Unfenced => call.is_in_doubt() && call.command != Op::Get,
            Exception::OldRouting => true,
        };
        let overlaps: bool = call.start <= self.end && self.start <= call.end;
        is_concerned && overlaps && call.gateway == self.gateway
    }
}

/// How many gets, sets, adds, swaps, deletes and increments have worked.
#[derive(Debug, Default)]
pub struct Successes([u32; 6]);

impl Successes {
    pub fn count(&mut self, call: &OpRecord) {
        let kind: usize = match call.command {
            Op::Get => 0,
            Op::Set(_) => 1,
            Op::Add(_) => 2,
            Op::Cas { .. } => 3,
            Op::Delete => 4,
            Op::Incr => 5,
        };
        self.0[kind] += u32::from(matches!(call.answer, OpResult::Done | OpResult::Value(_)));
    }

    pub fn are_enough(&self) -> bool {
        self.0.iter().all(|count| *count >= 10)
    }
}

/// Every call to one bucket.
pub struct OpHistory {
    pub bucket: &'static str,
    pub calls: Vec<OpRecord>,
    pub windows: Vec<Exemption>,
}

impl OpHistory {
    fn count(&self, wanted: impl Fn(&OpRecord) -> bool) -> usize {
        self.calls.iter().filter(|call| wanted(call)).count()
    }

    /// How many calls lie in a window of `exception`.
    pub fn covered(&self, exception: Exception) -> usize {
        let windows: Vec<&Exemption> =
            self.windows.iter().filter(|window| window.exception == exception).collect();
        self.count(|call| windows.iter().any(|window| window.covers(call)))
    }

    pub fn hits(&self) -> usize {
        self.count(|call| call.command == Op::Get && matches!(call.answer, OpResult::Value(_)))
    }

    /// A history in which nothing works holds no stale read either.
    pub fn assert_eventful(&self) {
        let ways: usize = 2 + usize::from(self.calls.iter().any(|call| call.gateway == DIRECT));
        for (gateway, protocol) in (0..ways).flat_map(|at| Protocol::ALL.map(|one| (at, one))) {
            let mut successes: Successes = Successes::default();
            let is_own = |call: &&OpRecord| (call.gateway, call.protocol) == (gateway, protocol);
            self.calls.iter().filter(is_own).for_each(|call| successes.count(call));
            let is_eventful: bool = successes.are_enough();
            assert!(is_eventful, "{self}: {successes:?} in {protocol:?} at gateway {gateway}");
        }
    }
}

impl fmt::Display for OpHistory {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (calls, failed) = (self.calls.len(), self.count(OpRecord::is_in_doubt));
        let writes = self.count(OpRecord::is_acknowledged_write);
        write!(out, "{}: {calls} calls, {writes} acknowledged writes, {failed} errors", self.bucket)
    }
}
