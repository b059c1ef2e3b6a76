//! What a bucket holds: its spread of sizes and of TTLs, and its biggest prefixes.

use super::data::BucketTab;
use crate::features::prelude::*;

fn row(label: &str, amount: Amount, total: Option<Amount>) -> TextRow {
    let total = total.unwrap_or(amount);
    let share = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
    TextRow::new(label)
        .cell(Cell::named(label, None, ""))
        .cell(Cell::Gauge(format::count(amount.items), share(amount.items, total.items)))
        .cell(Cell::Gauge(format::bytes(amount.bytes), share(amount.bytes, total.bytes)))
}

/// From the first band that has an item to the last.
fn bands(bands: &[Band], total: Option<Amount>, show: fn(u64) -> String) -> Vec<TextRow> {
    let first = bands.iter().position(|band| band.amount.items > 0).unwrap_or(bands.len());
    let end = bands.iter().rposition(|band| band.amount.items > 0).map_or(0, |last| last + 1);
    let highest = bands.iter().filter_map(|band| band.up_to).max().unwrap_or(0);
    let of = |band: &Band| {
        let label = match band.up_to {
            Some(bound) => format!("Up to {}", show(bound)),
            None => format!("Over {}", show(highest)),
        };
        row(&label, band.amount, total)
    };
    bands.get(first..end).unwrap_or_default().iter().map(of).collect()
}

fn ttls(contents: &BucketContents) -> Vec<TextRow> {
    let BucketContents { never_expiring, total, .. } = *contents;
    let mut rows = bands(&contents.ttls, total, format::duration);
    let never_expiring = never_expiring.filter(|amount| amount.items > 0);
    rows.extend(never_expiring.map(|amount| row("Never expires", amount, total)));
    rows
}

fn prefixes(contents: &BucketContents) -> Vec<TextRow> {
    let rows = contents.prefixes.iter().map(|each| {
        let label = if each.prefix.is_empty() { "(no prefix)" } else { &each.prefix };
        row(label, each.amount, contents.total)
    });
    rows.collect()
}

pub fn contents(live: Live<BucketTab>) -> AnyView {
    let table = |title: &'static str, first, rows: fn(&BucketContents) -> Vec<TextRow>| {
        let columns = [first, ("Items", "share"), ("Memory", "share")];
        let rows = move |data: &Loaded<BucketTab>| data.contents.iter().flat_map(rows).collect();
        let table = TextTable::new(live, title, &columns, rows);
        card(title, Vec::new(), table.or_say("No items have been counted."))
    };
    let total = |read: fn(Amount) -> String| {
        live.text(move |data| or_unknown(data.contents.as_ref().and_then(|it| it.total), read))
    };
    let totals = figures(vec![
        ("Items", total(|total| format::count(total.items))),
        ("Memory", total(|total| format::bytes(total.bytes))),
        ("Mean item", total(|it| or_unknown(it.bytes.checked_div(it.items), format::bytes))),
    ]);
    let when = live.part(|data| {
        let Some(BucketContents { counted_at: Some(at), problem, .. }) = &data.contents else {
            return match data.contents.as_ref().and_then(|it| it.problem.as_ref()) {
                Some(problem) => format!("Not counted. {problem}"),
                None => "Counting the keys on every node…".to_owned(),
            };
        };
        let (ago, problem) =
            (format::ago(at.timestamp(), data.now), problem.as_deref().unwrap_or_default());
        format!("Counted {ago}, with each item once however many copies it has. {problem}")
    });
    let sizes =
        table("Sizes", ("Item size", "dense"), |it| bands(&it.sizes, it.total, format::bytes));
    let spreads = group("stack", vec![sizes, table("Times to live", ("Time left", "dense"), ttls)]);
    let prefixes = table("Biggest prefixes", ("Prefix", "key dense"), prefixes);
    any_view! {
        {card("What it holds", Vec::new(), vec![totals, footnote(when)].into_any())}
        {group("columns even top", vec![spreads, prefixes])}
    }
}
