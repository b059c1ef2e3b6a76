//! A pasted list: addresses apart by lines, commas, semicolons or spaces.

use memdeck_model::{inventory::ImportFormat, problem::Problem};

use crate::rows::{Inventory, ListedNode, is_comment, is_number, quote};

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
        let is_prose = is_prose(content);
        while let Some(word) = words.next() {
            let port = words.next_if(|next| is_number(next) && !word.contains([':', '/']));
            let node = match port {
                Some(port) => ListedNode::at(&format!("{word}:{port}")),
                None if is_prose && is_plain_word(word) => Err(format!(
                    "{} reads as a word of a sentence. Put # before a remark, or give a host its port.",
                    quote(word)
                )),
                None => ListedNode::weighted(word),
            };
            inventory.push(line, node)?;
        }
    }
    Ok(inventory)
}

fn is_plain_word(word: &str) -> bool {
    word.chars().all(char::is_alphabetic)
}

/// Whether it has two words of letters alone, with only spaces between them.
fn is_prose(line: &str) -> bool {
    let parts: Vec<&str> = line.split_whitespace().take_while(|part| !is_comment(part)).collect();
    parts.windows(2).any(|pair| {
        is_plain_word(pair[0]) && is_plain_word(pair[1].trim_end_matches(['.', ',', ':', '!', '?']))
    })
}

/// Such as `Our cache nodes:`.
pub(crate) fn is_heading(line: &str) -> bool {
    let is_wording = |c: char| c.is_alphabetic() || c == ' ';
    line.trim_end().strip_suffix(':').is_some_and(|words| words.chars().all(is_wording))
}
