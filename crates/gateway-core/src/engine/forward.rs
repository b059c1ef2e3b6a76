//! Takes a request for a key past its bucket's limits, and queues it for one of the key's replicas.

use std::mem;

use memdeck_model::{
    key_samples::ChangeKind,
    limits::{BucketMode, Limits},
};
use memdeck_protocol::{
    copies::ReplicaUse,
    keys::{self, BARE, KeyPrefix},
    limits::Lifetimes,
    refusal::{self, Refusal},
    reply::{KeyReply, ReplyContext},
    request::{BadValue, KeyAction, Verb},
};

use super::{
    client::{ClientConn, Denial},
    context::Context,
    in_flight::{Continuation, KeyRequest, Mirroring, NodeRequest},
    large_gets::choose_link,
    link::LinkInUse,
    quota::{HeadroomVerdict, StoreClaim},
    replica_choice::{Obstacle, choose_mirrored, choose_replica, count_unusable, read_from},
    restart_hold::{HoldVerdict, judge_hold},
    transition::{SlottedKey, SnapshotTransition},
};
use crate::{
    messages::ChangeNotice,
    metrics::{CounterKind, RequestSummary},
    routing::{KeyPlace, KeyRoute, RoutedBucket},
};

/// What became of a request.
#[derive(PartialEq)]
pub enum Taken {
    Yes,
    /// It stays in the input, and is decoded again when the client is next looked at.
    Later,
}

pub fn denial_by_mode(mode: BucketMode, changes_an_item: bool) -> Option<Denial> {
    match mode {
        BucketMode::Suspended => Some((&refusal::SUSPENDED, CounterKind::RefusedByMode)),
        BucketMode::ReadOnly if changes_an_item => {
            Some((&refusal::READ_ONLY, CounterKind::RefusedByMode))
        }
        BucketMode::ReadOnly | BucketMode::ReadWrite => None,
    }
}

fn denial(bucket: &RoutedBucket, access: ReplicaUse, cx: &Context) -> Option<Denial> {
    let is_too_fast = |rate: u32| !bucket.metrics.rate_limiter.allows(rate, cx.uptime());
    let by_rate = || {
        (bucket.limits.ops_per_second.is_some_and(is_too_fast))
            .then_some((&refusal::TOO_FAST, CounterKind::RefusedByRate))
    };
    denial_by_mode(bucket.mode, matches!(access, ReplicaUse::Write | ReplicaUse::ReadAndMark))
        .or_else(by_rate)
}

impl ClientConn {
    #[inline]
    pub fn forward(&mut self, request: KeyRequest<'_>, cx: &mut Context) -> Taken {
        if self.session.bucket.as_ref().is_some_and(|bucket| bucket.is_limited) {
            self.route_within_limits(request, cx)
        } else {
            self.route(request, cx)
        }
    }

