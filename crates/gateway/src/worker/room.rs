//! Finds room for a store that its thread has drawn no bytes for, and asks nodes what stores replace.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_protocol::{
    keys::KeyPrefix,
    limits::{Demand, seconds_left},
    reply::KeyReply,
    request::{Action, Mode, Style, Verb},
};
use slab::Slab;

use super::{
    Core,
    client::Client,
    courier::Courier,
    ledger::{Job, Origin, Sequel},
    router::Target,
};
use crate::{
    crew::Shared,
    growth::{Draw, Effect, Item, Moment},
    observe::Intent,
    routes::Bucket,
};

/// How long a store waits for a sweep to make room.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// A store, and where it is about to go.
pub struct Claim<'a> {
    pub key: &'a [u8],
    pub demand: Demand,
    /// As the client wrote it.
    pub expiry: i32,
    pub copies: usize,
    pub target: Target,
    pub place: KeyPrefix,
}

pub enum Verdict {
    Go,
    Wait,
    /// It would extend a value beyond the bucket's limit.
    TooLong,
    NoRoom,
}

/// What is known of the item that a client's waiting store is for.
#[derive(Clone, Copy)]
pub struct Inquiry {
    /// Keeps a place among the client's replies, which stays empty.
    ticket: u64,
    began: Instant,
    finding: Option<Finding>,
}

#[derive(Clone, Copy)]
struct Finding {
    /// The length of the item's value.
    held: Option<usize>,
    effect: Effect,
}

/// What a request would do to the item that a probe asks about.
#[derive(Clone, Copy)]
enum Change {
    Store { demand: Demand, expires: Option<u32> },
    Touch { expires: Option<u32> },
    Remove,
}

impl Change {
    /// `held` is the length of the value of `before`, if there is such an item.
    fn effect(self, stored: &[u8], before: Item, held: Option<usize>) -> Effect {
        let after: Item = match self {
            Self::Remove => Item::default(),
            Self::Touch { expires } => Item { expires, ..before },
            Self::Store { demand, expires } => Item {
                bytes: before.bytes + demand.growth(stored, held),
                expires: match demand.mode {
                    _ if held.is_none() => expires,
                    Mode::Add | Mode::Append | Mode::Prepend => before.expires,
                    // It may not take effect, so the later of the two counts.
                    _ if demand.compares => before.expires.zip(expires).map(|(a, b)| a.max(b)),
                    _ => expires,
                },
            },
        };
        Effect { before, after }
    }
}

/// An `me` that is at its node.
struct Probe {
    change: Change,
    unix_time: u32,
    purpose: Purpose,
}

enum Purpose {
    /// A client's [`Inquiry`].
    Inquiry,
    Sample {
        bucket: Arc<Bucket>,
        drawn: u64,
        size: usize,
    },
    /// A request that draws nothing.
    Record {
        bucket: Arc<Bucket>,
        copies: usize,
    },
}

#[derive(Default)]
pub struct Probes(Slab<Probe>);

impl Probes {
    pub fn note(
        &mut self,
        (index, origin): (usize, Origin),
        stored: &[u8],
        answer: &KeyReply<'_>,
        courier: &mut Courier<'_>,
        shared: &Shared,
    ) {
        let Some(Probe { change, unix_time, purpose }) = self.0.try_remove(index) else { return };
        let held: Option<usize> = answer.inspected_length(stored);
        let before: Item = answer.inspected_item().map_or(Item::default(), |(size, left)| Item {
            bytes: size.into(),
            expires: left.map(|left| unix_time.saturating_add(left)),
        });
        let effect: Effect = change.effect(stored, before, held);
        match purpose {
            Purpose::Sample { bucket, drawn, size } => {
                bucket.meters.growth.settle(drawn, size, effect, unix_time);
                call_if_due(&bucket, shared);
            }
            Purpose::Record { bucket, copies } => {
                bucket.meters.growth.record(effect, copies, unix_time)
            }
            Purpose::Inquiry => {
                let Some(client) = courier.clients.rouse(origin.client) else { return };
                client.replies.fill(origin.ticket, courier.pool, |_| {});
                if let Some(inquiry) =
                    client.inquiry.as_mut().filter(|it| it.ticket == origin.ticket)
                {
                    inquiry.finding = Some(Finding { held, effect });
                }
            }
        }
    }
}

impl Drop for Probes {
    /// The samples of a worker that has panicked would otherwise take up room for good.
    fn drop(&mut self) {
        for Probe { purpose, unix_time, .. } in self.0.drain() {
            if let Purpose::Sample { bucket, drawn, size } = purpose {
                let after = Item { bytes: size as i64, expires: None };
                let effect = Effect { after, ..Effect::default() };
                bucket.meters.growth.settle(drawn, size, effect, unix_time);
            }
        }
    }
}

/// The Unix time of a client's expiry time. None is never.
fn expires(expiry: i32, core: &Core) -> Option<u32> {
    let now: i64 = core.unix_time();
    (expiry != 0).then(|| (now + seconds_left(expiry.into(), now).max(0)) as u32)
}

fn call_if_due(bucket: &Bucket, shared: &Shared) {
    if bucket.meters.growth.wants_a_sweep() {
        shared.sweep_calls.add(bucket.id);
    }
}

