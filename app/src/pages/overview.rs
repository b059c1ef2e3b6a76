//! The overview: is the cache healthy, is it helping, is it full, and what changed?

use leptos::prelude::*;
use memdeck_model::{names::DEFAULT_NAME, nodes::NodeState, people::Permission::Manage};

use super::{buckets, events, findings::findings, gateways, memory, nodes, operations};
use crate::{
    charts::{Metric, metric_tile, range_picker, traffic},
    console::Console,
    format,
    live::{Data, Fleet, Live},
    place::Page,
    ui::{Button, Icon, Tone, callout, card, meter, more_link, page_header, text},
};

pub fn page(live: Live) -> AnyView {
    let console = Console::current();
    let cluster = live.cluster();
    let no_nodes = live.part(|data| data.nodes.is_empty());
    let tile = |metric: Metric| {
        let charts = Page::Analytics.within(&cluster).with("metric", metric.key());
        let href = Signal::derive(move || charts.clone().at_time_of(&console.place.read()).href());
        metric_tile(live, metric, href, None)
    };
    let all = |label: &'static str, page: Page| vec![more_link(label, &page.within(&cluster))];
    let summary = text(move || {
        live.with(|data| {
            let buckets = data.cluster.as_ref().map_or(0, |cluster| cluster.buckets as usize);
            let (nodes, buckets) =
                (format::plural(data.fleet.nodes, "node"), format::plural(buckets, "bucket"));
            format!("Cluster {} · {nodes} · {buckets}", data.cluster_name())
        })
    });
    let range = view! { <div hidden=no_nodes>{range_picker(live)}</div> }.into_any();
    view! {
        {page_header("Overview".into_any(), summary, vec![operations::chip(live), range])}
        {super::health::troubles(live)}
        {demo_notice(live)}
        {first_steps(live)}
        {memory::warnings(live, true)}
        <div class="stack" hidden=no_nodes>
            <div class="tiles headline">
                {health(live)} {tile(Metric::Ops)} {tile(Metric::HitRatio)} {memory(live)}
                {tile(Metric::Evictions)}
            </div>
            <div class="columns">
                {card("Traffic", all("Analytics", Page::Analytics), traffic(live))}
                {findings(live)}
                <div class="stack">
                    {card("Nodes", all("All nodes", Page::Nodes), nodes::summary(live))}
                    {card("Busiest buckets", all("All buckets", Page::Buckets), buckets::busiest(live))}
                </div>
                {card("Recent events", all("All events", Page::Events), events::recent(live))}
            </div>
        </div>
    }
    .into_any()
}

fn demo_notice(live: Live) -> Option<AnyView> {
    let spare = Console::current().site.get_value().demo?.spare_node;
    let address = spare.clone();
    let added = live.part(move |data| {
        data.cluster_name() != DEFAULT_NAME || data.nodes.iter().any(|node| node.address == address)
    });
    let message = view! {
        <strong>"This is a demo"</strong>
        ", with real memcached nodes and generated traffic. "
        <span hidden=added>"A spare node is waiting at "<code>{spare.clone()}</code>"."</span>
    };
    let add = Button::new("Add the spare node")
        .opens(Manage, move || live.peek(|data| nodes::add(data, &spare)));
    Some(callout(
        Tone::Neutral,
        message.into_any(),
        Some(view! { <div hidden=added>{add}</div> }.into_any()),
    ))
}

fn first_steps(live: Live) -> AnyView {
    let has_node = live.part(|data| !data.nodes.is_empty());
    let has_bucket = live.part(|data| !data.buckets.is_empty());
    let step = |done: Signal<bool>,
                open: Signal<bool>,
                title: &'static str,
                advice: &'static str,
                action: AnyView| {
        view! {
            <li class:done=done class:open=open>
                <span class="step">{Icon::Check.view()}</span>
                <h3>{title}</h3>
                <p class="muted">{advice}</p>
                <div class="tools" hidden=move || !open.get()>{action}</div>
            </li>
        }
        .into_any()
    };
    let steps = [
        step(
            has_node.into(),
            Signal::derive(move || !has_node.get()),
            "Add a memcached node",
            "Any stock memcached from 1.6 on. Memdeck starts measuring at once, and leaves the keys already on it alone.",
            vec![
                Button::add("Add node")
                    .opens(Manage, move || live.peek(|data| nodes::add(data, ""))),
                Button::new("Import a list").opens(Manage, move || nodes::import(live.cluster())),
            ]
            .into_any(),
        ),
        step(
            has_bucket.into(),
            Signal::derive(move || has_node.get() && !has_bucket.get()),
            "Create a bucket",
            "A key space for one application, with its own login, quota and charts.",
            Button::add("Create bucket").opens(Manage, move || live.peek(buckets::create)),
        ),
        step(
            false.into(),
            false.into(),
            "Connect an application",
            "Keep the memcached client you have. The bucket's page gives the lines to paste.",
            ().into_any(),
        ),
    ];
    let steps = view! { <ol class="steps">{steps.into_iter().collect_view()}</ol> };
    view! {
        <div hidden=move || has_node.get() && has_bucket.get()>
            {card("First steps", Vec::new(), steps.into_any())}
        </div>
    }
    .into_any()
}

