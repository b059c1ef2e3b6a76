//! The three kinds of work that the mover does on listed keys.

use std::collections::BTreeSet;

use chrono::Utc;
use futures::future::join_all;
use memdeck_model::{names::NodeId, operations::Copied};
use memdeck_node_io::{
    batch::{self, SyncBatch},
    catalog::Catalog,
    error::ScanError,
    mirror::MirrorPlan,
    old_keys::OldKeys,
    pipeline::Pipelines,
    rate_limit::KeyRateLimiter,
    spool::SpooledKey,
};

use crate::sweeper::counters::evicted;

pub(crate) enum KeyWork {
    /// Fills the catalog's backfilling replicas. A key that is too large for its new node fails
    /// the work, unless `skips_large` is set.
    Backfill {
        skips_large: bool,
    },
    FillMirror(Box<MirrorPlan>),
    DeleteOldKeys(OldKeys),
}

impl KeyWork {
    /// The nodes whose keys are to be listed.
    pub fn sources(&self, catalog: &Catalog) -> BTreeSet<NodeId> {
        match self {
            Self::Backfill { .. } => catalog.sources(),
            Self::FillMirror(plan) => plan.sources(),
            Self::DeleteOldKeys(old) => old.listing().collect(),
        }
    }

    /// The slot of a key of `source` that is to be worked on, and as how many keys it counts.
    pub fn wants(&self, catalog: &Catalog, source: NodeId, key: &[u8]) -> Option<(u16, usize)> {
        match self {
            Self::Backfill { .. } => catalog.copies_wanted(source, key),
            Self::FillMirror(plan) => plan.copies_wanted(source, key),
            Self::DeleteOldKeys(old) => Some((old.stripe_of(source, key)?, 1)),
        }
    }

    pub async fn run(
        &self,
        catalog: &Catalog,
        keys: &[SpooledKey],
        limiter: &KeyRateLimiter,
        pipelines: &mut Pipelines<'_>,
    ) -> Result<Copied, ScanError> {
        let syncs: SyncBatch = match self {
            Self::Backfill { skips_large } => SyncBatch::new(catalog, keys, *skips_large),
            Self::FillMirror(plan) => plan.batch(keys, Utc::now().timestamp().unsigned_abs()),
            Self::DeleteOldKeys(old) => {
                limiter.pace(keys.len()).await;
                return old.delete(keys, pipelines).await;
            }
        };
        limiter.pace(syncs.remaining()).await;
        batch::copy(syncs, pipelines).await
    }
}

/// All that a mirror's nodes have evicted since they started. None if one does not tell.
pub(crate) async fn evictions(plan: &MirrorPlan, catalog: &Catalog) -> Option<u64> {
    let read = async |node: NodeId| Some(evicted(&catalog.connect(node).await.ok()?.1));
    let counts: Vec<Option<u64>> = join_all(plan.receivers().into_iter().map(read)).await;
    counts.into_iter().try_fold(0, |sum: u64, count| sum.checked_add(count?))
}
