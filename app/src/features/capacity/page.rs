//! The tabs of Capacity. The first says when each cluster will be full, and what a node would change.

use memdeck_model::capacity::{BucketOutlook, ClusterOutlook, MemoryTrend, TrendVerdict};

use super::{data::CapacityData, sharing, usage};
use crate::features::prelude::*;

const CLUSTERS: [(&str, &str); 4] = [
    ("Cluster", "steady stacks"),
    ("Trend", "steady"),
    ("Used, of what fits", "wide"),
    ("Outlook", "prose"),
];
const BUCKETS: [(&str, &str); 5] = [
    ("Bucket", "prose"),
    ("Quota", "number optional"),
    ("One fewer", "number"),
    ("Hit ratio", "number"),
    ("One more", "number"),
];

pub fn page(live: Live<CapacityData>) -> AnyView {
    let views = vec![("", "Outlook"), ("sharing", "Memory sharing"), ("usage", "Tenants' usage")];
    let content = move |view: &str| match view {
        "sharing" => sharing::view(live),
        "usage" => usage::view(live.map(|data| &data.usage), true),
        _ => vec![trends(live), other_sizes(live)].into_any(),
    };
    let summary = "Whether the memory will last, where it should go, and who used it";
    any_view! { {page_header("Capacity".into_any(), summary.into_any(), Vec::new())} {tabs(live.route(), views, Box::new(content))} }
}

fn trends(live: Live<CapacityData>) -> AnyView {
    let app = AppContext::current();
    let row = move |ClusterOutlook { cluster, trend, nodes, .. }: &ClusterOutlook| {
        let MemoryTrend { verdict, summary, used_bytes, full_bytes, full_at, .. } = trend;
        let tone = match verdict {
            TrendVerdict::Unknown => Tone::Neutral,
            TrendVerdict::NotGrowing | TrendVerdict::CappedByQuotas => Tone::Good,
            TrendVerdict::Filling | TrendVerdict::Full => Tone::Warning,
        };
        let when = full_at.map(|at| format!("Full on {}", app.time(at.timestamp(), Detail::Day)));
        let memory = match bytes_of(*used_bytes, *full_bytes) {
            (words, Some(share)) => Cell::Gauge(words, share),
            (_, None) => format::UNKNOWN.into(),
        };
        let href: String = routes::CAPACITY.within(cluster).href();
        TextRow::new(cluster)
            .cell(Cell::named(cluster, Some(href), format::plural(*nodes as usize, "node")))
            .cell(Cell::state(tone, verdict.label(), when.unwrap_or_default()))
            .cell(memory)
            .cell(summary.clone())
    };
    let rows = move |data: &Loaded<CapacityData>| data.outlooks.iter().map(row).collect();
    let table = TextTable::new(live, "clusters", &CLUSTERS, rows);
    card("When each cluster will be full", Vec::new(), table.plain())
}

fn chosen<'a>(data: &'a Loaded<CapacityData>) -> Option<&'a ClusterOutlook> {
    data.outlooks.iter().find(|outlook| outlook.cluster == data.cluster_name)
}

fn bucket_row(bucket: &BucketOutlook) -> TextRow {
    let BucketOutlook { bucket: name, tenant, note, hit_ratio, .. } = bucket;
    let note: String = note.as_ref().map_or(tenant.clone(), |note| format!("{tenant} · {note}"));
    TextRow::new(format!("{name} {tenant}"))
        .cell(sharing::bucket_cell(name, &note))
        .cell(format::megabytes(bucket.quota_mb))
        .cell(sharing::predicted(bucket.with_one_fewer, *hit_ratio))
        .cell(or_unknown(*hit_ratio, format::percent))
        .cell(sharing::predicted(bucket.with_one_more, *hit_ratio))
}

fn other_sizes(live: Live<CapacityData>) -> AnyView {
    let words = |read: fn(&ClusterOutlook) -> &String| {
        live.text(move |data| chosen(data).map(read).cloned().unwrap_or_default())
    };
    let table = TextTable::new(live, "buckets", &BUCKETS, |data| {
        chosen(data).iter().flat_map(|it| &it.buckets).map(bucket_row).collect()
    });
    let choices =
        vec![("One fewer", words(|it| &it.one_fewer)), ("One more", words(|it| &it.one_more))];
    let body = any_view! {
        {labelled("choices", choices)} {table.browsable(sharing::no_buckets())} {footnote(words(|it| &it.assumption))}
    };
    card("One node more or fewer", vec![sharing::cluster_label(live)], body)
}
