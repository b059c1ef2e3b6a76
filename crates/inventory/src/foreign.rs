//! Tells programs and settings files from lists, as nearly any word in them could be a host's name.
//!
//! Their addresses are not taken, since nothing there tells a cache from a database.

use memdeck_model::problem::Problem;

use crate::{
    list,
    rows::{ListedNode, fault},
};

/// The ports that an address must have to be offered as a node.
const USUAL_PORTS: std::ops::Range<u16> = 11200..11400;
const MAX_OFFERED: usize = 10;

/// Refuses `text`, which is in no other format, unless it can be a list.
pub(crate) fn check(text: &str) -> Result<(), Problem> {
    let Some((line, kind)) = (1..).zip(text.lines()).find_map(|(n, l)| Some((n, kind_of(l)?)))
    else {
        return Ok(());
    };
    let mut message = format!(
        "This looks like {kind}, not a node list. Give the addresses alone, a CSV with an address \
         column, twemproxy's YAML or mcrouter's JSON."
    );
    let offered: Vec<&str> = likely_nodes(text);
    if !offered.is_empty() {
        message += &format!(" These in it may be nodes: {}", offered.join(" "));
    }
    Err(fault(line, message))
}

/// What sort of file has such a line, if no list does.
fn kind_of(line: &str) -> Option<&'static str> {
    let words: Vec<&str> = list::words(line).filter(|word| !word.starts_with('/')).collect();
    let first: &str = words.first()?;
    let is_name = |text: &str| text.starts_with(char::is_alphabetic) && !text.contains(['[', ']']);
    let is_nested = words.len() > 1 || line.starts_with([' ', '\t']);
    let bracketed = first.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let is_code = |word: &&str| word.contains(['=', '{', '}', '<']) || word.find('(') > Some(0);
    let is_key = first.strip_suffix(':').is_some_and(|key| is_name(key) && !key.contains(':'));
    if bracketed.is_some_and(|name| is_name(name) && name.matches(':').count() < 2) {
        Some("an ini file or an Ansible inventory")
    } else if words.iter().any(is_code) {
        Some("a program or its settings")
    } else if first.starts_with('-') {
        Some("a program's options or comments")
    } else if is_key && is_nested && !list::is_heading(line) {
        Some("settings in YAML")
    } else {
        None
    }
}

/// The first few `host:port` with a port near memcached's. Nothing else is repeated: it could be a
/// password.
fn likely_nodes(text: &str) -> Vec<&str> {
    let mut found: Vec<&str> = Vec::new();
    let words = text.lines().flat_map(list::words);
    for word in words.flat_map(|word| word.split(['=', '(', ')', '{', '}'])) {
        let port = word.rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
        let is_likely = port.is_some_and(|port| USUAL_PORTS.contains(&port));
        let is_wanted = found.len() < MAX_OFFERED && !found.contains(&word);
        if is_likely && is_wanted && ListedNode::at(word).is_ok() {
            found.push(word);
        }
    }
    found
}
