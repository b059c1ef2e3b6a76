//! Reads lists of memcached nodes, in the formats and encodings that people save. No I/O.

mod foreign;
mod list;
mod pools;
mod rows;
mod table;
mod text;
mod tree;

use memdeck_model::problem::Problem;

pub use rows::{Inventory, ListedNode, ListedRow, ProxyHashing};
pub use text::{DecodedText, decode};

/// Finds the format of `text` and reads it: all of it, or one `pool` of a proxy's configuration.
pub fn read(text: &str, pool: Option<&str>) -> Result<Inventory, Problem> {
    let text = text::tidy(text);
    let inventory = if let Some(tree) = pools::parse(&text) {
        pools::read(&tree?, pool)?
    } else if pool.is_some() {
        let message = "Only twemproxy's and mcrouter's files have pools. Leave the pool out.";
        return Err(Problem::invalid("pool", message));
    } else if let Some(header) = table::find_header(&text) {
        table::read(&text, &header)?
    } else {
        foreign::check(&text)?;
        list::read(&text)?
    };
    if inventory.rows.is_empty() {
        return Err(Problem::invalid("text", "The list has no memcached node in it."));
    }
    Ok(inventory)
}
