//! Carries out one request: forwards one for a key, and answers the others here.

use std::sync::atomic::Ordering::Relaxed;

use memdeck_model::{
    cached::{Reads, is_name},
    link::FlushRequest,
};
use memdeck_protocol::{
    limits::seconds_left,
    refusal,
    reply::{self, KeyReply, ReplyContext},
    request::{
        BucketCredentials, ClientCommand, ClientRequest, KeyAction, Storage, StoreMode, Style,
    },
};

use super::{
    client::ClientConn,
    context::{Context, RequestPause},
    forward::{Taken, denial_by_mode},
    in_flight::KeyRequest,
    stats::process_stats,
};
use crate::{
    messages::{EngineOutput, FlushJob, FlushOutcome, ReplyTo},
    metrics::CounterKind,
    routing::DiscoveryList,
};

/// How clients of ElastiCache ask for the node list, if they take it for older than 1.4.14.
const DISCOVERY_KEY: &[u8] = b"AmazonElastiCache:cluster";

impl ClientConn {
    #[inline]
    pub fn serve(&mut self, request: &ClientRequest<'_>, cx: &mut Context) -> Taken {
        match &request.command {
            ClientCommand::Keyed { key, action } if !self.session.is_fresh => {
                self.forward(KeyRequest { key, action, style: request.style }, cx)
            }
            _ => self.serve_unusual(request, cx),
        }
    }

    /// Everything but a request for a key on a connection that has made one before.
    fn serve_unusual(&mut self, request: &ClientRequest<'_>, cx: &mut Context) -> Taken {
        use ClientCommand::*;
        let ClientRequest { command, style } = *request;
        let routes = &cx.router.routes;
        let binary = matches!(style, Style::Binary { .. });
        match command {
            Refused(refusal) if refusal.fatal => self.refuse(style, refusal, &mut cx.pool),
            Quit => {
                if binary {
                    self.succeed(style, "", "", &mut cx.pool);
                }
                self.end();
            }
            Mechanisms => self.succeed(style, "", "PLAIN", &mut cx.pool),
            Login(credentials) => return self.log_in(credentials, style, cx),
            Version if binary || self.session.listing(routes).is_some() => {
                self.replies.push(&mut cx.pool, |out| reply::version(style, out));
            }
            Keyed {
                key,
                action: KeyAction::Store(Storage { mode: StoreMode::Set, value, .. }),
            } if !binary && self.session.takes_for_login(routes, key, value) => {
                return self.log_in(BucketCredentials::from_text(value), Style::LINE, cx);
            }
            _ if self.session.listing(routes).is_some() => self.discover(command, style, cx),
            _ => {
                self.session.fall_back(routes);
                if self.session.bucket.is_some() {
                    return self.serve_bucket(request, cx);
                }
                let known = routes.is_known();
                let refusal = if known { &refusal::UNAUTHENTICATED } else { &refusal::NOT_READY };
                self.refuse(style, self.session.refusal().unwrap_or(refusal), &mut cx.pool);
            }
        }
        Taken::Yes
    }

    fn serve_bucket(&mut self, request: &ClientRequest<'_>, cx: &mut Context) -> Taken {
        use ClientCommand::*;
        let ClientRequest { command, style } = *request;
        match command {
            Keyed { key, action } => {
                self.session.is_fresh = false;
                return self.forward(KeyRequest { key, action: &action, style }, cx);
            }
            // These take in all that the client asked for before them.
            Flush { .. } | Stats { .. } | CacheDump { .. } | Changes { .. }
                if !self.replies.all_answered() =>
            {
                return Taken::Later;
            }
            Flush { .. } | CacheDump { .. } | Changes { .. } if cx.pause != RequestPause::None => {
                return Taken::Later;
            }
            Flush { when } => self.flush(when, style, cx),
            Stats { group } => self.stats(group, style, cx),
            CacheDump { class, limit } => self.cache_dump(class, limit, cx),
            Changes { cursor } => self.await_changes(cursor, cx),
            Cached { name, counts } => self.count_name(name, counts, cx),
            Version => self.replies.push(&mut cx.pool, |out| reply::version(style, out)),
            Noop(line) => self.succeed(style, line, "", &mut cx.pool),
            Refused(refusal) => {
                let limit = self.session.bucket.as_ref().and_then(|own| own.limits.value_bytes);
                if limit.is_some() && *refusal == refusal::TOO_LARGE {
                    self.session.count(CounterKind::RefusedBySize, 1);
                }
                self.refuse(style, refusal, &mut cx.pool);
            }
            _ => self.refuse(style, &refusal::UNKNOWN, &mut cx.pool),
        }
        Taken::Yes
    }

