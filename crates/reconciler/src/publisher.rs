//! Commits a change of the configuration, and brings its snapshot to the gateways.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_distribution::Hub;
use memdeck_model::{
    gateways::Applied,
    problem::{Problem, ProblemKind},
};
use memdeck_planner::cluster::Commit;
use memdeck_store::{Author, ConfigTransaction, Result, Store, snapshot};
use tokio::time::timeout;

/// The longest wait for a snapshot that was committed unpublished.
const PUBLISH_WAIT: Duration = Duration::from_secs(8);
/// The least time between two readings of the whole routing.
const AUDIT_PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Publisher {
    store: Store,
    pub hub: Arc<Hub>,
    loading: Arc<tokio::sync::Mutex<()>>,
    /// The last version that was compared with the tables, and when.
    audited: Arc<tokio::sync::Mutex<Option<(u64, Instant)>>>,
}

impl Publisher {
    pub fn new(store: Store, hub: Arc<Hub>) -> Self {
        Self { store, hub, loading: Arc::default(), audited: Arc::default() }
    }

    /// Commits, publishes the new snapshot, and gives its version.
    pub async fn publish(&self, change: ConfigTransaction) -> Result<u64> {
        let Some(snapshot) = change.commit_with_snapshot().await? else { return Ok(0) };
        let version: u64 = snapshot.version;
        self.hub.publish(snapshot);
        Ok(version)
    }

    /// Publishes, and waits until every gateway in contact has acknowledged.
    pub async fn apply(&self, change: ConfigTransaction) -> Result<Applied> {
        let version: u64 = self.publish(change).await?;
        Ok(self.hub.await_acknowledgements(version).await)
    }

    /// Ends a change as the planner has said.
    pub(crate) async fn commit(&self, change: ConfigTransaction, commit: Commit) -> Result<()> {
        match commit {
            Commit::Quiet => change.commit().await,
            Commit::Publish | Commit::Backfill => self.publish(change).await.map(drop),
            Commit::Apply => self.apply(change).await.map(drop),
        }
    }

    /// Publishes the committed `version` or a later one, and waits for the gateways in contact.
    pub async fn await_in_force(&self, version: u64) -> Result<Applied> {
        let publish = async {
            let _alone = self.loading.lock().await;
            if self.hub.snapshot().version < version { self.refresh().await } else { Ok(()) }
        };
        timeout(PUBLISH_WAIT, publish).await.unwrap_or_else(|_| {
            let message =
                "The change is stored, but Postgres is too slow to say when it is in force.";
            Err(Problem::new(ProblemKind::Unavailable, message))
        })?;
        Ok(self.hub.await_acknowledgements(version).await)
    }

    /// Publishes a change whose caller went away between commit and publication.
    pub async fn refresh(&self) -> Result<()> {
        if let Some(newer) = snapshot::newer_than(&self.store, self.hub.snapshot().version).await? {
            self.hub.publish(newer);
        }
        Ok(())
    }

    /// A worker's step: refreshes, and after changes compares the snapshot with all the tables.
    pub async fn keep_up(&self) -> Result<()> {
        self.refresh().await?;
        let (version, mut audited) = (self.hub.snapshot().version, self.audited.lock().await);
        let (last, at): (u64, Instant) = *audited.get_or_insert((version, Instant::now()));
        if last == version || at.elapsed() < AUDIT_PAUSE {
            return Ok(());
        }
        if !snapshot::agrees_with_tables(&self.store).await? {
            tracing::warn!("The routing in Postgres has changed unnoticed, and is read anew");
            let mut change = self.store.change(Author::MEMDECK).await?;
            snapshot::forget_changes(change.db()).await?;
            self.publish(change).await?;
        }
        *audited = Some((version, Instant::now()));
        Ok(())
    }
}
