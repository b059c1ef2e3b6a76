//! The addresses and ports on which nodes may listen.

use std::{fs, net::IpAddr, ops::Range};

use crate::procfs;

/// Above memcached's and the gateway's usual ports, and below those of outgoing connections.
const CHOSEN_PORTS: Range<u16> = 12_000..20_000;
pub const LEAST_PORT: u16 = 1024;

/// memcached has no login, so it listens only where the internet cannot reach it.
pub fn check_private(ip: IpAddr) -> Result<IpAddr, String> {
    let ip: IpAddr = ip.to_canonical();
    let is_private: bool = match ip {
        IpAddr::V4(ip) => ip.is_private() || matches!(ip.octets(), [100, 64..128, ..]),
        IpAddr::V6(ip) => ip.is_unique_local(),
    };
    (is_private || ip.is_loopback()).then_some(ip).ok_or_else(|| {
        format!(
            "{ip} is no private address, and memcached would be open to anyone there. \
             Give the agent one of this host's private addresses with --node-address."
        )
    })
}

/// Every port that may be chosen, from a random one on, so that two agents seldom want the same.
/// Those that an outgoing connection could take during a restart come last.
pub fn candidate_ports() -> impl Iterator<Item = u16> {
    let outgoing = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok();
    let outgoing = outgoing.as_deref().and_then(procfs::port_range).unwrap_or(32_768..=60_999);
    let first: u16 = rand::random_range(CHOSEN_PORTS);
    let (last, best): (Vec<u16>, Vec<u16>) = (first..CHOSEN_PORTS.end)
        .chain(CHOSEN_PORTS.start..first)
        .partition(|port| outgoing.contains(port));
    best.into_iter().chain(last)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_private_addresses_pass() {
        let passes = |ip: &str| check_private(ip.parse().unwrap()).is_ok();
        for ip in ["127.0.0.2", "10.1.2.3", "172.31.0.1", "100.127.0.1", "fd00::1", "::1"] {
            assert!(passes(ip), "{ip}");
        }
        for ip in ["0.0.0.0", "::", "172.32.0.1", "100.128.0.1", "::ffff:192.0.2.1", "fe80::1"] {
            assert!(!passes(ip), "{ip}");
        }
    }
}
