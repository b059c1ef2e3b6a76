//! The gateway inside `memdeck serve`. It calls the control plane directly while its console
//! leads, and the leader while its console stands by.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use memdeck_control::Actor;
use memdeck_gateway::{CallResult, ControlApi, GatewayConfig, GatewayServer};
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

use crate::{
    cli::ServeArguments,
    consoles::{Consoles, Holder},
};

/// After a pause of this length, the leader may have gone on without this gateway.
const PAUSE: Duration = CONTACT_LIMIT.saturating_sub(FOLLOW_WAIT);
const PULSE: Duration = Duration::from_millis(200);
/// With no word from a leader by then, it serves on like any gateway that is out of contact.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(10);

/// Its id is still to be filled in.
pub fn config(arguments: &ServeArguments) -> Result<GatewayConfig> {
    let mut config =
        GatewayConfig::new(arguments.gateway_listen, super::identity("embedded", None));
    config.engine.threads = arguments.gateway_threads.get();
    config.engine.zone = arguments.gateway_zone.as_ref().map(|zone| zone.as_str().to_owned());
    config.engine.limits = arguments.limits.limits();
    config.tls = super::tls(
        &arguments.gateway_tls_cert,
        &arguments.gateway_tls_key,
        arguments.gateway_tls_required,
    )?;
    Ok(config)
}

/// Whichever console leads. Calls wait until one does.
#[derive(Clone)]
pub struct LeadingConsole {
    consoles: Arc<Consoles>,
    /// The start of the last call that found the gateway up to date.
    confirmed: watch::Sender<Instant>,
}

/// Calls the leader in one way or the other, for as long as its term lasts.
macro_rules! call {
    ($link:ident, $office:ident => $here:expr, $remote:ident => $there:expr) => {{
        let post = $link.consoles.post().await.ok_or_else(no_leader)?;
        let calling = async {
            match &post.holder {
                Holder::Here($office) => $here,
                Holder::There(relay) => {
                    let $remote = &relay.console;
                    $there
                }
            }
        };
        post.ended.run_until_cancelled(calling).await.unwrap_or_else(|| Err(no_leader()))
    }};
}

impl LeadingConsole {
    pub fn among(consoles: Arc<Consoles>) -> Self {
        Self { consoles, confirmed: watch::Sender::new(Instant::now()) }
    }

    /// Keeps a gateway that wakes from a pause from serving until it has caught up, if there is
    /// another console that could have flushed a bucket meanwhile. Never returns.
    pub async fn guard_against_pauses(&self, gateway: &GatewayServer) {
        let (mut awake, mut guarded) = (Instant::now(), false);
        loop {
            let now = Instant::now();
            awake = if guarded && now > awake + PAUSE { self.catch_up(now).await } else { now };
            let company = self.consoles.has_company();
            if guarded || company {
                gateway.serve_until(company.then_some(awake + PAUSE));
            }
            guarded = company;
            sleep(PULSE).await;
        }
    }

    /// Gives a time after `woken` at which the gateway was as current as it can be.
    async fn catch_up(&self, woken: Instant) -> Instant {
        tracing::warn!("this console was paused, so its gateway waits for the leader's word");
        let mut confirmed = self.confirmed.subscribe();
        let caught_up = async { confirmed.wait_for(|at| *at >= woken).await.map(|at| *at) };
        timeout(CATCH_UP_LIMIT, caught_up)
            .await
            .ok()
            .and_then(Result::ok)
            .unwrap_or_else(Instant::now)
    }
}

impl ControlApi for LeadingConsole {
    async fn follow(&self, position: Position) -> CallResult<Update> {
        let (asked, mut settled) = (Instant::now(), position.acknowledged == position.received);
        let update = call!(
            self,
            office => {
                settled &= office.term.is_sure();
                office.control.gateways.follow(&actor(), position).await
            },
            remote => remote.follow(position).await
        )?;
        if settled && update.snapshot.is_none() {
            self.confirmed.send_replace(asked);
        }
        Ok(update)
    }

    async fn report(&self, report: Report) -> CallResult<()> {
        call!(
            self,
            office => office.control.gateways.report(&actor(), report).await,
            remote => remote.report(report).await
        )
    }

    async fn flush(&self, request: FlushRequest) -> CallResult<()> {
        call!(
            self,
            office => office.control.buckets.flush_for_gateway(&actor(), request).await,
            remote => remote.flush(request).await
        )
    }

    async fn sweep(&self, call: SweepCall) -> CallResult<()> {
        call!(
            self,
            office => office.control.gateways.call_for_sweep(&actor(), &call),
            remote => remote.sweep(call).await
        )
    }

    async fn fence(&self, request: FenceRequest) -> CallResult<()> {
        call!(
            self,
            office => office.control.gateways.fence(&actor(), request).await,
            remote => remote.fence(request).await
        )
    }

    async fn dump(&self, request: DumpRequest) -> CallResult<Dump> {
        call!(
            self,
            office => office.control.keys.dump_for_gateway(&actor(), request).await,
            remote => remote.dump(request).await
        )
    }

    async fn publish(&self, publication: Publication) -> CallResult<FeedTimestamp> {
        call!(
            self,
            office => office.control.gateways.publish_changes(&actor(), publication),
            remote => remote.publish(publication).await
        )
    }

    async fn poll(&self, poll: FeedPoll) -> CallResult<FeedBatch> {
        call!(
            self,
            office => office.control.gateways.poll_changes(&actor(), poll).await,
            remote => remote.poll(poll).await
        )
    }
}

fn actor() -> Actor {
    Actor::system("gateway")
}

fn no_leader() -> Problem {
    Problem::new(ProblemKind::Unavailable, "The leading console has changed.")
}
