//! The worker threads: starts them, passes them commands and waits for their end.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use memdeck_gateway_core::messages::{EngineCommand, EngineSettings, GatewayLimits};
use nix::sys::resource::{Resource, getrlimit};
use tokio::{
    runtime::{Builder, Handle},
    sync::mpsc,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{control::ControlCalls, supervisor::supervise, worker::WorkerMessage};

/// One worker, from outside. The channel needs no bound of its own: it carries one message for each
/// admitted connection, flush, dump or call for changes, a few for each answer from the control
/// server, and the next snapshot only when the last has been taken.
pub struct WorkerHandle {
    pub messages: mpsc::UnboundedSender<WorkerMessage>,
    /// It outlasts a worker that panics.
    pub runtime: Handle,
    is_alive: Arc<AtomicBool>,
}

pub struct WorkerPool {
    pub calls: Arc<ControlCalls>,
    pub workers: Vec<WorkerHandle>,
    /// Closes the ports.
    pub stopping: CancellationToken,
    /// The workers that are still draining after a swap.
    pub draining: TaskTracker,
    threads: TaskTracker,
    arrivals: AtomicUsize,
}

impl WorkerPool {
    pub fn start(settings: &EngineSettings, uses_io_uring: bool) -> io::Result<Self> {
        let count: usize = settings.threads.max(1);
        let mut settings = EngineSettings { threads: count, ..settings.clone() };
        settings.limits.max_connections = connections_possible(settings.limits);
        let (workers, stopping, draining, threads, arrivals) = Default::default();
        let calls: Arc<ControlCalls> = ControlCalls::new(settings);
        calls.uses_io_uring.store(uses_io_uring, Relaxed);
        let mut pool = Self { calls, workers, stopping, draining, threads, arrivals };
        for index in 0..count {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let (messages, inbox) = mpsc::unbounded_channel();
            let (calls, is_alive) = (Arc::clone(&pool.calls), Arc::new(AtomicBool::new(true)));
            let work = runtime.spawn(supervise(index, calls, Arc::clone(&is_alive), inbox));
            let handle: Handle = runtime.handle().clone();
            pool.workers.push(WorkerHandle { messages, runtime: handle, is_alive });
            let running = pool.threads.token();
            thread::Builder::new().name(format!("gateway-{index}")).spawn(move || {
                if let Err(error) = runtime.block_on(work) {
                    tracing::error!(%error, "A gateway thread has failed");
                }
                // A host name look-up that hangs must not keep the process from ending.
                runtime.shutdown_timeout(Duration::ZERO);
                drop(running);
            })?;
        }
        pool.threads.close();
        pool.draining.close();
        Ok(pool)
    }

    pub fn broadcast(&self, command: &EngineCommand) {
        for worker in &self.workers {
            let draining = matches!(command, EngineCommand::Swap(_)).then(|| self.draining.token());
            worker.messages.send(WorkerMessage::Command(command.clone(), draining)).ok();
        }
    }

    /// The worker to give a new connection. None while every one is waiting to restart.
    pub fn next_worker(&self) -> Option<&WorkerHandle> {
        let first: usize = self.arrivals.fetch_add(1, Relaxed) % self.workers.len();
        let (earlier, later) = self.workers.split_at(first);
        later.iter().chain(earlier).find(|worker| worker.is_alive.load(Relaxed))
    }

    /// False while every worker is waiting to restart.
    pub fn has_live_worker(&self) -> bool {
        self.workers.iter().any(|worker| worker.is_alive.load(Relaxed))
    }

    pub async fn stop(&self) {
        self.begin_to_stop();
        self.threads.wait().await;
    }

    fn begin_to_stop(&self) {
        self.stopping.cancel();
        self.broadcast(&EngineCommand::Stop);
    }
}

impl Drop for WorkerPool {
    fn drop(&mut self) {
        self.begin_to_stop();
    }
}

/// Clients leave an eighth of the process's files for nodes, ports and the control server.
/// Otherwise they could take the last one, and nobody could be told why the next connection is not
/// accepted.
fn connections_possible(limits: GatewayLimits) -> usize {
    let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
    let possible = usize::try_from(files - files / 8).unwrap_or(usize::MAX);
    limits.max_connections.min(possible)
}
