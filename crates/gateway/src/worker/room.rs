//! Finds room for a store that its thread has drawn no bytes for, and asks nodes what stores replace.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_protocol::{
    keys::Place,
    limits::Demand,
    reply::Answer,
    request::{Action, Style},
};
use slab::Slab;

use super::{
    Core,
    client::Client,
    courier::Courier,
    ledger::{Job, Origin, Sequel},
    router::Target,
};
use crate::{crew::Shared, growth::Draw, observe::Intent, routes::Bucket};

/// How long a store waits for a sweep to make room.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// A store, and where it is about to go.
pub struct Claim<'a> {
    pub key: &'a [u8],
    pub demand: Demand,
    /// In all its homes.
    pub bytes: u64,
    pub target: Target,
    pub place: Place,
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
    growth: i64,
}

/// An `me` that is at its node.
struct Probe {
    demand: Demand,
    /// None for a client's [`Inquiry`].
    sample: Option<Sample>,
}

struct Sample {
    bucket: Arc<Bucket>,
    drawn: u64,
    size: usize,
}

#[derive(Default)]
pub struct Probes(Slab<Probe>);

impl Probes {
    pub fn note(
        &mut self,
        (index, origin): (usize, Origin),
        stored: &[u8],
        answer: &Answer<'_>,
        courier: &mut Courier<'_>,
        shared: &Shared,
    ) {
        let Some(Probe { demand, sample }) = self.0.try_remove(index) else { return };
        let held = answer.inspected_length(stored);
        let growth = demand.growth(stored, held);
        if let Some(Sample { bucket, drawn, size }) = sample {
            bucket.meters.growth.settle(drawn, size, growth);
            call_if_due(&bucket, shared);
        } else if let Some(client) = courier.clients.rouse(origin.client) {
            client.replies.fill(origin.ticket, courier.pool, |_| {});
            if let Some(inquiry) = client.inquiry.as_mut().filter(|it| it.ticket == origin.ticket) {
                inquiry.finding = Some(Finding { held, growth });
            }
        }
    }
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
        let (meters, threads) = (&bucket.meters, core.shared.threads);
        if meters.pay(core.thread, claim.bytes) {
            return Verdict::Go;
        }
        let needed = claim.bytes - meters.credit(core.thread);
        match meters.growth.draw(needed, threads, core.shared.is_in_contact(core.now), core.now) {
            Draw::Granted { spare, sampled } => {
                meters.set_credit(core.thread, spare);
                if sampled {
                    let (drawn, size) = (needed + spare, claim.demand.size(claim.key));
                    self.probe(claim, 0, Some(Sample { bucket, drawn, size }), core);
                }
                Verdict::Go
            }
            Draw::Full { since } => {
                call_if_due(&bucket, &core.shared);
                match self.inquire(claim, core) {
                    Some((Finding { growth: ..=0, .. }, _)) => Verdict::Go,
                    Some((_, began)) if core.now >= since.min(began) + MAX_WAIT => Verdict::NoRoom,
                    _ => Verdict::Wait,
                }
            }
        }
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
        self.probe(claim, ticket, None, core);
        None
    }

    fn probe(&self, claim: &Claim<'_>, ticket: u64, sample: Option<Sample>, core: &mut Core) {
        let &Claim { key, demand, target, place, .. } = claim;
        let origin = Origin {
            client: self.index,
            ticket,
            asked_at: core.micros,
            sent_at: core.micros,
            intent: Intent::default(),
            generation: core.router.generation,
            sequel: Sequel::Probe(core.probes.0.insert(Probe { demand, sample })),
        };
        let job = Job { origin, key, action: &Action::inspect(), style: Style::LINE, place };
        core.router.ledger(target).add(&job);
    }
}
