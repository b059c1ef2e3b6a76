//! Starts a gateway's threads and loops, and stops them.

use std::{
    fs,
    future::{pending, ready},
    io,
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Instant,
};

use chrono::Utc;
use memdeck_gateway_core::{engine::BRIEF_CALL, lock, messages::EngineCommand, routing::Routes};
use memdeck_model::{
    link::Report,
    problem::{Problem, ProblemKind},
};
use tokio::{
    net::{TcpListener, UnixListener},
    sync::watch,
    task::JoinHandle,
    time::timeout,
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    acceptor::Acceptor,
    admin::AdminServer,
    config::{GatewayConfig, GatewayStartError},
    control::{CallResult, ChangePublisher, ControlApi, send_calls, send_reports},
    follow::FollowLoop,
    handover::{HandoverServer, Predecessor, TlsRelays, listen_for_successors},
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
    /// It changes once, when another process has taken over, to that one's id if it is known.
    successor: watch::Receiver<Option<i32>>,
    stop: DropGuard,
    task: JoinHandle<TlsRelays>,
}

/// A gateway with its threads and its listeners, that has not called the control server yet.
struct OpenedGateway {
    config: GatewayConfig,
    address: SocketAddr,
    admin: Option<(Arc<TcpListener>, SocketAddr)>,
    successors: Option<Arc<UnixListener>>,
    acceptor: Arc<Acceptor>,
    follower: FollowLoop,
    routes: watch::Receiver<Arc<Routes>>,
}

fn start_threads(config: &GatewayConfig) -> Result<Arc<Acceptor>, GatewayStartError> {
    let certificate = config.tls.clone().map(ServerCertificate::load).transpose()?.map(Arc::new);
    let uses_io_uring: bool = config.io.uses_io_uring().map_err(GatewayStartError::IoUring)?;
    let pool =
        WorkerPool::start(&config.engine, uses_io_uring).map_err(GatewayStartError::Threads)?;
    Ok(Acceptor::new(Arc::new(pool), certificate))
}

/// Makes a call that changes nothing.
async fn try_contact(control: &impl ControlApi, id: &str) -> CallResult<()> {
    let (run, sent_at) = (rand::random(), Utc::now());
    let report = Report { gateway: id.to_owned(), run, sent_at, seconds: Vec::new() };
    let silent = |_| Err(Problem::new(ProblemKind::Unavailable, "The control server is silent"));
    timeout(BRIEF_CALL, control.report(report)).await.unwrap_or_else(silent)
}

impl OpenedGateway {
    fn open(mut config: GatewayConfig, acceptor: Arc<Acceptor>) -> Result<Self, GatewayStartError> {
        let (listeners, address) = Listeners::open(&config, Arc::clone(&acceptor))?;
        if config.identity.address.is_empty() {
            config.identity.address = address.to_string();
        }
        let open_admin = |address: SocketAddr| {
            (acceptor.table.tcp("admin", address))
                .and_then(|listener| listener.local_addr().map(|bound| (listener, bound)))
                .map_err(|cause| GatewayStartError::AdminListen { address, cause })
        };
        let admin = config.admin_listen.map(open_admin).transpose()?;
        let successors =
            config.handover.as_ref().and_then(|it| listen_for_successors(it, &acceptor.table));

        let pool: Arc<WorkerPool> = Arc::clone(&acceptor.pool);
        lock(&pool.calls.status.last_call).position.gateway = config.identity.clone();
        let mut load = lock(&pool.calls.status.load);
        load.admin_address = admin.as_ref().map(|(_, bound)| bound.to_string());
        if let Some(sockets) = &config.sockets {
            load.socket_dir = Some(sockets.path.display().to_string());
            load.socket_buckets.clone_from(&sockets.buckets);
        }
        drop(load);
        let (publisher, routes) = watch::channel(Arc::<Routes>::default());
        let follower = FollowLoop::new(config.clone(), pool, listeners, publisher);
        Ok(Self { config, address, admin, successors, acceptor, follower, routes })
    }

    fn spawn(self, control: impl ControlApi) -> GatewayServer {
        let (stop, (replaced, successor)) = (CancellationToken::new(), watch::channel(None));
        GatewayServer {
            address: self.address,
            admin_address: self.admin.as_ref().map(|(_, bound)| *bound),
            pool: Arc::downgrade(&self.acceptor.pool),
            routes: self.routes.clone(),
            successor,
            task: tokio::spawn(self.run(control, stop.clone(), replaced)),
            stop: stop.drop_guard(),
        }
    }

