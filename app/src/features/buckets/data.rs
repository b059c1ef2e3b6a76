//! What the lists of buckets, a bucket's page and their forms show.

#[cfg(feature = "ssr")]
use memdeck_control::{Ranking, SortKey};
use memdeck_model::{cached::CachedName, copies::Copies};

#[cfg(feature = "ssr")]
use crate::features::{alerts, events};
use crate::features::{
    keys::{KeysData, TopKeysData},
    prelude::*,
};

pub fn ops(bucket: &Bucket) -> Option<f64> {
    Some(bucket.activity.as_ref()?.ops_per_second)
}

pub fn hit_ratio(bucket: &Bucket) -> Option<f64> {
    bucket.activity.as_ref()?.hit_ratio
}

pub fn copies(copies: Copies) -> String {
    match copies {
        Copies::ON_EVERY_NODE => "One on every node".to_owned(),
        count => count.to_string(),
    }
}

/// What the form of a bucket offers.
#[derive(Serialize, Deserialize)]
pub struct BucketForm {
    pub tenant_names: Vec<String>,
    /// For those who have no cluster switcher.
    pub cluster_names: Vec<String>,
    /// The one whose buckets the page shows.
    pub tenant: Option<Tenant>,
    pub free_port: Option<u16>,
}

#[cfg(feature = "ssr")]
impl BucketForm {
    /// `tenant` is the one that the URL names.
    pub async fn load(loader: &Loader<'_>, tenant: Option<&str>) -> Result<Self, Problem> {
        let Loader { control, actor, .. } = *loader;
        let tenant = match tenant.map(str::to_owned).or(actor.identity().tenant) {
            Some(name) => Some(control.tenants.get(actor, name.trim()).await?),
            None => None,
        };
        let cluster_names =
            if loader.may(View) { Vec::new() } else { control.clusters.names(actor).await? };
        let free_port = loader.may(Manage).then(|| control.buckets.free_port()).flatten();
        Ok(Self { tenant_names: loader.tenant_names().await?, cluster_names, tenant, free_port })
    }
}

#[derive(Serialize, Deserialize)]
pub struct BucketList {
    pub buckets: Vec<Bucket>,
    /// How many match the filter, of which `buckets` is one page.
    pub matches: usize,
    pub form: BucketForm,
}

impl PageData for BucketList {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, route, .. } = *loader;
        let form = BucketForm::load(loader, route.subject_or(&routes::TENANTS, "tenant")).await?;
        let given = |value: Option<&str>| value.map(|value| value.trim().to_owned());
        let tenant = form.tenant.as_ref().map(|tenant| tenant.name.clone());
        let application = given(route.subject_or(&routes::APPLICATIONS, "application"));
        // A tenant's or an application's buckets are wanted whatever cluster they are in.
        let cluster = (tenant.is_none() && application.is_none()).then(|| loader.cluster.clone());
        let filter = BucketFilter { cluster, tenant, application, search: given(route.get("q")) };
        let (buckets, matches) = control.buckets.ranked(actor, &filter, ranking(route)).await?;
        Ok(Self { buckets, matches, form })
    }
}

/// The order and page of the table of buckets or applications, whose columns these are.
#[cfg(feature = "ssr")]
pub fn ranking(route: &Route) -> Ranking {
    let sort = route.get("sort").unwrap_or_default();
    let order = match sort.trim_start_matches('-') {
        "tenant" => SortKey::Tenant,
        "application" => SortKey::Application,
        "ops" => SortKey::Ops,
        "hit_ratio" => SortKey::HitRatio,
        "copies" => SortKey::Copies,
        "items" => SortKey::Items,
        "evictions" => SortKey::Evictions,
        "memory" => SortKey::Memory,
        _ => SortKey::Name,
    };
    let page = route.get("page").and_then(|page| page.parse().ok()).unwrap_or(1);
    Ranking { order, descending: sort.starts_with('-'), page, page_size: ROWS_ON_A_PAGE }
}

/// A snippet, in the words of the card that shows it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ShownSnippet {
    pub client: String,
    pub via: String,
    pub code: String,
    /// Empty if there is none.
    pub advice: String,
    pub footnote: String,
    pub tested: bool,
}

#[cfg(feature = "ssr")]
impl From<memdeck_model::connecting::Snippet> for ShownSnippet {
    fn from(snippet: memdeck_model::connecting::Snippet) -> Self {
        Self {
            footnote: format!("{} {}", snippet.note, snippet.releases()),
            tested: !snippet.tested_with.is_empty(),
            via: if snippet.shared_port { "login" } else { "" }.to_owned(),
            advice: snippet.advice.unwrap_or_default(),
            client: snippet.client,
            code: snippet.code,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct BucketData {
    pub bucket: Bucket,
    pub form: BucketForm,
    pub silences: Vec<Silence>,
    pub tab: BucketTab,
}

/// Only what the open tab shows is filled in.
#[derive(Default, Serialize, Deserialize)]
pub struct BucketTab {
    pub charts: ChartData,
    pub events: Vec<AuditEvent>,
    pub snippet: ShownSnippet,
    pub top_keys: TopKeysData,
    pub sizing: Option<Sizing>,
    pub contents: Option<BucketContents>,
    pub keys: KeysData,
    pub cached_names: Vec<CachedName>,
}

impl PageData for BucketData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, route, .. } = *loader;
        let name: &String = &route.subject;
        loader.title = Some(name.clone());
        let bucket = control.buckets.get(actor, name).await?;
        loader.cluster = bucket.cluster.clone();
        let mut tab = BucketTab::default();
        match route.view() {
            "top" => {
                let nodes = if loader.may(View) { loader.nodes().await? } else { Vec::new() };
                tab.top_keys =
                    TopKeysData::load(loader, Subject::Bucket(name.clone()), &nodes).await?;
            }
            "sizing" => tab.sizing = Some(control.insight.bucket_sizing(actor, name).await?),
            "contents" => tab.contents = Some(control.keys.bucket_contents(actor, name).await?),
            "names" => {
                tab.cached_names =
                    control.analytics.cached_names(actor, name, route.range()).await?.items
            }
            "keys" => tab.keys = KeysData::load(loader, &KeySpace::Bucket(name.clone())).await?,
            _ => {
                let client = route.get("client").unwrap_or_default();
                let shared_port = route.get("via") == Some("login");
                tab.snippet =
                    control.buckets.snippet(&bucket, loader.host, client, shared_port).into();
                tab.charts =
                    ChartData::explorer(loader, Some(std::slice::from_ref(&bucket))).await?;
                let filter = EventFilter { bucket: Some(name.clone()), ..EventFilter::default() };
                tab.events = events::load_recent(loader, filter).await?;
            }
        }

        let silences =
            alerts::load_silences(loader, Some(SubjectKind::Bucket), Some(name.clone())).await?;
        Ok(Self { bucket, form: BucketForm::load(loader, None).await?, silences, tab })
    }

    fn complete_from(&mut self, earlier: &Self) {
        self.tab.charts.complete_from(&earlier.tab.charts);
    }
}
