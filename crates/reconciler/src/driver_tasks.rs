//! Keeps a supervised task for each cluster, bucket or restart that has work for a driver.

use std::{collections::HashMap, hash::Hash, time::Duration};

use memdeck_store::{Result, Store};
use memdeck_supervisor::{progress, supervise};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

/// Runs `drive` for each subject that is `busy`, up to `max_tasks` at a time. It asks again after
/// each change, and at the latest after `recheck`. Never returns.
pub(crate) async fn drive_each<K, B, D>(
    worker: &'static str,
    store: &Store,
    recheck: Duration,
    max_tasks: usize,
    busy: impl Fn() -> B,
    drive: impl Fn(K) -> D + Clone + Send + Sync + 'static,
) where
    K: Copy + Eq + Hash + Send + Sync + 'static,
    B: Future<Output = Result<Vec<K>>>,
    D: Future<Output = ()> + Send + 'static,
{
    let mut tasks: HashMap<K, AbortOnDropHandle<()>> = HashMap::new();
    let mut changes = store.changes();
    loop {
        progress(Duration::from_secs(60));
        tasks.retain(|_, task| !task.is_finished());
        // While Postgres is away there is nothing to start; the other workers log that.
        for subject in busy().await.unwrap_or_default() {
            if tasks.len() < max_tasks && !tasks.contains_key(&subject) {
                let drive = drive.clone();
                let task = tokio::spawn(supervise(worker, move || drive(subject)));
                tasks.insert(subject, AbortOnDropHandle::new(task));
            }
        }
        let _ = timeout(recheck, changes.changed()).await;
    }
}
