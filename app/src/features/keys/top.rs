//! The busiest keys of a bucket, a node or a cluster, as gateways sample them.

use super::{data::TopKeysData, search};
use crate::features::prelude::*;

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
    let app = AppContext::current();
    let choices = vec![
        Choice::new("", "Hottest"),
        Choice::new(KeyOrder::Misses.as_str(), "Most missed"),
        Choice::new(KeyOrder::Size.as_str(), "Largest"),
    ];
    segments("Order of the keys", "by", choices, derived(move || app.param("by")))
}

fn row(data: &Loaded<TopKeysData>, key: &TopKey) -> TextRow {
    let bucket = (!data.of_bucket).then(|| key.bucket.clone());
    let node = data.node_names.iter().find(|(id, _)| *id == key.node);
    let whose: Vec<String> = bucket.into_iter().chain(node.map(|it| it.1.clone())).collect();
    let href = search::href(routes::bucket(key.bucket.clone()), &key.key);
    let cells = vec![
        Cell::named(&key.key, Some(href), whose.join(" · ")),
        format::rate(key.ops_per_second).into(),
        or_unknown(key.hit_ratio, format::percent).into(),
        format::rate(key.misses_per_second).into(),
        format!("{}/s", format::size(key.bytes_per_second)).into(),
        or_unknown(key.value_bytes, format::bytes).into(),
    ];
    TextRow::new(format!("{} {}", key.bucket, key.key), cells)
}

pub fn view(live: Live<TopKeysData>) -> AnyView {
    let rows =
        |data: &Loaded<TopKeysData>| data.top.items.iter().map(|key| row(data, key)).collect();
    let table = TextTable::new(live, "top keys", &COLUMNS, rows).or_say("None to show.");
    let method = live.part(|data| match data.top.to {
        Some(_) => format!(
            "Through all gateways in the last {TOP_KEYS_SECONDS} seconds, estimated from a sample."
        ),
        None => "Not measured: no gateway has reported lately.".to_owned(),
    });
    card("Top keys", vec![orders()], vec![table, footnote(method.into_any())].into_any())
}
