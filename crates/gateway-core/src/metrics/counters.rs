//! What is counted, in counters that one thread adds to and any thread can read.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memdeck_protocol::{node::NodeOutcome, reply::KeyReply, request::Verb};

/// With a single writer, a load and a store do, and cost no more than a plain addition.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What is counted for each bucket.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CounterKind {
    GetHits,
    GetMisses,
    /// Those of the two that were answered from another get's trip to the node.
    CoalescedGets,
    /// Stores without a CAS value.
    Stores,
    CasHits,
    CasMisses,
    CasConflicts,
    TouchHits,
    TouchMisses,
    IncrementHits,
    IncrementMisses,
    DecrementHits,
    DecrementMisses,
    DeleteHits,
    DeleteMisses,
    Flushes,
    Errors,
    Timeouts,
    FailedLogins,
    RefusedByRate,
    RefusedConnections,
    RefusedBySize,
    RefusedByMode,
    RefusedByQuota,
    BytesIn,
    BytesOut,
    Connects,
    Disconnects,
}

pub const COUNTER_KINDS: usize = CounterKind::Disconnects as usize + 1;

impl CounterKind {
    /// Files a request where its node files it, so that the two agree.
    #[inline]
    pub fn of(verb: Verb, answer: &KeyReply<'_>) -> Option<Self> {
        let outcome = match answer {
            KeyReply::Hit(_) | KeyReply::Silent => NodeOutcome::Done,
            KeyReply::Miss => NodeOutcome::NotFound,
            KeyReply::Status(status) => status.outcome,
            KeyReply::Failed(_) => NodeOutcome::Error,
        };
        let (hit, miss) = match verb {
            _ if outcome == NodeOutcome::Error => return Some(Self::Errors),
            Verb::Inspect => return None,
            Verb::Discard(_) => return Some(Self::Errors),
            Verb::Store => return Some(Self::Stores),
            Verb::CompareAndStore if outcome == NodeOutcome::Exists => {
                return Some(Self::CasConflicts);
            }
            Verb::CompareAndStore => (Self::CasHits, Self::CasMisses),
            Verb::Get | Verb::MetaGet => (Self::GetHits, Self::GetMisses),
            Verb::MetaGetAndTouch => (Self::TouchHits, Self::GetMisses),
            Verb::GetAndTouch | Verb::Touch => (Self::TouchHits, Self::TouchMisses),
            Verb::Delete => (Self::DeleteHits, Self::DeleteMisses),
            Verb::Increment => (Self::IncrementHits, Self::IncrementMisses),
            Verb::Decrement => (Self::DecrementHits, Self::DecrementMisses),
        };
        Some(if outcome == NodeOutcome::Done { hit } else { miss })
    }
}
