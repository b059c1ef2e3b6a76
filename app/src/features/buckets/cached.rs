//! What `memdeck-client` adds to a bucket: its cached names.

use memdeck_model::cached::CachedName;

use super::data::BucketTab;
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
    TextRow::new(&name.name)
        .cell(Cell::named(&name.name, None, ""))
        .cell(or_unknown(name.hit_ratio, format::percent))
        .cell(format::count(name.local_hits))
        .cell(format::count(name.hits))
        .cell(format::count(name.misses))
        .cell(or_unknown(name.mean_load_ms, |ms| format::microseconds((ms * 1000.0) as u64)))
        .cell(or_unknown(name.saved_seconds, saved))
}

pub fn names(live: Live<BucketTab>) -> AnyView {
    let app = AppContext::current();
    let chosen = derived(move || app.route.read().range().to_string());
    let ranges = RANGES.map(|it| Choice::new(it, it)).to_vec();
    let ranges = segments("Time range", "range", ranges, chosen);
    let snippet = live.peek(|data| data.route.page().with("client", "rust").href());
    let link = any_view! { <a class="button" rel="external" href=snippet + "#connect">"See the Rust snippet"</a> };
    let advice = "An application that reads through memdeck-client gives each thing that it caches a name. Their hits and load times show here which caching pays.";
    let nothing = empty_state(Icon::APPLICATION, "No names in this time", advice, Some(link));
    let rows = |data: &Loaded<BucketTab>| data.cached_names.iter().map(row).collect();
    let method = "As the applications report them. Local hits were served from their own memory. Time saved is an estimate: all hits, at the mean load time.";
    let table = TextTable::new(live, "cached names", &COLUMNS, rows).or_else(nothing);
    card("Cached names", vec![ranges], vec![table, footnote(method)].into_any())
}
