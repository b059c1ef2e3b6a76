//! Carries out one request: sends it to its node, or answers it here.

use std::{mem, sync::atomic::Ordering::Relaxed};

use memdeck_model::link::FlushRequest;
use memdeck_protocol::{
    copies::Access,
    keys::{self, KeyPrefix},
    limits::seconds_left,
    refusal::{self, Refusal},
    reply::{self, KeyReply, ReplyContext},
    request::{Action, BadValue, Command, Credentials, Mode, Request, Store, Style, Verb},
};

use super::{
    Core, Order,
    choice::{self, Obstacle},
    client::{Client, Taken},
    ledger::{Job, Origin, Sequel},
    limits::denial_by_mode,
    room::{Claim, Verdict},
    stats,
};
use crate::{
    console::flush::{Errand, FlushOutcome},
    discovery::Discovery,
    feed::Notice,
    meters::Tally,
    observe::Intent,
};

/// How clients of ElastiCache ask for the node list, if they take it for older than 1.4.14.
const DISCOVERY_KEY: &[u8] = b"AmazonElastiCache:cluster";

impl Client {
    #[inline]
    pub fn serve(&mut self, request: &Request<'_>, core: &mut Core) -> Taken {
        match &request.command {
            Command::Keyed { key, action } if !self.session.fresh => {
                self.forward(key, action, request.style, core)
            }
            _ => self.serve_unusual(request, core),
        }
    }

    #[inline]
    fn forward(&mut self, key: &[u8], action: &Action<'_>, style: Style, core: &mut Core) -> Taken {
        if self.session.bucket.as_ref().is_some_and(|bucket| bucket.is_limited) {
            self.forward_within_limits(key, action, style, core)
        } else {
            self.dispatch(key, action, style, core)
        }
    }

    #[inline]
    pub fn dispatch(
        &mut self,
        key: &[u8],
        action: &Action<'_>,
        style: Style,
        core: &mut Core,
    ) -> Taken {
        let Some(bucket) = &self.session.bucket else {
            self.refuse(style, &refusal::UNAUTHENTICATED, core);
            return Taken::Yes;
        };
        let (slot, hash) = keys::slot_and_hash(bucket.id.0, key);
        if core.out_of_contact {
            return self.fail(key, action, style, &refusal::OUT_OF_CONTACT, core);
        } else if core.router.is_changing() {
            // A new primary may not have this client's last write yet.
            let access =
                if self.replies.is_synced() { action.access(style) } else { Access::Write };
            if core.router.holds(bucket, slot, core.time, access) {
                return self.park(core);
            }
            if action.access(style) == Access::Write && core.router.is_contested(bucket, slot) {
                return self.fail(key, action, style, &refusal::OUT_OF_CONTACT, core);
            }
        }
        let run = bucket.run(slot);
        let choice = choice::choose(run, action, style, &self.replies, core);
        let (target, sequel) = match choice {
            Ok(chosen) => chosen,
            Err(Obstacle::Full | Obstacle::AwaitsFence) => return self.park(core),
            Err(Obstacle::Unconnected(target)) => {
                core.router.connect(target);
                return self.park(core);
            }
            Err(Obstacle::Failed(cause)) => {
                choice::blame(run, core);
                return self.fail(key, action, style, cause, core);
            }
        };
        let place =
            KeyPrefix { namespace: bucket.namespace_at(core.time), slot, epoch: target.epoch };
        let demand = action.demand();
        if let Some(demand) = demand {
            let bytes = (demand.size(key) * run.all.len()) as u64;
            if bucket.is_limited && demand.extends() || !bucket.meters.pay(core.thread, bytes) {
                match self.find_room(
                    &Claim {
                        key,
                        demand,
                        expiry: action.expiry(),
                        copies: run.all.len(),
                        target,
                        place,
                    },
                    core,
                ) {
                    Verdict::Go => {}
                    Verdict::Wait => return self.park(core),
                    Verdict::TooLong => {
                        self.deny((&refusal::TOO_LARGE, Tally::RefusedBySize), style, core);
                        return Taken::Yes;
                    }
                    Verdict::NoRoom => {
                        return self.turn_away(key, action, style, BadValue::NoRoom, core);
                    }
                }
            }
        }
        if core.is_unswept {
            self.measure_removal_or_touch(key, action, (target, place), core);
        }
        let origin = Origin {
            client: self.index,
            ticket: self.replies.reserve(),
            asked_at: core.micros,
            sent_at: core.micros,
            intent: Intent::new(hash, demand, action.expiry()),
            generation: core.router.generation,
            sequel,
        };
        let for_a_copy;
        let action = match sequel {
            Sequel::Read { at_primary: false, .. } => {
                for_a_copy = action.for_a_copy();
                &for_a_copy
            }
            Sequel::Write { .. } => {
                self.replies.await_sync(origin.ticket);
                action
            }
            _ => action,
        };
        core.router.queue(target, &Job { origin, key, action, style, place });
        Taken::Yes
    }

