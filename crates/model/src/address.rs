//! Where a node listens, as people write it, and which addresses may be dialled at all.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    str::FromStr,
};

use serde::{Deserialize, Serialize};

/// memcached's own default.
pub const DEFAULT_NODE_PORT: u16 = 11211;

/// The longest path that fits a `sockaddr_un` on Linux.
const MAX_SOCKET_PATH: usize = 107;
const MAX_HOST_NAME: usize = 253;

/// A node's address in its one canonical spelling. `host` is a lower-case name or an IP address
/// without brackets.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum NodeAddress {
    Tcp { host: String, port: u16 },
    Unix { path: String },
}

impl FromStr for NodeAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.is_empty() {
            return Err("Enter an address, such as cache1:11211.".to_owned());
        }
        let url = text.split_once("://").filter(|_| !text.starts_with('/'));
        let (scheme, rest) = url.unwrap_or(("", text));
        match scheme.to_ascii_lowercase().as_str() {
            "unix" => socket_path(rest),
            "" | "memcached" | "memcache" | "tcp" => match rest.strip_prefix("unix:/") {
                Some(path) => socket_path(&format!("/{path}")),
                None if rest.starts_with('/') => socket_path(rest),
                None => host_and_port(rest.trim_end_matches('/')),
            },
            _ => Err("That kind of URL is not a memcached address. Use host:port.".to_owned()),
        }
    }
}

fn socket_path(path: &str) -> Result<NodeAddress, String> {
    let path = path.trim_end();
    if !path.starts_with('/') || path.len() > MAX_SOCKET_PATH || path.contains(char::is_control) {
        return Err(format!(
            "A socket's path starts with / and has at most {MAX_SOCKET_PATH} bytes."
        ));
    }
    Ok(NodeAddress::Unix { path: path.to_owned() })
}

fn host_and_port(text: &str) -> Result<NodeAddress, String> {
    if text.contains('@') {
        return Err("Leave the login out of the address; it has fields of its own.".to_owned());
    }
    let (host, port) = split_port(text)?;
    let port = match port {
        None => DEFAULT_NODE_PORT,
        Some(digits) => (digits.parse().ok().filter(|port| *port != 0))
            .ok_or("The port must be a number from 1 to 65535.")?,
    };
    let host = match host.parse::<IpAddr>() {
        Ok(ip) => check_ip(ip).map(|()| ip.to_canonical().to_string())?,
        Err(_) if is_host_name(host) => host.to_ascii_lowercase(),
        Err(_) => return Err("That is not a host name or an IP address. Use host:port.".to_owned()),
    };
    Ok(NodeAddress::Tcp { host, port })
}

fn split_port(text: &str) -> Result<(&str, Option<&str>), String> {
    if let Some(bracketed) = text.strip_prefix('[') {
        return match bracketed.split_once(']') {
            Some((host, "")) => Ok((host, None)),
            Some((host, rest)) if rest.starts_with(':') => Ok((host, rest.strip_prefix(':'))),
            _ => Err("Write an IPv6 address as [::1]:11211.".to_owned()),
        };
    }
    Ok(match text.split_once(':') {
        Some((host, port)) if !port.contains(':') => (host, Some(port)),
        _ => (text, None),
    })
}

fn is_host_name(host: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'))
    };
    host.len() <= MAX_HOST_NAME && host.strip_suffix('.').unwrap_or(host).split('.').all(is_label)
}

/// Refuses addresses where no node, webhook or mail server belongs. Link-local ones hold cloud
/// metadata services, which a control server must not be made to call. A host name passes through here
/// once resolved.
pub fn check_ip(ip: IpAddr) -> Result<(), String> {
    /// EC2's metadata service, which lies outside the link-local block in IPv6.
    const METADATA_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);
    let ip = ip.to_canonical();
    let link_local = match ip {
        IpAddr::V4(v4) => v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unicast_link_local() || v6 == METADATA_V6,
    };
    if link_local {
        Err("Link-local and cloud metadata addresses are refused. Use the server's own address."
            .to_owned())
    } else if ip.is_unspecified() || ip.is_multicast() || ip == Ipv4Addr::BROADCAST {
        Err("That address does not name one server. For this machine, use 127.0.0.1.".to_owned())
    } else {
        Ok(())
    }
}

impl fmt::Display for NodeAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(out, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(out, "{host}:{port}"),
            Self::Unix { path } => out.write_str(path),
        }
    }
}

impl TryFrom<String> for NodeAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<NodeAddress> for String {
    fn from(address: NodeAddress) -> Self {
        address.to_string()
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn every_usual_spelling_is_accepted() {
        for (typed, canonical) in [
            ("cache1", "cache1:11211"),
            ("Cache1:11211 ", "cache1:11211"),
            ("[::1]:11211", "[::1]:11211"),
            ("::1", "[::1]:11211"),
            ("[::ffff:127.0.0.1]:5", "127.0.0.1:5"),
            ("memcached://cache1", "cache1:11211"),
            ("MEMCACHED://cache1.example.:11311/", "cache1.example.:11311"),
            ("/run/Memcached.sock", "/run/Memcached.sock"),
            ("unix:///run/m.sock", "/run/m.sock"),
            ("unix:/run/m.sock", "/run/m.sock"),
        ] {
            assert_eq!(typed.parse::<NodeAddress>().unwrap().to_string(), canonical);
        }
    }

    #[test]
    fn a_bad_address_is_told_its_fault() {
        for (typed, cause) in [
            ("", "Enter an address"),
            ("cache1:0", "port"),
            ("cache1:99999", "port"),
            ("cache1:", "port"),
            ("http://cache1", "kind of URL"),
            ("a b", "not a host name"),
            ("cache1\r\nflush_all", "not a host name"),
            ("[::1", "IPv6"),
            ("me:pw@cache1", "login"),
            ("0.0.0.0", "one server"),
        ] {
            let error = typed.parse::<NodeAddress>().unwrap_err();
            assert!(error.contains(cause), "{typed:?}: {error}");
        }
    }

    #[test]
    fn link_local_addresses_are_refused_in_every_form() {
        for ip in
            ["169.254.169.254", "169.254.0.1", "fe80::1", "::ffff:169.254.1.1", "fd00:ec2::254"]
        {
            assert!(check_ip(ip.parse().unwrap()).unwrap_err().contains("Link-local"), "{ip}");
            assert!(ip.parse::<NodeAddress>().unwrap_err().contains("Link-local"), "{ip}");
        }
        assert_eq!(check_ip(Ipv4Addr::LOCALHOST.into()), Ok(()));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn the_canonical_spelling_parses_to_itself(text in r"(unix:|tcp://)?[a-cA1\[\]:/. é-]{0,12}") {
            if let Ok(address) = text.parse::<NodeAddress>() {
                prop_assert_eq!(address.to_string().parse::<NodeAddress>(), Ok(address));
            }
        }
    }
}
