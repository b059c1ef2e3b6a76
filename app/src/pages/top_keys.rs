//! The busiest keys of a bucket, a node or a cluster, as gateways sample them.

use leptos::prelude::*;
use memdeck_model::insight::{KeyOrder, TOP_KEYS_SECONDS, TopKey};

use super::keys;
use crate::{
    console::Console,
    format::{self, or_unknown},
    live::{Data, Live},
    place::Page,
    ui::{Cell, Choice, Row, Sheet, card, footnote, segments},
};

pub const COLUMNS: [(&str, &str); 6] = [
    ("Key", "key"),
    ("Ops", "number"),
    ("Hit ratio", "number optional"),
    ("Misses", "number"),
    ("Traffic", "number optional"),
    ("Value", "number"),
];

/// Links that choose among the hottest, the most missed and the largest.
fn orders() -> AnyView {
    let console = Console::current();
    let choices = vec![
        Choice::new("", "Hottest"),
        Choice::new(KeyOrder::Misses.as_str(), "Most missed"),
        Choice::new(KeyOrder::Size.as_str(), "Largest"),
    ];
    segments("Order of the keys", "by", choices, Signal::derive(move || console.param("by")))
}

fn row(data: &Data, key: &TopKey) -> Row {
    let bucket = data.bucket.is_none().then(|| key.bucket.clone());
    let node = data.nodes.iter().find(|node| node.id == key.node && data.node.is_none());
    let whose: Vec<String> = bucket.into_iter().chain(node.map(|it| it.name.clone())).collect();
    let href = keys::href(Page::Bucket(key.bucket.clone()), &key.key);
    let cells = vec![
        Cell::named(&key.key, Some(href), whose.join(" · ")),
        format::rate(key.ops_per_second).into(),
        or_unknown(key.hit_ratio, format::percent).into(),
        format::rate(key.misses_per_second).into(),
        format!("{}/s", format::size(key.bytes_per_second)).into(),
        or_unknown(key.value_bytes, format::bytes).into(),
    ];
    Row::new(format!("{} {}", key.bucket, key.key), cells)
}

pub fn top_keys(live: Live) -> AnyView {
    let rows = |data: &Data| data.top_keys.items.iter().map(|key| row(data, key)).collect();
    let table = Sheet::new(live, "top keys", &COLUMNS, rows).or_say("None to show.");
    let method = live.part(|data| match data.top_keys.to {
        Some(_) => format!(
            "Through all gateways in the last {TOP_KEYS_SECONDS} seconds, estimated from a sample."
        ),
        None => "Not measured: no gateway has reported lately.".to_owned(),
    });
    card("Top keys", vec![orders()], vec![table, footnote(method.into_any())].into_any())
}
