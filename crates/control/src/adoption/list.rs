//! Reads what the operator typed of the old servers.

use memdeck_hashing::{HashingHint, ServerSpelling};
use memdeck_inventory::{Inventory, ListedNode, ProxyHashing};
use memdeck_model::{
    address::NodeAddress,
    adoption::NewAdoption,
    inventory::{ImportFormat, MAX_IMPORT_BYTES},
    problem::{Problem, parse_field},
    rebalance::MAX_NODES,
};
use memdeck_protocol::keys::{MAX_KEY, is_unsafe};
use memdeck_store::Result;

use crate::input::given;

pub(super) struct OldServerList {
    /// The input field that named the servers.
    pub field: &'static str,
    pub servers: Vec<(NodeAddress, ServerSpelling)>,
    pub hint: HashingHint,
    pub prefix: String,
    pub notes: Vec<String>,
}

impl OldServerList {
    pub fn read(wanted: &NewAdoption) -> Result<Self> {
        let prefix: &str = wanted.prefix.as_deref().unwrap_or_default();
        if prefix.len() >= MAX_KEY || prefix.bytes().any(is_unsafe) {
            let message =
                format!("A prefix has under {MAX_KEY} bytes, and no spaces or control characters.");
            return Err(Problem::invalid("prefix", message));
        }
        let listed: &[String] = wanted.servers.as_deref().unwrap_or_default();
        let (field, text): (&str, String) = match (listed, given(&wanted.text)) {
            ([], Some(_)) => ("text", wanted.text.clone().unwrap_or_default()),
            ([_, ..], None) => ("servers", listed.join("\n")),
            ([], None) => {
                return Err(Problem::invalid("servers", "Give the servers, or twemproxy's file."));
            }
            _ => return Err(Problem::invalid("text", "Give servers or text, not both.")),
        };
        if text.len() > MAX_IMPORT_BYTES {
            return Err(Problem::invalid(field, "A list has at most 128 KB."));
        }
        let pool: Option<&str> = given(&wanted.pool);
        let blame =
            |it: Problem| if it.field.as_deref() == Some("text") { it.at(field) } else { it };
        let Inventory { format, pools, rows, mut notes, hashing } =
            memdeck_inventory::read(&text, pool).map_err(blame)?;
        if pool.is_none() && pools.len() > 1 {
            let names: String = pools[..pools.len().min(20)].join(", ");
            let message = format!("The file has several pools: {names}. Choose one.");
            return Err(Problem::invalid("pool", message));
        } else if rows.len() > MAX_NODES {
            return Err(Problem::invalid(field, format!("Give at most {MAX_NODES} servers.")));
        } else if format == ImportFormat::Mcrouter {
            notes.push("mcrouter's own hashing is not among the known schemes.".to_owned());
        }
        let mut servers: Vec<(NodeAddress, ServerSpelling)> = Vec::new();
        for row in rows {
            let fault =
                |cause: String| Problem::invalid(field, format!("Line {}: {cause}", row.line));
            let (address, spelling) = row.node.and_then(spell).map_err(fault)?;
            if servers.iter().any(|(earlier, _)| *earlier == address) {
                return Err(fault(format!(
                    "{address} is listed twice. For a larger share, write host:port:weight."
                )));
            }
            servers.push((address, spelling));
        }
        if hashing.as_ref().is_some_and(|it| it.ejects_hosts) {
            notes.push("The pool has auto_eject_hosts on. twemproxy then sends a failing server's keys to others, and the bucket does not, so each can miss the other's writes. Turn it off before sharing.".to_owned());
        }
        let stated: Option<HashingHint> = hashing.as_ref().map(stated).transpose()?;
        let hint: HashingHint = match given(&wanted.hashing) {
            Some(name) => HashingHint::Chosen(parse_field("hashing", name)?),
            None => stated.unwrap_or(HashingHint::Unknown),
        };
        Ok(Self { field, servers, hint, prefix: prefix.to_owned(), notes })
    }
}

fn spell(node: ListedNode) -> Result<(NodeAddress, ServerSpelling), String> {
    let weight = u32::try_from(node.weight.unwrap_or(1)).ok().filter(|weight| *weight > 0);
    let weight: u32 = weight.ok_or(format!("A weight is from 1 to {}.", u32::MAX))?;
    if node.name.as_ref().is_some_and(|it| it.len() > MAX_KEY || it.contains(char::is_control)) {
        return Err(format!("A name has at most {MAX_KEY} bytes, and no control characters."));
    }
    let port: Option<u16> = match node.address {
        NodeAddress::Tcp { port, .. } => Some(port),
        NodeAddress::Unix { .. } => None,
    };
    let ListedNode { address, typed_host: host, name, .. } = node;
    Ok((address, ServerSpelling { host, port, name, ip: None, weight }))
}

fn stated(pool: &ProxyHashing) -> Result<HashingHint> {
    let ProxyHashing { hash, distribution, hash_tag, .. } = pool;
    if distribution.eq_ignore_ascii_case("random") {
        let message =
            "The pool's distribution is random, so a key has no one server. It cannot be adopted.";
        return Err(Problem::invalid("text", message));
    }
    let tag: String = hash_tag.as_ref().map(|it| format!("+hash_tag={it}")).unwrap_or_default();
    let scheme = format!("twemproxy-{distribution}-{hash}{tag}").parse();
    scheme.map(HashingHint::Stated).map_err(|_: String| {
        let message = "The pool's hash, distribution or hash_tag is not one that twemproxy has. A hash tag is two characters in quotes.";
        Problem::invalid("text", message)
    })
}
