//! What the list of tenants and the page of one show.

use crate::features::{buckets::BucketList, capacity::usage::UsageData, prelude::*};

#[derive(Serialize, Deserialize)]
pub struct TenantsData {
    pub tenants: Vec<Tenant>,
}

impl PageData for TenantsData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        Ok(Self { tenants: loader.control.tenants.list(loader.actor).await? })
    }
}

#[derive(Serialize, Deserialize)]
pub struct TenantData {
    pub tenant: Tenant,
    pub buckets: BucketList,
    pub charts: ChartData,
    pub usage: UsageData,
}

impl PageData for TenantData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, route, .. } = *loader;
        loader.title = Some(route.subject.clone());
        let tenant = control.tenants.get(actor, &route.subject).await?;
        let buckets = BucketList::load(loader).await?;
        let charts = ChartData::explorer(loader, Some(&buckets.buckets)).await?;
        let usage = UsageData::load(loader, Some(&tenant.name)).await?;
        Ok(Self { tenant, buckets, charts, usage })
    }

    fn complete_from(&mut self, earlier: &Self) {
        self.charts.complete_from(&earlier.charts);
        self.usage.complete_from(&earlier.usage);
    }
}
