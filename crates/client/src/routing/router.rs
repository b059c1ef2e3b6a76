//! Sends requests to the engine of the present lease.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use memdeck_dial::transport::Stream;
use memdeck_gateway::{GatewayLimits, RoutingClient};
use memdeck_model::problem::{Problem, ProblemKind};
use rustls::ClientConfig;
use tokio::{sync::Semaphore, time::timeout};

use super::{control_server::TokenControl, pipe::EnginePipe};
use crate::{
    Error, Result,
    connection::MAX_WAITING,
    settings::RoutingSettings,
    wire::{CommandBatch, MetaReply},
};

const FEED_BUFFER_BYTES: usize = 64 << 10;

pub struct InProcessRouter {
    client: RoutingClient,
    pipe: Mutex<Option<Arc<EnginePipe>>>,
    places: Arc<Semaphore>,
    timeout: Duration,
}

fn no_lease(problem: Problem) -> Error {
    Error::Unavailable(problem.message)
}

impl InProcessRouter {
    /// Returns once it has a lease, or has failed to get one. Only a fault of the setup is an error.
    pub async fn start(
        settings: &RoutingSettings,
        tls: ClientConfig,
        limit: Duration,
    ) -> Result<Self> {
        let (name, zone) = (settings.name.clone().unwrap_or_else(own_name), settings.zone.clone());
        let mut limits = GatewayLimits::default();
        limits.node_timeout = settings.node_timeout.unwrap_or(limits.node_timeout);
        let client = RoutingClient::start(name, zone, limits, TokenControl::new(settings, tls)?);
        timeout(limit, client.started()).await.ok();
        match client.engine() {
            Err(problem) if problem.kind == ProblemKind::Invalid => {
                Err(Error::Setup(problem.message))
            }
            _ => {
                let places = Arc::new(Semaphore::new(MAX_WAITING));
                Ok(Self { client, pipe: Mutex::default(), places, timeout: limit })
            }
        }
    }

    /// Gives one reply for each command. After [`Error::Unavailable`] it is safe to send the batch
    /// elsewhere.
    pub async fn send(&self, batch: &CommandBatch) -> Result<Vec<MetaReply>> {
        let mut is_sent: bool = false;
        let exchange = async {
            let Ok(place) = Arc::clone(&self.places).acquire_owned().await else { return Ok(None) };
            let Some(answered) = self.pipe()?.send(batch, place) else { return Ok(None) };
            is_sent = true;
            Ok(answered.await.ok())
        };
        let cause: &str = match timeout(self.timeout, exchange).await {
            Ok(Ok(Some(replies))) => return Ok(replies),
            Ok(Err(error)) => return Err(error),
            Ok(Ok(None)) => "the routing client's lease has ended",
            Err(_) => "the nodes did not answer in time",
        };
        let error = if is_sent && batch.only_once { Error::Uncertain } else { Error::Unavailable };
        Err(error(cause.to_owned()))
    }

    fn pipe(&self) -> Result<Arc<EnginePipe>> {
        let mut last = self.pipe.lock().unwrap_or_else(PoisonError::into_inner);
        match last.as_ref().filter(|pipe| pipe.is_open()) {
            Some(pipe) => Ok(Arc::clone(pipe)),
            None => {
                let pipe = EnginePipe::open(&self.client.engine().map_err(no_lease)?);
                Ok(Arc::clone(last.insert(pipe)))
            }
        }
    }

    /// A connection of its own, which ends with the lease.
    pub fn open(&self) -> Result<Box<dyn Stream>> {
        let (ours, theirs) = tokio::io::duplex(FEED_BUFFER_BYTES);
        self.client.engine().map_err(no_lease)?.serve(Box::new(theirs));
        Ok(Box::new(ours))
    }

    pub async fn close(&self) {
        self.client.stop().await;
    }
}

/// The program, its process id and its host.
fn own_name() -> String {
    let program = std::env::current_exe().unwrap_or_default();
    let program = program.file_name().unwrap_or_default().to_string_lossy();
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").map(|it| format!(" on {it}"));
    format!("{program}[{}]{}", std::process::id(), host.unwrap_or_default().trim_end())
}
