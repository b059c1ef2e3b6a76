//! The search that the key browser follows, and the top keys.

#[cfg(feature = "ssr")]
use memdeck_model::page::PageRequest;

use crate::features::prelude::*;

#[derive(Default, Serialize, Deserialize)]
pub struct KeysData {
    /// The job that the URL names, or else a deletion that still runs.
    pub job: Option<KeyJob>,
    /// One page of what a search has found, and how many that is in all.
    pub found_keys: Vec<FoundKey>,
    pub matches: usize,
}

#[cfg(feature = "ssr")]
impl KeysData {
    pub async fn load(loader: &Loader<'_>, space: &KeySpace) -> Result<Self, Problem> {
        let Loader { control, actor, route, .. } = *loader;
        let mut data = Self::default();
        let mut jobs = control.keys.key_jobs(actor, space).await?.into_iter();
        let job = match route.get("job") {
            Some(id) => jobs.find(|job| job.id.to_string() == id),
            None => jobs.find(|job| {
                job.kind == KeyJobKind::Deletion && job.state == OperationState::Running
            }),
        };
        if let Some(job) = job.as_ref().filter(|job| job.kind == KeyJobKind::Search) {
            data.matches = job.found as usize;
            let last = data.matches.div_ceil(ROWS_ON_A_PAGE).max(1);
            let page = route.get("page").and_then(|page| page.parse().ok()).unwrap_or(1_usize);
            let cursor = Some(((page.clamp(1, last) - 1) * ROWS_ON_A_PAGE).to_string());
            let request = PageRequest { cursor, limit: Some(ROWS_ON_A_PAGE as u32) };
            data.found_keys = control.keys.found_keys(actor, job.id, &request).await?.items;
        }
        Ok(Self { job, ..data })
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct TopKeysData {
    pub top: TopKeys,
    /// Those of the keys' nodes that are to be named.
    pub node_names: Vec<(NodeId, String)>,
    /// Whether all keys are of one bucket.
    pub of_bucket: bool,
}

#[cfg(feature = "ssr")]
impl TopKeysData {
    /// Those of a node or a bucket, or else of the cluster. A key that is on one of `nodes` names it.
    pub async fn load(
        loader: &Loader<'_>,
        subject: Subject,
        nodes: &[Node],
    ) -> Result<Self, Problem> {
        const TOP_KEYS: usize = 15;
        let Loader { control, actor, route, .. } = *loader;
        let query = TopKeysQuery { by: Some(route.key_order()), limit: Some(TOP_KEYS) };
        let at = charts::window(route, None).until;
        let top = match &subject {
            Subject::Node(id) => control.insight.node_top_keys(actor, *id, query, at).await?,
            Subject::Bucket(name) => {
                control.insight.bucket_top_keys(actor, name, query, at).await?
            }
            _ => control.insight.cluster_top_keys(actor, &loader.cluster, query, at).await?,
        };
        let named = nodes.iter().filter(|node| top.items.iter().any(|key| key.node == node.id));
        let node_names = named.map(|node| (node.id, node.name.clone())).collect();
        Ok(Self { top, node_names, of_bucket: matches!(subject, Subject::Bucket(_)) })
    }
}
