//! The listening ports: accepts clients, shakes hands, and deals them out to the workers in turn.

use std::{
    collections::BTreeMap,
    io::{self, Read, Write},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_dial::Stream;
use memdeck_protocol::refusal::{self, Refusal};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    task::JoinHandle,
    time::{sleep, timeout_at},
};

use crate::{
    Config,
    crew::Crew,
    routes::{Door, Routes},
    tls::Certificate,
    worker::{Arrival, Order, Way},
};

const BACKLOG: u32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Ends a connection whose peer has vanished, 90 s after its last packet.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(3);
/// The first byte of a TLS connection, and of no command.
const TLS_HANDSHAKE: u8 = 0x16;

pub struct Ports {
    ip: IpAddr,
    reception: Arc<Reception>,
    /// The shared port, while clients wait in its backlog.
    unserved: Option<TcpListener>,
    open: BTreeMap<u16, JoinHandle<()>>,
}

struct Reception {
    crew: Arc<Crew>,
    certificate: Option<Arc<Certificate>>,
}

impl Ports {
    /// Binds the shared port, and returns its address.
    pub fn open(
        config: &Config,
        crew: Arc<Crew>,
        certificate: Option<Arc<Certificate>>,
    ) -> io::Result<(Self, SocketAddr)> {
        let reception = Arc::new(Reception { crew, certificate });
        let listener = reception.listen(config.listen)?;
        let address = listener.local_addr()?;
        let ports =
            Self { ip: address.ip(), reception, unserved: Some(listener), open: BTreeMap::new() };
        Ok((ports, address))
    }

    pub fn serve_shared_port(&mut self) {
        if let Some(listener) = self.unserved.take() {
            self.reception.serve(listener, None);
        }
    }

    /// Opens and closes ports to match `routes`, and names those that would not open.
    pub async fn match_up(&mut self, routes: &Routes) -> Vec<String> {
        let closed: Vec<(u16, JoinHandle<()>)> =
            self.open.extract_if(.., |port, _| !routes.doors.contains_key(port)).collect();
        for (_, task) in closed {
            task.abort();
            task.await.ok();
        }
        let mut problems: Vec<String> = Vec::new();
        for (&port, door) in &routes.doors {
            if self.open.contains_key(&port) || self.reception.crew.stopping.is_cancelled() {
                continue;
            }
            match self.reception.listen(SocketAddr::new(self.ip, port)) {
                Ok(listener) => {
                    self.open.insert(port, self.reception.serve(listener, Some(port)));
                }
                Err(error) => {
                    let purpose = match door {
                        Door::Bucket(bucket) => format!("bucket {}", bucket.name),
                        Door::Discovery(_) => "discovery".to_owned(),
                    };
                    problems
                        .push(format!("Port {port}, for {purpose}, cannot be opened: {error}."));
                }
            }
        }
        problems
    }
}

impl Reception {
    /// Ports belong to the first worker's runtime, where rendering a page cannot delay them.
    fn listen(&self, address: SocketAddr) -> io::Result<TcpListener> {
        let _context = self.crew.members[0].runtime.enter();
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    }

    fn serve(self: &Arc<Self>, listener: TcpListener, port: Option<u16>) -> JoinHandle<()> {
        // The task must not keep the crew alive: dropping the crew is what ends its thread.
        let reception = Arc::downgrade(self);
        let stopping = self.crew.stopping.clone();
        self.crew.members[0].runtime.spawn(async move {
            while let Some(accepted) = stopping.run_until_cancelled(listener.accept()).await {
                let Some(reception) = reception.upgrade() else { return };
                match accepted {
                    // An error here is of a client that has left already.
                    Ok((stream, peer)) => drop(reception.admit(stream, peer.ip(), port)),
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        tracing::warn!(%error, "The gateway cannot accept a connection");
                        sleep(ACCEPT_PAUSE).await;
                    }
                }
            }
        })
    }

    fn admit(&self, stream: TcpStream, peer: IpAddr, port: Option<u16>) -> io::Result<()> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
        let stream = stream.into_std()?;
        let Ok(seat) = Arc::clone(&self.crew.seats).try_acquire_owned() else {
            return turn_away(stream, &refusal::TOO_MANY_CONNECTIONS);
        };
        let Some(member) = self.crew.next_member() else {
            return turn_away(stream, &refusal::RESTARTING);
        };
        let (orders, certificate) = (member.orders.clone(), self.certificate.clone());
        let deadline = Instant::now() + self.crew.shared.limits.login_timeout;
        member.runtime.spawn(async move {
            let stream = TcpStream::from_std(stream)?;
            let stream = match certificate {
                Some(certificate) => Box::pin(secure(stream, &certificate, deadline)).await?,
                None => Box::new(stream),
            };
            let peer = peer.to_canonical();
            let way = port.map_or(Way::SharedPort, Way::Port);
            orders.send(Order::Adopt(Arrival { stream, peer, way, deadline, seat })).ok();
            io::Result::Ok(())
        });
        Ok(())
    }
}

/// Shakes hands with a client that opens with TLS.
async fn secure(
    stream: TcpStream,
    certificate: &Certificate,
    deadline: Instant,
) -> io::Result<Box<dyn Stream>> {
    let mut first = [0];
    // A silent client is taken for a plain one: pools open connections long before they use them.
    timeout_at(deadline.into(), stream.peek(&mut first)).await.unwrap_or(Ok(0))?;
    if first == [TLS_HANDSHAKE] {
        Ok(Box::new(timeout_at(deadline.into(), certificate.acceptor().accept(stream)).await??))
    } else if certificate.files.required {
        turn_away(stream.into_std()?, &refusal::TLS_REQUIRED)?;
        Err(io::ErrorKind::PermissionDenied.into())
    } else {
        Ok(Box::new(stream))
    }
}

/// Says why, without waiting: the socket does not block, and has room for one line.
fn turn_away(mut stream: std::net::TcpStream, refusal: &Refusal) -> io::Result<()> {
    stream.write_all(format!("{}\r\n", refusal.line).as_bytes())?;
    // Closing with bytes unread sends a reset, which can overtake the line.
    let _unread = stream.read(&mut [0; 4096]);
    Ok(())
}
