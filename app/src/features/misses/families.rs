//! The rows of a table of families.

use memdeck_model::misses::{CauseShare, Family};

use crate::features::prelude::*;

/// The first five are all that is known of direct clients' families.
pub const COLUMNS: [(&str, &str); 8] = [
    ("Family", "key stacks"),
    ("Gets", "number"),
    ("Hit ratio", "number"),
    ("Mean value", "number"),
    ("Typical TTL", "number"),
    ("Memory", "number"),
    ("Never read", "number"),
    ("Main causes", "causes"),
];
pub const TRAFFIC_COLUMNS: usize = 5;

fn ttl(family: &Family) -> Cell {
    let without: f64 = family.without_ttl.unwrap_or(0.0);
    match (family.typical_ttl_seconds, family.max_ttl_seconds) {
        (None, _) if without > 0.0 => "None".into(),
        (None, _) => format::UNKNOWN.into(),
        (Some(typical), longest) => {
            let [typical, longest] = [typical, longest.unwrap_or(typical)].map(format::duration);
            let note: String = match without >= 0.01 {
                true => format!("{} have none", format::percent(without)),
                false if longest != typical => format!("up to {longest}"),
                false => String::new(),
            };
            Cell::Lines(typical, note)
        }
    }
}

pub fn row(family: &Family) -> TextRow {
    let Family { pattern, gets, stores, misses, bytes, unread_bytes, .. } = family;
    let cause = |rank: usize| {
        let CauseShare { cause, share } = family.causes.get(rank)?;
        Some(format!("{}, {}", cause.label(), format::percent(*share)))
    };
    let largest = family.max_value_bytes.filter(|most| Some(*most) != family.mean_value_bytes);
    let largest = largest.map(|most| format!("up to {}", format::bytes(most)));
    let items = family.items.map(|items| format::counted(items, "item"));
    let unread = unread_bytes.zip(*bytes).filter(|(unread, _)| *unread > 0);
    let unread = unread.map(|(unread, all)| format::percent(unread as f64 / all.max(1) as f64));
    let lines = |top: String, note: Option<String>| Cell::Lines(top, note.unwrap_or_default());
    let no_cause: &str = if *misses == 0 { "No misses" } else { "Unknown" };
    TextRow::new(pattern)
        .cell(Cell::named(pattern, None, if family.custom { "Set by its owner" } else { "" }))
        .cell(Cell::Lines(format::count(*gets), format::counted(*stores, "store")))
        .cell(or_unknown(family.hit_ratio, format::percent))
        .cell(lines(or_unknown(family.mean_value_bytes, format::bytes), largest))
        .cell(ttl(family))
        .cell(lines(or_unknown(*bytes, format::bytes), items))
        .cell(lines(or_unknown(*unread_bytes, format::bytes), unread))
        .cell(lines(cause(0).unwrap_or(no_cause.to_owned()), cause(1)))
}
