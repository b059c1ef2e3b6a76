//! The built-in gateway's link to the leader: direct calls while this control server leads, else HTTP.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_control::Actor;
use memdeck_gateway::{CallResult, ControlApi, GatewayServer};
use memdeck_model::{
    feed::{FeedBatch, FeedPoll, FeedTimestamp, Publication},
    link::{
        CONTACT_LIMIT, Dump, DumpRequest, FOLLOW_WAIT, FenceRequest, FlushRequest, Position,
        Report, SweepCall, Update,
    },
    problem::{Problem, ProblemKind},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::state::{LeaderLocation, LeaderState};

/// After a pause of this length, the leader may have gone on without this gateway.
const PAUSE: Duration = CONTACT_LIMIT.saturating_sub(FOLLOW_WAIT);
const CHECK_EVERY: Duration = Duration::from_millis(200);
/// With no word from a leader by then, it serves on like any gateway that is out of contact.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(10);

/// Whichever control server leads. Calls wait until one does.
#[derive(Clone)]
pub struct LeaderLink {
    leadership: Arc<LeaderState>,
    /// The start of the last call that found the gateway up to date.
    confirmed: watch::Sender<Instant>,
}

/// Calls the leader for as long as its term lasts: `$here` if that is this control server, and else
/// `$method` over HTTP.
macro_rules! call {
    ($link:ident.$method:ident($request:ident), $local:ident => $here:expr) => {{
        let leader = $link.leadership.leader().await.ok_or_else(no_leader)?;
        let calling = async {
            match &leader.location {
                LeaderLocation::Local($local) => $here,
                LeaderLocation::Remote(peer) => peer.gateway_api.$method($request).await,
            }
        };
        leader.ended.run_until_cancelled(calling).await.unwrap_or_else(|| Err(no_leader()))
    }};
}

impl LeaderLink {
    pub fn new(leadership: Arc<LeaderState>) -> Self {
        Self { leadership, confirmed: watch::Sender::new(Instant::now()) }
    }

    /// Keeps a gateway that wakes from a pause from serving until it has caught up, if there is
    /// another control server that could have flushed a bucket meanwhile. Never returns.
    pub async fn guard_against_pauses(&self, gateway: &GatewayServer) {
        let (mut awake, mut guarded) = (Instant::now(), false);
        loop {
            let now = Instant::now();
            awake = if guarded && now > awake + PAUSE { self.catch_up(now).await } else { now };
            let has_peers = self.leadership.has_peers();
            if guarded || has_peers {
                gateway.serve_until(has_peers.then_some(awake + PAUSE));
            }
            guarded = has_peers;
            sleep(CHECK_EVERY).await;
        }
    }

    /// Gives a time after `woken` at which the gateway was as current as it can be.
    async fn catch_up(&self, woken: Instant) -> Instant {
        tracing::warn!(
            "this control server was paused, so its gateway waits for the leader's word"
        );
        let mut confirmed = self.confirmed.subscribe();
        let caught_up = async { confirmed.wait_for(|at| *at >= woken).await.map(|at| *at) };
        let Ok(Ok(at)) = timeout(CATCH_UP_LIMIT, caught_up).await else { return Instant::now() };
        at
    }
}

impl ControlApi for LeaderLink {
    async fn follow(&self, position: Position) -> CallResult<Update> {
        let (asked, mut settled) = (Instant::now(), position.acknowledged == position.received);
        let update = call!(self.follow(position), local => {
            settled &= local.term.is_sure();
            local.control.gateways.follow(&actor(), position).await
        })?;
        if settled && !update.has_routing() {
            self.confirmed.send_replace(asked);
        }
        Ok(update)
    }

    async fn report(&self, report: Report) -> CallResult<()> {
        call!(self.report(report), local => local.control.gateways.report(&actor(), report).await)
    }

    async fn flush(&self, request: FlushRequest) -> CallResult<()> {
        call!(self.flush(request), local => {
            local.control.buckets.flush_for_gateway(&actor(), request).await
        })
    }

    async fn sweep(&self, call: SweepCall) -> CallResult<()> {
        call!(self.sweep(call), local => local.control.gateways.call_for_sweep(&actor(), &call))
    }

    async fn fence(&self, request: FenceRequest) -> CallResult<()> {
        call!(self.fence(request), local => local.control.gateways.fence(&actor(), request).await)
    }

    async fn dump(&self, request: DumpRequest) -> CallResult<Dump> {
        call!(self.dump(request), local => {
            local.control.keys.dump_for_gateway(&actor(), request).await
        })
    }

    async fn publish(&self, publication: Publication) -> CallResult<FeedTimestamp> {
        call!(self.publish(publication), local => {
            local.control.gateways.publish_changes(&actor(), publication)
        })
    }

    async fn poll(&self, poll: FeedPoll) -> CallResult<FeedBatch> {
        call!(self.poll(poll), local => local.control.gateways.poll_changes(&actor(), poll).await)
    }
}

fn actor() -> Actor {
    Actor::system("gateway")
}

fn no_leader() -> Problem {
    Problem::new(ProblemKind::Unavailable, "The leader has changed.")
}
