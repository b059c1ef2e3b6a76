//! Replies that wait for a fence.
//!
//! A write that its node has not answered may yet be applied. Its client hears of the failure only
//! once that can no longer be seen, so no write that comes after the failure is overtaken by it.
//! A write that missed a copy succeeds once no gateway uses that copy.

use std::time::Instant;

use memdeck_model::{
    link::WriteInDoubt,
    names::{BucketId, NodeId},
    routing::Replica,
};
use memdeck_protocol::{
    refusal::{self, Refusal},
    reply::{KeyReply, ReplyContext},
    request::{Style, Verb},
};

use super::{courier::Courier, ledger::Origin, router::Router};
use crate::{
    console::fence::MAX_HOLD,
    crew::Shared,
    feed::Notice,
    meters::Tally,
    routes::{self, Run},
};

/// What has become of the connection that a write in doubt was sent on.
#[derive(Clone, Copy, PartialEq)]
pub enum Connection {
    Silent,
    /// The node has answered, so the write is in the past.
    Answered,
    Lost,
}

pub struct UnansweredWrite {
    pub origin: Origin,
    pub verb: Verb,
    pub style: Style,
    pub write: WriteInDoubt,
    /// Its key at the node.
    pub stored: Vec<u8>,
}

struct HeldFailure {
    unanswered: UnansweredWrite,
    connection: Connection,
    /// None until the console has been asked.
    deadline: Option<Instant>,
}

/// The primary's answer to a write, while the write is on its way to the other replicas.
pub struct HeldReply {
    pub bytes: Vec<u8>,
    pub tally: Option<Tally>,
    pub verb: Verb,
    pub style: Style,
}

/// A write that has reached its primary, and not all of its other replicas.
pub struct PartialWrite {
    pub origin: Origin,
    pub reply: HeldReply,
    pub notice: Option<Notice>,
    pub bucket: BucketId,
    pub slot: u16,
    pub reached: Vec<Replica>,
    pub missed: Vec<Replica>,
}

/// Each entry is a request that its client has in flight, which bounds them.
#[derive(Default)]
pub struct Fencing {
    failures: Vec<HeldFailure>,
    partial: Vec<PartialWrite>,
    is_due: bool,
}

impl Fencing {
    pub fn hold_failure(&mut self, unanswered: UnansweredWrite) {
        let connection = Connection::Silent;
        self.failures.push(HeldFailure { unanswered, connection, deadline: None });
        self.is_due = true;
    }

    pub fn hold_partial(&mut self, write: PartialWrite) {
        self.partial.push(write);
        self.is_due = true;
    }

    /// A worker has one connection to a node, and opens no other while that one is silent.
    pub fn note_connection(&mut self, node: NodeId, connection: Connection) {
        for held in &mut self.failures {
            if held.unanswered.write.node == node && held.connection == Connection::Silent {
                (held.connection, self.is_due) = (connection, true);
            }
        }
    }

    /// Call when time has passed, or a snapshot has been released.
    pub fn wake(&mut self) {
        self.is_due = !(self.failures.is_empty() && self.partial.is_empty());
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.is_due
    }

    /// Gives the replies that need wait no longer.
    #[cold]
    pub fn review(&mut self, router: &mut Router, shared: &Shared, courier: &mut Courier<'_>) {
        self.is_due = false;
        let now = Instant::now();
        let is_fence_likely = shared.is_in_contact(now) && !shared.fence_calls.is_refused();
        self.failures.retain_mut(|held| {
            let UnansweredWrite { origin, verb, style, write, .. } = held.unanswered;
            let deadline = *held.deadline.get_or_insert_with(|| {
                shared.fence_calls.fence_write(write);
                now + MAX_HOLD
            });
            let replica = Replica { node: write.node, epoch: write.epoch };
            let is_fenced =
                router.holds_everywhere(write.bucket, write.slot, |run| !has(run, replica));
            let waits = match held.connection {
                _ if is_fenced => false,
                Connection::Answered => false,
                Connection::Lost => is_fence_likely && now < deadline,
                Connection::Silent if now < deadline => true,
                Connection::Silent => {
                    held.unanswered.delete_when_applied(router);
                    false
                }
            };
            if !waits {
                refuse(origin, (verb, style), &refusal::NODE_FAILED, courier);
            }
            waits
        });
        for write in std::mem::take(&mut self.partial) {
            let is_awaited = |replica: &&Replica| shared.awaits_fence_of(replica.node, now);
            let is_whole = write.is_on_every_replica(router);
            if !is_whole && write.missed.iter().filter(is_awaited).count() > 0 {
                self.partial.push(write);
            } else {
                conclude(write.origin, Some(write.reply), write.notice, is_whole, courier);
            }
        }
    }
}

impl UnansweredWrite {
    /// With no fence, this is all that is left: the node deletes the key right after it has applied
    /// the write. Behind an `add` or a `cas`, which may be refused, that would take away another's value.
    fn delete_when_applied(&self, router: &mut Router) {
        if self.verb == Verb::Store
            && self.origin.intent.overwrites
            && let Some(ledger) = router.ledger_in_doubt(self.write.node)
        {
            ledger.add_unawaited_delete(self.origin, &self.stored);
        }
    }
}

impl PartialWrite {
    /// A replica that has begun to fill since then gets the write from one that has it.
    fn is_on_every_replica(&self, router: &Router) -> bool {
        router.holds_everywhere(self.bucket, self.slot, |run| {
            run.replicas().iter().all(|replica| self.reached.contains(&replica.id()))
                && !self.missed.iter().any(|replica| has(run, *replica))
        })
    }
}

fn has(run: &Run, replica: Replica) -> bool {
    run.all.iter().map(routes::Replica::id).any(|other| other == replica)
}

/// Ends a write that its primary has made, and that is now on every replica or never will be.
#[inline]
pub fn conclude(
    origin: Origin,
    reply: Option<HeldReply>,
    notice: Option<Notice>,
    is_whole: bool,
    courier: &mut Courier<'_>,
) {
    if let Some(notice) = notice {
        courier.outbox.add(notice);
    }
    let Some(HeldReply { bytes, tally, verb, style }) = reply else { return };
    if is_whole {
        courier.pass_on(origin, tally, &bytes);
    } else {
        refuse(origin, (verb, style), &refusal::COPY_FAILED, courier);
    }
}

fn refuse(
    origin: Origin,
    (verb, style): (Verb, Style),
    cause: &'static Refusal,
    courier: &mut Courier<'_>,
) {
    let asked = ReplyContext { verb, style, key: &[], meta_flags: &[], epoch: 0 };
    courier.reply(origin, &asked, &KeyReply::Failed(cause));
}
