//! Keeps what each bucket holds beside the saved snapshot, so that a gateway which restarts while
//! its control server is away does not give every bucket its headroom again.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use memdeck_gateway_core::{messages::SavedUsage, routing::Routes};
use tokio::{
    sync::watch,
    task::spawn_blocking,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

const PAUSE: Duration = Duration::from_secs(2);
/// How long a slow disk may delay a stop.
const LAST_SAVE_WAIT: Duration = Duration::from_secs(2);

fn beside(snapshot_file: &Path) -> PathBuf {
    snapshot_file.with_added_extension("usage")
}

/// Without a usable file, every bucket counts as empty until the next usage report.
pub fn load(snapshot_file: &Path) -> SavedUsage {
    let bytes: Vec<u8> = fs::read(beside(snapshot_file)).unwrap_or_default();
    serde_json::from_slice(&bytes).unwrap_or_default()
}

fn save(path: &Path, usage: &SavedUsage) -> io::Result<()> {
    let draft: PathBuf = path.with_added_extension("new");
    fs::write(&draft, serde_json::to_vec(usage)?)?;
    fs::rename(draft, path)
}

/// Saves each change until `served` is cancelled, and then once more.
pub async fn keep_saving(
    snapshot_file: Option<&Path>,
    routes: &watch::Receiver<Arc<Routes>>,
    served: &CancellationToken,
) {
    let Some(path) = snapshot_file.map(beside) else { return };
    let (mut saved, mut is_failing) = (Arc::<SavedUsage>::default(), false);
    while !served.is_cancelled() {
        served.run_until_cancelled(sleep(PAUSE)).await;
        let routes: Arc<Routes> = Arc::clone(&routes.borrow());
        let usage = Arc::new(SavedUsage::of(&routes));
        if usage == saved {
            continue;
        }
        let (path, written) = (path.clone(), Arc::clone(&usage));
        let mut saving = spawn_blocking(move || save(&path, &written));
        let Some(outcome) = served.run_until_cancelled(&mut saving).await else {
            timeout(LAST_SAVE_WAIT, saving).await.ok();
            return;
        };
        match outcome.unwrap_or_else(|error| Err(error.into())) {
            Ok(()) => (saved, is_failing) = (usage, false),
            Err(error) if !std::mem::replace(&mut is_failing, true) => {
                tracing::warn!(%error, "The gateway cannot save its buckets' usage");
            }
            Err(_) => {}
        }
    }
}
