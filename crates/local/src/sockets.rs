//! Asks the kernel about this machine's addresses, with sockets that send nothing.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
};

use tokio::net::TcpSocket;

/// Binds without listening, so that a copy of the socket in a forked child blocks nobody.
pub fn try_bind(address: SocketAddr) -> io::Result<()> {
    let trial = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    trial.set_reuseaddr(true)?;
    trial.bind(address)
}

/// The address from which `target` is reached. Connecting a UDP socket chooses its route.
pub fn source_address(target: SocketAddr) -> Option<IpAddr> {
    let any: IpAddr =
        if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(target).ok()?;
    Some(socket.local_addr().ok()?.ip())
}
