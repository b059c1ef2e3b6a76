//! What the open tab of Capacity shows.

use memdeck_model::{capacity::ClusterOutlook, sharing::MemorySharing};

use super::usage::UsageData;
use crate::features::prelude::*;

/// An update may leave out any of it.
#[derive(Default, Serialize, Deserialize)]
pub struct CapacityData {
    /// Of every cluster. Only the chosen one's has its buckets.
    pub outlooks: Vec<ClusterOutlook>,
    pub sharing: Option<MemorySharing>,
    pub usage: UsageData,
}

impl PageData for CapacityData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        const SHARING_EVERY_SECONDS: i64 = 2;
        const OUTLOOK_EVERY_SECONDS: i64 = 10;
        let Loader { control, actor, route, .. } = *loader;
        if !loader.may(View) {
            // A tenant's people may read their usage, but not this page. This words the refusal.
            control.clusters.list(actor).await?;
        }
        loader.chosen_cluster()?;
        let mut data = Self::default();
        match route.view() {
            "usage" => data.usage = UsageData::load(loader, None).await?,
            "sharing" if loader.is_due(SHARING_EVERY_SECONDS) => {
                data.sharing = Some(control.sharing.of_cluster(actor, &loader.cluster).await?);
            }
            "sharing" => {}
            _ if loader.is_due(OUTLOOK_EVERY_SECONDS) => {
                data.outlooks = control.capacity.outlook(actor).await?;
                let others = data.outlooks.iter_mut().filter(|it| it.cluster != loader.cluster);
                others.for_each(|outlook| outlook.buckets.clear());
            }
            _ => {}
        }
        Ok(data)
    }

    fn complete_from(&mut self, earlier: &Self) {
        if self.outlooks.is_empty() {
            self.outlooks = earlier.outlooks.clone();
        }
        if self.sharing.is_none() {
            self.sharing = earlier.sharing.clone();
        }
        self.usage.complete_from(&earlier.usage);
    }
}
