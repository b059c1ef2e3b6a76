//! Whose the memory is, as sweeps count it, and what stands in the way of quotas.

use leptos::prelude::*;
use memdeck_model::{
    MB,
    nodes::Node,
    usage::{Amount, NodeUsage, Usage, UsageSplit},
};

use super::keys::outside;
use crate::{
    format::{self, or_unknown},
    live::{Data, Live},
    place::Page,
    ui::{Column, ROWS_ON_A_PAGE, Table, Tone, badge, callout, card, gauge},
};

/// A part of a [`UsageSplit`]: its label, the class of its colour, and its amount.
type Part = (&'static str, &'static str, fn(&UsageSplit) -> Amount);

const PARTS: [Part; 3] = [
    ("In buckets", "series-accent", |split| split.buckets),
    ("Garbage", "series-plain", |split| split.garbage),
    ("Outside any bucket", "series-contrast", |split| split.outside),
];

/// How much of a quota is in use.
pub fn fill(usage: Usage, quota_mb: u64) -> (String, Option<f64>) {
    let label = format!("{} of {}", format::bytes(usage.bytes), format::megabytes(quota_mb));
    (label, Some(usage.bytes as f64 / (quota_mb as f64 * MB as f64)))
}

/// Items, evictions and memory. `read` gives a row's usage and the quotas that it counts against.
pub fn columns<T: Send + Sync + 'static>(read: fn(&T) -> (Usage, u64)) -> [Column<T>; 3] {
    let evictions = |usage: Usage| usage.evictions as f64 + usage.node_evictions as f64;
    let memory = move |row: Memo<T>| {
        gauge(move || {
            let (usage, quota_mb) = row.with(read);
            fill(usage, quota_mb)
        })
    };
    [
        Column::number("Items", move |row| Some(read(row).0.items as f64), format::number)
            .optional(),
        Column::number("Evictions", move |row| Some(evictions(read(row).0)), format::number)
            .optional(),
        Column::new("Memory", memory)
            .by_number(move |row| Some(read(row).0.bytes as f64))
            .class("wide"),
    ]
}

/// What a flush or a deletion costs.
pub fn figures(usage: Usage) -> [(&'static str, String); 2] {
    [("Items", format::count(usage.items)), ("Memory in use", format::bytes(usage.bytes))]
}

/// The page's node, or else all of the cluster's, each with what was found on it.
fn swept(data: &Data) -> impl Iterator<Item = (&Node, &NodeUsage)> {
    (data.node.iter().chain(&data.nodes))
        .filter_map(|node| Some((node, data.usage.nodes.iter().find(|it| it.node == node.id)?)))
}

fn warnings_in(data: &Data, overfull: bool) -> Vec<(Tone, String)> {
    let cluster = data.cluster.iter().filter(|it| overfull && it.allocated_mb > it.usable_mb);
    let cluster = cluster.map(|cluster| {
        let [quotas, usable] = [cluster.allocated_mb, cluster.usable_mb].map(format::megabytes);
        let (tone, advice) = match cluster.overcommit {
            true => (Tone::Neutral, "Overcommit is allowed."),
            false => (Tone::Warning, "Add a node, or lower some quotas."),
        };
        let text = format!(
            "The buckets' quotas add up to {quotas}, and the nodes have {usable}, so one bucket can push out another's keys. {advice}"
        );
        (tone, text)
    });
    // A limited node's own page gives the cause already.
    let is_news = |node: &Node| data.node.is_none() || !super::nodes::is_limited(node);
    let nodes = swept(data).filter(|(node, _)| is_news(node)).filter_map(|(node, usage)| {
        Some((Tone::Warning, format!("{}: {}", node.name, usage.problem.as_ref()?)))
    });
    cluster.chain(nodes).collect()
}

/// Names the nodes that cannot enforce quotas, and with `overfull`, says if the quotas do not fit.
pub fn warnings(live: Live, overfull: bool) -> AnyView {
    let warnings = live.part(move |data| warnings_in(data, overfull));
    let entry = |(tone, text): (Tone, String)| callout(tone, text.into_any(), None);
    (move || warnings.get().into_iter().map(entry).collect::<Vec<_>>()).into_any()
}

/// A card with the split of the page's node, or of its cluster and each node.
pub fn split(live: Live) -> AnyView {
    let split = live.part(|data| match data.node {
        Some(_) => swept(data).next()?.1.split,
        None => data.usage.split,
    });
    let limit = live.part(|data| {
        let counted = swept(data).filter(|(_, usage)| usage.split.is_some());
        counted.filter_map(|(node, _)| node.facts.capacity_bytes()).map(|it| it as f64).sum::<f64>()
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
        view! { <div><dt><i class=format!("swatch {color}")></i>{label}</dt><dd>{amount}</dd></div> }
    });
    let when = move || {
        live.with(|data| match swept(data).filter_map(|(_, usage)| usage.swept_at).max() {
            Some(at) => format!("Swept {}", format::ago(at.timestamp(), data.now)),
            None => "Not swept".to_owned(),
        })
    };
    let of_cluster = live.peek(|data| data.node.is_none());
    let body = view! {
        <div class="body split">
            <svg class="meter" aria-hidden="true">{bars.collect_view()}</svg>
            <dl class="facts">{parts.into_iter().collect_view()}</dl>
        </div>
        {of_cluster.then(|| vec![outside::status(live), by_node(live)])}
    };
    let mut tools = vec![view! { <small>{when}</small> }.into_any()];
    tools.extend(of_cluster.then(|| outside::button(live)));
    card("Whose memory", tools, body.into_any())
}

fn by_node(live: Live) -> AnyView {
    type Row = (String, NodeUsage);
    let rows = live.part(|data| {
        swept(data).map(|(node, usage)| (node.name.clone(), usage.clone())).collect::<Vec<Row>>()
    });
    let name = |row: Memo<Row>| {
        let href = Page::Node(row.read_untracked().1.node).href();
        view! {
            <a class="subject" href=href>{move || row.get().0}</a>
            <div hidden=move || row.read().1.problem.is_none()>{badge(Tone::Warning, "No quotas")}</div>
        }
        .into_any()
    };
    let mut columns = vec![Column::new("Node", name).by_text(|row| row.0.clone())];
    columns.extend(["Buckets", "Garbage", "Outside"].into_iter().zip(PARTS).map(
        |(title, (.., pick))| {
            let bytes = move |row: &Row| Some(pick(row.1.split.as_ref()?).bytes as f64);
            Column::number(title, bytes, format::size)
        },
    ));
    let table = Table { noun: "nodes", rows, id: |row| row.1.node.to_string(), columns };
    let many = rows.read_untracked().len() > ROWS_ON_A_PAGE;
    let table =
        if many { table.browsable(|row| row.0.clone(), ().into_any()) } else { table.plain() };
    view! { <div hidden=move || rows.read().is_empty()>{table}</div> }.into_any()
}
