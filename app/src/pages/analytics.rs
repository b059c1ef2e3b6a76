//! Analytics: the charts and top keys of the cluster, or of any of its nodes and buckets.

use leptos::prelude::*;

use super::top_keys::top_keys;
use crate::{
    charts::explorer,
    console::Console,
    live::Live,
    ui::{Choice, page_header, select},
};

pub fn page(live: Live) -> AnyView {
    let console = Console::current();
    let cluster = live.cluster();
    // A choice's value is the query parameter that it sets.
    let choices = live.part(|data| {
        let nodes = (data.nodes.iter())
            .map(|node| Choice::new(format!("node={}", node.id), format!("Node {}", node.name)));
        let unlisted = data.removed_node.iter().filter(|node| !data.removed_nodes.contains(node));
        let removed = data.removed_nodes.iter().chain(unlisted).map(|node| {
            Choice::new(format!("node={}", node.id), format!("Removed node {}", node.name))
        });
        let buckets = (data.bucket_names.iter())
            .map(|name| Choice::new(format!("bucket={name}"), format!("Bucket {name}")));
        let cluster = [Choice::new("", "The whole cluster")];
        cluster.into_iter().chain(nodes).chain(buckets).chain(removed).collect()
    });
    let chosen = live.part(|data| match (data.node_id(), &data.bucket) {
        (Some(id), _) => format!("node={id}"),
        (_, Some(bucket)) => format!("bucket={}", bucket.name),
        _ => String::new(),
    });
    let choose = Callback::new(move |choice: String| {
        let (name, value) = choice.split_once('=').unwrap_or_default();
        let place = console.place.get_untracked().with("node", "").with("bucket", "");
        console.go(&place.with(name, value));
    });
    let summary = format!("The traffic of the cluster {cluster}, measured once a second");
    let subject = select("Show", choices.into(), chosen.into(), choose);
    let removed = live.part(|data| data.removed_node.is_some());
    view! {
        {page_header("Analytics".into_any(), summary.into_any(), vec![subject])}
        {explorer(live)}
        <div hidden=removed>{top_keys(live)}</div>
    }
    .into_any()
}
