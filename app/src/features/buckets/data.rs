//! What the lists of buckets, a bucket's page and their forms show.

#[cfg(feature = "ssr")]
use memdeck_control::{Ranking, SortKey};
use memdeck_model::{cached::CachedName, copies::Copies};

use crate::features::{
    keys::{KeysData, TopKeysData},
    memory,
    misses::MissesData,
    prelude::*,
};

pub fn ops(bucket: &Bucket) -> Option<f64> {
    Some(bucket.activity.as_ref()?.ops_per_second)
}

pub fn hit_ratio(bucket: &Bucket) -> Option<f64> {
    bucket.activity.as_ref()?.hit_ratio
}

pub fn items(bucket: &Bucket) -> Option<f64> {
    (!bucket.is_on_old_servers()).then_some(bucket.usage.items as f64)
}

/// How much is in use of its quota and what it has borrowed.
pub fn fill(bucket: &Bucket) -> (String, Option<f64>) {
    match bucket.is_on_old_servers() {
        true => ("On old servers".to_owned(), None),
        false => memory::fill(bucket.usage, bucket.quota_mb + bucket.loan.borrowed_mb),
    }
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
    pub cluster_names: Vec<String>,
    /// How many nodes each of those has. Empty for a user who sees no clusters.
    pub node_counts: Vec<u32>,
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
        let (mut cluster_names, node_counts): (Vec<String>, Vec<u32>) =
            loader.clusters.iter().map(|it| (it.name.clone(), it.nodes)).unzip();
        if !loader.may(View) {
            cluster_names = control.clusters.names(actor).await?;
        }
        let free_port = loader.may(Manage).then(|| control.buckets.free_port()).flatten();
        let tenant_names = loader.tenant_names().await?;
        Ok(Self { tenant_names, cluster_names, node_counts, tenant, free_port })
    }
}

/// What the look at old servers offers to fill in.
#[derive(Clone, Serialize, Deserialize)]
pub struct AdoptionOffer {
    /// The addresses of the cluster's nodes.
    pub nodes: Vec<String>,
    /// Each scheme's name and title.
    pub hashings: Vec<(String, String)>,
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
    /// Its running operation, or else the one in the URL if that has failed or lost keys.
    pub operation: Option<Operation>,
    pub tab: BucketTab,
}

/// Only what the open tab shows is filled in.
#[derive(Default, Serialize, Deserialize)]
pub struct BucketTab {
    pub charts: ChartData,
    pub events: Vec<AuditEvent>,
    pub snippet: ShownSnippet,
    pub misses: MissesData,
    pub top_keys: TopKeysData,
    pub sizing: Option<Sizing>,
    pub contents: Option<BucketContents>,
    pub keys: KeysData,
    pub cached_names: Vec<CachedName>,
}

/// The page of the bucket `name`, which tells if the operation `id` ends badly.
pub fn following(name: &str, id: Option<OperationId>) -> Route {
    let id: String = id.map(|id| id.to_string()).unwrap_or_default();
    routes::bucket(name.to_owned()).with("operation", &id)
}

#[cfg(feature = "ssr")]
async fn load_operation(
    loader: &Loader<'_>,
    bucket: &Bucket,
) -> Result<Option<Operation>, Problem> {
    let in_url = loader.route.get("operation").and_then(|id| id.parse().ok()).map(OperationId);
    let Some(id) = bucket.operation_id.or(in_url) else { return Ok(None) };
    let found: Operation = match loader.control.operations.get(loader.actor, id).await {
        // A tenant is not shown the copying of their bucket into another's.
        Err(Problem { kind: ProblemKind::NotFound | ProblemKind::Forbidden, .. }) => {
            return Ok(None);
        }
        found => found?,
    };
    let has_news: bool = found.problem.is_some() || found.loss_summary.is_some();
    let is_shown: bool = has_news || operation_status::is_running(&found);
    Ok(Some(found).filter(|it| is_shown && it.bucket_action.is_some()))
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
            "misses" => {
                tab.misses = MissesData::load(loader, name).await?;
                let own: &[Bucket] = std::slice::from_ref(&bucket);
                tab.charts = ChartData::load(loader, Some(own), &[Metric::HitRatio]).await?;
            }
            "top" => {
                let nodes = if loader.may(View) { loader.nodes().await? } else { Vec::new() };
                tab.top_keys =
                    TopKeysData::load(loader, Subject::Bucket(name.clone()), &nodes).await?;
            }
            "sizing" => {
                let at = charts::window(route, None).until;
                tab.sizing = Some(control.insight.bucket_sizing(actor, name, at).await?);
            }
            "contents" | "keys" if bucket.is_on_old_servers() => {}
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
                tab.events = loader.recent_events(filter).await?;
            }
        }

        let silences = loader.silences(Some(SubjectKind::Bucket), Some(name.clone())).await?;
        let operation = load_operation(loader, &bucket).await?;
        Ok(Self { bucket, form: BucketForm::load(loader, None).await?, silences, operation, tab })
    }

    fn complete_from(&mut self, earlier: &Self) {
        self.tab.charts.complete_from(&earlier.tab.charts);
        self.tab.misses.complete_from(&earlier.tab.misses);
    }
}
