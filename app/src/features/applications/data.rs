//! What the list of applications and the page of one show.

#[cfg(feature = "ssr")]
use crate::features::buckets::ranking;
use crate::features::{buckets::BucketList, prelude::*};

#[derive(Serialize, Deserialize)]
pub struct ApplicationsData {
    pub applications: Vec<Application>,
    /// How many match the filter, of which `applications` is one page.
    pub matches: usize,
}

impl PageData for ApplicationsData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, route, .. } = *loader;
        let search = route.get("q").map(|text| text.trim().to_owned());
        let (applications, matches) =
            control.applications.ranked(actor, search, ranking(route)).await?;
        Ok(Self { applications, matches })
    }
}

#[derive(Serialize, Deserialize)]
pub struct ApplicationData {
    pub application: Application,
    pub buckets: BucketList,
    pub charts: ChartData,
}

impl PageData for ApplicationData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, route, .. } = *loader;
        loader.title = Some(route.subject.clone());
        let application = control.applications.get(actor, &route.subject).await?;
        let buckets = BucketList::load(loader).await?;
        let charts = ChartData::explorer(loader, Some(&buckets.buckets)).await?;
        Ok(Self { application, buckets, charts })
    }

    fn complete_from(&mut self, earlier: &Self) {
        self.charts.complete_from(&earlier.charts);
    }
}
