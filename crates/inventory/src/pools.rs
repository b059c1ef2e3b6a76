//! The pools of twemproxy's YAML and of mcrouter's JSON.

use memdeck_model::{inventory::ImportFormat, problem::Problem};

use crate::{
    rows::{
        Inventory, ListedNode, MAX_ROWS, ProxyHashing, fault, is_comment, is_number, parse_weight,
        quote,
    },
    tree::{Tree, TreeShape, TreeValue},
};

/// None if `text` is neither.
pub(crate) fn parse(text: &str) -> Option<Result<Tree, Problem>> {
    let json = without_comments(text);
    if json.trim_start().starts_with('{') {
        return Some(Tree::parse(&json, true));
    }
    let lists_servers = |line: &str| {
        let key: String = line.to_lowercase().replace(['"', '\'', ' ', '\t'], "");
        (key.starts_with("servers:") && line.starts_with([' ', '\t'])) || key.contains("servers:[")
    };
    // YAML forbids tabs as indentation, but editors put them there.
    let blame_tabs = |mut problem: Problem| {
        if text.contains("\n\t") {
            problem.message += " Some lines are indented with tabs. Use spaces.";
        }
        problem
    };
    (text.lines().any(|line| !is_comment(line) && lists_servers(line)))
        .then(|| Tree::parse(&text.replace('\t', "    "), false).map_err(blame_tabs))
}

/// mcrouter allows comments in its JSON. Without them, and without tabs, it is YAML too.
fn without_comments(json: &str) -> String {
    let (mut plain, mut rest) = (String::new(), json);
    while let Some(first) = rest.chars().next() {
        let through = |end: &str| rest[2..].find(end).map_or(rest.len(), |at| at + 2 + end.len());
        let (length, kept) = match first {
            '/' if rest.starts_with("/*") => (through("*/"), false),
            '/' if rest.starts_with("//") => (through("\n"), false),
            '#' => (rest.find('\n').unwrap_or(rest.len()), false),
            '\t' => (1, false),
            '"' => (string_length(rest), true),
            _ => (first.len_utf8(), true),
        };
        let part;
        (part, rest) = rest.split_at(length);
        if kept {
            plain.push_str(part);
        } else {
            plain.extend(part.matches('\n').chain([" "]));
        }
    }
    plain
}

/// Of the JSON string that `text` begins with, quotes included.
fn string_length(text: &str) -> usize {
    let mut escaped = true;
    let closes = |c: char| {
        let closes = c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        closes
    };
    text.find(closes).map_or(text.len(), |at| at + 1)
}

/// A pool is any map with `servers`, which finds those that a route of mcrouter defines in place.
pub(crate) fn read(tree: &Tree, wanted: Option<&str>) -> Result<Inventory, Problem> {
    let pools = || tree.values.iter().filter(|map| tree.fields(map, "servers").next().is_some());
    let is_mcrouter = tree.is_json && pools().all(|pool| tree.text_of(pool, "listen").is_none());
    let mut inventory =
        Inventory::new(if is_mcrouter { ImportFormat::Mcrouter } else { ImportFormat::Twemproxy });
    let mut found = false;
    for (count, pool) in pools().enumerate() {
        if count == MAX_ROWS {
            return Err(fault(pool.line, format!("A file has at most {MAX_ROWS} pools.")));
        }
        let name = tree.text_of(pool, "name").or(tree.key_of(pool)).unwrap_or("servers");
        let name: String = name.chars().take(100).collect();
        if tree.text_of(pool, "redis").is_some_and(is_true) {
            inventory.notes.push(format!("The pool {} is Redis, and is left out.", quote(&name)));
            continue;
        }
        if wanted.is_none_or(|wanted| wanted.eq_ignore_ascii_case(&name)) {
            found = true;
            inventory.hashing = hashing_of(tree, pool).filter(|_| !is_mcrouter);
            for servers in tree.fields(pool, "servers") {
                read_servers(tree, servers, &mut inventory)?;
            }
        }
        inventory.pools.push(name);
    }
    let names = inventory.pools.iter().take(20).map(|name| quote(name)).collect::<Vec<String>>();
    match (wanted, names.join(", ")) {
        (_, names) if names.is_empty() => {
            return Err(Problem::invalid("text", "The file has no memcached pool with `servers`."));
        }
        (Some(_), names) if !found => {
            return Err(Problem::invalid("pool", format!("The file's pools are {names}.")));
        }
        (None, names) if inventory.pools.len() > 1 => {
            inventory.notes.push(format!("The pools {names} are taken together."));
        }
        _ => {}
    }
    Ok(inventory)
}

