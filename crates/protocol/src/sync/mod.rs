//! Brings one key's copy into line with its primary. Gateways run this after a write, and the
//! control server runs it for each key that moves.
//!
//! 1. Read the copy's CAS value. If there is no copy, store a placeholder, to have one.
//! 2. Read the item at the primary.
//! 3. Write it to the copy, or delete the copy, if that still has the CAS value. Else begin again.
//!
//! The order is the point. Whatever a sync writes was read after the copy last changed, so a copy
//! never goes back in time, however many syncs race, stall or die. A plain `add` in place of the
//! placeholder would let a slow sync bring back a key that was deleted meanwhile.

use std::mem::replace;

use crate::{
    keys::PLACEHOLDER_FLAGS,
    limits::expiry_after,
    node::{NodeOutcome, StatusLine},
    past_faults::PastFault::SimplerSyncOrder,
    refusal::{NODE_TOO_OLD, TOO_LARGE},
    words::{Put, Words},
};

/// How long the placeholder of a sync that died stays.
const PLACEHOLDER_SECONDS: u32 = 10;
const MAX_COMMANDS: u8 = 100;

/// The node that a command is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncSide {
    Primary,
    Copy,
}

/// What is known at the start, which saves a round trip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The primary has stored or touched the item.
    Written,
    /// The primary has deleted the item, or found it missing.
    Deleted,
    /// The item is moving, so the copy is unlikely to exist.
    Moving,
    /// The item is moving, and has been read. It may well have been copied already.
    Warming,
}

/// The time to live of a copy whose primary is too old to tell its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AssumedTtl {
    /// The seconds that a write gave it, or that a listing showed. None is for ever.
    Known(Option<u64>),
    /// That of the copy which it replaces, or with none so many seconds.
    Unknown(u64),
}

/// Why a copy could not be brought into line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The copy's node has no room for the item. It holds no older value.
    NoRoom,
    /// The item is above the size limit of the copy's node, which holds no older value.
    TooLarge,
    /// The copy's node does not carry out the commands of a sync correctly.
    TooOld,
    /// The copy's node was started with `--disable-cas`.
    NoCas,
    /// The primary did not answer, or a node answered with an error.
    Failed,
    /// Other syncs kept getting in between.
    Contended,
}

/// Commands of syncs, as a node's `stats` count them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SyncCommands {
    pub hits: u64,
    pub misses: u64,
    pub sets: u64,
    pub deletes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SyncStep {
    Look,
    Claim,
    Read,
    /// The read won the right to recache a stale item, which is meant for a client.
    GiveBack {
        primary_cas: u64,
    },
    Write,
    Erase,
    /// Takes the copy away, and then fails.
    Abandon(Fault),
}

/// One sync. Send [`Self::write_command`] to [`Self::side`], and hand the reply to [`Self::take`],
/// until that gives the result. Every command has exactly one reply.
#[derive(Debug)]
pub struct KeySync {
    step: SyncStep,
    /// Whether the primary is believed to have the item.
    present: bool,
    moving: bool,
    copy_cas: u64,
    /// Whether `copy_cas` is that of this sync's own placeholder.
    claimed: bool,
    conflicts: u8,
    commands: u8,
    flags: u64,
    /// None is for ever.
    seconds_left: Option<u64>,
    assumed_ttl: AssumedTtl,
    value: Vec<u8>,
}

type SyncProgress = Option<Result<(), Fault>>;

impl KeySync {
    pub fn new(cause: Cause) -> Self {
        Self {
            step: match cause {
                _ if SimplerSyncOrder.is_back() => SyncStep::Read,
                Cause::Moving => SyncStep::Claim,
                Cause::Written | Cause::Deleted | Cause::Warming => SyncStep::Look,
            },
            present: cause != Cause::Deleted,
            moving: matches!(cause, Cause::Moving | Cause::Warming),
            copy_cas: 0,
            claimed: false,
            conflicts: 0,
            commands: 0,
            flags: 0,
            seconds_left: None,
            assumed_ttl: AssumedTtl::Known(None),
            value: Vec::new(),
        }
    }

    pub fn assuming(self, assumed_ttl: AssumedTtl) -> Self {
        Self { assumed_ttl, ..self }
    }

