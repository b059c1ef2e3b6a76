//! Has the planner change a cluster, and stores the outcome with the keys that it has cost.

use memdeck_model::names::{ClusterId, OperationId};
use memdeck_planner::{cluster::ClusterState, layout::Layout};
use memdeck_store::{ConfigTransaction, Result, internal, topology};
use tokio::task::spawn_blocking;

use crate::losses::{sample::FreshSample, slots::LossBaseline};

/// Changes `cluster` within `change`.
pub async fn edit<T: Send + 'static>(
    change: &mut ConfigTransaction,
    cluster: ClusterId,
    work: impl FnOnce(&mut ClusterState) -> T + Send + 'static,
) -> Result<T> {
    Ok(try_edit(change, cluster, None, |state| Ok(work(state))).await?.0)
}

/// Nothing is stored if `work` fails. Without a `listing`, the keys that are lost at once are
/// estimated. Also gives the stored id of an operation that `work` has started.
pub async fn try_edit<T: Send + 'static, W>(
    change: &mut ConfigTransaction,
    cluster: ClusterId,
    listing: Option<FreshSample>,
    work: W,
) -> Result<(T, impl Fn(OperationId) -> OperationId + use<T, W>)>
where
    W: FnOnce(&mut ClusterState) -> Result<T> + Send + 'static,
{
    let mut state = topology::load(change, cluster).await?;
    let (before, layout) = (state.topology.clone(), state.layout.clone());
    // Planning a large cluster takes long enough to keep off the runtime's threads.
    let planned = spawn_blocking(move || work(&mut state).map(|outcome| (outcome, state)));
    let (outcome, mut state) = planned.await.map_err(internal)??;
    let Some(cause) = state.changes.loss.take() else {
        return Ok((outcome, topology::save(change, &before, state).await?));
    };
    let baseline = LossBaseline::read(change.db(), cluster, layout, cause, listing).await?;
    let after: Layout = state.layout.clone();
    let stored_id = topology::save(change, &before, state).await?;
    baseline.record(change.db(), &after, &stored_id).await?;
    Ok((outcome, stored_id))
}