    #[inline]
    fn route(&mut self, request: KeyRequest<'_>, cx: &mut Context) -> Taken {
        let KeyRequest { key, action, style } = request;
        let Some(bucket) = &self.session.bucket else {
            self.refuse(style, &refusal::UNAUTHENTICATED, &mut cx.pool);
            return Taken::Yes;
        };
        let (slot, hash) = keys::slot_and_hash(bucket.slot_seed, key);
        let (slotted, coalesces) = (SlottedKey(key, slot, cx.time), bucket.coalesces_gets);
        let transition: &SnapshotTransition = &cx.router.transition;
        if cx.out_of_contact {
            return self.fail(request, &refusal::OUT_OF_CONTACT, cx);
        } else if transition.is_changing() {
            // A new primary may not have this client's last write yet.
            let access =
                if self.replies.is_synced() { action.access(style) } else { ReplicaUse::Write };
            if transition.holds(bucket, slotted, access) {
                return self.park(cx);
            } else if action.access(style) == ReplicaUse::Write
                && transition.is_contested(bucket, slotted)
            {
                return self.fail(request, &refusal::OUT_OF_CONTACT, cx);
            }
        }
        let route: KeyRoute<'_> = slotted.route_in(bucket);
        let KeyRoute { deciding: KeyPlace { set, namespace }, mirror, warms } = route;
        let verdict = match cx.router.restart_hold.is_on() {
            true => judge_hold(
                &cx.router.routes,
                route,
                action.access(style),
                self.replies.is_synced(),
                |replica| cx.router.can_use(cx.router.target(replica)),
            ),
            false => HoldVerdict::Go,
        };
        let (chosen, mirroring) = match (verdict, mirror) {
            (HoldVerdict::Go, None) => {
                (choose_replica(set, request, &self.replies, cx), Mirroring::None)
            }
            (HoldVerdict::Go, Some(mirror)) => {
                choose_mirrored((set, mirror.set), warms, request, &self.replies, cx)
            }
            (HoldVerdict::ReadFrom(position), _) => (read_from(set, position, cx), Mirroring::None),
            (HoldVerdict::Wait, _) => return self.park(cx),
        };
        let (mut target, continuation) = match chosen {
            Ok(chosen) => chosen,
            Err(Obstacle::Full | Obstacle::AwaitsFence) => return self.park(cx),
            Err(Obstacle::Unconnected(target)) => {
                cx.router.links[target.link].connect(cx.now, &mut cx.outputs);
                return self.park(cx);
            }
            Err(Obstacle::Failed(cause)) => {
                count_unusable(set, cx);
                return self.fail(request, cause, cx);
            }
        };
        let place = KeyPrefix { namespace, slot, epoch: target.epoch };
        let (demand, expiry, copies) = (action.demand(), action.expiry(), set.all.len());
        let summary = RequestSummary::new((slot, hash), demand, expiry);
        if cx.large_keys.is_in_use() && (!coalesces || self.link_in_use == LinkInUse::Second) {
            match choose_link(
                target,
                (request, &summary),
                (&mut self.link_in_use, &self.replies),
                cx,
            ) {
                Some(chosen) => target = chosen,
                None => return self.park(cx),
            }
        }
        // No sweep counts what old servers hold, so no quota can hold there.
        if let Some(demand) = demand
            && namespace != BARE
            && (bucket.is_limited && demand.extends()
                || !bucket.metrics.pay(cx.thread, (demand.size(key) * copies) as u64))
        {
            match self.find_headroom(&StoreClaim { key, demand, expiry, copies, target, place }, cx)
            {
                HeadroomVerdict::Go => {}
                HeadroomVerdict::Wait => return self.park(cx),
                HeadroomVerdict::TooLong => {
                    let denial: Denial = (&refusal::TOO_LARGE, CounterKind::RefusedBySize);
                    self.deny(denial, style, &mut cx.pool);
                    return Taken::Yes;
                }
                HeadroomVerdict::OverQuota => {
                    return self.refuse_value(request, BadValue::NoRoom, cx);
                }
            }
        }
        if cx.is_unswept && namespace != BARE {
            self.measure_removal_or_touch(request, (target, place), cx);
        }
        let mut origin = cx.origin(self.index, self.replies.reserve(), continuation);
        (origin.summary, origin.mirroring) = (summary, mirroring);
        let for_a_copy;
        let action = match continuation {
            Continuation::Read { at_primary: false, .. } => {
                for_a_copy = action.for_a_copy();
                &for_a_copy
            }
            Continuation::Write { .. } => {
                self.replies.await_sync(origin.ticket);
                action
            }
            _ => action,
        };
        let job = NodeRequest { origin, request: KeyRequest { key, action, style }, place };
        if !(coalesces && cx.coalescer.take(&mut cx.router, target, &job, hash)) {
            cx.router.queue(target, &job);
        }
        Taken::Yes
    }

