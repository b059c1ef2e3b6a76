//! Carries the engines' calls for fences, flushes, sweeps and key dumps to the control server.
//! None of the loops returns.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use futures::{
    StreamExt,
    future::OptionFuture,
    stream::{self, FuturesUnordered},
};
use memdeck_gateway_core::{
    engine::{FlushQueue, FlushStep},
    messages::{
        EngineSettings, FENCE_CALL_LIMIT, FenceQueue, FlushJob, FlushOutcome, GatewayShared,
    },
    routing::Routes,
};
use memdeck_model::{
    keys::key_bytes,
    link::{
        DUMP_WAIT, Dump, DumpRequest, FenceRequest, FlushRequest, MAX_CALLED_BUCKETS, SweepCall,
        TOO_MANY_FLUSHES,
    },
    names::BucketId,
    problem::Problem,
};
use memdeck_protocol::{refusal, reply, request::Style};
use tokio::{
    sync::{Mutex, Notify, mpsc, oneshot, watch},
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};

use super::{server::ControlApi, subscriptions::Subscriptions};
use crate::{restarts::RestartLog, status::GatewayStatus};

const SWEEP_CALL_LIMIT: Duration = Duration::from_secs(2);
const SWEEP_RETRY: Duration = Duration::from_millis(250);
/// With the wait for the bucket's earlier calls.
const DUMP_LIMIT: Duration = DUMP_WAIT.saturating_add(Duration::from_secs(2));

/// Calls that clients wait for. It needs no bound of its own, as a client has at most one at a
/// time.
struct CallQueue<Q, A> {
    sender: mpsc::UnboundedSender<(Q, oneshot::Sender<A>)>,
    receiver: Mutex<mpsc::UnboundedReceiver<(Q, oneshot::Sender<A>)>>,
}

impl<Q, A> Default for CallQueue<Q, A> {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self { sender, receiver: Mutex::new(receiver) }
    }
}

impl<Q, A> CallQueue<Q, A> {
    fn ask(&self, question: Q) -> oneshot::Receiver<A> {
        let (answer, answered) = oneshot::channel();
        self.sender.send((question, answer)).ok();
        answered
    }
}

/// Where workers leave what is for the control server.
pub struct ControlCalls {
    pub shared: Arc<GatewayShared>,
    pub restarts: RestartLog,
    pub status: GatewayStatus,
    /// Whether workers open an io_uring. One that cannot clears it, so that reports tell.
    pub uses_io_uring: AtomicBool,
    pub subscriptions: Subscriptions,
    pub new_writes: Notify,
    pub new_failures: Notify,
    pub new_changes: Notify,
    flushes: CallQueue<FlushJob, FlushOutcome>,
    dumps: CallQueue<(DumpRequest, Instant), Dump>,
    /// The buckets that want a sweep, and that the control server has yet to hear of.
    sweeps: watch::Sender<HashSet<BucketId>>,
}

impl ControlCalls {
    pub fn new(settings: EngineSettings) -> Arc<Self> {
        let settings = EngineSettings { pid: std::process::id(), ..settings };
        let (restarts, subscriptions, flushes, dumps, sweeps) = Default::default();
        let (new_writes, new_failures, new_changes) = Default::default();
        Arc::new(Self {
            shared: GatewayShared::new(settings, Instant::now().into()),
            restarts,
            status: GatewayStatus::default(),
            uses_io_uring: AtomicBool::new(false),
            subscriptions,
            new_writes,
            new_failures,
            new_changes,
            flushes,
            dumps,
            sweeps,
        })
    }

    pub async fn send_fences(&self, control: &impl ControlApi) {
        let fences: &FenceQueue = &self.shared.fences;
        let call = async |request: FenceRequest| {
            let answer = timeout(FENCE_CALL_LIMIT, control.fence(request)).await;
            if let Ok(Err(error)) = &answer {
                tracing::debug!(%error, "A call for a fence has failed");
            }
            matches!(answer, Ok(Ok(())))
        };
        let writes = async {
            loop {
                let Some(request) = fences.next_writes() else {
                    self.new_writes.notified().await;
                    continue;
                };
                let pause: Duration = fences.writes_answered(&request, call(request.clone()).await);
                if !pause.is_zero() {
                    sleep(pause).await;
                }
            }
        };
        let nodes = async {
            loop {
                if let Some(request) = fences.next_nodes(Instant::now().into()) {
                    let is_taken: bool = call(request.clone()).await;
                    fences.nodes_answered(&request, is_taken, Instant::now().into());
                }
                let limit: Duration = fences.recheck_nodes_after().unwrap_or(Duration::MAX);
                timeout(limit, self.new_failures.notified()).await.ok();
            }
        };
        tokio::join!(writes, nodes);
    }