    pub fn side(&self) -> SyncSide {
        match self.step {
            SyncStep::Read | SyncStep::GiveBack { .. } => SyncSide::Primary,
            _ => SyncSide::Copy,
        }
    }

    /// The size of the value that it read last.
    pub fn value_len(&self) -> usize {
        self.value.len()
    }

    /// Whether it ended by writing a value, rather than by finding nothing to write.
    pub fn wrote(&self) -> bool {
        self.step == SyncStep::Write
    }

    /// Appends the next command. `key` is the stored key at [`Self::side`]; `now` is Unix time.
    pub fn write_command(&self, key: &[u8], now: u64, out: &mut Vec<u8>) {
        match self.step {
            SyncStep::Look if matches!(self.assumed_ttl, AssumedTtl::Unknown(_)) => {
                out.put(b"mg ").put(key).put(b" c f t u")
            }
            SyncStep::Look => out.put(b"mg ").put(key).put(b" c f u"),
            SyncStep::Claim => {
                out.put(b"ms ").put(key).put(b" 0 ME c F").put_number(PLACEHOLDER_FLAGS);
                out.put(b" T").put_number(PLACEHOLDER_SECONDS).end_line()
            }
            SyncStep::Read => out.put(b"mg ").put(key).put(b" v f t c u"),
            SyncStep::GiveBack { primary_cas } => {
                out.put(b"md ").put(key).put(b" I C").put_number(primary_cas)
            }
            SyncStep::Write => {
                let expiry = self.seconds_left.map_or(0, |left| expiry_after(left.max(1), now));
                out.put(b"ms ").put(key).put(b" ").put_number(self.value.len());
                out.put(b" F").put_number(self.flags);
                out.put(b" T").put_number(expiry);
                self.put_condition(out).end_line().put(&self.value)
            }
            SyncStep::Erase | SyncStep::Abandon(_) => self.put_condition(out.put(b"md ").put(key)),
        }
        .end_line();
    }

