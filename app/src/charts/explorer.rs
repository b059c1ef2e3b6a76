//! One large chart and a grid of small ones to pick from, for nodes, hosts or buckets.

use super::chart::{chart, sparkline, step_under, time_of_step};
use super::explanation::{explain_button, explanation};
use super::metric::Metric::{self, *};
use super::period::{options, range_picker};
use super::plot::Color::{self, *};
use super::plot::{Plot, PlotLine, percent};
use super::{data::ChartData, history::ChartHistory};
use crate::live::{Live, Loaded};
use crate::{browser, prelude::*, widgets::*};

/// Draws a history, and the same from the time that the page compares it with.
fn compared(
    data: &Loaded<ChartData>,
    [history, before]: [&ChartHistory; 2],
    draw: &dyn Fn(&ChartHistory) -> Plot,
) -> Plot {
    match data.route.comparison() {
        Some(comparison) => draw(history).compared(draw(before), comparison),
        None => draw(history),
    }
}

fn plot_of(data: &Loaded<ChartData>, lines: &[(Metric, Color)]) -> Plot {
    compared(data, [&data.history, &data.history_before], &|history| Plot::of(history, lines))
}

fn plot_by_node(data: &Loaded<ChartData>, metric: Metric) -> Plot {
    let draw = |history: &ChartHistory| Plot::by_node(history, metric, &data.charted_nodes);
    compared(data, [&data.history_by_node, &data.history_by_node_before], &draw)
}

/// The hits, misses and sets of the page's history.
pub fn traffic(live: Live<ChartData>) -> AnyView {
    const LINES: [(Metric, Color); 3] = [(Hits, Accent), (Misses, Contrast), (Sets, Plain)];
    explainable(live, live.part(|data| plot_of(data, &LINES)), true.into())
}

/// The hit ratio of the page's history.
pub fn hit_ratio(live: Live<ChartData>) -> AnyView {
    explainable(live, live.part(|data| plot_of(data, &[(HitRatio, Accent)])), true.into())
}

/// A chart over the explanation that the URL asks for, with a button that asks while it is `offered`.
fn explainable(live: Live<ChartData>, plot: Memo<Plot>, offered: Signal<bool>) -> AnyView {
    vec![chart(live, plot, offered), explain_button(live, offered), explanation(live)].into_any()
}

fn single(data: &Loaded<ChartData>, metric: Metric) -> Plot {
    let is_of_host: bool = metric != Resident && Metric::OF_HOSTS.contains(&metric);
    let color = data.color.filter(|_| !is_of_host).map_or(Color::Accent, Color::Series);
    plot_of(data, &[(metric, color)])
}

fn large(data: &Loaded<ChartData>, metric: Metric) -> Plot {
    let latency = [(LatencyP50, Plain), (Latency, Accent), (LatencyP999, Contrast)];
    let evictions = [(NodeEvictions, Contrast), (QuotaEvictions, Accent)];
    match metric {
        Gets if data.history.total(CoalescedGets).is_some_and(|total| total > 0) => {
            plot_of(data, &[(Gets, Accent), (CoalescedGets, Contrast)])
        }
        Latency => plot_of(data, &latency),
        Evictions if !data.of_node => plot_of(data, &evictions),
        HostMemory => plot_of(data, &[(HostMemory, Accent), (HostMemoryTotal, Plain)]),
        Resident if !data.charted_nodes.is_empty() => {
            let draw = |history: &ChartHistory| Plot::by_node(history, metric, &data.charted_nodes);
            compared(data, [&data.history, &data.history_before], &draw)
        }
        _ => single(data, metric),
    }
}