    async fn run(
        self,
        control: impl ControlApi,
        stopping: CancellationToken,
        replaced: watch::Sender<Option<i32>>,
    ) -> TlsRelays {
        let Self { config, admin, successors, acceptor, mut follower, routes, .. } = self;
        let (control, pool, routes, id) = (&control, &acceptor.pool, &routes, &config.identity.id);
        let (calls, restarts) = (&*pool.calls, &pool.calls.restarts);
        let served = &CancellationToken::new();
        let mut changes = ChangePublisher::new(id.clone(), calls, routes.clone());
        let handover = successors.zip(config.handover).map(|(listener, config)| HandoverServer {
            listener,
            config,
            acceptor: Arc::clone(&acceptor),
            control,
            routes: routes.clone(),
            follow_gate: Arc::clone(&follower.gate),
        });
        let end = async {
            // A handover that has begun is carried through, or undone, before a stop.
            while let Some(handover) = &handover
                && let Some((peer, pid)) =
                    stopping.run_until_cancelled(handover.next_successor()).await
            {
                if let Some(relays) = handover.hand_over(peer).await {
                    replaced.send_replace(pid);
                    return Some(relays);
                }
            }
            // A data folder with a socket in it is awkward to copy.
            if let Some(HandoverServer { config, .. }) = handover {
                fs::remove_file(config.socket).ok();
            }
            stopping.cancelled().await;
            pool.stop().await;
            None
        };
        let serve = async {
            let follow =
                async { while restarts.panicked("snapshot loop", follower.run(control)).await {} };
            // Requests in flight may wait for a release or a flush, so the loops outlast them.
            let relays: Option<TlsRelays> = tokio::select! {
                () = follow => None,
                () = send_calls(control, calls, &mut changes, routes, served) => None,
                relays = end => relays,
            };
            served.cancel();
            // A successor begins its feed with a gap, which covers the changes that are left here.
            if relays.is_none() {
                changes.finish(control).await;
            }
            relays
        };
        let admin = async {
            let server = AdminServer { pool: Arc::clone(pool), routes: routes.clone() };
            if let Some((listener, _)) = admin {
                restarts.supervise("admin port", served, || server.serve(&listener, served)).await;
            }
        };
        let file = config.snapshot_file.as_deref();
        let report = || send_reports(control, id, calls, routes, served);
        let save_usage = || usage_file::keep_saving(file, routes, served);
        let (relays, ..) = tokio::join!(
            serve,
            admin,
            restarts.supervise("report loop", served, report),
            restarts.supervise("usage saving loop", served, save_usage),
        );
        if relays.is_none() {
            follower.leave(control).await;
        }
        relays.unwrap_or_default()
    }
}

impl GatewayServer {
    /// Opens the shared port. Call it on a tokio runtime, which then runs the calls to `control`.
    pub fn start(
        config: GatewayConfig,
        control: impl ControlApi,
    ) -> Result<Self, GatewayStartError> {
        let acceptor: Arc<Acceptor> = start_threads(&config)?;
        Ok(OpenedGateway::open(config, acceptor)?.spawn(control))
    }

    /// Starts with the listeners and the clients of `predecessor`, whose identity and snapshot file
    /// `config` must have. If this fails, that one serves on.
    pub async fn take_over(
        config: GatewayConfig,
        control: impl ControlApi,
        mut predecessor: Predecessor,
    ) -> Result<Self, GatewayStartError> {
        use GatewayStartError::Takeover;
        let prepared = async {
            let acceptor: Arc<Acceptor> = start_threads(&config)?;
            let contact: CallResult<()> = try_contact(&control, &config.identity.id).await;
            let state = predecessor.receive(&acceptor).await.map_err(Takeover)?;
            // A wrong token or URL would turn a gateway that follows into one that serves stale data.
            if let (true, Err(problem)) = (state.is_in_contact, contact) {
                let cause: &str = problem.message.trim_end_matches('.');
                let reason = format!("the running one is in contact, and this one is not. {cause}");
                return Err(Takeover(io::Error::other(reason)));
            }
            let mut gateway = OpenedGateway::open(config, acceptor)?;
            let unsaved = "the snapshot in force cannot be read from the data folder";
            let is_resumed: bool = gateway.follower.resume(state).await;
            is_resumed.then_some(gateway).ok_or_else(|| Takeover(io::Error::other(unsaved)))
        };
        match prepared.await {
            Ok(gateway) => {
                predecessor.replace(&gateway.acceptor).await.map_err(Takeover)?;
                Ok(gateway.spawn(control))
            }
            Err(error) => {
                predecessor.refuse(&error).await;
                Err(error)
            }
        }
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

    /// Waits until another process has taken over, and gives its id if the system tells that.
    pub async fn replaced(&self) -> Option<i32> {
        let mut successor = self.successor.clone();
        if successor.changed().await.is_err() {
            pending::<()>().await;
        }
        *successor.borrow()
    }

    /// Lets requests in flight finish, sends the last counters and signs off at the control server.
    pub async fn stop(self) {
        self.retire().await.finish(ready(())).await;
    }

    /// Stops all but the relays of a gateway that has been replaced. That does not sign off, as its
    /// successor has the same identity.
    pub async fn retire(self) -> TlsRelays {
        drop(self.stop);
        let failed = |error: &_| tracing::error!(%error, "The gateway did not stop cleanly");
        self.task.await.inspect_err(failed).unwrap_or_default()
    }
}
