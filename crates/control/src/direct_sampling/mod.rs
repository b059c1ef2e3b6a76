//! Sampling of the traffic that goes straight to a node: turning it on and off, and its result.

mod burst;
pub(crate) mod sampler;

use memdeck_model::{
    direct_sampling::{DirectSampling, DirectSamplingChange, SamplingState},
    names::NodeId,
    people::Permission,
    problem::Problem,
};
use memdeck_store::{Db, Result, Store, direct_sampling, nodes};

use crate::Actor;

/// The most nodes that are sampled.
const MAX_SAMPLED: usize = 32;

pub struct DirectSamplingService {
    pub(crate) store: Store,
}

impl DirectSamplingService {
    /// Unmanaged keys belong to no tenant, and take an operator.
    pub async fn of_node(&self, actor: &Actor, id: NodeId) -> Result<DirectSampling> {
        let mut db = actor.read(&self.store, Permission::Manage).await?;
        nodes::find(&mut db, id).await?;
        describe(&mut db, id).await
    }

    /// Turning it off forgets what was found.
    pub async fn change(
        &self,
        actor: &Actor,
        id: NodeId,
        DirectSamplingChange { enabled }: DirectSamplingChange,
    ) -> Result<DirectSampling> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let node = nodes::find(change.db(), id).await?;
        let sampled: Vec<NodeId> = direct_sampling::nodes(change.db()).await?;
        if sampled.contains(&id) != enabled {
            let (kind, word) = if !enabled {
                direct_sampling::delete(change.db(), id).await?;
                ("node.sampling_stopped", "off")
            } else if sampled.len() < MAX_SAMPLED {
                direct_sampling::insert(change.db(), id).await?;
                ("node.sampling_started", "on")
            } else {
                let message =
                    format!("{MAX_SAMPLED} nodes are sampled. Turn it off for another first.");
                return Err(Problem::conflict("enabled", message));
            };
            let message = format!("Turned {word} the sampling of direct traffic on {}.", node.name);
            change.log(nodes::event(kind, &node, message)).await?;
        }
        let sampling: DirectSampling = describe(change.db(), id).await?;
        change.commit().await.map(|()| sampling)
    }
}

async fn describe(db: &mut Db, id: NodeId) -> Result<DirectSampling> {
    let found = direct_sampling::find(db, id).await?;
    let state: SamplingState = match &found {
        None => SamplingState::Off,
        Some((_, Some(_))) => SamplingState::Failing,
        Some((None, None)) => SamplingState::Starting,
        Some((Some(_), None)) => SamplingState::Sampling,
    };
    let (sample, problem) = found.unwrap_or_default();
    Ok(DirectSampling { enabled: state != SamplingState::Off, state, problem, sample })
}
