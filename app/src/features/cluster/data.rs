//! What a cluster's page shows.

use crate::features::{memory::MemoryData, prelude::*, rebalance::FirstNodes};

#[derive(Serialize, Deserialize)]
pub struct ClusterMap {
    pub nodes: Vec<Node>,
    pub first_nodes: Option<FirstNodes>,
    /// The running ones.
    pub operations: Vec<Operation>,
}

#[cfg(feature = "ssr")]
impl ClusterMap {
    pub async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let nodes: Vec<Node> = loader.nodes().await?;
        let first_nodes = FirstNodes::load(loader, &nodes).await?;
        Ok(Self { nodes, first_nodes, operations: loader.running_operations().await? })
    }
}

#[derive(Serialize, Deserialize)]
pub struct ClusterData {
    pub map: ClusterMap,
    pub memory: MemoryData,
    pub resilience: Resilience,
    pub silences: Vec<Silence>,
}

impl PageData for ClusterData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, route, .. } = *loader;
        let name: &String = &route.subject;
        (loader.cluster, loader.title) = (name.clone(), Some(name.clone()));
        loader.chosen_cluster()?;
        let map = ClusterMap::load(loader).await?;
        let mut memory = MemoryData::load(loader, &map.nodes).await?;
        if loader.may(Manage) {
            let jobs = control.keys.key_jobs(actor, &KeySpace::Outside(name.clone())).await?;
            memory.deletion = jobs.into_iter().find(|job| job.kind == KeyJobKind::Deletion);
        }
        let silences = loader.silences(Some(SubjectKind::Cluster), Some(name.clone())).await?;
        Ok(Self { map, memory, resilience: loader.resilience().await?, silences })
    }
}