    pub fn flush(&self, job: FlushJob) -> impl Future<Output = FlushOutcome> + use<> {
        let answered = self.flushes.ask(job);
        async { answered.await.unwrap_or(Err(&refusal::FLUSH_FAILED)) }
    }

    pub async fn send_flushes(
        &self,
        control: &impl ControlApi,
        mut routes: watch::Receiver<Arc<Routes>>,
    ) {
        let call = async |id: u64, request: FlushRequest, deadline: Instant| {
            let error: Problem = match timeout_at(deadline, control.flush(request)).await {
                Ok(Ok(())) => return (id, Ok(())),
                Ok(Err(error)) => error,
                Err(_) => return (id, Err(&refusal::FLUSH_FAILED)),
            };
            tracing::debug!(%error, "A client's flush has failed");
            // A flush that waited too long behind other changes is throttled too, but not for this.
            let is_limited: bool = error.message.contains(TOO_MANY_FLUSHES);
            (id, Err(if is_limited { &refusal::FLUSH_LIMITED } else { &refusal::FLUSH_FAILED }))
        };
        let mut jobs = self.flushes.receiver.lock().await;
        let mut queue: FlushQueue<oneshot::Sender<FlushOutcome>> = FlushQueue::default();
        let mut calls = FuturesUnordered::new();
        loop {
            let deadline = OptionFuture::from(queue.deadline().map(|at| sleep_until(at.into())));
            tokio::select! {
                Some((job, waiter)) = jobs.recv() => queue.add(job, waiter),
                Some((id, outcome)) = calls.next() => queue.answered(id, outcome),
                Ok(()) = routes.changed() => {}
                Some(()) = deadline => {}
            }
            let in_force: Arc<Routes> = Arc::clone(&routes.borrow_and_update());
            while let Some(step) = queue.poll(&in_force, Instant::now().into()) {
                match step {
                    FlushStep::Call { id, request, deadline } => {
                        calls.push(call(id, request, deadline.into()))
                    }
                    FlushStep::Done(waiters, outcome) => {
                        waiters.into_iter().for_each(|waiter| _ = waiter.send(outcome))
                    }
                }
            }
        }
    }

    pub fn sweep(&self, bucket: BucketId) {
        self.sweeps.send_if_modified(|wanted| wanted.insert(bucket));
    }

    pub async fn send_sweeps(&self, control: &impl ControlApi) {
        let mut wanted = self.sweeps.subscribe();
        while wanted.wait_for(|wanted| !wanted.is_empty()).await.is_ok() {
            let mut buckets: Vec<BucketId> = Vec::new();
            self.sweeps.send_modify(|wanted| {
                buckets.extend(wanted.extract_if(|_| true).take(MAX_CALLED_BUCKETS));
            });
            let call = control.sweep(SweepCall { buckets: buckets.clone() });
            if !matches!(timeout(SWEEP_CALL_LIMIT, call).await, Ok(Ok(()))) {
                self.sweeps.send_modify(|wanted| wanted.extend(buckets));
                sleep(SWEEP_RETRY).await;
            }
        }
    }

    /// The whole reply to a `stats cachedump`. Only the control server lists the nodes' keys.
    pub fn dump(&self, request: DumpRequest) -> impl Future<Output = Vec<u8>> + use<> {
        let answered = self.dumps.ask((request, Instant::now() + DUMP_LIMIT));
        async {
            let mut out: Vec<u8> = Vec::new();
            match answered.await {
                Ok(dump) => {
                    out.extend(dump.lines.iter().flat_map(|line| key_bytes(line)));
                    reply::succeed(Style::LINE, "END", "", &mut out);
                }
                Err(_) => reply::refuse(Style::LINE, &refusal::DUMP_FAILED, &mut out),
            }
            out
        }
    }

    /// A bucket has one call at a time, so that its clients cannot crowd out another's.
    pub async fn send_dumps(&self, control: &impl ControlApi) {
        let mut receiver = self.dumps.receiver.lock().await;
        let mut locks: HashMap<BucketId, Arc<Mutex<()>>> = HashMap::new();
        let calls = stream::poll_fn(|context| receiver.poll_recv(context));
        let calling = calls.for_each_concurrent(None, |((request, deadline), answer)| {
            locks.retain(|_, lock| Arc::strong_count(lock) > 1);
            let turn = Arc::clone(locks.entry(request.bucket).or_default()).lock_owned();
            let call = async {
                let _turn = turn.await;
                control.dump(request).await
            };
            async move {
                match timeout_at(deadline, call).await {
                    Ok(Ok(dump)) => _ = answer.send(dump),
                    Ok(Err(error)) => tracing::debug!(%error, "A client's cachedump has failed"),
                    Err(_) => tracing::debug!("A client's cachedump has timed out"),
                }
            }
        });
        calling.await;
    }
}