    #[cold]
    fn park(&mut self, core: &mut Core) -> Taken {
        if !mem::replace(&mut self.listed.parked, true) {
            core.parked.push(self.index);
        }
        Taken::Later
    }

    #[cold]
    fn fail(
        &mut self,
        key: &[u8],
        action: &Action<'_>,
        style: Style,
        cause: &'static Refusal,
        core: &mut Core,
    ) -> Taken {
        let asked = ReplyContext {
            verb: action.verb(),
            style,
            key,
            meta_flags: action.meta_flags(),
            epoch: 0,
        };
        self.session.count(Tally::Errors, 1);
        // The key reads as a miss now, and must not live on in a subscriber's own cache.
        if let Some(bucket) = self.session.bucket.as_ref().filter(|bucket| bucket.notifications)
            && asked.verb == Verb::Delete
        {
            core.shared.outbox.add(Notice::of_delete(bucket.id, key));
        }
        self.replies.push(&mut core.pool, |out| asked.write_reply(&KeyReply::Failed(cause), out));
        Taken::Yes
    }

    /// Everything but a request for a key on a connection that has made one before.
    fn serve_unusual(
        &mut self,
        &Request { command, style }: &Request<'_>,
        core: &mut Core,
    ) -> Taken {
        let routes = &core.router.routes;
        let binary = matches!(style, Style::Binary { .. });
        match command {
            Command::Refused(refusal) if refusal.fatal => self.refuse(style, refusal, core),
            Command::Quit => {
                if binary {
                    self.succeed(style, "", "", core);
                }
                self.end();
            }
            Command::Mechanisms => self.succeed(style, "", "PLAIN", core),
            Command::Login(credentials) => return self.log_in(credentials, style, core),
            Command::Version if binary || self.session.listing(routes).is_some() => {
                self.replies.push(&mut core.pool, |out| reply::version(style, out));
            }
            Command::Keyed { key, action: Action::Store(Store { mode: Mode::Set, value, .. }) }
                if !binary && self.session.takes_for_login(routes, key, value) =>
            {
                return self.log_in(Credentials::from_text(value), Style::LINE, core);
            }
            _ if self.session.listing(routes).is_some() => self.discover(command, style, core),
            _ => {
                self.session.fall_back(routes);
                if self.session.bucket.is_some() {
                    return self.serve_bucket(command, style, core);
                }
                let known = routes.is_known();
                let refusal = if known { &refusal::UNAUTHENTICATED } else { &refusal::NOT_READY };
                self.refuse(style, self.session.bar().unwrap_or(refusal), core);
            }
        }
        Taken::Yes
    }

    fn serve_bucket(&mut self, command: Command<'_>, style: Style, core: &mut Core) -> Taken {
        match command {
            Command::Keyed { key, action } => {
                self.session.fresh = false;
                return self.forward(key, &action, style, core);
            }
            // These take in all that the client asked for before them.
            Command::Flush { .. }
            | Command::Stats { .. }
            | Command::CacheDump { .. }
            | Command::Changes { .. }
                if !self.replies.all_answered() =>
            {
                return Taken::Later;
            }
            Command::Flush { when } => self.flush(when, style, core),
            Command::Stats { group } => self.stats(group, style, core),
            Command::CacheDump { class, limit } => self.cache_dump(class, limit, core),
            Command::Changes { cursor } => self.await_changes(cursor, core),
            Command::Cached { name, counts } => self.count_name(name, counts, core),
            Command::Version => self.replies.push(&mut core.pool, |out| reply::version(style, out)),
            Command::Noop(line) => self.succeed(style, line, "", core),
            Command::Refused(refusal) => {
                let limit = self.session.bucket.as_ref().and_then(|own| own.limits.value_bytes);
                if limit.is_some() && *refusal == refusal::TOO_LARGE {
                    self.session.count(Tally::RefusedBySize, 1);
                }
                self.refuse(style, refusal, core);
            }
            _ => self.refuse(style, &refusal::UNKNOWN, core),
        }
        Taken::Yes
    }

