//! The overview's layout, its first steps and its verdict on the cluster's health.

use super::data::{NodeTotals, OverviewData};
use crate::features::{
    buckets, events, findings, gateways, hosts, memory, nodes, prelude::*, rebalance, system,
};

pub fn page(live: Live<OverviewData>) -> AnyView {
    let app = AppContext::current();
    let cluster = live.cluster();
    let no_nodes = live.part(|data| data.list.nodes.is_empty());
    let history = live.map(|data| &data.charts);
    let tile = |metric: Metric| {
        let charts = routes::ANALYTICS.within(&cluster).with("metric", metric.key());
        let href = derived(move || charts.clone().at_time_of(&app.route.read()).href());
        charts::metric_tile(history, metric, href, None)
    };
    let all = |label: &'static str, page: Route| vec![more_link(label, &page.within(&cluster))];
    let summary = live.text(move |data| {
        let buckets = data.cluster.as_ref().map_or(0, |cluster| cluster.buckets as usize);
        let nodes = format::plural(data.totals.nodes, "node");
        format!("Cluster {} · {nodes} · {}", data.cluster_name, format::plural(buckets, "bucket"))
    });
    let range = hidden_if(move || no_nodes.get(), charts::range_picker(history));
    any_view! {
        {page_header("Overview".into_any(), summary, vec![operation_status::chip(live.map(|data| &data.operations[..])), range])}
        {system::troubles(live.map(|data| &data.troubles))}
        {operation_status::stopped(live.map(|data| &data.operations[..]))}
        {demo_notice(live)}
        {first_steps(live)}
        {memory::overfull(live)}
        {memory::warnings(live.map(|data| &data.memory))}
        <div class="stack" hidden=no_nodes>
            <div class="tiles headline">
                {health(live)} {tile(Metric::Ops)} {tile(Metric::HitRatio)} {memory_tile(live)}
                {tile(Metric::Evictions)}
            </div>
            <div class="columns">
                {card("Traffic", all("Analytics", routes::ANALYTICS), charts::traffic(history))}
                {findings::of_cluster(live.map(|data| &data.findings), "Hot keys, early evictions and buckets of the wrong size show up here.")}
                <div class="stack">
                    {card("Nodes", all("All nodes", routes::NODES), nodes::summary(live.map(|data| &data.list), live.part(|data| data.totals.nodes)))}
                    {card("Busiest buckets", all("All buckets", routes::BUCKETS), buckets::busiest(live.map(|data| &data.buckets)))}
                </div>
                {card("Recent events", all("All events", routes::EVENTS), events::recent(live.map(|data| &data.events)))}
            </div>
        </div>
    }
}

fn demo_notice(live: Live<OverviewData>) -> Option<AnyView> {
    let spare = AppContext::current().installation.get_value().demo?.spare_node;
    let address = spare.clone();
    let added = live.part(move |data| {
        data.cluster_name != DEFAULT_NAME
            || data.list.nodes.iter().any(|node| node.address == address)
    });
    let message = any_view! {
        <strong>"This is a demo"</strong>
        ", with real memcached nodes and generated traffic. Add, restart and remove as many nodes as you like. "
        <span hidden=added>"A spare node is waiting at "<code>{spare.clone()}</code>"."</span>
    };
    let add =
        Button::new("Add the spare node").opens(Manage, move || rebalance::add_at(live, &spare));
    Some(callout(Tone::Neutral, message, Some(hidden_if(move || added.get(), add))))
}

fn step(
    done: Signal<bool>,
    open: Signal<bool>,
    title: &'static str,
    advice: &'static str,
    action: AnyView,
) -> AnyView {
    any_view! {
        <li class:done=done class:open=open>
            <span class="step">{Icon::CHECK.view()}</span>
            <h3>{title}</h3>
            <p class="muted">{advice}</p>
            <div class="tools" hidden=move || !open.get()>{action}</div>
        </li>
    }
}

fn first_steps(live: Live<OverviewData>) -> AnyView {
    let has_node = live.part(|data| !data.list.nodes.is_empty());
    let has_bucket = live.part(|data| !data.buckets.is_empty());

    let form = live.map(|data| &data.bucket_form);
    let import = move || rebalance::import(live.cluster());
    let import = Button::new("Import a list").opens(Manage, import);
    let create = Button::add("Create bucket").opens(Manage, move || form.peek(buckets::create));
    let first = rebalance::first_buttons(live.map(|data| &data.first_nodes));
    let steps = vec![
        step(
            has_node.into(),
            derived(move || !has_node.get()),
            "Add a memcached node",
            "Memdeck starts it on one of your hosts. Or give the address of any stock memcached from 1.6 on, whose keys are left alone.",
            vec![first, import, hosts::add_button(Button::new)].into_any(),
        ),
        step(
            has_bucket.into(),
            derived(move || has_node.get() && !has_bucket.get()),
            "Create a bucket",
            "A key space for one application, with its own login, quota and charts. It can start with the keys that your clients cache today.",
            vec![create, buckets::adopt_button(form)].into_any(),
        ),
        step(
            false.into(),
            false.into(),
            "Connect an application",
            "Keep the memcached client you have. The bucket's page gives the lines to paste.",
            ().into_any(),
        ),
    ];
    let steps = any_view! { <ol class="steps">{steps}</ol> };
    hidden_if(move || has_node.get() && has_bucket.get(), card("First steps", Vec::new(), steps))
}