/// Charts the page's history. The metric and the range are in the URL.
pub fn explorer(live: Live<ChartData>) -> AnyView {
    let app = AppContext::current();
    let whole_cluster = live.part(|data| !data.of_node && !data.of_buckets && !data.of_host);
    let host = live.part(|data| data.host.clone());
    let metrics = live.part(|data| data.metrics().to_vec());
    let by_node = live.part(move |data| whole_cluster.get() && data.route.by_node());
    // The nodes' lines come for one metric at a time, so then the data says which it is.
    let metric = live.part(move |data| match by_node.get() {
        true => Metric::asked(data.route).among(data.metrics()),
        false => match Metric::asked(&app.route.read()) {
            asked if data.host.is_some() && Metric::OF_HOSTS.contains(&asked) => asked,
            asked => asked.among(data.metrics()),
        },
    });
    let plot = live.part(move |data| match by_node.get() {
        true => plot_by_node(data, metric.get()),
        false => large(data, metric.get()),
    });

    let tile = move |shown: Metric| {
        let href = derived(move || app.href_with("metric", shown.key()));
        metric_tile(live, shown, href, Some(derived(move || metric.get() == shown)))
    };
    let meaning = live.part(move |data| match data.charted_nodes.len() {
        shown if by_node.get() && shown < data.node_count => {
            format!("The {shown} busiest of {} nodes", data.node_count)
        }
        _ => metric.get().meaning().to_owned(),
    });
    let time = move || match (app.cursor.get(), live.with(|data| data.history.fixed)) {
        (Some(step), _) => format!("At the cursor: {}", time_of_step(&plot.read(), step, app)),
        (None, true) => {
            "Rates are the period's averages, and levels those of its last step".to_owned()
        }
        (None, false) => "Rates are of the last 10 s, and levels of now".to_owned(),
    };
    let of_host = move || {
        let (id, name) = host.get()?;
        let href = move || routes::host(id).at_time_of(&app.route.read()).href();
        let tiles = memo(|| Metric::OF_HOSTS.to_vec());
        Some(any_view! {
            <small class="tiles-time">"Its host "<a href=href>{name}</a></small>
            {tile_grid("Metrics of its host", tiles, tile)}
        })
    };
    any_view! {
        <section class="card explorer" aria-label="Charts">
            <header>
                <div>
                    <h2>{dynamic(move || metric.get().label().trim_end_matches(" p99"))}</h2>
                    <p class="muted">{meaning}</p>
                </div>
                <div class="tools">
                    <div hidden=move || !whole_cluster.get()>
                        {param_segments("Lines", "split", &[("", "Total"), ("nodes", "By node")])}
                    </div>
                    {range_picker(live)}
                </div>
            </header>
            {explainable(live, plot, derived(move || matches!(metric.get(), HitRatio | Misses)))}
            {options()}
        </section>
        <small class="tiles-time">{dynamic(time)}</small>
        {tile_grid("Metrics", metrics, tile)}
        {dynamic(of_host)}
    }
}

fn tile_grid(
    label: &'static str,
    metrics: Memo<Vec<Metric>>,
    tile: impl Fn(Metric) -> AnyView + Reactive,
) -> AnyView {
    any_view! {
        <nav
            class="tiles"
            data-count=move || metrics.read().len()
            aria-label=label
            on:click=|_| browser::bring_into_view(".explorer")
        >
            {each(metrics, |metric| metric.key().to_owned(), tile)}
        </nav>
    }
}

/// A metric's figure over its sparkline, as a link. It is that of the cursor, or else the latest.
/// One that cannot be `chosen` stands apart from a chart, and so says itself which time it is of.
pub fn metric_tile(
    live: Live<ChartData>,
    metric: Metric,
    href: Signal<String>,
    chosen: Option<Signal<bool>>,
) -> AnyView {
    let app = AppContext::current();
    let cursor = app.cursor;
    let plot = live.part(move |data| single(data, metric));
    let figure = move || {
        let plot = plot.read();
        let value = |line: &PlotLine| cursor.get().map_or(line.latest, |step| line.at(step));
        metric.unit().show(plot.lines.first().and_then(value))
    };
    let time = move || match cursor.get() {
        Some(step) => time_of_step(&plot.read(), step, app),
        None => live.with(|data| data.history.time_of_latest(metric)).to_owned(),
    };
    let rule = move || {
        let (step, plot) = (cursor.get()?, plot.read());
        let x = percent(plot.across(plot.time_of(step)));
        let line = view! { <line x1=x.clone() x2=x y2="100%" /> };
        Some(view! { <svg class="cursor" aria-hidden="true">{line}</svg> })
    };
    any_view! {
        <a
            class="tile"
            href=href
            data-metric=metric.key()
            data-noscroll=""
            aria-current=move || chosen?.get().then_some("true")
        >
            <span class="label">{metric.label()}</span>
            <span class="figure">{dynamic(figure)}</span>
            <div
                class="trace"
                on:pointermove=move |event| cursor.set(Some(step_under(&event, &plot.read_untracked())))
                on:pointerleave=move |_| cursor.set(None)
            >
                {sparkline(move || plot.get())}
                {dynamic(rule)}
            </div>
            {chosen.is_none().then(|| view! { <small class="time">{dynamic(time)}</small> })}
        </a>
    }
}
