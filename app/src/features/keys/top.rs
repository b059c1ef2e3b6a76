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

fn row(data: &Loaded<TopKeysData>, key: &TopKey) -> TextRow {
    let bucket = (!data.of_bucket).then(|| key.bucket.clone());
    let node = data.node_names.iter().find(|(id, _)| *id == key.node);
    let whose: String = details(&[bucket, node.map(|it| it.1.clone())]);
    let href = search::href(routes::bucket(key.bucket.clone()), &key.key);
    TextRow::new(format!("{} {}", key.bucket, key.key))
        .cell(Cell::named(&key.key, Some(href), whose))
        .cell(format::rate(key.ops_per_second))
        .cell(or_unknown(key.hit_ratio, format::percent))
        .cell(format::rate(key.misses_per_second))
        .cell(bytes_per_second(key.bytes_per_second))
        .cell(or_unknown(key.value_bytes, format::bytes))
}

pub fn view(live: Live<TopKeysData>) -> AnyView {
    let rows = |data: &Loaded<TopKeysData>| data.top.items.iter().map(|it| row(data, it)).collect();
    let table = TextTable::new(live, "top keys", &COLUMNS, rows).or_say("None to show.");
    let app = AppContext::current();
    let method = live.part(move |data| match data.top.from.zip(data.top.to) {
        Some((from, to)) if data.route.time("until").is_some() => format!(
            "Through all gateways ({}), estimated from a sample.",
            app.period(from.timestamp(), to.timestamp())
        ),
        None if data.route.time("until").is_some() => {
            "No list is stored of the end of that period.".to_owned()
        }
        Some(_) => format!(
            "Through all gateways in the last {TOP_KEYS_SECONDS} seconds, estimated from a sample."
        ),
        None => "Not measured: no gateway has reported lately.".to_owned(),
    });
    let (misses, size) = (KeyOrder::Misses.as_str(), KeyOrder::Size.as_str());
    let orders = [("", "Hottest"), (misses, "Most missed"), (size, "Largest")];
    let orders = param_segments("Order of the keys", "by", &orders);
    card("Top keys", vec![charts::back_to_now(), orders], vec![table, footnote(method)].into_any())
}
