//! What follows a node's answer when the key has several replicas: a write is synced to the others
//! before its client hears of it, and a read that failed is asked of the next.
//!
//! Answers arrive while their link is being read, so they are only noted here.
//! [`Copies::pursue`] then sends what they call for.

use std::{
    collections::VecDeque,
    mem,
    time::{SystemTime, UNIX_EPOCH},
};

use memdeck_model::{link::WriteInDoubt, names::BucketId, routing::Replica};
use memdeck_protocol::{
    keys::{Form, KeyPrefix, StoredKey},
    refusal,
    reply::{KeyReply, ReplyContext},
    request::{Style, Verb},
    sync::{self, Cause, Fault, KeySync, Side},
};
use slab::Slab;

use super::{
    courier::Courier,
    fencing::{self, Fencing, HeldReply, PartialWrite, UnansweredWrite},
    ledger::{Job, Origin, Sequel},
    router::{Router, Target},
};
use crate::{
    crew::Shared,
    feed::{Notice, Outbox},
    meters::Tally,
    routes::RunId,
};

/// The most syncs that run towards one node. Each holds a value.
const MAX_RUNNING: usize = 128;
/// Fewer run when values of the recent size would come to more than this.
const MAX_RUNNING_BYTES: usize = 8 << 20;
/// With this many syncs waiting for their turn at a node, its writers are held back.
const MAX_WAITING: usize = 1024;

const COPY_FAILED: KeyReply<'_> = KeyReply::Failed(&refusal::COPY_FAILED);
const NODE_FAILED: KeyReply<'_> = KeyReply::Failed(&refusal::NODE_FAILED);

/// A change that the primary has made.
struct Change {
    origin: Origin,
    run: RunId,
    cause: Cause,
    place: KeyPrefix,
    form: Form,
    body: Vec<u8>,
    /// None if the client has had its reply.
    reply: Option<HeldReply>,
    notice: Option<Notice>,
    syncs_left: usize,
    /// The replicas whose nodes gave no reply. The write does without them if they are fenced.
    missed: Vec<Replica>,
    /// Whether a sync has failed in another way.
    failed: bool,
}

/// A change on its way to one replica.
struct Sync {
    change: usize,
    machine: KeySync,
    primary: Target,
    copy: Target,
    outcome: Option<Result<(), Fault>>,
    is_copy_silent: bool,
}

impl Sync {
    fn target(&self) -> Target {
        match self.machine.side() {
            Side::Primary => self.primary,
            Side::Copy => self.copy,
        }
    }

    fn miss_a_reply(&mut self) {
        self.is_copy_silent = self.machine.side() == Side::Copy;
        self.outcome = match self.machine.side() {
            Side::Primary => self.machine.primary_failed(),
            Side::Copy => Some(Err(Fault::Failed)),
        };
    }
}

/// The syncs towards one node. Each node has its own, so one that hangs holds up no other's.
#[derive(Default)]
struct Lane {
    running: usize,
    waiting: VecDeque<usize>,
    expected_size: usize,
}

