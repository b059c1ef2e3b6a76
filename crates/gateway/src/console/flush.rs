//! Carries clients' `flush_all` to the console.

use std::{sync::Arc, time::Duration};

use memdeck_model::link::FlushRequest;
use tokio::{
    sync::{Semaphore, mpsc, watch},
    task::JoinSet,
    time::timeout,
};

use super::Console;
use crate::routes::Routes;

/// With the wait for its turn.
const LIMIT: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 8;

/// One client's flush. A client has at most one at a time.
pub struct Errand {
    pub request: FlushRequest,
    /// The token that the flush is to replace.
    pub token: u64,
    /// Called with whether the flush is in force.
    pub done: Box<dyn FnOnce(bool) + Send>,
}

/// Runs until every sender of errands is gone.
pub async fn run(
    console: &Arc<impl Console>,
    mut errands: mpsc::UnboundedReceiver<Errand>,
    routes: &watch::Receiver<Arc<Routes>>,
) {
    let turns = Arc::new(Semaphore::new(AT_ONCE));
    let mut running: JoinSet<()> = JoinSet::new();
    while let Some(Errand { request, token, done }) = errands.recv().await {
        while running.try_join_next().is_some() {}
        let (console, turns, mut routes) =
            (Arc::clone(console), Arc::clone(&turns), routes.clone());
        running.spawn(async move {
            let flush = async {
                let _turn = turns.acquire().await;
                if let Err(error) = console.flush(request.clone()).await {
                    tracing::debug!(%error, "A client's flush has failed");
                    return false;
                }
                // A console that holds this gateway to be out of contact has not waited for it.
                let in_force = |routes: &Arc<Routes>| {
                    routes.buckets.get(&request.bucket).is_none_or(|bucket| bucket.token != token)
                };
                request.delay_seconds > 0 || routes.wait_for(in_force).await.is_ok()
            };
            done(timeout(LIMIT, flush).await.unwrap_or(false));
        });
    }
}
