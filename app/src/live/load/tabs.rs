//! Loads the open tab of a bucket, of a node and of the alerts.

use memdeck_model::{
    alerts::AlertFilter,
    insight::TopKeysQuery,
    keys::{KeyJobKind, KeySpace},
    names::NodeId,
    operations::OperationState,
    page::PageRequest,
    people::Permission,
    problem::Problem,
};

use super::Loader;
use crate::{caller::Caller, ui::ROWS_ON_A_PAGE};

const TOP_KEYS: usize = 15;
const MOST_FIRING: u32 = 200;

impl Loader<'_> {
    pub(super) async fn bucket_tab(&mut self, name: &str) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        match self.place.view() {
            "top" => {
                self.top_keys().await?;
                if self.sees_clusters() {
                    let mut nodes = control.nodes.list(actor, self.data.cluster_name()).await?;
                    nodes.retain(|node| {
                        self.data.top_keys.items.iter().any(|key| key.node == node.id)
                    });
                    self.data.nodes = nodes;
                }
            }
            "sizing" => self.data.sizing = Some(control.insight.bucket_sizing(actor, name).await?),
            "contents" => {
                self.data.contents = Some(control.keys.bucket_contents(actor, name).await?)
            }
            "names" => {
                self.data.cached_names =
                    control.analytics.cached_names(actor, name, self.place.range()).await?.items
            }
            "keys" => self.key_job(&KeySpace::Bucket(name.to_owned())).await?,
            _ => {
                let client = self.place.get("client").unwrap_or_default();
                let shared_port = self.place.get("via") == Some("login");
                self.data.snippet = (self.data.bucket.as_ref()).map(|bucket| {
                    control.buckets.snippet(bucket, self.host, client, shared_port).into()
                });
                self.explorer().await?;
                self.events_of_bucket(name).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn node_tab(&mut self, id: NodeId) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        match self.place.view() {
            "top" => {
                self.top_keys().await?;
                if actor.role().may(Permission::Manage) {
                    self.data.capture = control.keys.capture(actor, id).await?;
                }
            }
            "slabs" => match control.nodes.memory(actor, id).await {
                Ok(memory) => self.data.slabs = memory.classes,
                // A node that is down is no outage of the console.
                Err(problem) => self.data.slabs_problem = Some(problem.message),
            },
            "keys" => self.key_job(&KeySpace::Guests(id)).await?,
            _ => {
                self.data.settings = control.nodes.settings(actor, id).await?;
                self.explorer().await?;
                return self.events_about("node", id.to_string()).await;
            }
        }
        let cluster = self.data.cluster_name().to_owned();
        self.running_operations(&cluster).await
    }

    pub(super) async fn alerts_tab(&mut self) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let request = self.request(ROWS_ON_A_PAGE as u32);
        match self.place.view() {
            "rules" => self.data.rules = control.alerts.rules(actor).await?,
            "channels" => {
                self.data.channels = control.alerts.channels(actor).await?;
                let page = control.alerts.deliveries(actor, &request).await?;
                (self.data.deliveries, self.data.older) = (page.items, page.next);
            }
            _ => {
                let newest = PageRequest { cursor: None, limit: Some(MOST_FIRING) };
                let [firing, past] = [true, false].map(|it| AlertFilter { firing: Some(it) });
                self.data.firing = control.alerts.list(actor, &firing, &newest).await?.items;
                let page = control.alerts.list(actor, &past, &request).await?;
                (self.data.past_alerts, self.data.older) = (page.items, page.next);
            }
        }
        Ok(())
    }

    /// Those of the page's node or bucket, or else of the cluster.
    pub(super) async fn top_keys(&mut self) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let query = TopKeysQuery { by: Some(self.place.key_order()), limit: Some(TOP_KEYS) };
        self.data.top_keys = match (&self.data.node, &self.data.bucket) {
            (Some(node), _) => control.insight.node_top_keys(actor, node.id, query).await?,
            (_, Some(bucket)) => {
                control.insight.bucket_top_keys(actor, &bucket.name, query).await?
            }
            _ => control.insight.cluster_top_keys(actor, self.data.cluster_name(), query).await?,
        };
        Ok(())
    }

    /// The newest deletion of the cluster's keys outside buckets, for those who may start one.
    pub(super) async fn outside_deletion(&mut self, cluster: &str) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        if actor.role().may(Permission::Manage) {
            let jobs = control.keys.key_jobs(actor, &KeySpace::Outside(cluster.to_owned())).await?;
            self.data.key_job = jobs.into_iter().find(|job| job.kind == KeyJobKind::Deletion);
        }
        Ok(())
    }

    /// The job that the URL names, with a page of its keys; or else a deletion that still runs.
    async fn key_job(&mut self, space: &KeySpace) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let mut jobs = control.keys.key_jobs(actor, space).await?.into_iter();
        let job = match self.place.get("job") {
            Some(id) => jobs.find(|job| job.id.to_string() == id),
            None => jobs.find(|job| {
                job.kind == KeyJobKind::Deletion && job.state == OperationState::Running
            }),
        };
        if let Some(job) = job.as_ref().filter(|job| job.kind == KeyJobKind::Search) {
            self.data.matches = job.found as usize;
            let last = self.data.matches.div_ceil(ROWS_ON_A_PAGE).max(1);
            let page = self.place.get("page").and_then(|page| page.parse().ok()).unwrap_or(1_usize);
            let skipped = (page.clamp(1, last) - 1) * ROWS_ON_A_PAGE;
            let request = PageRequest {
                cursor: Some(skipped.to_string()),
                limit: Some(ROWS_ON_A_PAGE as u32),
            };
            self.data.found_keys = control.keys.found_keys(actor, job.id, &request).await?.items;
        }
        self.data.key_job = job;
        Ok(())
    }
}
