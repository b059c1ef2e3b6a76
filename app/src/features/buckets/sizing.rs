//! A bucket's predicted hit ratio against its quota, and taking another quota in one click.

use std::fmt::Write;

use super::{data::BucketTab, dialogs};
use crate::charts::{grid_line, percent};
use crate::features::prelude::*;

/// The quotas that are marked and offered, as multiples of today's.
const STEPS: [(f64, &str); 5] =
    [(0.25, "A quarter"), (0.5, "Half"), (1.0, "Today"), (2.0, "Double"), (4.0, "Four times")];

/// The points at each step and at the quota that a finding has `proposed`, smallest first.
fn offers(
    sizing: &Sizing,
    proposed: Option<u64>,
    is_past: bool,
) -> Vec<(&'static str, SizingPoint)> {
    let mut offers: Vec<(&str, SizingPoint)> = Vec::new();
    offers.extend(sizing.today().map(|point| (if is_past { "Then" } else { "Today" }, point)));
    offers.extend(proposed.and_then(|quota| sizing.at(quota)).map(|point| ("Proposed", point)));
    for (factor, label) in STEPS {
        let quota_mb = (sizing.quota_mb as f64 * factor).ceil() as u64;
        offers.extend(sizing.at(quota_mb).map(|point| (label, point)));
    }
    let mut offers = sorted(&offers, |(_, a), (_, b)| a.quota_mb.cmp(&b.quota_mb));
    offers.dedup_by_key(|(_, point)| point.quota_mb);
    offers
}

/// Each doubling of the quota is equally wide.
fn curve(sizing: &Sizing, offers: &[(&str, SizingPoint)]) -> AnyView {
    let ends = sizing.items.first().zip(sizing.items.last());
    let Some((first, last)) = ends else { return ().into_any() };
    let scale = |point: &SizingPoint| (point.quota_mb as f64).log2();
    let (least, most) = (scale(first), scale(last));
    let across = |it: &SizingPoint| 0.05 + 0.9 * (scale(it) - least) / (most - least).max(1.0);
    let mut through = String::new();
    for point in &sizing.items {
        _ = write!(through, " {:.4},{:.4}", across(point), 1.0 - point.hit_ratio);
    }
    let (left, right) = (across(first), across(last));
    let grid = (0..=4).map(|band: u32| grid_line(f64::from(band) / 4.0, format!("{}%", band * 25)));
    let marks = offers.iter().map(|(_, point)| {
        let (x, y) = (percent(across(point)), percent(1.0 - point.hit_ratio));
        view! {
            <g class:today=point.quota_mb == sizing.quota_mb>
                <line x1=x.clone() x2=x.clone() y1=y.clone() y2="100%" />
                <circle cx=x.clone() cy=y r="5" />
                <text class="time" x=x y="100%" dy="20">{format::megabytes(point.quota_mb)}</text>
            </g>
        }
    });
    any_view! {
        <g class="axes">{grid.collect_view()}</g>
        <svg viewBox="0 0 1 1" preserveAspectRatio="none">
            <path class="area" d=format!("M{left:.4},1{through} {right:.4},1z") />
            <path class="line" d=format!("M{through}") />
        </svg>
        <g class="axes quotas">{marks.collect_view()}</g>
    }
}

pub fn sizing(live: Live<BucketTab>, bucket: Memo<Bucket>) -> AnyView {
    let app = AppContext::current();
    let sizing = live.part(|data| data.sizing.clone());
    let is_past = live.part(|data| data.route.time("until").is_some_and(|until| until <= data.now));
    let offered = memo(move || {
        let proposed = app.param("quota").parse().ok();
        let of = |sizing: &Sizing| offers(sizing, proposed, is_past.get());
        sizing.read().as_ref().map(of).unwrap_or_default()
    });
    let none = memo(move || offered.read().is_empty());
    let offer = move |(label, first): (&'static str, SizingPoint)| {
        let quota_mb = first.quota_mb;
        let today = move || sizing.read().as_ref().and_then(Sizing::today);
        let point = move || sizing.with(|it| it.as_ref()?.at(quota_mb)).unwrap_or(first);
        let change = move || match today().filter(|today| today.quota_mb != quota_mb) {
            Some(today) => {
                let points = (point().hit_ratio - today.hit_ratio) * 100.0;
                format!("{points:+.1} points{}", if point().settled { "" } else { ", so far" })
            }
            None => "Measured".to_owned(),
        };
        let fits = memo(move || sizing.read().as_ref().is_some_and(|it| it.has_room_for(quota_mb)));
        let apply = move || dialogs::apply_quota(bucket.get(), quota_mb);
        let name = format!("{label}: {}", format::megabytes(quota_mb));
        any_view! {
            <li class:today=matches!(label, "Today" | "Then") aria-label=name.clone()>
                <span class="muted">{name.clone()}</span>
                <b>{dynamic(move || format::percent(point().hit_ratio))}</b>
                {small_text(change)}
                {dynamic(move || match fits.get() {
                    _ if label == "Today" || is_past.get() => ().into_any(),
                    true => Button::new("Apply").runs(ManageBuckets, apply),
                    false => small("No room in the cluster".into_any()),
                })}
            </li>
        }
    };
    let summary = move || sizing.read().as_ref().map(|sizing| sizing.summary.clone());
    let basis = live.part(move |data| {
        let sizing = data.sizing.as_ref()?;
        let at: i64 = sizing.at.map_or(data.now, |at| at.timestamp());
        let span = format::duration((at - sizing.since?.timestamp()).unsigned_abs());
        let (gets, share) = (format::count(sizing.gets), format::percent(sizing.sampled_share?));
        let end: String = match sizing.stored {
            true => format!(" up to {}", app.time(at, Detail::DayAndMinute)),
            false => String::new(),
        };
        Some(format!(
            "Predicted from {gets} gets in {span}{end}, by following {share} of the keys."
        ))
    });
    let why = any_view! { <p class="muted">{dynamic(summary)}</p> };
    let body = any_view! {
        {hidden_if(move || !none.get(), empty_state(Icon::CHART, "No prediction yet", "", Some(why)))}
        <div hidden=none>
            <p class="verdict">{dynamic(summary)}</p>
            <div class="chart series-accent">
                <div class="plot still">
                    <svg role="img" aria-label="Predicted hit ratio against quota. The figures follow.">
                        {dynamic(move || sizing.read().as_ref().map(|sizing| curve(sizing, &offered.read())))}
                    </svg>
                </div>
            </div>
            <ul class="offers">
                {each(offered, |(label, point)| format!("{label} {}", point.quota_mb), offer)}
            </ul>
            {footnote(dynamic(move || basis.get()))}
        </div>
    };
    card("Hit ratio against quota", vec![charts::back_to_now()], body)
}
