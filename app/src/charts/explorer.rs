//! One large chart and a grid of small ones to pick from, for nodes or for buckets.

use leptos::prelude::*;

use super::{
    Color, Metric, Plot,
    chart::{chart, percent, step_under},
    period::{options, range_picker},
    plot::Line,
    sparkline,
};
use crate::{
    console::Console,
    live::{Data, Live},
    ui::{Choice, segments},
};

/// Lines from the page's history, and from the time that it is compared with.
fn plot_of(data: &Data, lines: &[(Metric, Color)]) -> Plot {
    let plot = Plot::of(&data.history, lines);
    match data.place.comparison() {
        Some(comparison) => plot.compared(&data.history_before, lines, comparison),
        None => plot,
    }
}

/// The hits, misses and sets of the page's history.
pub fn traffic(live: Live) -> AnyView {
    const LINES: [(Metric, Color); 3] = [
        (Metric::Hits, Color::Accent),
        (Metric::Misses, Color::Contrast),
        (Metric::Sets, Color::Plain),
    ];
    chart(live, live.part(|data| plot_of(data, &LINES)))
}

fn single(data: &Data, metric: Metric) -> Plot {
    plot_of(data, &[(metric, data.node.as_ref().map_or(Color::Accent, Color::of))])
}

fn large(data: &Data, metric: Metric) -> Plot {
    const LATENCY: [(Metric, Color); 3] = [
        (Metric::LatencyP50, Color::Plain),
        (Metric::Latency, Color::Accent),
        (Metric::LatencyP999, Color::Contrast),
    ];
    if metric == Metric::Latency { plot_of(data, &LATENCY) } else { single(data, metric) }
}

/// Charts the page's history. The metric and the range are in the URL.
pub fn explorer(live: Live) -> AnyView {
    let console = Console::current();
    let whole_cluster = live.part(|data| data.node.is_none() && !data.is_of_buckets());
    let metrics = live.part(Data::metrics);
    let by_node = live.part(move |data| whole_cluster.get() && data.place.by_node());
    // The nodes' lines come for one metric at a time, so then the data says which it is.
    let metric = live.part(move |data| {
        let asked = if by_node.get() { data.place.metric() } else { console.place.read().metric() };
        asked.among(data.metrics())
    });
    let plot = live.part(move |data| match by_node.get() {
        true => Plot::by_node(&data.history_by_node, metric.get(), &data.nodes),
        false => large(data, metric.get()),
    });
    let splits = vec![Choice::new("", "Total"), Choice::new("nodes", "By node")];
    let split = Signal::derive(move || console.param("split"));
    let tile = move |shown: Metric| {
        let href = Signal::derive(move || console.href_with("metric", shown.key()));
        metric_tile(live, shown, href, Signal::derive(move || metric.get() == shown))
    };
    let meaning = live.part(move |data| match plot.read().lines.len() {
        shown if by_node.get() && shown < data.nodes.len() => {
            format!("The {shown} busiest of {} nodes", data.nodes.len())
        }
        _ => metric.get().meaning().to_owned(),
    });
    view! {
        <section class="card explorer" aria-label="Charts">
            <header>
                <div>
                    <h2>{move || metric.get().label().trim_end_matches(" p99")}</h2>
                    <p class="muted">{meaning}</p>
                </div>
                <div class="tools">
                    <div hidden=move || !whole_cluster.get()>
                        {segments("Lines", "split", splits, split)}
                    </div>
                    {range_picker(live)}
                </div>
            </header>
            {chart(live, plot)}
            {options()}
        </section>
        <nav class="tiles" data-count=move || metrics.get().len() aria-label="Metrics">
            <For each=move || metrics.get().to_vec() key=|metric| *metric children=tile />
        </nav>
    }
    .into_any()
}

/// A metric's figure over its sparkline, as a link. It is that of the cursor, or else the latest.
pub fn metric_tile(
    live: Live,
    metric: Metric,
    href: Signal<String>,
    chosen: Signal<bool>,
) -> AnyView {
    let cursor = Console::current().cursor;
    let plot = live.part(move |data| single(data, metric));
    let figure = move || {
        let plot = plot.read();
        let value = |line: &Line| cursor.get().map_or(line.latest, |step| line.at(step));
        metric.unit().show(plot.lines.first().and_then(value))
    };
    let rule = move || {
        let x =
            cursor.get().map(|step| plot.with(|plot| percent(plot.across(plot.time_of(step)))))?;
        Some(
            view! { <svg class="cursor" aria-hidden="true"><line x1=x.clone() x2=x y2="100%" /></svg> },
        )
    };
    view! {
        <a
            class="tile"
            href=href
            data-metric=metric.key()
            data-noscroll=""
            aria-current=move || chosen.get().then_some("true")
        >
            <span class="label">{metric.label()}</span>
            <span class="figure">{figure}</span>
            <div
                class="trace"
                on:pointermove=move |event| cursor.set(Some(step_under(&event, &plot.read_untracked())))
                on:pointerleave=move |_| cursor.set(None)
            >
                {sparkline(move || plot.get())}
                {rule}
            </div>
        </a>
    }
    .into_any()
}
