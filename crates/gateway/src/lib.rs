//! Memdeck's data path: serves memcached clients from the nodes that a snapshot names.
//!
//! Each `worker` thread owns its clients and its own connection to every node, so a request meets
//! no lock that another thread wants. The exceptions are the rare store that draws on its bucket's
//! `growth`, a change to a bucket that has a `feed`, and commands that name no key.
//!
//! The loops in `console` run on the caller's runtime: they compile snapshots into `routes`, hand
//! those to the workers, and report the `meters` and what the workers `observe`.

mod config;
mod console;
mod crew;
mod discovery;
mod entrance;
mod feed;
mod greeting;
mod growth;
mod meters;
mod names;
mod node_info;
mod observe;
mod pace;
mod ports;
mod restarts;
mod routes;
mod supervisor;
mod tls;
mod worker;

use std::{io, net::SocketAddr, sync::Arc, time::Instant};

use tokio::{
    sync::{mpsc, watch},
    task::JoinHandle,
};
use tokio_util::sync::{CancellationToken, DropGuard};

pub use config::{Config, Limits, TlsConfig};
pub use console::{Console, ConsoleError};
pub use entrance::Entrance;
pub use tls::Certificate;

use crate::{
    console::{flush, follow::Follower, report, usage_file},
    crew::Crew,
    feed::Publisher,
    ports::Ports,
    routes::Routes,
    worker::Order,
};

/// Why a gateway could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("The gateway cannot listen on {address}: {cause}.")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("{0}")]
    Tls(String),
    #[error("The gateway cannot start its threads: {0}.")]
    Threads(io::Error),
}

/// A running gateway. Dropping it starts a [`Gateway::stop`] that nobody waits for.
pub struct Gateway {
    address: SocketAddr,
    entrance: Entrance,
    routes: watch::Receiver<Arc<Routes>>,
    stop: DropGuard,
    task: JoinHandle<()>,
}

impl Gateway {
    /// Opens the shared port. Call it on a tokio runtime, which then runs the calls to `console`.
    pub fn start(mut config: Config, console: impl Console) -> Result<Self, StartError> {
        let certificate = config.tls.clone().map(Certificate::load).transpose()?.map(Arc::new);
        let (flush_sender, mut flushes) = mpsc::unbounded_channel();
        let crew = Arc::new(Crew::start(&config, flush_sender).map_err(StartError::Threads)?);
        let (ports, address) = Ports::open(&config, Arc::clone(&crew), certificate.clone())
            .map_err(|cause| StartError::Listen { address: config.listen, cause })?;
        if config.identity.address.is_empty() {
            config.identity.address = address.to_string();
        }

        let (publisher, routes) = watch::channel(Arc::<Routes>::default());
        let (stop, id) = (CancellationToken::new(), config.identity.id.clone());
        let snapshot_file = config.snapshot_file.clone();
        let mut follower = Follower::new(config, Arc::clone(&crew), ports, certificate, publisher);
        let (stopping, published) = (stop.clone(), routes.clone());
        let entrance = Entrance(Arc::downgrade(&crew));
        let task = tokio::spawn(async move {
            let (console, shared) = (&console, &*crew.shared);
            let served = CancellationToken::new();
            let mut changes = Publisher::new(id.clone(), &shared.outbox, published.clone());
            // Runs a loop again after each panic, unless serving has ended.
            macro_rules! supervised {
                ($name:literal, $work:expr) => {
                    async {
                        while shared.restarts.panicked($name, $work).await && !served.is_cancelled()
                        {
                        }
                    }
                };
            }
            let serve = async {
                // Requests in flight may wait for a release or a flush, so the loops outlast them.
                tokio::select! {
                    () = supervised!("snapshot loop", follower.run(console)) => {}
                    () = supervised!("flush loop", flush::run(console, &mut flushes, &published)) => {}
                    () = supervised!("sweep call loop", shared.sweep_calls.run(console)) => {}
                    () = supervised!("change publishing loop", changes.run(console)) => {}
                    () = supervised!("change polling loop", shared.inbox.run(console)) => {}
                    () = supervised!("fence call loop", shared.fence_calls.run(console)) => {}
                    () = supervised!("key dump loop", shared.dumps.run(console)) => {}
                    () = async { stopping.cancelled().await; crew.stop().await } => {}
                }
                served.cancel();
                changes.finish(console).await;
            };
            let file = snapshot_file.as_deref();
            tokio::join!(
                serve,
                supervised!(
                    "report loop",
                    report::run(console, id.clone(), &crew, &published, &served)
                ),
                supervised!("usage saving loop", usage_file::run(file, &published, &served)),
            );
            follower.leave(console).await;
        });
        Ok(Self { address, entrance, routes, stop: stop.drop_guard(), task })
    }

    /// The shared port's address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn entrance(&self) -> Entrance {
        self.entrance.clone()
    }

    /// Refuses requests from `end` on, until this is called again. Not for a gateway that has a
    /// [`Config::stop_after`], which sets its own end.
    pub fn serve_until(&self, end: Option<Instant>) {
        if let Some(crew) = self.entrance.0.upgrade() {
            crew.tell(|| Order::ServeUntil(end));
        }
    }

    /// Makes a worker thread panic, for the tests of its restart. No input can do that.
    #[doc(hidden)]
    pub fn panic_thread(&self, index: usize) {
        if let Some(member) =
            self.entrance.0.upgrade().as_ref().and_then(|it| it.members.get(index))
        {
            member.orders.send(Order::Panic).ok();
        }
    }

    /// Waits until a snapshot is in force, from the console or from the snapshot file.
    pub async fn ready(&self) {
        // This fails only once the gateway has stopped, when there is nothing left to wait for.
        self.routes.clone().wait_for(|routes| routes.is_known()).await.ok();
    }

    /// Lets requests in flight finish, sends the last counters and takes leave of the console.
    pub async fn stop(self) {
        drop(self.stop);
        if let Err(error) = self.task.await {
            tracing::error!(%error, "The gateway did not stop cleanly");
        }
    }
}
