//! What the page of gateways shows.

use crate::features::prelude::*;

#[derive(Serialize, Deserialize)]
pub struct GatewaysData {
    pub gateways: Vec<Gateway>,
    pub tenant_names: Vec<String>,
    pub silences: Vec<Silence>,
    /// Those of all clusters, if a gateway may hold them up.
    pub operations: Vec<Operation>,
}

impl PageData for GatewaysData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, .. } = *loader;
        let gateways = control.gateways.list(actor).await?;
        let mut operations: Vec<Operation> = Vec::new();
        if gateways.iter().any(|gateway| !gateway.in_contact) {
            for cluster in loader.clusters {
                let all = loader.operations_of(&cluster.name, false).await?.items;
                operations.extend(all.into_iter().filter(operation_status::is_running));
            }
        }
        let silences = loader.silences(Some(SubjectKind::Gateway), None).await?;
        Ok(Self { gateways, tenant_names: loader.tenant_names().await?, silences, operations })
    }
}
