//! What follows a node's answer when the key has several replicas: a write is synced to the others
//! before its client hears of it, and a read that failed is asked of the next.
//!
//! Answers arrive while their link is being read, so they are only noted here.
//! [`Replicator::advance`] then sends what they call for.

use std::{collections::VecDeque, mem};

use memdeck_model::{link::WriteInDoubt, names::BucketId};
use memdeck_protocol::{
    keys::{BARE, KeyPrefix, StoredKey},
    refusal,
    reply::{KeyReply, ReplyContext},
    request::{Style, Verb},
    sync::{Cause, Fault, KeySync, SyncCommands, SyncSide},
};
use slab::Slab;

use super::{
    held_replies::{HeldReplies, HeldReply, UnansweredWrite},
    in_flight::{Continuation, KeyRequest, Mirroring, NodeRequest, Origin, ReceivedReply},
    primary_write::{PrimaryWrite, place_of},
    reply_writer::ReplyWriter,
    router::{NodeTarget, Router},
};
use crate::{messages::ChangeNotice, metrics::CounterKind};

/// The most syncs that run towards one node. Each holds a value.
const MAX_RUNNING: usize = 128;
/// Fewer set when values of the recent size would come to more than this.
const MAX_RUNNING_BYTES: usize = 8 << 20;
/// With this many syncs waiting for their turn at a node, its writers are held back.
const MAX_WAITING: usize = 1024;

const NODE_FAILED: KeyReply<'_> = KeyReply::Failed(&refusal::NODE_FAILED);

/// A change on its way to one replica.
struct ReplicaSync {
    change: usize,
    machine: KeySync,
    primary: NodeTarget,
    copy: NodeTarget,
    /// Where the copy has the key.
    place: KeyPrefix,
    outcome: Option<Result<(), Fault>>,
    is_copy_silent: bool,
}

impl ReplicaSync {
    fn target(&self) -> NodeTarget {
        match self.machine.side() {
            SyncSide::Primary => self.primary,
            SyncSide::Copy => self.copy,
        }
    }

    fn miss_a_reply(&mut self) {
        self.is_copy_silent = self.machine.side() == SyncSide::Copy;
        self.outcome = match self.machine.side() {
            SyncSide::Primary => self.machine.primary_failed(),
            SyncSide::Copy => Some(Err(Fault::Failed)),
        };
    }
}

/// The syncs towards one node. Each node has its own, so one that hangs holds up no other's.
#[derive(Default)]
struct SyncLane {
    running: usize,
    waiting: VecDeque<usize>,
    expected_size: usize,
}

impl SyncLane {
    fn admit(&mut self, due: &mut VecDeque<usize>) {
        while self.running < MAX_RUNNING
            && self.running * self.expected_size < MAX_RUNNING_BYTES
            && let Some(sync) = self.waiting.pop_front()
        {
            self.running += 1;
            due.push_back(sync);
        }
    }
}

/// A read whose node has failed.
struct ReadRetry {
    origin: Origin,
    verb: Verb,
    style: Style,
    place: KeyPrefix,
    key: Vec<u8>,
    meta_flags: Vec<u8>,
}

#[derive(Default)]
pub struct Replicator {
    pub held: HeldReplies,
    changes: Slab<PrimaryWrite>,
    syncs: Slab<ReplicaSync>,
    /// By link.
    lanes: Vec<SyncLane>,
    /// Changes whose syncs are yet to be made.
    fresh: Vec<usize>,
    /// Syncs that have a command to send, or have ended.
    due: VecDeque<usize>,
    /// What nodes have counted of syncs in this turn, by link.
    counted: Vec<(usize, SyncCommands)>,
    retries: Vec<ReadRetry>,
    key: Vec<u8>,
}

