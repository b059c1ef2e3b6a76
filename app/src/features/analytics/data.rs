//! What Analytics charts, and what else it offers to.

#[cfg(feature = "ssr")]
use std::collections::BTreeSet;

use crate::features::{keys::TopKeysData, prelude::*};

#[derive(Default, Serialize, Deserialize)]
pub struct AnalyticsData {
    /// The query parameter that charts each subject, as `name=value`, with its label.
    pub subjects: Vec<(String, String)>,
    pub chosen: String,
    pub charts: ChartData,
    /// Not for a node that was removed.
    pub top_keys: TopKeysData,
    pub is_removed: bool,
}

impl PageData for AnalyticsData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        // How many of the busiest buckets Analytics offers. Every bucket has the same charts on its page.
        const BUCKETS_TO_CHART: usize = 100;
        let Loader { control, actor, route, .. } = *loader;
        let (mut node, mut removed, mut bucket) = (None, None, None);
        if let Some(id) = route.get("node").and_then(|id| id.parse().ok()).map(NodeId) {
            removed = control.analytics.removed_node(actor, id).await?;
            match &removed {
                Some(removed) => (loader.cluster, loader.since) = (removed.cluster.clone(), None),
                None => {
                    loader.cluster =
                        node.insert(control.nodes.get(actor, id).await?).cluster.clone()
                }
            }
        } else if let Some(name) = route.get("bucket") {
            loader.cluster = bucket.insert(control.buckets.get(actor, name).await?).cluster.clone();
        }
        let nodes = loader.nodes().await?;
        let all_removed = charts::removed_nodes(loader, &loader.cluster).await?;
        let busiest = control.buckets.busiest(actor, &loader.cluster, BUCKETS_TO_CHART).await?;
        let buckets: BTreeSet<&String> = busiest.iter().chain(&bucket).map(|it| &it.name).collect();
        let unlisted = removed.iter().filter(|node| !all_removed.contains(node));
        let mut subjects = vec![(String::new(), "The whole cluster".to_owned())];
        let of_node = |id: NodeId, label: String| (format!("node={id}"), label);
        subjects.extend(nodes.iter().map(|it| of_node(it.id, format!("Node {}", it.name))));
        subjects.extend(buckets.iter().map(|it| (format!("bucket={it}"), format!("Bucket {it}"))));
        let gone = all_removed.iter().chain(unlisted);
        subjects.extend(gone.map(|it| of_node(it.id, format!("Removed node {}", it.name))));

        let mut charts =
            ChartData::explorer(loader, bucket.as_ref().map(std::slice::from_ref)).await?;
        charts.color = node.as_ref().map(|node| node.color);
        let id = node.map(|node| node.id).or(removed.as_ref().map(|node| node.id));
        let (chosen, subject, named) = match (id, bucket) {
            (Some(id), _) => (format!("node={id}"), Subject::Node(id), &[][..]),
            (_, Some(it)) => (format!("bucket={}", it.name), Subject::Bucket(it.name), &nodes[..]),
            _ => (String::new(), Subject::Cluster(loader.cluster.clone()), &nodes[..]),
        };
        if chosen.is_empty() && route.by_node() {
            charts.split_by_node(loader, &nodes, &all_removed).await?;
        }
        let top_keys = match removed {
            Some(_) => TopKeysData::default(),
            None => TopKeysData::load(loader, subject, named).await?,
        };
        Ok(Self { subjects, chosen, charts, top_keys, is_removed: removed.is_some() })
    }

    fn complete_from(&mut self, earlier: &Self) {
        self.charts.complete_from(&earlier.charts);
    }
}
