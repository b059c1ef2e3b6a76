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
        let buckets = (data.bucket_names.iter())
            .map(|name| Choice::new(format!("bucket={name}"), format!("Bucket {name}")));
        [Choice::new("", "The whole cluster")].into_iter().chain(nodes).chain(buckets).collect()
    });
    let chosen = live.part(|data| match (&data.node, &data.bucket) {
        (Some(node), _) => format!("node={}", node.id),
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
    view! { {page_header("Analytics".into_any(), summary.into_any(), vec![subject])} {explorer(live)} {top_keys(live)} }
        .into_any()
}
