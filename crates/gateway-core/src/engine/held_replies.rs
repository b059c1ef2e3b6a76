//! Replies that wait for a fence.
//!
//! A write that its node has not answered may yet be applied. Its client hears of the failure only
//! once that can no longer be seen, so no write that comes after the failure is overtaken by it.
//! A write that missed a copy succeeds once no gateway uses that copy.

use std::{mem, time::Instant};

use memdeck_model::{
    link::WriteInDoubt,
    names::{BucketId, NodeId},
    routing::Replica,
};
use memdeck_protocol::{
    refusal,
    request::{Style, Verb},
};

use super::{in_flight::Origin, reply_writer::ReplyWriter, router::Router};
use crate::{
    messages::{ChangeNotice, MAX_HOLD},
    metrics::CounterKind,
    routing::{ReplicaSet, RoutedReplica},
};

/// What has become of the connection that a write in doubt was sent on.
#[derive(Clone, Copy, PartialEq)]
pub enum ConnectionOutcome {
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
    connection: ConnectionOutcome,
    /// None until the control server has been asked.
    deadline: Option<Instant>,
}

/// The primary's answer to a write, while the write is on its way to the other replicas.
pub struct HeldReply {
    pub bytes: Vec<u8>,
    pub counter: Option<CounterKind>,
    pub verb: Verb,
    pub style: Style,
}

/// A write that has reached its primary, and not all of its other replicas.
pub struct PartialWrite {
    pub origin: Origin,
    pub reply: HeldReply,
    pub notice: Option<ChangeNotice>,
    pub bucket: BucketId,
    pub slot: u16,
    pub reached: Vec<Replica>,
    pub missed: Vec<Replica>,
}

/// Each entry is a request that its client has in flight, which bounds them.
#[derive(Default)]
pub struct HeldReplies {
    failures: Vec<HeldFailure>,
    partial: Vec<PartialWrite>,
    is_due: bool,
}

impl HeldReplies {
    pub fn hold_failure(&mut self, unanswered: UnansweredWrite) {
        let connection = ConnectionOutcome::Silent;
        self.failures.push(HeldFailure { unanswered, connection, deadline: None });
        self.is_due = true;
    }

    pub fn hold_partial(&mut self, write: PartialWrite) {
        self.partial.push(write);
        self.is_due = true;
    }

    /// An engine has one connection to a node, and opens no other while that one is silent.
    pub fn note_connection(&mut self, node: NodeId, connection: ConnectionOutcome) {
        for held in &mut self.failures {
            if held.unanswered.write.node == node && held.connection == ConnectionOutcome::Silent {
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
    pub fn review(&mut self, router: &mut Router, writer: &mut ReplyWriter<'_>) {
        self.is_due = false;
        let (now, shared) = (writer.now, writer.shared);
        let is_fence_likely = shared.is_in_contact(now) && !shared.fences.is_refused();
        self.failures.retain_mut(|held| {
            let UnansweredWrite { origin, verb, style, write, .. } = held.unanswered;
            // An old server's keys have no epoch that could be taken away.
            let can_fence: bool = !write.node.is_old_server();
            let deadline = *held.deadline.get_or_insert_with(|| {
                if can_fence {
                    shared.fences.fence_write(write, writer.outputs);
                }
                now + MAX_HOLD
            });
            let replica = Replica { node: write.node, epoch: write.epoch };
            let Router { transition, routes, .. } = &*router;
            let is_fenced = transition
                .holds_everywhere(routes, write.bucket, write.slot, |set| !has(set, replica));
            let waits = match held.connection {
                _ if can_fence && is_fenced => false,
                ConnectionOutcome::Answered => false,
                ConnectionOutcome::Lost => can_fence && is_fence_likely && now < deadline,
                ConnectionOutcome::Silent if now < deadline => true,
                ConnectionOutcome::Silent => {
                    held.unanswered.delete_when_applied(router);
                    false
                }
            };
            if !waits {
                writer.refuse(origin, verb, style, &refusal::NODE_FAILED);
            }
            waits
        });
        for write in mem::take(&mut self.partial) {
            let is_awaited =
                |replica: &&Replica| shared.awaits_fence_of(replica.node, now, writer.outputs);
            let is_whole = write.is_on_every_replica(router);
            if !is_whole && write.missed.iter().filter(is_awaited).count() > 0 {
                self.partial.push(write);
            } else {
                conclude_write(write.origin, Some(write.reply), write.notice, is_whole, writer);
            }
        }
    }
}

impl UnansweredWrite {
    /// With no fence, this is all that is left: the node deletes the key right after it has applied
    /// the write. Behind an `add` or a `cas`, which may be refused, that would take away another's
    /// value.
    fn delete_when_applied(&self, router: &mut Router) {
        if self.verb == Verb::Store
            && self.origin.summary.overwrites
            && let Some(in_flight) = router.queue_in_doubt(self.write.node)
        {
            in_flight.add_unawaited_delete(self.origin, &self.stored);
        }
    }
}

impl PartialWrite {
    /// A replica that has begun to fill since then gets the write from one that has it.
    fn is_on_every_replica(&self, router: &Router) -> bool {
        router.transition.holds_everywhere(&router.routes, self.bucket, self.slot, |set| {
            set.replicas().iter().all(|replica| self.reached.contains(&replica.id()))
                && !self.missed.iter().any(|replica| has(set, *replica))
        })
    }
}

fn has(set: &ReplicaSet, replica: Replica) -> bool {
    set.all.iter().map(RoutedReplica::id).any(|other| other == replica)
}

/// Ends a write that its primary has made, and that is now on every replica or never will be.
#[inline]
pub fn conclude_write(
    origin: Origin,
    reply: Option<HeldReply>,
    notice: Option<ChangeNotice>,
    is_whole: bool,
    writer: &mut ReplyWriter<'_>,
) {
    if let Some(notice) = notice {
        writer.notify(notice);
    }
    let Some(HeldReply { bytes, counter, verb, style }) = reply else { return };
    if is_whole {
        writer.pass_on(origin, counter, &bytes);
    } else {
        writer.refuse(origin, verb, style, &refusal::COPY_FAILED);
    }
}