/// A verdict on the cluster's nodes and on the gateways, and the reason for it.
fn verdict(data: &Data) -> (Tone, &'static str, String) {
    let Fleet { nodes, down, unseen, .. } = data.fleet;
    let troubled =
        (data.gateways.iter()).find(|gateway| gateways::state(gateway).0 == Tone::Warning);
    let all = format::plural(nodes, "node");
    match data.nodes.iter().find(|node| node.state == NodeState::Down) {
        None if unseen > 0 => {
            (Tone::Warning, "Unknown", format!("The console cannot see {unseen} of {all}"))
        }
        None => match troubled {
            Some(gateway) => {
                let state = gateways::state(gateway).1.to_lowercase();
                (Tone::Warning, "Degraded", format!("Gateway {} is {state}", gateway.name))
            }
            None if !data.system.troubles.is_empty() => {
                (Tone::Warning, "Degraded", "See the System page".to_owned())
            }
            None => match data.nodes.iter().find(|node| super::nodes::is_limited(node)) {
                Some(node) => {
                    (Tone::Warning, "Degraded", format!("{} cannot serve in full", node.name))
                }
                None if !data.resilience.healthy => {
                    (Tone::Warning, "Degraded", "Some keys lack their copies".to_owned())
                }
                None => (Tone::Good, "Healthy", format!("{nodes} of {all} up")),
            },
        },
        _ if down == nodes => (Tone::Error, "Down", "No node answers".to_owned()),
        Some(node) if down == 1 => (Tone::Warning, "Degraded", format!("{} is down", node.name)),
        _ => (Tone::Warning, "Degraded", format!("{down} of {all} are down")),
    }
}

fn health(live: Live) -> AnyView {
    let verdict = live.part(verdict);
    let cause = live.part(|data| match data.fleet.unseen == 0 {
        true if data.gateways.iter().any(|it| gateways::state(it).0 == Tone::Warning) => {
            Page::Gateways
        }
        true if data.fleet.down == 0 && !data.system.troubles.is_empty() => Page::System,
        true if !data.resilience.healthy => Page::Cluster(data.cluster_name().to_owned()),
        _ => Page::Nodes,
    });
    view! {
        <a
            class=move || format!("tile health {}", verdict.read().0.class())
            href=move || cause.get().within(&live.cluster()).href()
        >
            <span class="label">"Health"</span>
            <span class="figure">{move || verdict.read().0.icon()} {move || verdict.read().1}</span>
            <span class="note">{move || verdict.get().2}</span>
            <small class="time">"Now"</small>
        </a>
    }
    .into_any()
}

fn memory(live: Live) -> AnyView {
    let memory = live.part(|data| data.fleet.memory);
    let share = move || memory.get().map(|(used, limit)| used as f64 / limit.max(1) as f64);
    let note = move || match (share(), memory.get()) {
        (Some(share), Some((_, limit))) => {
            format!("{} of {}", format::percent(share), format::bytes(limit))
        }
        _ => "Not measured".to_owned(),
    };
    let charts = Page::Analytics.within(&live.cluster()).with("metric", Metric::Memory.key());
    let console = Console::current();
    let href = move || charts.clone().at_time_of(&console.place.read()).href();
    view! {
        <a class="tile" href=href data-metric=Metric::Memory.key()>
            <span class="label">"Memory"</span>
            <span class="figure">
                {move || format::or_unknown(memory.get(), |(used, _)| format::bytes(used))}
            </span>
            <span class="note">{note} {meter(share)}</span>
            <small class="time">"Now"</small>
        </a>
    }
    .into_any()
}
