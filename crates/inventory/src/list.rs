//! A pasted list: addresses apart by lines, commas, semicolons or spaces.

use memdeck_model::{inventory::ImportFormat, problem::Problem};

use crate::{Inventory, Listed, is_comment, is_number};

/// The addresses on a line, without the quotes, brackets and bullets of where it was copied from.
pub(crate) fn words(line: &str) -> impl Iterator<Item = &str> {
    let is_gap = |c: char| c.is_whitespace() || ",;|\"'`“”‘’".contains(c);
    (line.split(is_gap).take_while(|word| !is_comment(word)))
        .filter(|word| !word.chars().all(|c| "[]-*•".contains(c)))
}

pub(crate) fn read(text: &str) -> Result<Inventory, Problem> {
    let mut inventory = Inventory::new(ImportFormat::List);
    for (line, content) in (1..).zip(text.lines()) {
        let mut words = words(content).peekable();
        if inventory.rows.is_empty() && is_heading(content) {
            continue;
        }
        while let Some(word) = words.next() {
            let port = words.next_if(|next| is_number(next) && !word.contains([':', '/']));
            let node = match port {
                Some(port) => Listed::at(&format!("{word}:{port}")),
                None => Listed::weighted(word),
            };
            inventory.push(line, node)?;
        }
    }
    Ok(inventory)
}

/// Such as `Our cache nodes:`.
fn is_heading(line: &str) -> bool {
    let is_wording = |c: char| c.is_alphabetic() || c == ' ';
    line.trim_end().strip_suffix(':').is_some_and(|words| words.chars().all(is_wording))
}