impl Replicator {
    pub fn is_idle(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn has_work(&self) -> bool {
        !(self.fresh.is_empty() && self.due.is_empty() && self.retries.is_empty())
            || self.held.is_due()
    }

    pub fn is_full(&self, target: NodeTarget) -> bool {
        self.lanes.get(target.link).is_some_and(|lane| lane.waiting.len() >= MAX_WAITING)
    }

    /// Whether a change that was routed before `generation` is still being synced.
    pub fn predates(&self, generation: u32) -> bool {
        self.changes.iter().any(|(_, change)| change.origin.generation != generation)
    }

    /// Whether a client waits for the sync with this index.
    pub fn is_awaited(&self, sync: usize) -> bool {
        self.changes[self.syncs[sync].change].reply.is_some()
    }

    /// Takes the answer to a request that has a [`Continuation`].
    pub fn note(&mut self, answer: &ReceivedReply<'_>, writer: &mut ReplyWriter<'_>) {
        let &ReceivedReply { origin, ref asked, stored, reply: answer } = answer;
        let ReplyContext { verb, style, key, meta_flags, .. } = *asked;
        let (set, holds_reply) = match origin.continuation {
            Continuation::InDoubt(node) => {
                let (Some(bucket), place) = (writer.bucket_of(origin), place_of(stored)) else {
                    return writer.reply(origin, asked, answer);
                };
                let write = WriteInDoubt { bucket, slot: place.slot, node, epoch: place.epoch };
                let stored: Vec<u8> = stored.to_vec();
                let unanswered = UnansweredWrite { origin, verb, style, write, stored };
                return self.held.hold_failure(unanswered);
            }
            Continuation::Sync(sync) => return self.note_step(sync, answer),
            Continuation::Read { .. } if matches!(answer, KeyReply::Failed(_)) => {
                let Some(StoredKey { place, .. }) = StoredKey::parse(stored) else {
                    return writer.reply(origin, asked, answer);
                };
                let (key, meta_flags) = (key.to_vec(), meta_flags.to_vec());
                let retry = ReadRetry { origin, verb, style, place, key, meta_flags };
                return self.retries.push(retry);
            }
            Continuation::Read { set, at_primary: true, .. } => (set, false),
            Continuation::Write { set } => (set, true),
            _ => return writer.reply(origin, asked, answer),
        };
        let warms =
            origin.mirroring == Mirroring::ChangesAndHits && !holds_reply && answer.is_hit();
        // The mirror may have a key that the primary lacks, as after a take-over that left it behind.
        // Were it to outlive an `incr` or a `replace` that found nothing, going back would revive it.
        let finds_nothing: bool = origin.mirroring != Mirroring::None
            && holds_reply
            && answer.may_lack_its_item()
            && place_of(stored).namespace != BARE;
        let cause = asked.sync_after(answer).or(finds_nothing.then_some(Cause::Deleted));
        let Some(cause) = cause.or(warms.then_some(Cause::Warming)) else {
            return writer.reply(origin, asked, answer);
        };
        let bucket: Option<BucketId> = writer.bucket_of(origin);
        let reply = if holds_reply {
            let mut bytes: Vec<u8> = Vec::new();
            asked.write_reply(answer, &mut bytes);
            Some(HeldReply { bytes, counter: CounterKind::of(verb, answer), verb, style })
        } else {
            writer.reply(origin, asked, answer);
            None
        };
        let (key, place, expiry) =
            (key.to_vec(), place_of(stored), origin.summary.new_expiry(verb));
        let (notice, syncs) = Default::default();
        let change =
            PrimaryWrite { origin, bucket, set, cause, key, place, expiry, reply, notice, syncs };
        self.fresh.push(self.changes.insert(change));
    }

    /// For the write that was noted last. A subscriber who heard of it sooner could read the old
    /// value again from a copy.
    pub fn notify_when_synced(
        &mut self,
        of: Origin,
        notice: ChangeNotice,
        writer: &mut ReplyWriter<'_>,
    ) {
        let last = self.fresh.last().map(|index| &mut self.changes[*index]);
        match last.filter(|it| (it.origin.client, it.origin.ticket) == (of.client, of.ticket)) {
            Some(change) => change.notice = Some(notice),
            None => writer.notify(notice),
        }
    }

    fn note_step(&mut self, index: usize, answer: &KeyReply<'_>) {
        let sync = &mut self.syncs[index];
        if let KeyReply::Status(status) = answer {
            let link = sync.target().link;
            if self.counted.last().is_none_or(|(last, _)| *last != link) {
                self.counted.push((link, SyncCommands::default()));
            }
            if let Some((_, counter)) = self.counted.last_mut() {
                sync.outcome = sync.machine.take(status, counter);
            }
        } else {
            sync.miss_a_reply();
        }
        self.due.push_back(index);
    }

    /// Queues the commands, and delivers the replies, that the answers so far call for.
    pub fn advance(&mut self, router: &mut Router, now: u64, writer: &mut ReplyWriter<'_>) {
        for (link, counter) in self.counted.drain(..) {
            router.links[link].node.metrics.add_syncs(counter);
        }
        for retry in self.retries.drain(..) {
            retry.send(router, writer);
        }
        let mut fresh = mem::take(&mut self.fresh);
        for change in fresh.drain(..) {
            self.go_on(change, router, now, writer);
        }
        self.fresh = fresh;
        while let Some(sync) = self.due.pop_front() {
            self.advance_sync(sync, router, now, writer);
        }
        if self.held.is_due() {
            self.held.review(router, writer);
        }
    }

    /// Begins the change's next syncs, or with none left ends it.
    fn go_on(&mut self, index: usize, router: &Router, now: u64, writer: &mut ReplyWriter<'_>) {
        let mut add =
            |primary: NodeTarget, copy: NodeTarget, place: KeyPrefix, machine: KeySync| {
                let (change, outcome, is_copy_silent) = (index, None, false);
                let sync =
                    ReplicaSync { change, machine, primary, copy, place, outcome, is_copy_silent };
                if self.lanes.len() <= copy.link {
                    self.lanes.resize_with(copy.link + 1, SyncLane::default);
                }
                let lane = &mut self.lanes[copy.link];
                lane.waiting.push_back(self.syncs.insert(sync));
                lane.admit(&mut self.due);
            };
        while self.changes[index].syncs.left == 0 {
            if !self.changes[index].begin_stage(router, now, &mut add) {
                return self.changes.remove(index).conclude(router, &mut self.held, writer);
            }
        }
    }

    fn advance_sync(
        &mut self,
        index: usize,
        router: &mut Router,
        now: u64,
        writer: &mut ReplyWriter<'_>,
    ) {
        let sync = &mut self.syncs[index];
        while sync.outcome.is_none() && !router.can_use(sync.target()) {
            sync.miss_a_reply();
        }
        let change = &mut self.changes[sync.change];
        let lane = &mut self.lanes[sync.copy.link];
        lane.expected_size = lane.expected_size.max(sync.machine.value_len());
        let Some(outcome) = sync.outcome else {
            let (target, is_copy) = (sync.target(), sync.machine.side() == SyncSide::Copy);
            self.key.clear();
            let place: KeyPrefix = if is_copy { sync.place } else { change.place };
            place.write_placed_key(&change.key, &mut self.key);
            let continuation = Continuation::Sync(index);
            let origin = Origin { continuation, sent_at: writer.micros, ..change.origin };
            let link = router.link_to_write(target);
            let now: u64 = now.saturating_add_signed(link.node.info.seconds_ahead());
            let write = |out: &mut Vec<u8>| sync.machine.write_command(&self.key, now, out);
            return link.in_flight.add_sync_command(origin, write);
        };
        lane.running -= 1;
        lane.expected_size -= lane.expected_size / 16;
        lane.admit(&mut self.due);
        change.note_end(sync.is_copy_silent.then(|| router.replica(sync.copy)), outcome.is_err());
        let change: usize = self.syncs.remove(index).change;
        self.go_on(change, router, now, writer);
    }
}

impl ReadRetry {
    fn send(self, router: &mut Router, writer: &mut ReplyWriter<'_>) {
        let Self { mut origin, verb, style, place, ref key, ref meta_flags } = self;
        let asked = ReplyContext { verb, style, key, meta_flags, epoch: 0 };
        let Continuation::Read { set, next, ttl, .. } = origin.continuation else {
            return writer.reply(origin, &asked, &NODE_FAILED);
        };
        let found = (router.targets(origin.generation, set, false).enumerate().skip(next.into()))
            .find(|(_, target)| router.can_use(*target));
        let Some((position, target)) = found else {
            return writer.reply(origin, &asked, &NODE_FAILED);
        };
        (origin.continuation, origin.sent_at) =
            (Continuation::read(set, position, ttl), writer.micros);
        let action = &asked.read_again(ttl).for_a_copy();
        let place = KeyPrefix { epoch: target.epoch, ..place };
        let request = KeyRequest { key, action, style };
        router.queue(target, &NodeRequest { origin, request, place });
    }
}