/// None for a pool with none of twemproxy's own settings: other programs' YAML has `servers` too.
fn hashing_of(tree: &Tree, pool: &TreeValue) -> Option<ProxyHashing> {
    // A value that is not text, such as `{}` without quotes, is kept as one that fits nothing.
    let value = |key: &str| {
        let found: &TreeValue = tree.fields(pool, key).next()?;
        Some(found.text().unwrap_or("?").trim().to_owned())
    };
    ["listen", "hash", "distribution", "hash_tag"].into_iter().find_map(value)?;
    Some(ProxyHashing {
        hash: value("hash").unwrap_or("fnv1a_64".to_owned()),
        distribution: value("distribution").unwrap_or("ketama".to_owned()),
        hash_tag: value("hash_tag"),
        ejects_hosts: value("auto_eject_hosts").is_some_and(|word| is_true(&word)),
    })
}

fn is_true(word: &str) -> bool {
    ["true", "yes", "on"].iter().any(|truth| word.eq_ignore_ascii_case(truth))
}

fn read_servers(tree: &Tree, list: &TreeValue, inventory: &mut Inventory) -> Result<(), Problem> {
    let TreeShape::List(items) = &list.shape else {
        if list.text() == Some("") {
            return Ok(());
        }
        let cause =
            "`servers` is not a list here. If it is a macro, put what it gives in its place.";
        return inventory.push(list.line, Err(cause.to_owned()));
    };
    for server in items.iter().map(|index| &tree.values[*index]) {
        let node = match (server.text().map(str::trim), inventory.format) {
            (Some(text), ImportFormat::Mcrouter) => mcrouter_server(text),
            (Some(text), _) => twemproxy_server(text),
            (None, _) => Err("This server is not an address.".to_owned()),
        };
        inventory.push(server.line, node)?;
    }
    Ok(())
}

/// `host:port:weight name` or `/path:weight name`, where the name is optional.
fn twemproxy_server(text: &str) -> Result<ListedNode, String> {
    let (server, name) = text.split_once(' ').unwrap_or((text, ""));
    let node = match server.rsplitn(3, ':').collect::<Vec<&str>>()[..] {
        // Its IPv6 addresses have no brackets.
        [weight, port, host] if host.parse::<std::net::Ipv6Addr>().is_ok() => ListedNode {
            weight: Some(parse_weight(weight)?),
            ..ListedNode::at(&format!("[{host}]:{port}"))?
        },
        _ => ListedNode::weighted(server)?,
    };
    Ok(ListedNode { name: Some(name.trim().to_owned()).filter(|name| !name.is_empty()), ..node })
}

/// `host:port` or `unix:/path`, and then perhaps `:protocol:security:compression`.
fn mcrouter_server(text: &str) -> Result<ListedNode, String> {
    let host_end = if text.starts_with('[') { text.find(']') } else { Some(0) };
    let colons = text.match_indices(':').filter(|(at, _)| Some(*at) > host_end);
    let (address, options) = match colons.map(|(at, _)| at).nth(1) {
        Some(at) => (&text[..at], text[at + 1..].to_lowercase()),
        None => (text, String::new()),
    };
    let mut options = options.split(':');
    match options.next() {
        None | Some("" | "ascii") => {}
        Some(other) if is_number(other) => return ListedNode::weighted(text),
        Some(other) => {
            return Err(format!("It speaks {}, where memcached speaks ascii.", quote(other)));
        }
    }
    let tls = options.next().is_some_and(|security| !matches!(security, "" | "plain"));
    Ok(ListedNode { tls, ..ListedNode::at(address)? })
}
