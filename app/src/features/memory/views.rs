//! Columns, warnings and the card that say how memory is used.

use memdeck_model::{MB, sharing::Loan};

use super::data::{MemoryData, SweptNode};
use crate::features::{keys, prelude::*};

/// A part of a [`Split`]: its label, the class of its colour, and its amount.
type SplitPart = (&'static str, &'static str, fn(&UsageSplit) -> Amount);

const PARTS: [SplitPart; 3] = [
    ("In buckets", "series-accent", |split| split.buckets),
    ("Garbage", "series-plain", |split| split.garbage),
    ("Unmanaged", "series-contrast", |split| split.outside),
];

/// How much of a quota is in use.
pub fn fill(usage: Usage, quota_mb: u64) -> (String, Option<f64>) {
    let label = format!("{} of {}", format::bytes(usage.bytes), format::megabytes(quota_mb));
    (label, Some(usage.bytes as f64 / (quota_mb as f64 * MB as f64)))
}

pub fn loan(loan: Loan) -> String {
    match loan {
        Loan { borrowed_mb: 0, lent_mb: 0 } => "None".to_owned(),
        Loan { borrowed_mb: 0, lent_mb } => format!("Lent {}", format::megabytes(lent_mb)),
        Loan { borrowed_mb, .. } => format!("Borrowed {}", format::megabytes(borrowed_mb)),
    }
}

/// Items, evictions and memory. `read` gives a row's usage and the quotas that it counts against.
pub fn columns<T: Reactive>(read: fn(&T) -> (Usage, u64)) -> [Column<T>; 3] {
    let items = move |row: &T| Some(read(row).0.items as f64);
    let evictions = |usage: Usage| Some(usage.evictions as f64 + usage.node_evictions as f64);
    let used = move |row: &T| fill(read(row).0, read(row).1);
    let memory = Column::new("Memory", move |row| gauge(move || row.with(used)));
    [
        Column::number("Items", items, format::number).optional(),
        Column::number("Evictions", move |row| evictions(read(row).0), format::number).optional(),
        memory.by_number(move |row| Some(read(row).0.bytes as f64)).class("wide"),
    ]
}

