//! Starts a gateway's threads and loops, and stops them.

use std::{
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Instant,
};

use memdeck_gateway_core::{lock, messages::EngineCommand, routing::Routes};
use tokio::{net::TcpListener, sync::watch, task::JoinHandle};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    admin::AdminServer,
    config::{GatewayConfig, GatewayStartError},
    control::{ChangePublisher, ControlApi, send_reports},
    follow::FollowLoop,
    in_process::InProcessConnector,
    listeners::Listeners,
    pool::WorkerPool,
    tls::ServerCertificate,
    usage_file,
    worker::WorkerMessage,
};

/// A running gateway. Dropping it starts a [`GatewayServer::stop`] that nobody waits for.
pub struct GatewayServer {
    address: SocketAddr,
    admin_address: Option<SocketAddr>,
    pool: Weak<WorkerPool>,
    routes: watch::Receiver<Arc<Routes>>,
    stop: DropGuard,
    task: JoinHandle<()>,
}

impl GatewayServer {
    /// Opens the shared port. Call it on a tokio runtime, which then runs the calls to `control`.
    pub fn start(
        mut config: GatewayConfig,
        control: impl ControlApi,
    ) -> Result<Self, GatewayStartError> {
        let certificate =
            config.tls.clone().map(ServerCertificate::load).transpose()?.map(Arc::new);
        let uses_io_uring: bool = config.io.uses_io_uring().map_err(GatewayStartError::IoUring)?;
        let pool = Arc::new(
            WorkerPool::start(&config.engine, uses_io_uring).map_err(GatewayStartError::Threads)?,
        );
        let (listeners, address) =
            Listeners::open(config.listen, Arc::clone(&pool), certificate)
                .map_err(|cause| GatewayStartError::Listen { address: config.listen, cause })?;
        if config.identity.address.is_empty() {
            config.identity.address = address.to_string();
        }
        let (admin, admin_address) = config.admin_listen.map(open_admin_port).transpose()?.unzip();
        lock(&pool.calls.status.load).admin_address = admin_address.map(|it| it.to_string());
        lock(&pool.calls.status.last_call).position.gateway = config.identity.clone();

        let (publisher, routes) = watch::channel(Arc::<Routes>::default());
        let (stop, id) = (CancellationToken::new(), config.identity.id.clone());
        let snapshot_file = config.snapshot_file.clone();
        let mut follower = FollowLoop::new(config, Arc::clone(&pool), listeners, publisher);
        let (stopping, published, weak) = (stop.clone(), routes.clone(), Arc::downgrade(&pool));
        let task = tokio::spawn(async move {
            let (control, calls, routes) = (&control, &*pool.calls, &published);
            let served = CancellationToken::new();
            let mut changes = ChangePublisher::new(id.clone(), calls, routes.clone());
            // Runs a loop again after each panic, unless serving has ended.
            macro_rules! supervised {
                ($name:literal, $work:expr) => {
                    async {
                        while calls.restarts.panicked($name, $work).await && !served.is_cancelled()
                        {
                        }
                    }
                };
            }
            let serve = async {
                // Requests in flight may wait for a release or a flush, so the loops outlast them.
                tokio::select! {
                    () = supervised!("snapshot loop", follower.run(control)) => {}
                    () = supervised!("flush loop", calls.send_flushes(control, routes.clone())) => {}
                    () = supervised!("sweep call loop", calls.send_sweeps(control)) => {}
                    () = supervised!("change publishing loop", changes.run(control)) => {}
                    () = supervised!("change polling loop", calls.subscriptions.run(control)) => {}
                    () = supervised!("fence call loop", calls.send_fences(control)) => {}
                    () = supervised!("key dump loop", calls.send_dumps(control)) => {}
                    () = async { stopping.cancelled().await; pool.stop().await } => {}
                }
                served.cancel();
                changes.finish(control).await;
            };
            let file = snapshot_file.as_deref();
            let admin = async {
                let server = AdminServer { pool: Arc::clone(&pool), routes: routes.clone() };
                if let Some(listener) = &admin {
                    supervised!("admin port", server.serve(listener, &served)).await;
                }
            };
            tokio::join!(
                serve,
                admin,
                supervised!("report loop", send_reports(control, &id, calls, routes, &served)),
                supervised!("usage saving loop", usage_file::keep_saving(file, routes, &served)),
            );
            follower.leave(control).await;
        });
        Ok(Self { address, admin_address, pool: weak, routes, stop: stop.drop_guard(), task })
    }

    /// The shared port's address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_address
    }

    /// Fails the readiness check from now on, and serves as before.
    pub fn begin_to_drain(&self) {
        if let Some(pool) = self.pool.upgrade() {
            lock(&pool.calls.status.load).draining = true;
        }
    }

    pub fn connector(&self) -> InProcessConnector {
        InProcessConnector(self.pool.clone())
    }

    /// Refuses requests from `end` on, until this is called again. Not for a gateway that has a
    /// `stop_after`, which sets its own end.
    pub fn serve_until(&self, end: Option<Instant>) {
        if let Some(pool) = self.pool.upgrade() {
            pool.broadcast(&EngineCommand::ServeUntil(end));
        }
    }

    /// Makes a worker thread panic, for the tests of its restart. No input can do that.
    #[doc(hidden)]
    pub fn panic_thread(&self, index: usize) {
        if let Some(worker) = self.pool.upgrade().as_ref().and_then(|pool| pool.workers.get(index))
        {
            worker.messages.send(WorkerMessage::Panic).ok();
        }
    }

    /// Waits until a snapshot is in force, from the control server or from the snapshot file.
    pub async fn ready(&self) {
        // This fails only once the gateway has stopped, when there is nothing left to wait for.
        self.routes.clone().wait_for(|routes| routes.is_known()).await.ok();
    }

    /// Lets requests in flight finish, sends the last counters and signs off at the control server.
    pub async fn stop(self) {
        drop(self.stop);
        if let Err(error) = self.task.await {
            tracing::error!(%error, "The gateway did not stop cleanly");
        }
    }
}

fn open_admin_port(address: SocketAddr) -> Result<(TcpListener, SocketAddr), GatewayStartError> {
    let opened = std::net::TcpListener::bind(address).and_then(|listener| {
        listener.set_nonblocking(true)?;
        let bound: SocketAddr = listener.local_addr()?;
        Ok((TcpListener::from_std(listener)?, bound))
    });
    opened.map_err(|cause| GatewayStartError::Listen { address, cause })
}