impl Client {
    #[inline(never)]
    pub fn find_room(&mut self, claim: &Claim<'_>, core: &mut Core) -> Verdict {
        let Some(bucket) = self.session.bucket.clone() else { return Verdict::Go };
        if let Some(limit) = bucket.limits.value_bytes.filter(|_| claim.demand.extends()) {
            let Some((Finding { held, .. }, _)) = self.inquire(claim, core) else {
                return Verdict::Wait;
            };
            if held.is_some_and(|held| held + claim.demand.value > limit as usize) {
                return Verdict::TooLong;
            }
        }
        let (meters, bytes) =
            (&bucket.meters, (claim.demand.size(claim.key) * claim.copies) as u64);
        if meters.pay(core.thread, bytes) {
            return Verdict::Go;
        }
        let needed: u64 = bytes - meters.credit(core.thread);
        let (now, unix_time) = (core.now, core.unix_time() as u32);
        let moment = Moment { now, unix_time, in_contact: core.shared.is_in_contact(now) };
        match meters.growth.draw(needed, core.shared.threads, moment) {
            Draw::Granted { spare, sampled } => {
                meters.set_credit(core.thread, spare);
                if sampled {
                    let (drawn, size) = (needed + spare, claim.demand.size(claim.key));
                    self.probe_store(claim, 0, Purpose::Sample { bucket, drawn, size }, core);
                }
                Verdict::Go
            }
            Draw::Full { since } => {
                call_if_due(&bucket, &core.shared);
                match self.inquire(claim, core) {
                    Some((found, _)) if found.effect.growth() <= 0 => Verdict::Go,
                    Some((_, began)) if core.now >= since.min(began) + MAX_WAIT => Verdict::NoRoom,
                    _ => Verdict::Wait,
                }
            }
            Draw::Exhausted => match self.inquire(claim, core) {
                Some((Finding { effect, .. }, _)) if effect.growth() <= 0 => {
                    meters.growth.record(effect, claim.copies, unix_time);
                    Verdict::Go
                }
                Some(_) => Verdict::NoRoom,
                None => Verdict::Wait,
            },
        }
    }

    /// While no sweep will see it, asks the node about the item that `action` is about to remove,
    /// or to give another expiry time. The request does not wait for the answer.
    #[cold]
    pub fn measure_removal_or_touch(
        &self,
        key: &[u8],
        action: &Action<'_>,
        (target, place): (Target, KeyPrefix),
        core: &mut Core,
    ) {
        let Some(bucket) = &self.session.bucket else { return };
        let has_flag = |letters: &[u8]| {
            let mut flags = action.meta_flags().split(|byte| *byte == b' ');
            flags.any(|flag| flag.first().is_some_and(|letter| letters.contains(letter)))
        };
        let touch = Change::Touch { expires: expires(action.expiry(), core) };
        let change: Change = match action.verb() {
            Verb::Touch | Verb::GetAndTouch | Verb::MetaGetAndTouch => touch,
            // With a CAS value, or as an invalidation, a delete may leave its item.
            Verb::Delete if has_flag(b"C") || matches!(action, Action::Delete { cas: Some(_) }) => {
                return;
            }
            Verb::Delete if has_flag(b"Ix") && has_flag(b"T") => touch,
            Verb::Delete if has_flag(b"Ix") => return,
            Verb::Delete | Verb::Discard(_) => Change::Remove,
            _ => return,
        };
        let copies: usize = bucket.run(place.slot).all.len();
        let purpose = Purpose::Record { bucket: Arc::clone(bucket), copies };
        self.probe(key, (target, place), 0, (change, purpose), core);
    }

    /// What the node holds for the store at the head of the input, and when that was asked. None
    /// until the node has answered.
    fn inquire(&mut self, claim: &Claim<'_>, core: &mut Core) -> Option<(Finding, Instant)> {
        // Every request takes a ticket, so one from before the last is about an earlier request.
        if let Some(inquiry) = self.inquiry.filter(|inquiry| self.replies.is_last(inquiry.ticket)) {
            return Some((inquiry.finding?, inquiry.began));
        }
        let ticket = self.replies.reserve();
        self.inquiry = Some(Inquiry { ticket, began: core.now, finding: None });
        self.probe_store(claim, ticket, Purpose::Inquiry, core);
        None
    }

    fn probe_store(&self, claim: &Claim<'_>, ticket: u64, purpose: Purpose, core: &mut Core) {
        let change = Change::Store { demand: claim.demand, expires: expires(claim.expiry, core) };
        self.probe(claim.key, (claim.target, claim.place), ticket, (change, purpose), core);
    }

    fn probe(
        &self,
        key: &[u8],
        (target, place): (Target, KeyPrefix),
        ticket: u64,
        (change, purpose): (Change, Purpose),
        core: &mut Core,
    ) {
        let probe = Probe { change, unix_time: core.unix_time() as u32, purpose };
        let origin = Origin {
            client: self.index,
            ticket,
            asked_at: core.micros,
            sent_at: core.micros,
            intent: Intent::default(),
            generation: core.router.generation,
            sequel: Sequel::Probe(core.probes.0.insert(probe)),
        };
        let job = Job { origin, key, action: &Action::inspect(), style: Style::LINE, place };
        core.router.queue(target, &job);
    }
}
