//! The large chart, with axes, legend and cursor, and the bare sparkline.
//!
//! Positions are SVG attributes in percent, so a chart fits any width without measuring it, and
//! needs no inline style, which the content security policy forbids.

use leptos::{ev, html::Div, prelude::*};

use super::{
    Span,
    plot::{BANDS, Plot, SIDE},
    spans,
};
use crate::{console::Console, format::Detail, live::Live};

const SPARKLINE_POINTS: usize = 60;
/// The most lines that the cursor's box lists, largest first.
const CURSOR_LINES: usize = 10;
/// The most operations that it names, newest first.
const CURSOR_SPANS: usize = 3;

pub(super) fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

/// A small chart of the shape alone. Its figure stands beside it, so readers skip it.
pub fn sparkline(plot: impl Fn() -> Plot + Send + Sync + 'static) -> AnyView {
    let drawn = move || {
        let plot = plot().coarsened(SPARKLINE_POINTS);
        let top = plot.peak().filter(|peak| *peak > 0.0).map_or(1.0, |peak| peak * 1.15);
        lines(&plot, top)
    };
    view! { <svg class="sparkline" aria-hidden="true">{drawn}</svg> }.into_any()
}

fn lines(plot: &Plot, top: f64) -> AnyView {
    let filled = plot.lines.len() == 1;
    // The first line matters most, so it is drawn on top.
    let lines = plot.lines.iter().rev().map(|line| {
        let (stroke, area) = plot.paths(line, top);
        view! {
            <g class=line.color.class()>
                <path class="area" d=filled.then_some(area) />
                <path class="line" d=stroke />
            </g>
        }
    });
    view! {
        <svg viewBox=format!("0 0 {SIDE} {SIDE}") preserveAspectRatio="none">
            {lines.collect_view()}
        </svg>
    }
    .into_any()
}

/// A chart with values under the pointer, or under a cursor that the arrow keys move.
pub fn chart(live: Live, plot: Memo<Plot>) -> AnyView {
    let spans = live.part(|data| data.spans.clone());
    let console = Console::current();
    let cursor = RwSignal::new(None::<usize>);
    let area = NodeRef::<Div>::new();
    let point = move |event: ev::PointerEvent| {
        let width = area.get_untracked().map_or(1, |area| area.client_width().max(1));
        let across = f64::from(event.offset_x()) / f64::from(width);
        cursor.set(Some(plot.read_untracked().step_at(across)));
    };
    let press = move |event: ev::KeyboardEvent| {
        let last = plot.read_untracked().steps.saturating_sub(1);
        let at = cursor.get_untracked().unwrap_or(last);
        let stride = if event.shift_key() { 10 } else { 1 };
        cursor.set(match event.key().as_str() {
            "ArrowLeft" => Some(at.saturating_sub(stride)),
            "ArrowRight" => Some((at + stride).min(last)),
            "Home" => Some(0),
            "End" => Some(last),
            "Escape" => None,
            _ => return,
        });
        event.prevent_default();
    };
    view! {
        <figure class="chart">
            <div
                class="plot"
                node_ref=area
                tabindex="0"
                role="group"
                aria-label="Chart. The arrow keys read its values."
                on:pointermove=point
                on:pointerdown=point
                on:pointerleave=move |event| {
                    // A finger leaves as soon as it lifts; its cursor stays until the focus goes.
                    if event.pointer_type() == "mouse" {
                        cursor.set(None);
                    }
                }
                on:blur=move |_| cursor.set(None)
                on:keydown=press
            >
                <svg aria-hidden="true">
                    {move || plot.with(|plot| axes(plot, console))}
                    {move || spans::view(&plot.read(), &spans.read())}
                    {move || plot.with(|plot| lines(plot, plot.top()))}
                    {move || cursor.get().map(|step| plot.with(|plot| marks(plot, step)))}
                </svg>
                <p class="nothing" hidden=move || plot.read().peak().is_some()>
                    "Nothing was measured in this range."
                </p>
                {move || cursor.get().map(|step| readings(&plot.read(), &spans.read(), step, console))}
            </div>
            <figcaption class="legend">{move || plot.with(legend)}</figcaption>
        </figure>
    }
    .into_any()
}

fn axes(plot: &Plot, console: Console) -> AnyView {
    let top = plot.top();
    let values = (0..=BANDS).map(|band| {
        let share = f64::from(band) / f64::from(BANDS);
        let y = percent(1.0 - share);
        view! {
            <line x2="100%" y1=y.clone() y2=y.clone() />
            <text class="value" x="-10" y=y>{plot.axis_label(top * share)}</text>
        }
    });
    let times = plot.ticks(console.zone_offset(plot.from)).into_iter().map(|tick| {
        let class = if tick.minor { "time minor" } else { "time" };
        view! {
            <text class=class x=percent(plot.across(tick.at)) y="100%" dy="20">
                {console.time(tick.at, tick.detail)}
            </text>
        }
    });
    view! { <g class="axes">{values.collect_view()} {times.collect_view()}</g> }.into_any()
}

fn marks(plot: &Plot, step: usize) -> AnyView {
    let (x, top) = (percent(plot.across(plot.time_of(step))), plot.top());
    let dots = plot.lines.iter().filter_map(|line| {
        let y = percent(1.0 - line.at(step)? / top);
        Some(view! { <circle class=line.color.class() cx=x.clone() cy=y r="4" /> })
    });
    let dots = dots.collect_view();
    view! { <g class="cursor"><line x1=x.clone() x2=x y2="100%" />{dots}</g> }.into_any()
}

fn readings(plot: &Plot, spans: &[Span], step: usize, console: Console) -> AnyView {
    let at = plot.time_of(step);
    let across = plot.across(at);
    let mut lines: Vec<_> = plot.lines.iter().collect();
    lines.sort_by(|a, b| b.at(step).unwrap_or(-1.0).total_cmp(&a.at(step).unwrap_or(-1.0)));
    let rows = lines.into_iter().take(CURSOR_LINES).map(|line| {
        let value = line.at(step).map_or("no data".to_owned(), |value| plot.unit.show(Some(value)));
        view! {
            <div class=line.color.class()>
                <i class="swatch"></i>
                <span>{line.label.clone()}</span>
                <b>{value}</b>
            </div>
        }
    });
    let operations = spans.iter().rev().filter(|span| span.touches(plot, step));
    let operations =
        operations.take(CURSOR_SPANS).map(|span| view! { <p>{span.label.clone()}</p> });
    // Never rendered by the server, so its style is set through the DOM, which is allowed.
    view! {
        <div class="readings" class:flipped={across > 0.5} style:left=percent(across) role="status">
            <time>{console.time(at, Detail::DayAndSecond)}</time>
            {rows.collect_view()}
            {operations.collect_view()}
        </div>
    }
    .into_any()
}

fn legend(plot: &Plot) -> AnyView {
    let entries = plot.lines.iter().map(|line| {
        view! {
            <span class=line.color.class()>
                <i class="swatch"></i>
                <span class="name">{line.label.clone()}</span>
                <b>{plot.unit.show(line.latest)}</b>
                <small>{plot.summary(line)}</small>
            </span>
        }
    });
    entries.collect_view().into_any()
}