    fn log_in(
        &mut self,
        credentials: Option<BucketCredentials<'_>>,
        style: Style,
        cx: &mut Context,
    ) -> Taken {
        // Requests in flight are counted for the bucket that the client is in when they end.
        if !self.replies.all_answered() {
            return Taken::Later;
        }
        let deadline = cx.now + cx.limits.login_timeout;
        match self.session.log_in(&cx.router.routes, credentials, cx.time, deadline) {
            Ok(()) => self.succeed(style, "STORED", "Authenticated", &mut cx.pool),
            Err(_) if credentials.is_none() => {
                self.refuse(style, &refusal::BAD_LOGIN_FORMAT, &mut cx.pool)
            }
            Err(refusal) => {
                if [refusal::WRONG_LOGIN, refusal::WRONG_PORT_LOGIN].contains(refusal) {
                    match credentials.and_then(|login| cx.router.routes.logins.get(login.name)) {
                        Some(bucket) => bucket.metrics.count_failed_login(cx.thread),
                        None => _ = cx.shared.metrics.unknown_logins.fetch_add(1, Relaxed),
                    }
                }
                self.refuse(style, refusal, &mut cx.pool);
            }
        }
        if let Some(deadline) = self.session.deadline(&cx.router.routes, cx.now, cx.time) {
            cx.review_by(deadline);
        }
        Taken::Yes
    }

    fn flush(&mut self, when: i64, style: Style, cx: &mut Context) {
        let Some(bucket) = &self.session.bucket else { return };
        if let Some(denial) = denial_by_mode(bucket.mode, true) {
            return self.deny(denial, style, &mut cx.pool);
        }
        let delay = seconds_left(when, cx.unix_time());
        let request =
            FlushRequest { bucket: bucket.id, delay_seconds: delay.try_into().unwrap_or(0) };
        let job = FlushJob { request, namespace: bucket.namespace, asked: cx.now };
        self.flushing = true;
        cx.outputs.push_back(EngineOutput::Flush(self.defer(style), job));
    }

    pub fn finish_flush(&mut self, to: ReplyTo, outcome: FlushOutcome, cx: &mut Context) {
        let ReplyTo { ticket, style, .. } = to;
        (self.flushing, self.is_deferred) = (false, false);
        self.session
            .count(if outcome.is_ok() { CounterKind::Flushes } else { CounterKind::Errors }, 1);
        self.replies.fill(ticket, &mut cx.pool, |out| match outcome {
            Ok(()) => reply::succeed(style, "OK", "", out),
            Err(refusal) => reply::refuse(style, refusal, out),
        });
    }

    /// Call only when all that the client has asked is answered, so that it has one at a time.
    fn await_changes(&mut self, cursor: &[u8], cx: &mut Context) {
        let Some(bucket) = &self.session.bucket else { return };
        if let Some(denial) = denial_by_mode(bucket.mode, false) {
            return self.deny(denial, Style::LINE, &mut cx.pool);
        } else if !bucket.notifications {
            return self.refuse(Style::LINE, &refusal::NO_NOTIFICATIONS, &mut cx.pool);
        }
        let (bucket, to) = (bucket.id, self.defer(Style::LINE));
        cx.outputs.push_back(EngineOutput::Changes(to, bucket, cursor.to_vec()));
    }

    fn count_name(&mut self, name: &[u8], counts: [u64; 4], cx: &mut Context) {
        let Some(bucket) = &self.session.bucket else { return };
        let [local_hits, hits, misses, load_us] = counts;
        let reads = Reads { local_hits, hits, misses, load_us };
        match str::from_utf8(name).ok().filter(|name| is_name(name)) {
            None => self.refuse(Style::LINE, &refusal::BAD_FORMAT, &mut cx.pool),
            Some(name) if cx.shared.metrics.cached_names.add(bucket.id, name, reads) => {
                self.succeed(Style::LINE, "OK", "", &mut cx.pool);
            }
            Some(_) => self.refuse(Style::LINE, &refusal::TOO_MANY_NAMES, &mut cx.pool),
        }
    }

    fn discover(&mut self, command: ClientCommand<'_>, style: Style, cx: &mut Context) {
        let listing = self.session.listing(&cx.router.routes).map(DiscoveryList::listing);
        let listing: &[u8] = listing.as_deref().unwrap_or_default().as_bytes();
        match command {
            ClientCommand::ClusterConfig => {
                self.replies.push(&mut cx.pool, |out| reply::cluster_config(listing, out));
            }
            ClientCommand::Keyed { key, action: action @ KeyAction::Get { .. } } => {
                let asked =
                    ReplyContext { verb: action.verb(), style, key, meta_flags: &[], epoch: 0 };
                let is_listing: bool = key == DISCOVERY_KEY;
                let answer = if is_listing { KeyReply::local_hit(listing) } else { KeyReply::Miss };
                self.replies.push(&mut cx.pool, |out| asked.write_reply(&answer, out));
            }
            // Some clients read the version from here.
            ClientCommand::Stats { group: b"" } => {
                let rows = process_stats(cx);
                self.replies.push(&mut cx.pool, |out| reply::stats(style, &rows, out));
            }
            ClientCommand::Noop(line) => self.succeed(style, line, "", &mut cx.pool),
            _ => self.refuse(style, &refusal::DISCOVERY_ONLY, &mut cx.pool),
        }
    }
}