impl Lane {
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
struct Retry {
    origin: Origin,
    verb: Verb,
    style: Style,
    place: KeyPrefix,
    key: Vec<u8>,
    meta_flags: Vec<u8>,
}

#[derive(Default)]
pub struct Copies {
    pub fencing: Fencing,
    changes: Slab<Change>,
    syncs: Slab<Sync>,
    /// By link.
    lanes: Vec<Lane>,
    /// Changes whose syncs are yet to be made.
    fresh: Vec<usize>,
    /// Syncs that have a command to send, or have ended.
    due: VecDeque<usize>,
    /// What nodes have counted of syncs in this turn, by link.
    counted: Vec<(usize, sync::SyncCommands)>,
    retries: Vec<Retry>,
    key: Vec<u8>,
}

impl Copies {
    pub fn is_idle(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn has_work(&self) -> bool {
        !(self.fresh.is_empty() && self.due.is_empty() && self.retries.is_empty())
            || self.fencing.is_due()
    }

    pub fn is_full(&self, target: Target) -> bool {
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

    /// Takes the answer to a request that has a [`Sequel`]. `stored` is its key at that node.
    pub fn note(
        &mut self,
        origin: Origin,
        asked: &ReplyContext<'_>,
        stored: &[u8],
        answer: &KeyReply<'_>,
        courier: &mut Courier<'_>,
    ) {
        let (run, holds_reply) = match origin.sequel {
            Sequel::None | Sequel::Probe(_) => return courier.reply(origin, asked, answer),
            Sequel::InDoubt(node) => {
                let found = bucket_of(origin, courier).zip(StoredKey::parse(stored));
                let Some((bucket, StoredKey { place, .. })) = found else {
                    return courier.reply(origin, asked, answer);
                };
                let write = WriteInDoubt { bucket, slot: place.slot, node, epoch: place.epoch };
                let (ReplyContext { verb, style, .. }, stored) = (*asked, stored.to_vec());
                let unanswered = UnansweredWrite { origin, verb, style, write, stored };
                return self.fencing.hold_failure(unanswered);
            }
            Sequel::Step(sync) => return self.note_step(sync, answer),
            Sequel::Read { .. } if matches!(answer, KeyReply::Failed(_)) => {
                let Some(StoredKey { place, .. }) = StoredKey::parse(stored) else {
                    return courier.reply(origin, asked, answer);
                };
                let ReplyContext { verb, style, key, meta_flags, .. } = *asked;
                let (key, meta_flags) = (key.to_vec(), meta_flags.to_vec());
                return self.retries.push(Retry { origin, verb, style, place, key, meta_flags });
            }
            Sequel::Read { run, at_primary: true, .. } => (run, false),
            Sequel::Read { .. } => return courier.reply(origin, asked, answer),
            Sequel::Write { run } => (run, true),
        };
        let Some(cause) = asked.sync_after(answer) else {
            return courier.reply(origin, asked, answer);
        };
        let Some(StoredKey { place, form, body }) = StoredKey::parse(stored) else {
            return courier.reply(origin, asked, &COPY_FAILED);
        };
        let reply = if holds_reply {
            let (mut bytes, ReplyContext { verb, style, .. }) = (Vec::new(), *asked);
            asked.write_reply(answer, &mut bytes);
            Some(HeldReply { bytes, tally: Tally::of(verb, answer), verb, style })
        } else {
            courier.reply(origin, asked, answer);
            None
        };
        let (body, notice, syncs_left, failed) = (body.to_vec(), None, 0, false);
        let missed: Vec<Replica> = Vec::new();
        let change = Change {
            origin,
            run,
            cause,
            place,
            form,
            body,
            reply,
            notice,
            syncs_left,
            missed,
            failed,
        };
        self.fresh.push(self.changes.insert(change));
    }

    /// For the write that was noted last. A subscriber who heard of it sooner could read the old
    /// value again from a copy.
    pub fn notify_when_synced(&mut self, of: Origin, notice: Notice, outbox: &Outbox) {
        let last = self.fresh.last().map(|index| &mut self.changes[*index]);
        match last.filter(|it| (it.origin.client, it.origin.ticket) == (of.client, of.ticket)) {
            Some(change) => change.notice = Some(notice),
            None => outbox.add(notice),
        }
    }

    fn note_step(&mut self, index: usize, answer: &KeyReply<'_>) {
        let sync = &mut self.syncs[index];
        if let KeyReply::Status(status) = answer {
            let link = sync.target().link;
            if self.counted.last().is_none_or(|(last, _)| *last != link) {
                self.counted.push((link, sync::SyncCommands::default()));
            }
            if let Some((_, tally)) = self.counted.last_mut() {
                sync.outcome = sync.machine.take(status, tally);
            }
        } else {
            sync.miss_a_reply();
        }
        self.due.push_back(index);
    }

    /// Queues the commands, and delivers the replies, that the answers so far call for.
    pub fn pursue(
        &mut self,
        router: &mut Router,
        time: SystemTime,
        shared: &Shared,
        courier: &mut Courier<'_>,
    ) {
        for (link, tally) in self.counted.drain(..) {
            router.count_copying(link, tally);
        }
        for retry in self.retries.drain(..) {
            retry.send(router, courier);
        }
        let mut fresh = mem::take(&mut self.fresh);
        for change in fresh.drain(..) {
            self.begin(change, router, courier);
        }
        self.fresh = fresh;
        let now = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        while let Some(sync) = self.due.pop_front() {
            self.advance(sync, router, now, courier);
        }
        if self.fencing.is_due() {
            self.fencing.review(router, shared, courier);
        }
    }

    fn begin(&mut self, index: usize, router: &Router, courier: &mut Courier<'_>) {
        let change = &mut self.changes[index];
        let mut targets = router.targets(change.origin.generation, change.run, true);
        if let Some(primary) = targets.next() {
            for copy in targets {
                let machine = KeySync::new(change.cause);
                let sync = Sync {
                    change: index,
                    machine,
                    primary,
                    copy,
                    outcome: None,
                    is_copy_silent: false,
                };
                if self.lanes.len() <= copy.link {
                    self.lanes.resize_with(copy.link + 1, Lane::default);
                }
                let lane = &mut self.lanes[copy.link];
                lane.waiting.push_back(self.syncs.insert(sync));
                lane.admit(&mut self.due);
                change.syncs_left += 1;
            }
        }
        if change.syncs_left == 0 {
            change.failed = true;
            self.changes.remove(index).conclude(router, &mut self.fencing, courier);
        }
    }

    fn advance(&mut self, index: usize, router: &mut Router, now: u64, courier: &mut Courier<'_>) {
        let sync = &mut self.syncs[index];
        while sync.outcome.is_none() && !router.can_use(sync.target()) {
            sync.miss_a_reply();
        }
        let change = &mut self.changes[sync.change];
        let lane = &mut self.lanes[sync.copy.link];
        lane.expected_size = lane.expected_size.max(sync.machine.value_len());
        let Some(outcome) = sync.outcome else {
            let (target, Change { place, form, body, origin, .. }) = (sync.target(), &*change);
            self.key.clear();
            StoredKey { place: *place, form: *form, body }.write_at(target.epoch, &mut self.key);
            let origin = Origin { sequel: Sequel::Step(index), sent_at: courier.micros, ..*origin };
            let now: u64 = router.time_at(target, now);
            let write = |out: &mut Vec<u8>| sync.machine.write_command(&self.key, now, out);
            return router.ledger(target).add_step(origin, write);
        };
        lane.running -= 1;
        lane.expected_size -= lane.expected_size / 16;
        lane.admit(&mut self.due);
        if sync.is_copy_silent {
            change.missed.push(router.replica(sync.copy));
        } else {
            change.failed |= outcome.is_err();
        }
        change.syncs_left -= 1;
        if change.syncs_left == 0 {
            self.changes.remove(sync.change).conclude(router, &mut self.fencing, courier);
        }
        self.syncs.remove(index);
    }
}

impl Change {
    fn conclude(self, router: &Router, fencing: &mut Fencing, courier: &mut Courier<'_>) {
        let Self { origin, run, place, mut reply, notice, missed, failed, .. } = self;
        if !missed.is_empty()
            && !failed
            && let Some(bucket) = bucket_of(origin, courier)
            && let Some(reply) = reply.take()
        {
            let replicas =
                router.targets(origin.generation, run, true).map(|to| router.replica(to));
            let reached: Vec<Replica> =
                replicas.filter(|replica| !missed.contains(replica)).collect();
            let slot = place.slot;
            let write = PartialWrite { origin, reply, notice, bucket, slot, reached, missed };
            return fencing.hold_partial(write);
        }
        fencing::conclude(origin, reply, notice, !failed && missed.is_empty(), courier);
    }
}

/// A client keeps its bucket while it has requests in flight, even once it is closed.
fn bucket_of(origin: Origin, courier: &Courier<'_>) -> Option<BucketId> {
    Some(courier.clients.all.get(origin.client)?.session.bucket.as_ref()?.id)
}

impl Retry {
    fn send(self, router: &mut Router, courier: &mut Courier<'_>) {
        let Self { mut origin, verb, style, place, ref key, ref meta_flags } = self;
        let asked = ReplyContext { verb, style, key, meta_flags, epoch: 0 };
        let Sequel::Read { run, next, ttl, .. } = origin.sequel else {
            return courier.reply(origin, &asked, &NODE_FAILED);
        };
        let found = (router.targets(origin.generation, run, false).enumerate().skip(next.into()))
            .find(|(_, target)| router.can_use(*target));
        let Some((position, target)) = found else {
            return courier.reply(origin, &asked, &NODE_FAILED);
        };
        (origin.sequel, origin.sent_at) = (Sequel::read(run, position, ttl), courier.micros);
        let action = &asked.read_again(ttl).for_a_copy();
        let place = KeyPrefix { epoch: target.epoch, ..place };
        router.queue(target, &Job { origin, key, action, style, place });
    }
}
