//! What `memdeck-client` adds to a bucket: its cached names, and notifications of changes.

use memdeck_model::cached::CachedName;

use super::{actions, data::BucketTab};
use crate::features::prelude::*;

const RANGES: [&str; 4] = ["5m", "1h", "1d", "7d"];
const COLUMNS: [(&str, &str); 7] = [
    ("Name", "key"),
    ("Hit ratio", "number"),
    ("Local hits", "number optional"),
    ("Hits", "number optional"),
    ("Misses", "number"),
    ("Load time", "number"),
    ("Time saved", "number optional"),
];

fn row(name: &CachedName) -> TextRow {
    let saved = |seconds: f64| match seconds {
        ..60.0 => format::microseconds((seconds * 1e6) as u64),
        _ => format::duration(seconds as u64),
    };
    let cells = vec![
        Cell::named(&name.name, None, ""),
        or_unknown(name.hit_ratio, format::percent).into(),
        format::count(name.local_hits).into(),
        format::count(name.hits).into(),
        format::count(name.misses).into(),
        or_unknown(name.mean_load_ms, |ms| format::microseconds((ms * 1000.0) as u64)).into(),
        or_unknown(name.saved_seconds, saved).into(),
    ];
    TextRow::new(&name.name, cells)
}

pub fn names(live: Live<BucketTab>) -> AnyView {
    let app = AppContext::current();
    let chosen = derived(move || app.route.read().range().to_string());
    let ranges =
        segments("Time range", "range", RANGES.map(|it| Choice::new(it, it)).to_vec(), chosen);
    let snippet = live.peek(|data| data.route.page().with("client", "rust").href());
    let snippet = view! { <a class="button" rel="external" href=snippet + "#connect">"See the Rust snippet"</a> };
    let advice = "An application that reads through memdeck-client gives each thing that it caches a name. Their hits and load times show here which caching pays.";
    let nothing =
        empty_state(Icon::APPLICATION, "No names in this time", advice, Some(snippet.into_any()));
    let rows = |data: &Loaded<BucketTab>| data.cached_names.iter().map(row).collect();
    let method = "As the applications report them. Local hits were served from their own memory. Time saved is an estimate: all hits, at the mean load time.";
    let body = vec![
        TextTable::new(live, "cached names", &COLUMNS, rows).or_else(nothing),
        footnote(method.into_any()),
    ];
    card("Cached names", vec![ranges], body.into_any())
}

pub fn notifications(bucket: Memo<Bucket>) -> AnyView {
    let on = memo(move || bucket.read().notifications);
    let switch = move |label: &'static str, wanted: bool| {
        let button = Button::new(label).runs(ManageBuckets, move || {
            let name = bucket.get().name;
            let change = BucketChange { notifications: Some(wanted), ..BucketChange::default() };
            async move {
                let saved = actions::change_bucket(name.clone(), change).await?;
                let text =
                    format!("Notifications are {} for {name}.", if wanted { "on" } else { "off" });
                Ok(Followup::applied(text, &saved.applied))
            }
        });
        any_view! { <div hidden=move || on.get() == wanted>{button}</div> }
    };
    let state =
        move || if on.get() { badge(Tone::Good, "On") } else { badge(Tone::Neutral, "Off") };
    let body = any_view! {
        <div class="body">
            <p class="muted">"Clients can follow this bucket's changes, which a local cache needs to stay in step. While they are off, writes pay nothing for them."</p>
        </div>
    };
    let tools = vec![dynamic(state), switch("Turn on", true), switch("Turn off", false)];
    card("Notifications", tools, body)
}