fn troubled_gateway(data: &OverviewData) -> Option<&Gateway> {
    data.gateways.iter().find(|gateway| gateways::state(gateway).0 == Tone::Warning)
}

/// A verdict on the cluster's nodes and on the gateways, and the reason for it.
fn verdict(data: &Loaded<OverviewData>) -> (Tone, &'static str, String) {
    let NodeTotals { nodes, down, unseen, in_maintenance, .. } = data.totals;
    let troubled = troubled_gateway(data);
    let all = format::plural(nodes, "node");
    let nodes_that = |are: fn(&Node) -> bool| data.list.nodes.iter().find(|node| are(node));
    let reason = match (nodes_that(node_status::is_down), troubled) {
        (Some(_), _) if down + in_maintenance == nodes => {
            return (Tone::Error, "Down", "No node answers".into());
        }
        (Some(node), _) if down == 1 => format!("{} is down", node.name),
        (Some(_), _) => format!("{down} of {all} are down"),
        _ if unseen > 0 => {
            let reason = format!("The control server cannot see {unseen} of {all}");
            return (Tone::Warning, "Unknown", reason);
        }
        (_, Some(it)) => format!("Gateway {} is {}", it.name, gateways::state(it).1.to_lowercase()),
        _ if !data.troubles.is_empty() => "See the System page".to_owned(),
        _ => match nodes_that(node_status::is_limited) {
            Some(node) => format!("{} cannot serve in full", node.name),
            None if data.has_all_copies == Some(false) => "Some keys lack their copies".to_owned(),
            None if data.has_all_copies.is_none() => {
                return (Tone::Neutral, "Checking", format!("Reading {all}"));
            }
            None if in_maintenance > 0 => {
                let reason = format!("{in_maintenance} of {all} in maintenance");
                return (Tone::Good, "Healthy", reason);
            }
            None => return (Tone::Good, "Healthy", format!("{nodes} of {all} up")),
        },
    };
    (Tone::Warning, "Degraded", reason)
}

fn health(live: Live<OverviewData>) -> AnyView {
    let verdict = live.part(verdict);
    let cause = live.part(|data| match data.totals.unseen == 0 {
        true if troubled_gateway(data).is_some() => routes::GATEWAYS,
        true if data.totals.down == 0 && !data.troubles.is_empty() => routes::SYSTEM,
        true if data.has_all_copies == Some(false) => routes::cluster(data.cluster_name.to_owned()),
        _ => routes::NODES,
    });
    any_view! {
        <a
            class=move || format!("tile health {}", verdict.read().0.class())
            href=move || cause.get().within(&live.cluster()).href()
        >
            <span class="label">"Health"</span>
            <span class="figure">{dynamic(move || verdict.read().0.icon())} {dynamic(move || verdict.read().1)}</span>
            <span class="note">{dynamic(move || verdict.get().2)}</span>
            <small class="time">"Now"</small>
        </a>
    }
}

fn memory_tile(live: Live<OverviewData>) -> AnyView {
    let memory = move || live.with(|data| data.totals.memory);
    let share = move || memory().map(|(used, limit)| used as f64 / limit.max(1) as f64);
    let note = move || {
        let (share, (_, limit)) = (share()?, memory()?);
        Some(format!("{} of {}", format::percent(share), format::bytes(limit)))
    };
    let note = move || note().unwrap_or("Not measured".to_owned());
    let charts = routes::ANALYTICS.within(&live.cluster()).with("metric", Metric::Memory.key());
    let app = AppContext::current();
    let href = move || charts.clone().at_time_of(&app.route.read()).href();
    any_view! {
        <a class="tile" href=href data-metric=Metric::Memory.key()>
            <span class="label">"Memory"</span>
            <span class="figure">
                {dynamic(move || or_unknown(memory(), |(used, _)| format::bytes(used)))}
            </span>
            <span class="note">{dynamic(note)} {meter(share)}</span>
            <small class="time">"Now"</small>
        </a>
    }
}