    fn put_condition<'a>(&self, out: &'a mut Vec<u8>) -> &'a mut Vec<u8> {
        if SimplerSyncOrder.is_back() { out } else { out.put(b" C").put_number(self.copy_cas) }
    }

    /// Takes the reply to the last command, and counts that in its node's `tally`.
    pub fn take(&mut self, reply: &StatusLine<'_>, tally: &mut SyncCommands) -> SyncProgress {
        use {NodeOutcome::*, SyncStep::*};
        match (self.step, reply.outcome) {
            (_, Error) | (GiveBack { .. }, _) => {}
            (Look | Read, Done) => tally.hits += 1,
            (Look | Read, _) => tally.misses += 1,
            (Claim | Write, _) => tally.sets += 1,
            (Erase | Abandon(_), _) => tally.deletes += 1,
        }
        match (self.step, reply.outcome) {
            _ if SimplerSyncOrder.is_back() => self.take_in_simpler_order(reply),
            // The older value may still be there, which no other fault allows.
            (Abandon(_), Error) => Some(Err(Fault::Failed)),
            (Abandon(fault), _) => Some(Err(fault)),
            (Look | Claim, Done) => self.fence(reply),
            (Look, NotFound) if self.present => self.go(Claim),
            (Look, NotFound) => Some(Ok(())),
            (Claim, NotStored) => self.go(Look),
            (Claim, Error) => Some(Err(refusal(reply))),
            (Read, Done) => self.keep(reply),
            (Read, NotFound) | (GiveBack { .. }, _) => self.erase(),
            (Read, _) => self.primary_failed(),
            (Write | Erase, Done) => Some(Ok(())),
            (Write | Erase, Exists | NotFound) => self.conflict(),
            (Write, _) => self.go(Abandon(refusal(reply))),
            _ => Some(Err(Fault::Failed)),
        }
    }

    /// In place of [`Self::take`], when the primary gave no reply. A placeholder is taken back.
    pub fn primary_failed(&mut self) -> SyncProgress {
        if self.claimed {
            self.go(SyncStep::Abandon(Fault::Failed))
        } else {
            Some(Err(Fault::Failed))
        }
    }

    /// Ends when two reads of the primary agree. `copy_cas` stands for what the last one found.
    fn take_in_simpler_order(&mut self, reply: &StatusLine<'_>) -> SyncProgress {
        let found: u64 = reply.flag(b'c').unwrap_or(u64::MAX);
        match (self.step, reply.outcome) {
            (_, NodeOutcome::Error) => Some(Err(Fault::Failed)),
            (SyncStep::Read, _) if replace(&mut self.copy_cas, found) == found => Some(Ok(())),
            (SyncStep::Read, NodeOutcome::Done) => self.keep(reply),
            (SyncStep::Read, _) => self.erase(),
            _ => self.go(SyncStep::Read),
        }
    }

    fn go(&mut self, step: SyncStep) -> SyncProgress {
        self.step = step;
        self.commands += 1;
        (self.commands > MAX_COMMANDS).then_some(Err(Fault::Contended))
    }

    fn fence(&mut self, reply: &StatusLine<'_>) -> SyncProgress {
        self.claimed = self.step == SyncStep::Claim;
        let is_value = !self.claimed && reply.flag(b'f') != Some(PLACEHOLDER_FLAGS.into());
        let cas = match reply.flag(b'c') {
            // Classic commands give no CAS value for what they store.
            None if self.claimed => return self.go(SyncStep::Look),
            None => return Some(Err(Fault::Failed)),
            Some(0) => return Some(Err(Fault::NoCas)),
            // The node saw a conflict though the copy has not changed, as `md` does before 1.6.13.
            Some(cas) if cas == self.copy_cas => return Some(Err(Fault::TooOld)),
            Some(cas) => cas,
        };
        // The copy has changed twice since this sync began, so whoever wrote this value read the
        // primary after that beginning. This keeps a hot key's syncs from starving each other.
        // A key that moves needs no more than a copy: whoever changes it next will sync it.
        if is_value && (self.conflicts >= 2 || self.moving) {
            return Some(Ok(()));
        }
        if is_value && matches!(self.assumed_ttl, AssumedTtl::Unknown(_)) && tells_ttl(reply) {
            self.assumed_ttl = AssumedTtl::Known(reply.flag(b't'));
        }
        self.copy_cas = cas;
        self.go(SyncStep::Read)
    }

    /// An item that is stale, or that awaits its first value, has marks that cannot be copied.
    /// Its copy is a miss.
    fn keep(&mut self, reply: &StatusLine<'_>) -> SyncProgress {
        let (Some(value), Some(flags)) = (reply.value, reply.flag(b'f')) else {
            return self.primary_failed();
        };
        if let (true, Some(primary_cas)) = (reply.has_mark(b'W'), reply.flag(b'c')) {
            return self.go(SyncStep::GiveBack { primary_cas });
        }
        let awaits_a_value = value.is_empty() && reply.has_mark(b'Z');
        if reply.has_mark(b'X') || awaits_a_value || flags == PLACEHOLDER_FLAGS.into() {
            return self.erase();
        }
        self.seconds_left = reply.flag(b't').or_else(|| match self.assumed_ttl {
            _ if tells_ttl(reply) => None,
            AssumedTtl::Known(seconds) => seconds,
            AssumedTtl::Unknown(seconds) => Some(seconds),
        });
        (self.present, self.flags) = (true, flags);
        value.clone_into(&mut self.value);
        self.go(SyncStep::Write)
    }

    fn erase(&mut self) -> SyncProgress {
        self.present = false;
        self.go(SyncStep::Erase)
    }

    fn conflict(&mut self) -> SyncProgress {
        self.conflicts += 1;
        self.go(SyncStep::Look)
    }
}

fn tells_ttl(reply: &StatusLine<'_>) -> bool {
    Words(reply.line).skip(1).any(|word| word.starts_with(b"t"))
}

fn refusal(reply: &StatusLine<'_>) -> Fault {
    match reply.line {
        line if line == TOO_LARGE.line.as_bytes() => Fault::TooLarge,
        line if line == NODE_TOO_OLD.line.as_bytes() => Fault::TooOld,
        line if line.starts_with(b"SERVER_ERROR out of memory") => Fault::NoRoom,
        _ => Fault::Failed,
    }
}

#[cfg(test)]
mod tests;
