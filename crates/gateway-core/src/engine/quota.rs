//! Finds headroom for a store that its thread has no credit for.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_protocol::{
    keys::KeyPrefix,
    limits::{Demand, seconds_left},
    request::{KeyAction, Style, Verb},
};

use super::{
    client::{ClientConn, ItemLookup, LookupResult},
    context::Context,
    in_flight::{Continuation, KeyRequest, NodeRequest},
    probes::{ItemProbe, ItemUpdate, ProbePurpose, sweep_if_due},
    router::NodeTarget,
};
use crate::metrics::{CreditGrant, DrawTime};

/// How long a store waits for a sweep to make room.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// A store, and where it is about to go.
pub struct StoreClaim<'a> {
    pub key: &'a [u8],
    pub demand: Demand,
    /// As the client wrote it.
    pub expiry: i32,
    pub copies: usize,
    pub target: NodeTarget,
    pub place: KeyPrefix,
}

pub enum HeadroomVerdict {
    Go,
    Wait,
    /// It would extend a value beyond the bucket's limit.
    TooLong,
    OverQuota,
}

/// The Unix time of a client's expiry time. None is never.
fn expires(expiry: i32, cx: &Context) -> Option<u32> {
    let now: i64 = cx.unix_time();
    (expiry != 0).then(|| (now + seconds_left(expiry.into(), now).max(0)) as u32)
}

impl ClientConn {
    #[inline(never)]
    pub fn find_headroom(&mut self, claim: &StoreClaim<'_>, cx: &mut Context) -> HeadroomVerdict {
        let Some(bucket) = self.session.bucket.clone() else { return HeadroomVerdict::Go };
        if let Some(limit) = bucket.limits.value_bytes.filter(|_| claim.demand.extends()) {
            let Some((LookupResult { held, .. }, _)) = self.look_up(claim, cx) else {
                return HeadroomVerdict::Wait;
            };
            if held.is_some_and(|held| held + claim.demand.value > limit as usize) {
                return HeadroomVerdict::TooLong;
            }
        }
        let (metrics, bytes) =
            (&bucket.metrics, (claim.demand.size(claim.key) * claim.copies) as u64);
        if metrics.pay(cx.thread, bytes) {
            return HeadroomVerdict::Go;
        }
        let needed: u64 = bytes - metrics.credit(cx.thread);
        let (now, unix_time) = (cx.now, cx.unix_time() as u32);
        let moment = DrawTime { now, unix_time, in_contact: cx.shared.is_in_contact(now) };
        match metrics.headroom.draw(needed, cx.shared.settings.threads, moment, &mut cx.random) {
            CreditGrant::Granted { spare, sampled } => {
                metrics.set_credit(cx.thread, spare);
                if sampled {
                    let (drawn, size) = (needed + spare, claim.demand.size(claim.key));
                    self.probe_store(claim, 0, ProbePurpose::Sample { bucket, drawn, size }, cx);
                }
                HeadroomVerdict::Go
            }
            CreditGrant::Full { since } => {
                sweep_if_due(&bucket, &mut cx.outputs);
                match self.look_up(claim, cx) {
                    Some((found, _)) if found.effect.growth() <= 0 => HeadroomVerdict::Go,
                    Some((_, began)) if cx.now >= since.min(began) + MAX_WAIT => {
                        match metrics.headroom.take_back_lent() {
                            true => HeadroomVerdict::Go,
                            false => HeadroomVerdict::OverQuota,
                        }
                    }
                    _ => HeadroomVerdict::Wait,
                }
            }
            CreditGrant::Exhausted => match self.look_up(claim, cx) {
                Some((LookupResult { effect, .. }, _)) if effect.growth() <= 0 => {
                    metrics.headroom.record(effect, claim.copies, unix_time);
                    HeadroomVerdict::Go
                }
                Some(_) => HeadroomVerdict::OverQuota,
                None => HeadroomVerdict::Wait,
            },
        }
    }

    /// While no sweep will see it, asks the node about the item that `action` is about to remove,
    /// or to give another expiry time. The request does not wait for the answer.
    #[cold]
    pub fn measure_removal_or_touch(
        &self,
        KeyRequest { key, action, .. }: KeyRequest<'_>,
        (target, place): (NodeTarget, KeyPrefix),
        cx: &mut Context,
    ) {
        let Some(bucket) = &self.session.bucket else { return };
        let has_flag = |letters: &[u8]| {
            let mut flags = action.meta_flags().split(|byte| *byte == b' ');
            flags.any(|flag| flag.first().is_some_and(|letter| letters.contains(letter)))
        };
        let touch = ItemUpdate::Touch { expires: expires(action.expiry(), cx) };
        let change: ItemUpdate = match action.verb() {
            Verb::Touch | Verb::GetAndTouch | Verb::MetaGetAndTouch => touch,
            // With a CAS value, or as an invalidation, a delete may leave its item.
            Verb::Delete if has_flag(b"C") => return,
            Verb::Delete if matches!(action, KeyAction::Delete { cas: Some(_) }) => return,
            Verb::Delete if has_flag(b"Ix") && has_flag(b"T") => touch,
            Verb::Delete if has_flag(b"Ix") => return,
            Verb::Delete | Verb::Discard(_) => ItemUpdate::Remove,
            _ => return,
        };
        let copies: usize = bucket.replica_set(place.slot).all.len();
        let purpose = ProbePurpose::Record { bucket: Arc::clone(bucket), copies };
        self.probe(key, (target, place), 0, (change, purpose), cx);
    }

    /// What the node holds for the store at the head of the input, and when that was asked. None
    /// until the node has answered.
    fn look_up(
        &mut self,
        claim: &StoreClaim<'_>,
        cx: &mut Context,
    ) -> Option<(LookupResult, Instant)> {
        // Every request takes a ticket, so one from before the last is about an earlier request.
        if let Some(lookup) = self.lookup.filter(|lookup| self.replies.is_last(lookup.ticket)) {
            return Some((lookup.result?, lookup.began));
        }
        let ticket = self.replies.reserve();
        self.lookup = Some(ItemLookup { ticket, began: cx.now, result: None });
        self.probe_store(claim, ticket, ProbePurpose::Lookup, cx);
        None
    }

    fn probe_store(
        &self,
        claim: &StoreClaim<'_>,
        ticket: u64,
        purpose: ProbePurpose,
        cx: &mut Context,
    ) {
        let change = ItemUpdate::Store { demand: claim.demand, expires: expires(claim.expiry, cx) };
        self.probe(claim.key, (claim.target, claim.place), ticket, (change, purpose), cx);
    }

    fn probe(
        &self,
        key: &[u8],
        (target, place): (NodeTarget, KeyPrefix),
        ticket: u64,
        (change, purpose): (ItemUpdate, ProbePurpose),
        cx: &mut Context,
    ) {
        let probe = ItemProbe { change, unix_time: cx.unix_time() as u32, purpose };
        let continuation = Continuation::Probe(cx.probes.0.insert(probe));
        let request = KeyRequest { key, action: &KeyAction::inspect(), style: Style::LINE };
        let job =
            NodeRequest { origin: cx.origin(self.index, ticket, continuation), request, place };
        cx.router.queue(target, &job);
    }
}