    #[inline(never)]
    fn route_within_limits(&mut self, request: KeyRequest<'_>, cx: &mut Context) -> Taken {
        let Some(bucket) = &self.session.bucket else { return Taken::Yes };
        let limits = bucket.limits;
        // A line of keys is served or refused whole: a key that is left out would pass for a miss.
        if !self.decoder.is_amid_keys() {
            self.denial = denial(bucket, request.action.access(request.style), cx);
        }
        if let Some(denial) = self.denial {
            self.note_unsent(request, ChangeKind::Refused, cx);
            self.deny(denial, request.style, &mut cx.pool);
            return Taken::Yes;
        }
        let taken = self.fit_and_route(request, limits, cx);
        if let (Taken::Yes, Some(rate), Some(bucket)) =
            (&taken, limits.ops_per_second, &self.session.bucket)
        {
            bucket.metrics.rate_limiter.spend(rate, cx.uptime());
        }
        taken
    }

    /// Holds it to the bucket's value size and times to live.
    fn fit_and_route(
        &mut self,
        request: KeyRequest<'_>,
        limits: Limits,
        cx: &mut Context,
    ) -> Taken {
        let is_too_large = |limit: u32| {
            matches!(request.action, KeyAction::Discard(_))
                || request.action.demand().is_some_and(|demand| demand.value > limit as usize)
        };
        if limits.value_bytes.is_some_and(is_too_large) {
            return self.refuse_value(request, BadValue::TooLarge, cx);
        }
        let (default, longest) = (limits.default_ttl_seconds, limits.max_ttl_seconds);
        if default.is_none() && longest.is_none() {
            return self.route(request, cx);
        }
        let (lifetimes, mut flags) =
            (Lifetimes { default, longest, now: cx.unix_time() }, cx.pool.take());
        let action = &request.action.within(lifetimes, &mut flags);
        let taken = self.route(KeyRequest { action, ..request }, cx);
        cx.pool.give(flags);
        taken
    }

    /// Refuses a value as memcached does: after a `set`, the old one is gone too.
    fn refuse_value(&mut self, request: KeyRequest<'_>, why: BadValue, cx: &mut Context) -> Taken {
        let counter = match why {
            BadValue::TooLarge => CounterKind::RefusedBySize,
            BadValue::NoRoom => CounterKind::RefusedByQuota,
        };
        if !request.action.overwrites() {
            self.note_unsent(request, ChangeKind::Refused, cx);
            self.deny((why.refusal(), counter), request.style, &mut cx.pool);
            return Taken::Yes;
        }
        let taken = self.route(KeyRequest { action: &KeyAction::Discard(why), ..request }, cx);
        self.session.count(counter, usize::from(taken == Taken::Yes));
        taken
    }

    /// Tells the sampler of a store that goes to no node.
    #[cold]
    fn note_unsent(&self, request: KeyRequest<'_>, why: ChangeKind, cx: &mut Context) {
        let is_store: bool = matches!(request.action.verb(), Verb::Store | Verb::Discard(_));
        if let Some(bucket) = self.session.bucket.as_ref().filter(|_| is_store) {
            let (_, hash) = keys::slot_and_hash(bucket.slot_seed, request.key);
            cx.sampler.note_unsent((bucket.id, cx.micros), &bucket.metrics.sampling, hash, why);
        }
    }

    #[cold]
    fn park(&mut self, cx: &mut Context) -> Taken {
        if !mem::replace(&mut self.listed.parked, true) {
            cx.parked.push(self.index);
        }
        Taken::Later
    }

    #[cold]
    fn fail(&mut self, request: KeyRequest<'_>, why: &'static Refusal, cx: &mut Context) -> Taken {
        let KeyRequest { key, action, style } = request;
        let (verb, meta_flags) = (action.verb(), action.meta_flags());
        let asked = ReplyContext { verb, style, key, meta_flags, epoch: 0 };
        self.session.count(CounterKind::Errors, 1);
        self.note_unsent(request, ChangeKind::Failed, cx);
        // The key reads as a miss now, and must not live on in a subscriber's own cache.
        if let Some(bucket) = self.session.bucket.as_ref().filter(|bucket| bucket.notifications)
            && verb == Verb::Delete
        {
            cx.shared.changes.add(ChangeNotice::of_delete(bucket.id, key), &mut cx.outputs);
        }
        self.replies.push(&mut cx.pool, |out| asked.write_reply(&KeyReply::Failed(why), out));
        Taken::Yes
    }
}
