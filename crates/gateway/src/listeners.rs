//! The listening ports: accepts clients, shakes hands, and deals them out to the workers in turn.

use std::{
    collections::BTreeMap,
    io::{self, Read, Write},
    net::{IpAddr, SocketAddr},
    os::fd::OwnedFd,
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_gateway_core::{
    messages::{Ingress, NewClient},
    routing::{PortRoute, Routes},
};
use memdeck_protocol::refusal::{self, Refusal};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    task::{JoinHandle, spawn_blocking},
    time::{sleep, timeout_at},
};

use crate::{pool::WorkerPool, socket::Transport, tls::ServerCertificate, worker::WorkerMessage};

const BACKLOG: u32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Ends a connection whose peer has vanished, 90 s after its last packet.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(3);
/// The first byte of a TLS connection, and of no command.
const TLS_HANDSHAKE: u8 = 0x16;

pub struct Listeners {
    ip: IpAddr,
    acceptor: Arc<Acceptor>,
    /// The shared port, while clients wait in its backlog.
    unserved: Option<TcpListener>,
    open: BTreeMap<u16, JoinHandle<()>>,
}

struct Acceptor {
    pool: Arc<WorkerPool>,
    certificate: Option<Arc<ServerCertificate>>,
}

impl Listeners {
    /// Binds the shared port, and returns its address.
    pub fn open(
        address: SocketAddr,
        pool: Arc<WorkerPool>,
        certificate: Option<Arc<ServerCertificate>>,
    ) -> io::Result<(Self, SocketAddr)> {
        let acceptor = Arc::new(Acceptor { pool, certificate });
        let listener = acceptor.listen(address)?;
        let address = listener.local_addr()?;
        let ports =
            Self { ip: address.ip(), acceptor, unserved: Some(listener), open: BTreeMap::new() };
        Ok((ports, address))
    }

    /// Reads the certificate's files again, and says what is wrong with them.
    pub async fn reload_certificate(&self) -> Option<String> {
        let certificate = self.acceptor.certificate.clone()?;
        spawn_blocking(move || certificate.reload().err()).await.ok()?
    }

    pub fn serve_shared_port(&mut self) {
        if let Some(listener) = self.unserved.take() {
            self.acceptor.serve(listener, None);
        }
    }

    /// Opens and closes ports to match `routes`, and names those that would not open.
    pub async fn update(&mut self, routes: &Routes) -> Vec<String> {
        let closed: Vec<(u16, JoinHandle<()>)> =
            self.open.extract_if(.., |port, _| !routes.ports.contains_key(port)).collect();
        for (_, task) in closed {
            task.abort();
            task.await.ok();
        }
        let mut problems: Vec<String> = Vec::new();
        for (&port, purpose) in &routes.ports {
            if self.open.contains_key(&port) || self.acceptor.pool.stopping.is_cancelled() {
                continue;
            }
            match self.acceptor.listen(SocketAddr::new(self.ip, port)) {
                Ok(listener) => {
                    self.open.insert(port, self.acceptor.serve(listener, Some(port)));
                }
                Err(error) => {
                    let purpose = match purpose {
                        PortRoute::Bucket(bucket) => format!("bucket {}", bucket.name),
                        PortRoute::Discovery(_) => "discovery".to_owned(),
                    };
                    problems
                        .push(format!("Port {port}, for {purpose}, cannot be opened: {error}."));
                }
            }
        }
        problems
    }
}

impl Acceptor {
    /// Ports belong to the first worker's runtime, where rendering a page cannot delay them.
    fn listen(&self, address: SocketAddr) -> io::Result<TcpListener> {
        let _context = self.pool.workers[0].runtime.enter();
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    }

    fn serve(self: &Arc<Self>, listener: TcpListener, port: Option<u16>) -> JoinHandle<()> {
        // The task must not keep the pool alive: dropping the pool is what ends its thread.
        let acceptor = Arc::downgrade(self);
        let stopping = self.pool.stopping.clone();
        self.pool.workers[0].runtime.spawn(async move {
            while let Some(accepted) = stopping.run_until_cancelled(listener.accept()).await {
                let Some(acceptor) = acceptor.upgrade() else { return };
                match accepted {
                    // An error here is of a client that has left already.
                    Ok((stream, peer)) => drop(acceptor.admit(stream, peer.ip(), port)),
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
        let Some(permit) = self.pool.calls.shared.admit() else {
            return reject(stream, &refusal::TOO_MANY_CONNECTIONS);
        };
        let Some(worker) = self.pool.next_worker() else {
            return reject(stream, &refusal::RESTARTING);
        };
        let (messages, certificate) = (worker.messages.clone(), self.certificate.clone());
        let deadline = Instant::now() + self.pool.calls.shared.settings.limits.login_timeout;
        worker.runtime.spawn(async move {
            let stream: Transport = match certificate {
                Some(certificate) => {
                    Box::pin(secure(TcpStream::from_std(stream)?, &certificate, deadline)).await?
                }
                None => OwnedFd::from(stream).into(),
            };
            let peer = peer.to_canonical();
            let ingress = port.map_or(Ingress::SharedPort, Ingress::Port);
            let client = NewClient { ingress, peer, login_by: deadline, permit };
            messages.send(WorkerMessage::Accept(stream, client)).ok();
            io::Result::Ok(())
        });
        Ok(())
    }
}

/// Shakes hands with a client that opens with TLS.
async fn secure(
    stream: TcpStream,
    certificate: &ServerCertificate,
    deadline: Instant,
) -> io::Result<Transport> {
    let mut first = [0];
    // A silent client is taken for a plain one: pools open connections long before they use them.
    timeout_at(deadline.into(), stream.peek(&mut first)).await.unwrap_or(Ok(0))?;
    if first == [TLS_HANDSHAKE] {
        let stream = timeout_at(deadline.into(), certificate.acceptor().accept(stream)).await??;
        Ok(Transport::Layered(Box::new(stream)))
    } else if certificate.files.required {
        reject(stream.into_std()?, &refusal::TLS_REQUIRED)?;
        Err(io::ErrorKind::PermissionDenied.into())
    } else {
        Ok(OwnedFd::from(stream.into_std()?).into())
    }
}

/// Says why, without waiting: the socket does not block, and has room for one line.
fn reject(mut stream: std::net::TcpStream, refusal: &Refusal) -> io::Result<()> {
    stream.write_all(format!("{}\r\n", refusal.line).as_bytes())?;
    // Closing with bytes unread sends a reset, which can overtake the line.
    let _unread = stream.read(&mut [0; 4096]);
    Ok(())
}
