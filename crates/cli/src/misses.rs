//! `memdeck bucket misses`, `families` and `patterns`.

use memdeck_model::{
    format::{self, or_unknown},
    misses::{CauseShare, Families, Family, FamilyPatterns, MissCauses},
};
use serde_json::Value;

use crate::{
    failure::Result,
    periods::{PeriodFlags, note_period},
    print::{self, columns},
    session::ApiSession,
};

/// Of the bucket at `path`.
pub(crate) fn causes(session: &ApiSession, path: &str, period: &PeriodFlags) -> Result {
    let answer: Value = session.get(&period.add_to(&format!("{path}/misses")))?;
    session.present(&answer, |MissCauses { items, gets, misses, from, to, .. }| {
        note_period(from, to);
        print::note(&match gets {
            0 => "No gets were measured.".to_owned(),
            _ => format!("{} of {} missed.", format::count(misses), format::counted(gets, "get")),
        });
        let columns = columns! { |it: CauseShare|
            "CAUSE" => it.cause,
            "SHARE" => format::percent(it.share),
        };
        print::table(items.into_iter().filter(|it| it.share > 0.0), columns)
    })
}

/// Of the bucket at `path`.
pub(crate) fn families(session: &ApiSession, path: &str, period: &PeriodFlags) -> Result {
    let answer: Value = session.get(&period.add_to(&format!("{path}/families")))?;
    session.present(&answer, |Families { items, from, to, .. }| {
        note_period(from, to);
        print_families(items)
    })
}

pub(crate) fn print_families(items: Vec<Family>) -> Result {
    let columns = columns! { |family: Family|
        "FAMILY" => family.pattern,
        "GETS" => format::count(family.gets),
        "HIT RATIO" => or_unknown(family.hit_ratio, format::percent),
        "MAIN CAUSE" => print::optional(family.causes.first().map(|it| it.cause)),
        "STORES" => format::count(family.stores),
        "VALUE" => or_unknown(family.mean_value_bytes, format::bytes),
        "TTL" => or_unknown(family.typical_ttl_seconds, format::duration),
        "USED" => or_unknown(family.bytes, format::bytes),
        "UNREAD" => or_unknown(family.unread_bytes, format::bytes),
    };
    print::table(items, columns)
}

/// Prints those of the bucket at `path`, after replacing them with any `new` ones.
pub(crate) fn patterns(session: &ApiSession, path: &str, new: Option<Vec<String>>) -> Result {
    let path: String = format!("{path}/family-patterns");
    let answer: Value = match new {
        Some(patterns) => session.patch(&path, FamilyPatterns { patterns })?,
        None => session.get(&path)?,
    };
    session.present(&answer, |FamilyPatterns { patterns }| {
        patterns.iter().try_for_each(|pattern| print::line(pattern))
    })
}
