//! Where control servers reach each other.

use std::{
    net::{IpAddr, SocketAddr},
    path::Path,
};

use memdeck_control::{DatabaseOptions, ServerIdentity};
use memdeck_local::source_address;
use tokio::net::lookup_host;

use super::peer_tls::PeerIdentity;
use crate::lifecycle::{VERSION, host_name};

/// This control server, as the others will see it.
pub async fn candidate(
    identity: &PeerIdentity,
    folder: &Path,
    listen: SocketAddr,
    advertised: Option<&str>,
    database: &DatabaseOptions,
) -> ServerIdentity {
    let address = match advertised {
        Some(address) => address.to_owned(),
        None if !listen.ip().is_unspecified() => listen.to_string(),
        None => match ip_towards(database, listen).await {
            Some(ip) => SocketAddr::new(ip, listen.port()).to_string(),
            None => format!("{}:{}", host_name(), listen.port()),
        },
    };
    ServerIdentity {
        public_key: identity.public_key.clone(),
        host: host_name(),
        data_folder: folder.display().to_string(),
        address,
        version: VERSION.to_owned(),
    }
}

/// This host's address on the network that it shares with Postgres, and so with other control servers.
async fn ip_towards(database: &DatabaseOptions, listen: SocketAddr) -> Option<IpAddr> {
    if database.get_socket().is_some() {
        return None;
    }
    let mut found = lookup_host((database.get_host(), database.get_port())).await.ok()?;
    let server = found.find(|server| server.is_ipv4() || listen.is_ipv6())?;
    source_address(server).filter(|ip| !ip.is_loopback())
}

/// The URL of `console`. A host need not be able to resolve its own name.
pub(super) fn url_of(peer: &ServerIdentity) -> String {
    match peer.address.rsplit_once(':') {
        Some((host, port)) if host == host_name() => format!("https://127.0.0.1:{port}"),
        _ => format!("https://{}", peer.address),
    }
}
