//! The ports that gateways open for buckets and for discovery.

use std::{collections::HashSet, io, net::SocketAddr, sync::Arc};

use memdeck_distribution::Hub;
use memdeck_model::problem::{Problem, in_range};
use memdeck_store::{Db, Result, Store, buckets};
use tokio::net::{TcpListener, TcpSocket};

/// Ports are offered from this far above the shared one, which by default is from 11300.
const FIRST_OFFER: u16 = 88;
/// How many ports that no bucket has are tried for an offer.
const MAX_TRIES: usize = 50;

#[derive(Clone)]
pub struct GatewayPorts {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    /// The built-in gateway's shared port.
    pub(crate) gateway: SocketAddr,
}

/// It does not listen, so whoever opens the port at the same moment still gets it.
fn try_to_bind(address: SocketAddr) -> io::Result<()> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)
}

impl GatewayPorts {
    pub fn free(&self) -> Option<u16> {
        let (snapshot, gateway) = (self.hub.snapshot(), self.gateway);
        let taken: HashSet<u16> = (snapshot.buckets.iter().filter_map(|bucket| bucket.port))
            .chain(snapshot.clusters.iter().filter_map(|cluster| cluster.discovery_port))
            .collect();
        (gateway.port().checked_add(FIRST_OFFER)?..=u16::MAX)
            .filter(|port| !taken.contains(port))
            .take(MAX_TRIES)
            .find(|port| try_to_bind(SocketAddr::new(gateway.ip(), *port)).is_ok())
    }

    /// The port that results from changing `current` as `wanted` says, once it is known to be free.
    pub(crate) async fn claim(
        &self,
        db: &mut Db,
        field: &str,
        current: Option<u16>,
        wanted: Option<Option<i64>>,
    ) -> Result<Option<u16>> {
        let port: u16 = match wanted {
            None => return Ok(current),
            Some(None) => return Ok(None),
            Some(Some(port)) => in_range(field, port, 1..=u16::MAX)?,
        };
        if current == Some(port) {
            return Ok(current);
        }
        let owner: Option<String> = buckets::port_owner(db, port).await?;
        let gateway = self.gateway;
        let owner =
            owner.or((port == gateway.port()).then(|| "the gateway's shared port".to_owned()));
        let cause = match (owner, TcpListener::bind(SocketAddr::new(gateway.ip(), port)).await) {
            (Some(owner), _) => format!("is in use by {owner}"),
            (None, Ok(_)) => return Ok(Some(port)),
            (None, Err(_)) if self.store.would_have_closed(port) => return Ok(Some(port)),
            (None, Err(error)) if error.kind() == io::ErrorKind::AddrInUse => {
                "is in use by another program".to_owned()
            }
            (None, Err(error)) => format!("cannot be opened: {}", error.kind()),
        };
        Err(Problem::conflict(field, format!("Port {port} {cause}. Choose another.")))
    }
}
