//! One large chart and a grid of small ones to pick from, for a cluster, node or bucket.

use leptos::prelude::*;
use memdeck_model::stats::Range;

use super::{Color, Metric, Plot, chart::chart, sparkline};
use crate::{
    console::Console,
    live::{Data, Live},
    ui::{Choice, segments},
};

const RANGES: [&str; 7] = ["1m", "5m", "15m", "1h", "6h", "1d", "7d"];

/// Links that set the `range` of the page's charts.
pub fn range_picker() -> AnyView {
    let console = Console::current();
    let choices = RANGES.map(|range| Choice::new(range, range)).to_vec();
    let chosen = Signal::derive(move || Range::to_string(&console.place.read().range()));
    segments("Time range", "range", choices, chosen)
}

/// The hits, misses and sets of the page's history.
pub fn traffic(live: Live) -> AnyView {
    const LINES: [(Metric, Color); 3] = [
        (Metric::Hits, Color::Accent),
        (Metric::Misses, Color::Contrast),
        (Metric::Sets, Color::Plain),
    ];
    chart(live, live.part(|data| Plot::of(&data.history, &LINES)))
}

fn offered(data: &Data) -> &'static [Metric] {
    if data.bucket.is_some() { Metric::OF_BUCKETS } else { Metric::OF_NODES }
}

fn single(data: &Data, metric: Metric) -> Plot {
    Plot::of(&data.history, &[(metric, data.node.as_ref().map_or(Color::Accent, Color::of))])
}

/// Charts the page's history. The metric and the range are in the URL.
pub fn explorer(live: Live) -> AnyView {
    let console = Console::current();
    let whole_cluster = live.part(|data| data.node.is_none() && data.bucket.is_none());
    let metrics = live.part(offered);
    let by_node = live.part(move |data| whole_cluster.get() && data.place.by_node());
    // The nodes' lines come for one metric at a time, so then the data says which it is.
    let metric = live.part(move |data| {
        let asked = if by_node.get() { data.place.metric() } else { console.place.read().metric() };
        asked.among(offered(data))
    });
    let plot = live.part(move |data| match by_node.get() {
        true => Plot::by_node(&data.history_by_node, metric.get(), &data.nodes),
        false => single(data, metric.get()),
    });
    let splits = vec![Choice::new("", "Total"), Choice::new("nodes", "By node")];
    let split = Signal::derive(move || console.param("split"));
    let tile = move |shown: Metric| {
        let href = Signal::derive(move || console.href_with("metric", shown.key()));
        metric_tile(live, shown, href, Signal::derive(move || metric.get() == shown))
    };
    view! {
        <section class="card explorer" aria-label="Charts">
            <header>
                <div>
                    <h2>{move || metric.get().label()}</h2>
                    <p class="muted">{move || metric.get().meaning()}</p>
                </div>
                <div class="tools">
                    <div hidden=move || !whole_cluster.get()>
                        {segments("Lines", "split", splits, split)}
                    </div>
                    {range_picker()}
                </div>
            </header>
            {chart(live, plot)}
        </section>
        <nav class="tiles" data-count=move || metrics.get().len() aria-label="Metrics">
            <For each=move || metrics.get().to_vec() key=|metric| *metric children=tile />
        </nav>
    }
    .into_any()
}

/// A metric's present figure over its sparkline, as a link.
pub fn metric_tile(
    live: Live,
    metric: Metric,
    href: Signal<String>,
    chosen: Signal<bool>,
) -> AnyView {
    let figure = move || metric.unit().show(live.with(|data| data.history.latest(metric, None)));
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
            {sparkline(move || live.with(|data| single(data, metric)))}
        </a>
    }
    .into_any()
}
