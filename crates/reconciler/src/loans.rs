//! The loans in force. Sweeps plan them, and a worker stores them, so that no sweep waits for Postgres.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use memdeck_model::{
    names::{BucketId, ClusterId},
    sharing::{Loan, MemoryBreakdown},
};
use memdeck_planner::sharing::curve::MissCurve;
use memdeck_store::{Result, Store, loans};
use tokio::{
    sync::{Mutex, watch},
    time::timeout,
};

/// The longest that a move waits for loans to be taken back.
const ROOM_WAIT: Duration = Duration::from_secs(60);

/// What a cluster's last sweep has planned.
#[derive(Clone, Default)]
pub struct LoanPlan {
    /// Without those that are zero.
    pub loans: BTreeMap<BucketId, Loan>,
    /// The bytes of each borrower.
    pub held: HashMap<BucketId, u64>,
    pub memory: Option<MemoryBreakdown>,
    /// Why nothing can be lent.
    pub problem: Option<String>,
}

/// What a cluster's next sweep plans from.
#[derive(Clone, Default)]
pub(crate) struct ClusterLoans {
    pub is_on: bool,
    /// Their destination has room for their quotas only.
    pub moving: Vec<BucketId>,
    pub curves: HashMap<BucketId, MissCurve>,
    pub plan: LoanPlan,
    /// Counts the requests to plan again at once, and those that a sweep has served.
    requested: u64,
    served: u64,
}

pub struct LoanBoard {
    store: Store,
    clusters: watch::Sender<HashMap<ClusterId, ClusterLoans>>,
    /// What Postgres has. The lock also keeps an older reading from replacing a newer one.
    stored: Mutex<Vec<(BucketId, Loan)>>,
}

impl LoanBoard {
    pub(crate) fn new(store: Store) -> Self {
        Self { store, clusters: watch::Sender::default(), stored: Mutex::default() }
    }

    /// Call before the first sweep, which would else evict all that is borrowed.
    pub async fn recall(&self) -> Result<()> {
        let rows = loans::all(&mut *self.store.connect().await?).await?;
        *self.stored.lock().await = rows.iter().map(|(_, bucket, loan)| (*bucket, *loan)).collect();
        self.clusters.send_modify(|clusters| {
            for (cluster, bucket, loan) in rows {
                clusters.entry(cluster).or_default().plan.loans.insert(bucket, loan);
            }
        });
        self.sync().await
    }

    /// Reads which clusters share memory, and stores the loans if they have changed.
    pub async fn sync(&self) -> Result<()> {
        let mut stored = self.stored.lock().await;
        let mut db = self.store.connect().await?;
        let mut sharing: HashMap<ClusterId, Vec<BucketId>> =
            loans::sharing_clusters(&mut db).await?.into_iter().collect();
        let mut planned: BTreeMap<BucketId, Loan> = BTreeMap::new();
        self.clusters.send_modify(|clusters| {
            clusters.retain(|id, it| sharing.contains_key(id) || !it.plan.loans.is_empty());
            for id in sharing.keys() {
                clusters.entry(*id).or_default();
            }
            for (id, cluster) in clusters {
                let (is_on, moving) =
                    (sharing.contains_key(id), sharing.remove(id).unwrap_or_default());
                cluster.requested +=
                    u64::from((is_on, &moving) != (cluster.is_on, &cluster.moving));
                (cluster.is_on, cluster.moving) = (is_on, moving);
                planned.extend(&cluster.plan.loans);
            }
        });
        let planned: Vec<(BucketId, Loan)> = planned.into_iter().collect();
        if planned != *stored {
            loans::replace(&mut db, &planned).await?;
            *stored = planned;
        }
        Ok(())
    }

    /// The clusters that share memory, or have loans to take back.
    pub fn clusters(&self) -> Vec<ClusterId> {
        self.clusters.borrow().keys().copied().collect()
    }

    pub fn plan(&self, cluster: ClusterId) -> LoanPlan {
        self.clusters.borrow().get(&cluster).map(|it| it.plan.clone()).unwrap_or_default()
    }

    pub fn set_curves(&self, cluster: ClusterId, curves: HashMap<BucketId, MissCurve>) {
        self.edit(cluster, |it| it.curves = curves);
    }

    /// Forgets the clusters that have been deleted.
    pub(crate) fn keep(&self, exists: impl Fn(ClusterId) -> bool) {
        self.clusters.send_modify(|clusters| clusters.retain(|id, _| exists(*id)));
    }

    pub(crate) fn borrowed_mb(&self, cluster: ClusterId) -> u64 {
        let clusters = self.clusters.borrow();
        clusters.get(&cluster).map_or(0, |it| it.plan.loans.values().map(|it| it.borrowed_mb).sum())
    }

    pub(crate) fn read(&self, cluster: ClusterId) -> Option<ClusterLoans> {
        self.clusters.borrow().get(&cluster).cloned()
    }

    /// The newest request to plan again at once, unless a sweep has served it.
    pub(crate) fn open_request(&self, cluster: ClusterId) -> Option<u64> {
        let clusters = self.clusters.borrow();
        clusters.get(&cluster).filter(|it| it.served < it.requested).map(|it| it.requested)
    }

    /// `request` is the one that was open when the sweep began.
    pub(crate) fn publish(&self, cluster: ClusterId, plan: LoanPlan, request: Option<u64>) {
        self.edit(cluster, |it| {
            (it.plan, it.served) = (plan, request.unwrap_or(it.served).min(it.requested));
        });
    }

    fn edit(&self, cluster: ClusterId, edit: impl FnOnce(&mut ClusterLoans)) {
        self.clusters.send_modify(|clusters| {
            if let Some(cluster) = clusters.get_mut(&cluster) {
                edit(cluster);
            }
        });
    }

    /// Waits until a sweep has cut the loans of the `affected` clusters to what the stored routing
    /// leaves room for. Without loans it does not wait.
    pub(crate) async fn make_room(&self, affected: impl Fn(ClusterId) -> bool) -> Result<()> {
        let lends = |id: &ClusterId| affected(*id) && self.borrowed_mb(*id) > 0;
        let lending: Vec<ClusterId> = self.clusters().into_iter().filter(lends).collect();
        if lending.is_empty() {
            return Ok(());
        }
        self.sync().await?;
        lending.iter().for_each(|id| self.edit(*id, |it| it.requested += 1));
        let mut clusters = self.clusters.subscribe();
        let is_served = |it: &ClusterLoans| it.served >= it.requested;
        let served =
            clusters.wait_for(|all| lending.iter().all(|id| all.get(id).is_none_or(is_served)));
        // A cluster that cannot be swept must still be repaired.
        let _ = timeout(ROOM_WAIT, async { served.await.is_ok() }).await;
        Ok(())
    }
}
