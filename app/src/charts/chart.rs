//! The large chart, with axes, legend and cursor, and the bare sparkline.
//!
//! Positions are SVG attributes in percent, so a chart fits any width without measuring it, and
//! needs no inline style, which the content security policy forbids.

use leptos::ev;

use super::data::ChartData;
use super::plot::{BANDS, Plot, PlotLine, SIDE, percent};
use super::spans::{self, EventMark, OperationSpan};
use crate::{live::Live, prelude::*, widgets::AppContext};

const SPARKLINE_POINTS: usize = 60;
/// The most lines that the cursor's box lists, largest first.
const CURSOR_LINES: usize = 10;
/// The most operations and events that it names.
const CURSOR_NOTES: usize = 4;
/// The part of the width below which a drag is only a click.
const SHORTEST_DRAG: f64 = 0.015;
const SHORTEST_SWIPE: f64 = 0.08;
/// In seconds.
const SHORTEST_ZOOM: i64 = 10;

type Happenings = (Vec<OperationSpan>, Vec<EventMark>);

/// A small chart of the shape alone. Its figure stands beside it, so readers skip it.
pub fn sparkline(plot: impl Fn() -> Plot + Reactive) -> AnyView {
    let drawn = move || {
        let plot = plot().coarsened(SPARKLINE_POINTS);
        let top = plot.peak().filter(|peak| *peak > 0.0).map_or(1.0, |peak| peak * 1.15);
        lines(&plot, top)
    };
    any_view! { <svg class="sparkline" aria-hidden="true">{dynamic(drawn)}</svg> }
}

fn lines(plot: &Plot, top: f64) -> AnyView {
    let filled = plot.lines.iter().filter(|line| !line.earlier).count() == 1;
    // The first line matters most, so it is drawn on top.
    let lines = plot.lines.iter().rev().map(|line| {
        let (stroke, area) = plot.paths(line, top);
        view! {
            <g class=line.class()>
                <path class="area" d=(filled && !line.earlier).then_some(area) />
                <path class="line" d=stroke />
            </g>
        }
    });
    any_view! {
        <svg viewBox=format!("0 0 {SIDE} {SIDE}") preserveAspectRatio="none">
            {lines.collect_view()}
        </svg>
    }
}

/// The step of `plot` under the pointer. The event's target must be as wide as the plot.
pub(super) fn step_under(event: &ev::PointerEvent, plot: &Plot) -> usize {
    let width = event_target::<web_sys::Element>(event).client_width().max(1);
    plot.step_at(f64::from(event.offset_x()) / f64::from(width))
}

/// The time that a step's values are of.
pub(super) fn time_of_step(plot: &Plot, step: usize, app: AppContext) -> String {
    match plot.extent_of(step) {
        (start, 1) => app.time(start, Detail::DayAndSecond),
        (at, seconds) => format::duration(seconds) + " from " + &app.time(at, Detail::to_show(at)),
    }
}

/// A chart with values under the pointer, or under a cursor that the arrow keys move. Dragging
/// across it zooms in, as does Enter at both ends of a stretch. A finger drags the cursor, as it
/// cannot hover, unless `finger_selects`.
pub fn chart(live: Live<ChartData>, plot: Memo<Plot>, finger_selects: Signal<bool>) -> AnyView {
    let happened = live.part(|data| (data.spans.clone(), data.marks.clone()));
    let app = AppContext::current();
    let cursor = app.cursor;
    on_cleanup(move || _ = cursor.try_set(None));
    // The Unix time at which a selection began, and the part of the width that it must reach.
    let anchor = RwSignal::new(None::<(i64, f64)>);
    let begin = move |step: usize, shortest: f64| {
        anchor.set(Some((plot.read_untracked().time_of(step), shortest)));
    };
    let point = move |event| cursor.set(Some(step_under(&event, &plot.read_untracked())));
    let grab = move |event: ev::PointerEvent| {
        let is_mouse: bool = event.pointer_type() == "mouse";
        if event.button() == 0 && (is_mouse || finger_selects.get_untracked()) {
            _ = event_target::<web_sys::Element>(&event).set_pointer_capture(event.pointer_id());
            let step: usize = step_under(&event, &plot.read_untracked());
            begin(step, if is_mouse { SHORTEST_DRAG } else { SHORTEST_SWIPE });
        }
        point(event);
    };
    let dragged = move || {
        let ((start, shortest), plot) = (anchor.get()?, plot.read());
        let end = plot.time_of(cursor.get()?);
        let (from, to) = (start.min(end), start.max(end));
        let far = plot.across(to) - plot.across(from) >= shortest;
        far.then_some((from, to))
    };
    let release = move || {
        let zoomed = untrack(dragged).and_then(|(from, to)| {
            let until = to + plot.read_untracked().step_seconds;
            app.route.get_untracked().between(from.min(until - SHORTEST_ZOOM), until).ok()
        });
        anchor.set(None);
        if let Some(route) = zoomed {
            cursor.set(None);
            app.shift(&route);
        }
    };
    let selection = move || {
        let (from, to) = dragged()?;
        let [left, right] = [from, to].map(|at| plot.read().across(at).max(0.0));
        let (x, width) = (percent(left), percent(right - left));
        Some(view! { <rect class="selection" x=x width=width height="100%" /> })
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
            "Enter" if anchor.read_untracked().is_some() => return release(),
            "Enter" => {
                begin(at, SHORTEST_DRAG);
                Some(at)
            }
            "Escape" => {
                anchor.set(None);
                None
            }
            _ => return,
        });
        event.prevent_default();
    };
    let step = move || cursor.get().filter(|step| *step < plot.read().steps);
    any_view! {
        <figure class="chart">
            <div
                class="plot"
                tabindex="0"
                role="group"
                aria-label="Chart. The arrow keys read its values. Enter begins and ends a stretch to zoom in on."
                on:pointermove=point
                on:pointerdown=grab
                on:pointerup=move |_| release()
                on:pointercancel=move |_| anchor.set(None)
                on:pointerleave=move |event| {
                    // A finger leaves as soon as it lifts; its cursor stays until the focus goes.
                    if event.pointer_type() == "mouse" {
                        cursor.set(None);
                    }
                }
                on:blur=move |_| {
                    anchor.set(None);
                    cursor.set(None);
                }
                on:keydown=press
            >
                <svg aria-hidden="true">
                    {dynamic(move || plot.with(|plot| axes(plot, app)))}
                    {dynamic(move || spans::view(&plot.read(), &happened.read().0))}
                    {dynamic(selection)}
                    {dynamic(move || plot.with(|plot| lines(plot, plot.top())))}
                    {dynamic(move || spans::marks(&plot.read(), &happened.read().1))}
                    {dynamic(move || step().map(|step| plot.with(|plot| dots(plot, step))))}
                </svg>
                <p class="nothing" hidden=move || plot.read().peak().is_some()>
                    "Nothing was measured in this range."
                </p>
                {dynamic(move || step().map(|step| readings(&plot.read(), &happened.read(), step, app)))}
            </div>
            <figcaption class="legend">{dynamic(move || plot.with(legend))}</figcaption>
        </figure>
    }
}

