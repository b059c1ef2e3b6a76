//! Every format, saved in every usual way, and whatever else a file may hold.
#![allow(clippy::unwrap_used, reason = "a failed step of a test should panic")]

mod formats;
mod saving;

use memdeck_inventory::{Inventory, read};

/// Each row as `line address name zone weight`, without what it lacks, or as `line ! cause`.
fn rows_of(inventory: &Inventory) -> Vec<String> {
    let words = |row: &memdeck_inventory::ListedRow| match row.node.clone() {
        Ok(node) => {
            let (weight, tls) =
                (node.weight.map(|w| w.to_string()), node.tls.then(|| "tls".into()));
            let parts = [Some(node.address.to_string()), node.name, node.zone, weight, tls];
            format!("{} {}", row.line, parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
        }
        Err(cause) => format!("{} ! {cause}", row.line),
    };
    inventory.rows.iter().map(words).collect()
}

/// Asserts the rows of `text`. An expected cause need only begin the real one.
#[track_caller]
fn assert_rows(text: &str, expected: &[&str]) {
    let rows = rows_of(&read(text, None).unwrap());
    let same = |(row, wanted): (&String, &&str)| {
        row == wanted || (wanted.contains(" ! ") && row.starts_with(wanted))
    };
    assert!(rows.len() == expected.len() && rows.iter().zip(expected).all(same), "{rows:#?}");
}
