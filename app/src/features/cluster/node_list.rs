//! A cluster's nodes, written as each client and proxy wants them.
//!
//! Nodes that are down stay in the list, and the order is that of their adding: a client that
//! hashes for itself would move keys with any other change.

use memdeck_model::{address::NodeAddress, nodes::Node};

use crate::sort::sorted;

/// Addresses, each with its weight.
type Servers = [(NodeAddress, u32)];

/// One way to write the list.
#[derive(Clone, Copy, Debug)]
pub struct NodeListFormat {
    /// Its word in the URL.
    pub key: &'static str,
    pub label: &'static str,
    write: fn(&str, &Servers) -> String,
}

pub const FORMATS: [NodeListFormat; 7] = [
    NodeListFormat { key: "list", label: "List", write: list },
    NodeListFormat { key: "python", label: "Python", write: python },
    NodeListFormat { key: "php", label: "PHP", write: php },
    NodeListFormat { key: "java", label: "Java", write: java },
    NodeListFormat { key: "ruby", label: "Ruby", write: ruby },
    NodeListFormat { key: "twemproxy", label: "twemproxy", write: twemproxy },
    NodeListFormat { key: "mcrouter", label: "mcrouter", write: mcrouter },
];

impl NodeListFormat {
    /// The format with this key, or else the first.
    pub fn named(key: &str) -> Self {
        FORMATS.into_iter().find(|format| format.key == key).unwrap_or(FORMATS[0])
    }

    pub fn write(self, cluster: &str, nodes: &[Node]) -> String {
        let nodes: Vec<&Node> = sorted(&Vec::from_iter(nodes), |a, b| a.id.cmp(&b.id));
        let server = |node: &Node| Some((node.address.parse().ok()?, node.weight));
        (self.write)(cluster, &nodes.into_iter().filter_map(server).collect::<Vec<_>>())
    }
}

/// A string literal of JSON, YAML, Python and Java. A socket's path may hold any character.
fn double_quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

/// A string literal of PHP and Ruby, in which neither looks for variables.
fn single_quoted(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'"))
}

fn joined(servers: &Servers, between: &str, entry: fn(&NodeAddress, u32) -> String) -> String {
    let entries = servers.iter().map(|(address, weight)| entry(address, *weight));
    entries.collect::<Vec<String>>().join(between)
}

fn list(_: &str, servers: &Servers) -> String {
    joined(servers, ",", |address, _| address.to_string())
}

fn python(_: &str, servers: &Servers) -> String {
    let entries = joined(servers, "", |address, _| match address {
        NodeAddress::Tcp { host, port } => format!("    ({}, {port}),\n", double_quoted(host)),
        NodeAddress::Unix { path } => format!("    {},\n", double_quoted(path)),
    });
    format!("from pymemcache.client.hash import HashClient\n\ncache = HashClient([\n{entries}])")
}

fn php(_: &str, servers: &Servers) -> String {
    let entries = joined(servers, "", |address, weight| match address {
        NodeAddress::Tcp { host, port } => {
            format!("    [{}, {port}, {weight}],\n", single_quoted(host))
        }
        NodeAddress::Unix { path } => format!("    [{}, 0, {weight}],\n", single_quoted(path)),
    });
    format!(
        "<?php\n$cache = new Memcached();\n$cache->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);\n$cache->addServers([\n{entries}]);"
    )
}

fn java(_: &str, servers: &Servers) -> String {
    let mut tcp = servers.to_vec();
    tcp.retain(|(address, _)| !matches!(address, NodeAddress::Unix { .. }));
    let left_out = "// Left out: spymemcached cannot reach Unix sockets.\n";
    let note = if tcp.len() == servers.len() { "" } else { left_out };
    let addresses = double_quoted(&joined(&tcp, " ", |address, _| address.to_string()));
    format!(
        "{note}var cache = new MemcachedClient(\n    new KetamaConnectionFactory(),\n    AddrUtil.getAddresses({addresses}));"
    )
}

fn ruby(_: &str, servers: &Servers) -> String {
    let entries = joined(servers, "", |address, weight| {
        format!("  {},\n", single_quoted(&format!("{address}:{weight}")))
    });
    format!("require \"dalli\"\n\ncache = Dalli::Client.new([\n{entries}])")
}

fn twemproxy(cluster: &str, servers: &Servers) -> String {
    let entries = joined(servers, "\n", |address, weight| {
        // It reads an entry from the right, and takes no brackets around an IPv6 address.
        let entry = match address {
            NodeAddress::Tcp { host, port } => format!("{host}:{port}:{weight}"),
            NodeAddress::Unix { path } => format!("{path}:{weight}"),
        };
        format!("    - {}", double_quoted(&entry))
    });
    format!(
        "{cluster}:\n  listen: 127.0.0.1:22121\n  hash: fnv1a_64\n  distribution: ketama\n  servers:\n{entries}"
    )
}

fn mcrouter(cluster: &str, servers: &Servers) -> String {
    let entries = joined(servers, ",\n", |address, _| {
        let scheme = if matches!(address, NodeAddress::Unix { .. }) { "unix:" } else { "" };
        format!("        {}", double_quoted(&format!("{scheme}{address}")))
    });
    format!(
        "{{\n  \"pools\": {{\n    \"{cluster}\": {{\n      \"servers\": [\n{entries}\n      ]\n    }}\n  }},\n  \"route\": \"PoolRoute|{cluster}\"\n}}"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_address_is_written_as_its_reader_expects() {
        let servers =
            ["cache1", "[::1]:5", "/run/it's \"m\".sock"].map(|it| (it.parse().unwrap(), 2));
        let config: serde_json::Value = serde_json::from_str(&mcrouter("eu", &servers)).unwrap();
        let expected = ["cache1:11211", "[::1]:5", "unix:/run/it's \"m\".sock"];
        assert_eq!(config["pools"]["eu"]["servers"], serde_json::json!(expected));
        assert!(twemproxy("eu", &servers).contains("- \"::1:5:2\"\n"));
        assert!(php("eu", &servers).contains(r#"['/run/it\'s "m".sock', 0, 2],"#));
        assert!(java("eu", &servers).contains("(\"cache1:11211 [::1]:5\")"));
    }
}
