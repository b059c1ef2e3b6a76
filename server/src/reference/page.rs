//! Holds a generated page of `docs/reference` to what the code gives.

use std::{env, fs, path::Path};

/// With `UPDATE_REFERENCE=1` it writes the page instead.
#[track_caller]
pub fn check(name: &str, title: &str, body: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/reference").join(name);
    let command = "UPDATE_REFERENCE=1 cargo test -p memdeck reference";
    let page = format!("# {title}\n\n<!-- Generated from the code by `{command}`. -->\n\n{body}");
    if env::var_os("UPDATE_REFERENCE").is_some() {
        fs::write(&file, &page).unwrap();
    }
    let committed: String = fs::read_to_string(&file).unwrap_or_default();
    let difference = committed.lines().zip(page.lines()).find(|(old, new)| old != new);
    assert!(committed == page, "{name} is out of date: {difference:#?}\nRun `{command}`.");
}

/// Text as one cell of a table.
pub fn cell(text: &str) -> String {
    text.replace('|', "\\|").replace('*', "\\*").replace('\n', " ")
}
