//! What the list of operations and the page of one show.

use crate::features::{cluster::ClusterMap, prelude::*};

#[derive(Serialize, Deserialize)]
pub struct OperationsData {
    pub operations: Vec<Operation>,
    /// The cursor of those before these.
    pub older: Option<String>,
    pub nodes: Vec<Node>,
}

impl PageData for OperationsData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let mut page = loader.operations_of(&loader.cluster, true).await?;
        page.items.iter_mut().for_each(|operation| operation.flows.clear());
        Ok(Self { operations: page.items, older: page.next, nodes: loader.nodes().await? })
    }
}

#[derive(Serialize, Deserialize)]
pub struct OperationData {
    pub operation: Operation,
    pub map: ClusterMap,
    pub gateways: Vec<Gateway>,
    pub charts: ChartData,
}

impl PageData for OperationData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, .. } = *loader;
        let operation = control.operations.get(actor, loader.subject_id()?).await?;
        (loader.cluster, loader.title) =
            (operation.cluster.clone(), Some(operation.summary.clone()));
        let map = ClusterMap::load(loader).await?;
        let gateways = control.gateways.list(actor).await?;
        let charts = ChartData::load(loader, None, Metric::OVERVIEW).await?;
        Ok(Self { operation, map, gateways, charts })
    }

    fn complete_from(&mut self, earlier: &Self) {
        self.charts.complete_from(&earlier.charts);
    }
}
