//! Carries clients' `flush_all` to the console. A bucket has one call at a time, and the flushes
//! that arrive meanwhile share the next.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use memdeck_model::{
    link::{FlushRequest, TOO_MANY_FLUSHES},
    names::BucketId,
};
use memdeck_protocol::refusal::{self, Refusal};
use tokio::{
    sync::{Semaphore, mpsc, watch},
    time::{Instant, timeout_at},
};

use super::Console;
use crate::routes::Routes;

/// With the wait for its turn.
const LIMIT: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 8;

/// Ok once the flush is in force.
pub type FlushOutcome = Result<(), &'static Refusal>;

/// One client's flush. A client has at most one at a time. If this is dropped, the flush has failed.
pub struct Errand {
    request: FlushRequest,
    /// The namespace that the flush is to replace.
    namespace: u64,
    deadline: Instant,
    done: Option<Box<dyn FnOnce(FlushOutcome) + Send>>,
}

impl Errand {
    pub fn new(
        request: FlushRequest,
        namespace: u64,
        done: impl FnOnce(FlushOutcome) + Send + 'static,
    ) -> Self {
        Self { request, namespace, deadline: Instant::now() + LIMIT, done: Some(Box::new(done)) }
    }

    fn finish(&mut self, outcome: FlushOutcome) {
        if let Some(done) = self.done.take() {
            done(outcome);
        }
    }
}

impl Drop for Errand {
    fn drop(&mut self) {
        self.finish(Err(&refusal::FLUSH_FAILED));
    }
}

/// Runs until every sender of errands is gone.
pub async fn run(
    console: &impl Console,
    errands: &mut mpsc::UnboundedReceiver<Errand>,
    routes: &watch::Receiver<Arc<Routes>>,
) {
    let turns = Semaphore::new(AT_ONCE);
    // Has the buckets with a call under way. That call may be past what a later flush must remove.
    let mut waiting: HashMap<BucketId, VecDeque<Errand>> = HashMap::new();
    let mut calls = FuturesUnordered::new();
    loop {
        let bucket: BucketId = tokio::select! {
            errand = errands.recv() => {
                let Some(errand) = errand else { return };
                let bucket: BucketId = errand.request.bucket;
                let is_under_way: bool = waiting.contains_key(&bucket);
                waiting.entry(bucket).or_default().push_back(errand);
                if is_under_way {
                    continue;
                }
                bucket
            }
            Some(bucket) = calls.next() => bucket,
        };
        let queue: &mut VecDeque<Errand> = waiting.entry(bucket).or_default();
        let Some(request) = queue.front().map(|first| first.request.clone()) else {
            waiting.remove(&bucket);
            continue;
        };
        let alike: usize = queue.iter().take_while(|errand| errand.request == request).count();
        calls.push(call(console, request, queue.drain(..alike).collect(), &turns, routes.clone()));
    }
}

/// Makes one call for all of `errands`, oldest first, and gives their bucket back.
async fn call(
    console: &impl Console,
    request: FlushRequest,
    mut errands: Vec<Errand>,
    turns: &Semaphore,
    mut routes: watch::Receiver<Arc<Routes>>,
) -> BucketId {
    let namespaces: Vec<u64> = errands.iter().map(|errand| errand.namespace).collect();
    let flush = async {
        let _turn = turns.acquire().await;
        if let Err(error) = console.flush(request.clone()).await {
            tracing::debug!(%error, "A client's flush has failed");
            let is_limited: bool = error.0.contains(TOO_MANY_FLUSHES);
            return Err(if is_limited { &refusal::FLUSH_LIMITED } else { &refusal::FLUSH_FAILED });
        }
        // A console that holds this gateway to be out of contact has not waited for it.
        let in_force = |routes: &Arc<Routes>| {
            routes
                .buckets
                .get(&request.bucket)
                .is_none_or(|bucket| !namespaces.contains(&bucket.namespace))
        };
        let is_done: bool = request.delay_seconds > 0 || routes.wait_for(in_force).await.is_ok();
        if is_done { Ok(()) } else { Err(&refusal::FLUSH_FAILED) }
    };
    let deadline: Instant = errands.first().map_or_else(Instant::now, |first| first.deadline);
    if let Ok(outcome) = timeout_at(deadline, flush).await {
        errands.iter_mut().for_each(|errand| errand.finish(outcome));
    }
    request.bucket
}
