//! How a node has divided its memory into slab classes.

use memdeck_model::slabs::SlabClass;

use super::data::NodeData;
use crate::features::prelude::*;

const COLUMNS: [(&str, &str); 9] = [
    ("Chunk", "subject"),
    ("Memory", "wide"),
    ("Items", "number optional"),
    ("Wasted", "number"),
    ("Free", "number optional"),
    ("Evictions", "number optional"),
    ("Never read", "number optional"),
    ("Oldest", "number optional"),
    ("Evicted at", "number optional"),
];

fn total(data: &Loaded<NodeData>, read: fn(&SlabClass) -> Option<u64>) -> Option<u64> {
    data.slabs.iter().filter_map(read).reduce(u64::saturating_add)
}

fn rows(data: &Loaded<NodeData>) -> Vec<TextRow> {
    let largest = data.slabs.iter().map(|class| class.allocated_bytes).max().unwrap_or(0).max(1);
    let row = |class: &SlabClass| {
        let share = class.allocated_bytes as f64 / largest as f64;
        let chunk: String = format::bytes(class.chunk_bytes);
        TextRow::new(class.id)
            .cell(Cell::named(&chunk, None, format!("Class {}", class.id)))
            .cell(Cell::Gauge(format::bytes(class.allocated_bytes), share))
            .cell(format::count(class.items))
            .cell(or_unknown(class.wasted_bytes, format::bytes))
            .cell(format::bytes(class.free_bytes))
            .cell(or_unknown(class.evictions, format::count))
            .cell(or_unknown(class.evictions_never_read, format::count))
            .cell(or_unknown(class.age_seconds, format::duration))
            .cell(or_unknown(class.evicted_age_seconds, format::duration))
    };
    data.slabs.iter().map(row).collect()
}

pub fn slabs(live: Live<NodeData>) -> AnyView {
    let sum = |read: fn(&SlabClass) -> Option<u64>, show: fn(u64) -> String| {
        text(move || or_unknown(live.with(|data| total(data, read)), show))
    };
    let totals = figures(vec![
        ("Given to classes", sum(|class| Some(class.allocated_bytes), format::bytes)),
        ("Needed by items", sum(|class| class.item_bytes, format::bytes)),
        ("Wasted", sum(|class| class.wasted_bytes, format::bytes)),
        ("Free in classes", sum(|class| Some(class.free_bytes), format::bytes)),
        ("Evictions since its start", sum(|class| class.evictions, format::count)),
    ]);
    let empty = || "This node holds nothing yet.".to_owned();
    let why = live.text(move |data| data.slabs_problem.clone().unwrap_or_else(empty));
    let meaning = "An item takes a whole chunk of the smallest class that fits it, and the rest of the chunk is wasted. Each class evicts by itself. Oldest is how long its least recently used item has gone unused; Evicted at is the same of the item that it evicted last.";
    let table = TextTable::new(live, "slab classes", &COLUMNS, rows).or_else(empty_note(why));
    card("Slab classes", Vec::new(), vec![totals, table, footnote(meaning)].into_any())
}
