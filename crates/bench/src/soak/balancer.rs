//! A load balancer in front of the control servers, for the standalone gateway and the soak's own
//! calls.

use std::{
    io,
    net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream},
    thread,
};

/// Passes each connection to the next of `servers` that takes it, until this program ends.
pub fn start(mut servers: [SocketAddr; 2]) -> io::Result<SocketAddr> {
    let listener: TcpListener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address: SocketAddr = listener.local_addr()?;
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            servers.reverse();
            // A connection that fails is closed, which is all that its client needs to know.
            let _ = TcpStream::connect(&servers[..]).and_then(|server| join(client, server));
        }
    });
    Ok(address)
}

fn join(client: TcpStream, server: TcpStream) -> io::Result<()> {
    for (mut from, mut to) in [(client.try_clone()?, server.try_clone()?), (server, client)] {
        to.set_nodelay(true)?;
        thread::spawn(move || {
            let _ = io::copy(&mut from, &mut to);
            to.shutdown(Shutdown::Both)
        });
    }
    Ok(())
}