    pub fn succeed(&mut self, style: Style, line: &str, value: &str, core: &mut Core) {
        self.replies.push(&mut core.pool, |out| reply::succeed(style, line, value, out));
    }

    fn log_in(
        &mut self,
        credentials: Option<Credentials<'_>>,
        style: Style,
        core: &mut Core,
    ) -> Taken {
        // Requests in flight are counted for the bucket that the client is in when they end.
        if !self.replies.all_answered() {
            return Taken::Later;
        }
        let deadline = core.now + core.limits.login_timeout;
        match self.session.log_in(&core.router.routes, credentials, core.time, deadline) {
            Ok(()) => self.succeed(style, "STORED", "Authenticated", core),
            Err(_) if credentials.is_none() => self.refuse(style, &refusal::BAD_LOGIN_FORMAT, core),
            Err(refusal) => {
                if [refusal::WRONG_LOGIN, refusal::WRONG_PORT_LOGIN].contains(refusal) {
                    match credentials.and_then(|login| core.router.routes.logins.get(login.name)) {
                        Some(bucket) => bucket.meters.add(core.thread, Tally::FailedLogins, 1),
                        None => _ = core.shared.unknown_logins.fetch_add(1, Relaxed),
                    }
                }
                self.refuse(style, refusal, core);
            }
        }
        if let Some(deadline) = self.session.deadline(&core.router.routes, core.now, core.time) {
            core.review_by(deadline);
        }
        Taken::Yes
    }

    fn flush(&mut self, when: i64, style: Style, core: &mut Core) {
        let Some(bucket) = &self.session.bucket else { return };
        if let Some(denial) = denial_by_mode(bucket.mode, true) {
            return self.deny(denial, style, core);
        }
        let delay = seconds_left(when, core.unix_time());
        let request =
            FlushRequest { bucket: bucket.id, delay_seconds: delay.try_into().unwrap_or(0) };
        let (orders, client, ticket) = (core.orders.clone(), self.index, self.replies.reserve());
        let done = move |outcome: FlushOutcome| {
            orders.send(Order::Flushed { client, ticket, style, outcome }).ok();
        };
        self.flushing = true;
        core.shared.flushes.send(Errand::new(request, bucket.namespace, done)).ok();
    }

    pub fn finish_flush(
        &mut self,
        ticket: u64,
        style: Style,
        outcome: FlushOutcome,
        core: &mut Core,
    ) {
        self.flushing = false;
        self.session.count(if outcome.is_ok() { Tally::Flushes } else { Tally::Errors }, 1);
        self.replies.fill(ticket, &mut core.pool, |out| match outcome {
            Ok(()) => reply::succeed(style, "OK", "", out),
            Err(refusal) => reply::refuse(style, refusal, out),
        });
    }

    fn discover(&mut self, command: Command<'_>, style: Style, core: &mut Core) {
        let listing = self.session.listing(&core.router.routes).map(Discovery::listing);
        let listing: &[u8] = listing.as_deref().unwrap_or_default().as_bytes();
        match command {
            Command::ClusterConfig => {
                self.replies.push(&mut core.pool, |out| reply::cluster_config(listing, out));
            }
            Command::Keyed { key, action: action @ Action::Get { .. } } => {
                let asked =
                    ReplyContext { verb: action.verb(), style, key, meta_flags: &[], epoch: 0 };
                let answer = if key == DISCOVERY_KEY {
                    KeyReply::local_hit(listing)
                } else {
                    KeyReply::Miss
                };
                self.replies.push(&mut core.pool, |out| asked.write_reply(&answer, out));
            }
            // Some clients read the version from here.
            Command::Stats { group: b"" } => {
                let rows = stats::process(core);
                self.replies.push(&mut core.pool, |out| reply::stats(style, &rows, out));
            }
            Command::Noop(line) => self.succeed(style, line, "", core),
            _ => self.refuse(style, &refusal::DISCOVERY_ONLY, core),
        }
    }
}