/// A labelled line across a chart, at a share of its height.
pub fn grid_line(share: f64, label: String) -> AnyView {
    let y = percent(1.0 - share);
    any_view! {
        <line x2="100%" y1=y.clone() y2=y.clone() />
        <text class="value" x="-10" y=y>{label}</text>
    }
}

fn axes(plot: &Plot, app: AppContext) -> AnyView {
    let top = plot.top();
    let values = (0..=BANDS).map(|band| {
        let share = f64::from(band) / f64::from(BANDS);
        grid_line(share, plot.axis_label(top * share))
    });
    let times = plot.ticks(app.zone_offset(plot.from)).into_iter().map(|tick| {
        let class = if tick.minor { "time minor" } else { "time" };
        let (x, label) = (percent(plot.across(tick.at)), app.time(tick.at, tick.detail));
        view! { <text class=class x=x y="100%" dy="20">{label}</text> }
    });
    any_view! { <g class="axes">{values.collect_view()} {times.collect_view()}</g> }
}

fn dots(plot: &Plot, step: usize) -> AnyView {
    let (x, top) = (percent(plot.across(plot.time_of(step))), plot.top());
    let dots = plot.lines.iter().filter_map(|line| {
        let y = percent(1.0 - line.at(step)? / top);
        Some(view! { <circle class=line.class() cx=x.clone() cy=y r="4" /> })
    });
    let dots = dots.collect_view();
    any_view! { <g class="cursor"><line x1=x.clone() x2=x y2="100%" />{dots}</g> }
}

fn readings(plot: &Plot, (spans, marks): &Happenings, step: usize, app: AppContext) -> AnyView {
    let at = plot.time_of(step);
    let across = plot.across(at);
    let value = |line: &PlotLine| line.at(step).unwrap_or(-1.0);
    let lines = sorted(&Vec::from_iter(&plot.lines), |a, b| value(b).total_cmp(&value(a)));
    let rows = lines.into_iter().take(CURSOR_LINES).map(|line| {
        let value = line.at(step).map_or("no data".to_owned(), |value| plot.unit.show(Some(value)));
        view! {
            <div class=line.class()>
                <i class="swatch"></i>
                <span>{line.label.clone()}</span>
                <b>{value}</b>
            </div>
        }
    });
    let operations = spans.iter().rev().filter(|span| span.touches(plot, step));
    let events = marks.iter().filter(|mark| mark.touches(plot, step)).map(|mark| &mark.label);
    let notes = events.chain(operations.map(|span| &span.label)).take(CURSOR_NOTES);
    let notes = notes.map(|note| view! { <p>{note.clone()}</p> });
    // Never rendered by the server, so its style is set through the DOM, which is allowed.
    any_view! {
        <div class="readings" class:flipped={across > 0.5} style:left=percent(across) role="status">
            <time>{time_of_step(plot, step, app)}</time>
            {rows.collect_view()}
            {notes.collect_view()}
        </div>
    }
}

fn legend(plot: &Plot) -> AnyView {
    let entries = plot.lines.iter().map(|line| {
        view! {
            <span class=line.class()>
                <i class="swatch"></i>
                <span class="name">{line.label.clone()}</span>
                <b>{plot.unit.show(line.latest)}</b>
                <small>{plot.summary(line)}</small>
            </span>
        }
    });
    entries.collect_view().into_any()
}
