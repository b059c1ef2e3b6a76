//! The controls for the time that a page's charts show. All of it is in the URL.

use super::data::ChartData;
use crate::{live::Live, prelude::*, widgets::*};

const RANGES: [&str; 9] = ["1m", "5m", "15m", "1h", "6h", "1d", "7d", "30d", "365d"];

/// The Unix times at which the charts begin and end, unless they follow the clock.
fn fixed(route: &Route) -> Option<(i64, i64)> {
    route.time("until").map(|until| (until - i64::from(route.range().seconds()), until))
}

/// Links to ranges that end now, and a button for any other time.
pub fn range_picker(live: Live<ChartData>) -> AnyView {
    let app = AppContext::current();
    let following = memo(move || app.route.get().with("until", ""));
    let links = RANGES.map(|range| {
        let label = if range == "365d" { "1y" } else { range };
        let chosen = move || {
            app.route.with(|route| fixed(route).is_none() && route.range().to_string() == range)
        };
        let href = derived(move || following.get().with("range", range).href());
        view_link(label.into(), href, derived(move || chosen().then_some("true")))
    });
    let period = memo(move || {
        // What was counted, which for an old time can be more than the URL asks for.
        let (from, until) = live.with(|data| data.history.fixed.then_some(data.history.period))?;
        Some(app.period(from, until))
    });
    let custom = move || choose(app, live.now());
    any_view! {
        <div class="tools">
            <a
                class="period"
                title="Back to now"
                data-noscroll=""
                hidden=move || period.read().is_none()
                href=move || following.get().without(&["explain", "range"]).href()
            >
                {dynamic(move || period.get())}
                {Icon::CLOSE.view()}
            </a>
            <nav class="segments" aria-label="Time range">{links.into_iter().collect_view()}</nav>
            {Button::new("Custom").opens(ViewBuckets, custom)}
        </div>
    }
}

/// For figures that follow a past time on a page without charts: a link that leaves that time.
pub fn back_to_now() -> AnyView {
    let app = AppContext::current();
    let href = move || app.route.get().without(&["explain", "range", "until"]).href();
    let is_now = move || app.route.with(fixed).is_none();
    any_view! { <a class="more" data-noscroll="" hidden=is_now href=href>"Show the present"</a> }
}

fn choose(app: AppContext, now: i64) -> Dialog {
    let route = app.route.get();
    let (from, until) = fixed(&route).unwrap_or((now - i64::from(route.range().seconds()), now));
    let field = |name, label, at| Field::time(name, label).value(app.time(at, Detail::Input));
    // The fields hold whole minutes, and the end is rounded up.
    let dialog = Dialog::new("Chart a time")
        .text(if route.get("tz") == Some("utc") { "In UTC." } else { "By your clock." })
        .field(field("from", "From", from))
        .field(field("until", "Until", until + 59));
    dialog.action("Show", async move |values| {
        let from = app.unix_time("from", &values.text("from"))?;
        let until = app.unix_time("until", &values.text("until"))?;
        let message = "Enter a time after the first, and within 400 days of it.";
        let route = route.clone().between(from, until);
        Ok(Followup::default().go_to(route.map_err(|_| Problem::invalid("until", message))?))
    })
}

/// The comparison, the clock and the export, for the foot of a chart.
pub fn options() -> AnyView {
    let app = AppContext::current();
    let export = move || url(&format!("/charts.csv?place={}", app.route.read().encoded()));
    any_view! {
        <footer class="options">
            <small>"Compare with"</small>
            {param_segments("Compare with", "compare", &[("", "Nothing"), ("day", "Yesterday"), ("week", "Last week")])}
            <small class="advice">"Drag across the chart to zoom in"</small>
            {param_segments("Clock", "tz", &[("", "Local time"), ("utc", "UTC")])}
            {outer_link("Export CSV", derived(export))}
        </footer>
    }
}
