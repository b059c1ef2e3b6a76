//! Keeps a connection to each gateway, and spreads requests over those that are up. With a
//! routing client, they get only the requests that it cannot serve.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::{
    Error, Result,
    connection::{self, MAX_WAITING, PipelinedRequest},
    dial::Dialer,
    settings::GatewayAddress,
    wire::{CommandBatch, MetaReply},
};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The way to a gateway, or why there is none. None until it has been dialled once.
type GatewayLink = Option<Result<mpsc::Sender<PipelinedRequest>>>;

pub struct GatewayPool {
    gateways: Vec<watch::Receiver<GatewayLink>>,
    next_gateway: AtomicUsize,
    dialer: Arc<Dialer>,
    _tasks: JoinSet<()>,
}

impl GatewayPool {
    /// Returns once one gateway is up or all have failed. Only a fault of the setup is an error:
    /// an application must be able to start while its cache is down.
    pub async fn open(dialer: &Arc<Dialer>) -> Result<Self> {
        let (mut tasks, mut gateways) = (JoinSet::new(), Vec::new());
        for address in &dialer.settings.gateways {
            let (state, gateway) = watch::channel(None);
            tasks.spawn(keep_connected(Arc::clone(dialer), address.clone(), state));
            gateways.push(gateway);
        }
        let mut first_tries: FuturesUnordered<_> =
            gateways.iter().cloned().map(first_try).collect();
        let mut fault: Result<()> = Ok(());
        while let Some(failure) = first_tries.next().await {
            match failure {
                Some(error @ Error::Setup(_)) => fault = Err(error),
                Some(_) => {}
                None => {
                    fault = Ok(());
                    break;
                }
            }
        }
        let (next_gateway, dialer) = (AtomicUsize::new(0), Arc::clone(dialer));
        fault.map(|()| Self { gateways, next_gateway, dialer, _tasks: tasks })
    }

    /// Gives one reply for each command. Each gateway is tried once at most, and a batch that must
    /// run only once goes to another only if it was never written.
    pub async fn send(&self, batch: CommandBatch) -> Result<Vec<MetaReply>> {
        #[cfg(feature = "routing")]
        if let Some(router) = &self.dialer.router {
            match router.send(&batch).await {
                Err(Error::Unavailable(_)) if !self.gateways.is_empty() => {}
                outcome => return outcome,
            }
        }
        let (bytes, first) = (Bytes::from(batch.bytes), self.next_gateway.fetch_add(1, Relaxed));
        let mut failure: Option<Error> = None;
        let count = self.gateways.len();
        for index in (0..count).map(|step| (first % count + step) % count) {
            let state = self.gateways[index].borrow().clone();
            let requests = match state {
                Some(Ok(requests)) => requests,
                Some(Err(error)) => {
                    failure = Some(error);
                    continue;
                }
                None => continue,
            };
            let Ok(place) = requests.reserve().await else { continue };
            let (answer, answered) = oneshot::channel();
            let (replies, deadline) = (batch.count, Instant::now() + self.dialer.settings.timeout);
            place.send(PipelinedRequest { bytes: bytes.clone(), replies, deadline, answer });
            match answered.await {
                Ok(Some(replies)) => return Ok(replies),
                Err(_) if batch.only_once => return Err(Error::Uncertain(NO_ANSWER.to_owned())),
                Ok(None) | Err(_) => {}
            }
        }
        Err(failure.unwrap_or_else(|| Error::Unavailable(NO_ANSWER.to_owned())))
    }
}

const NO_ANSWER: &str = "the gateway did not answer";

async fn first_try(mut gateway: watch::Receiver<GatewayLink>) -> Option<Error> {
    gateway.wait_for(Option::is_some).await.ok()?.clone()?.err()
}

async fn keep_connected(
    dialer: Arc<Dialer>,
    address: GatewayAddress,
    state: watch::Sender<GatewayLink>,
) {
    let mut pause = FIRST_PAUSE;
    loop {
        let failure = match dialer.dial(&address).await {
            Ok(stream) => {
                let (requests, queue) = mpsc::channel(MAX_WAITING);
                state.send_replace(Some(Ok(requests)));
                pause = FIRST_PAUSE;
                address.unavailable(connection::drive(stream, queue).await)
            }
            Err(error) => error,
        };
        if pause == FIRST_PAUSE {
            tracing::warn!(%failure, "a gateway is down");
        }
        state.send_replace(Some(Err(failure)));
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}