/// What a flush or a deletion costs.
pub fn figures(usage: Usage) -> [(&'static str, String); 2] {
    [("Items", format::count(usage.items)), ("Memory in use", format::bytes(usage.bytes))]
}

/// The page's node, or else all of the cluster's, each with what was found on it.
fn swept(data: &MemoryData) -> impl Iterator<Item = (&SweptNode, &NodeUsage)> {
    let usage = |id: NodeId| data.usage.nodes.iter().find(move |it| it.node == id);
    data.nodes.iter().filter_map(move |node| Some((node, usage(node.id)?)))
}

/// Says so if the cluster's quotas do not fit.
pub fn overfull<T>(live: Live<T>) -> AnyView {
    callouts(live.part(|data| data.cluster.iter().filter_map(overfull_warning).collect()))
}

fn overfull_warning(cluster: &Cluster) -> Option<(Tone, String)> {
    let [quotas, usable] = [cluster.allocated_mb, cluster.usable_mb].map(format::megabytes);
    let (tone, advice) = match cluster.overcommit {
        true => (Tone::Neutral, "Overcommit is allowed."),
        false => (Tone::Warning, "Add a node, or lower some quotas."),
    };
    let text = format!(
        "The buckets' quotas add up to {quotas}, and the nodes have {usable}, so one bucket can push out another's keys. {advice}"
    );
    (cluster.allocated_mb > cluster.usable_mb).then_some((tone, text))
}

/// Names the nodes that cannot enforce quotas.
pub fn warnings(live: Live<MemoryData>) -> AnyView {
    callouts(live.part(|data| {
        // A limited node's own page gives the cause already.
        let news = swept(data).filter(|(node, _)| !(data.of_node && node.is_limited));
        let warning = |(node, usage): (&SweptNode, &NodeUsage)| {
            Some((Tone::Warning, format!("{}: {}", node.name, usage.problem.as_ref()?)))
        };
        news.filter_map(warning).collect()
    }))
}

/// A card with the split of the page's node, or of its cluster and each node.
pub fn split(live: Live<MemoryData>) -> AnyView {
    let split = live.part(|data| match data.of_node {
        true => swept(data).next()?.1.split,
        false => data.usage.split,
    });
    let limit = live.part(|data| {
        let counted = swept(data).filter(|(_, usage)| usage.split.is_some());
        counted.filter_map(|(node, _)| node.capacity_bytes).map(|it| it as f64).sum::<f64>()
    });
    // Each bar starts at the left, and the parts before it are drawn over it.
    let bars = (0..PARTS.len()).rev().map(|last| {
        let width = move || {
            let split = split.get().unwrap_or_default();
            let bytes: f64 = PARTS[..=last].iter().map(|part| part.2(&split).bytes as f64).sum();
            format!("{:.1}%", (bytes / limit.get().max(1.0)).min(1.0) * 100.0)
        };
        view! { <rect class=PARTS[last].1 width=width height="100%" /> }
    });
    let parts = PARTS.map(|(label, color, pick)| {
        let amount = move || {
            or_unknown(split.get().as_ref().map(pick), |Amount { items, bytes }| {
                format!("{} in {}", format::bytes(bytes), format::counted(items, "item"))
            })
        };
        view! { <div><dt><i class=format!("swatch {color}")></i>{label}</dt><dd>{dynamic(amount)}</dd></div> }
    });
    let when = live.text(|data| match swept(data).filter_map(|(_, usage)| usage.swept_at).max() {
        Some(at) => format!("Swept {}", format::ago(at.timestamp(), data.now)),
        None => "Not swept".to_owned(),
    });
    let of_cluster = live.peek(|data| !data.of_node);
    let body = any_view! {
        <div class="body split">
            <svg class="meter" aria-hidden="true">{bars.collect_view()}</svg>
            <dl class="facts">{parts.into_iter().collect_view()}</dl>
        </div>
        {of_cluster.then(|| vec![keys::unmanaged::status(live.map(|data| &data.deletion)), by_node(live)])}
    };
    let mut tools = vec![small(when)];
    tools.extend(of_cluster.then(|| keys::unmanaged::button(live.map(|data| &data.usage))));
    card("Whose memory", tools, body)
}

fn by_node(live: Live<MemoryData>) -> AnyView {
    type NamedUsage = (String, NodeUsage);
    let named = |(node, usage): (&SweptNode, &NodeUsage)| (node.name.clone(), usage.clone());
    let rows: Memo<Vec<NamedUsage>> = live.part(move |data| swept(data).map(named).collect());
    let name = |row: Memo<NamedUsage>| {
        let page: Route = routes::node(row.read_untracked().1.node);
        let warning =
            hidden_if(move || row.read().1.problem.is_none(), badge(Tone::Warning, "No quotas"));
        any_view! { {subject_link(text(move || row.get().0), &page)} {warning} }
    };
    let mut columns = vec![Column::new("Node", name).by_text(|row| row.0.clone())];
    for (title, (.., pick)) in ["Buckets", "Garbage", "Unmanaged"].into_iter().zip(PARTS) {
        let bytes = move |row: &NamedUsage| Some(pick(row.1.split.as_ref()?).bytes as f64);
        columns.push(Column::number(title, bytes, format::size));
    }
    let table = Table { noun: "nodes", rows, id: |row| row.1.node.to_string(), columns };
    let many = rows.read_untracked().len() > ROWS_ON_A_PAGE;
    let table =
        if many { table.browsable(|row| row.0.clone(), ().into_any()) } else { table.plain() };
    hidden_if(move || rows.read().is_empty(), table)
}
