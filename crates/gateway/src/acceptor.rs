//! Accepts clients, shakes hands, and deals them out to the workers in turn.

use std::{
    fs,
    io::{self, Read, Write},
    net::{IpAddr, Ipv4Addr},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_gateway_core::messages::{Ingress, NewClient};
use memdeck_model::names::BucketId;
use memdeck_protocol::refusal::{self, Refusal};
use socket2::{SockRef, Socket, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpStream, UnixListener},
    sync::watch,
    task::JoinHandle,
    time::{sleep, timeout_at},
};
use tokio_util::task::TaskTracker;

use crate::{
    listener_table::ListenerTable, pool::WorkerPool, socket::Transport, tls::ServerCertificate,
    worker::WorkerMessage,
};

/// After an accept that has failed, on any listener.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Ends a connection whose peer has vanished, 90 s after its last packet.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(3);
/// The first byte of a TLS connection, and of no command.
const TLS_HANDSHAKE: u8 = 0x16;

/// Unless it is open, new clients wait in the listeners' backlogs.
#[derive(Clone, Copy, PartialEq)]
pub enum AcceptState {
    Open,
    /// For a handover that may yet fail.
    Paused,
    /// The listeners are another process': one that this is about to replace, or was replaced by.
    Foreign,
}

pub struct Acceptor {
    pub pool: Arc<WorkerPool>,
    pub certificate: Option<Arc<ServerCertificate>>,
    pub table: ListenerTable,
    pub state: watch::Sender<AcceptState>,
    /// The tasks that may yet give a worker a client.
    pub arrivals: TaskTracker,
}

pub enum ClientListener {
    Tcp(Arc<TcpListener>, Ingress),
    Unix(Arc<UnixListener>, BucketId, SocketFile),
}

/// Removes a socket's file when it is dropped, unless another process listens on it.
pub struct SocketFile(pub PathBuf, pub watch::Receiver<AcceptState>);

impl Drop for SocketFile {
    fn drop(&mut self) {
        if *self.1.borrow() != AcceptState::Foreign {
            fs::remove_file(&self.0).ok();
        }
    }
}

impl ClientListener {
    async fn accept(&self) -> io::Result<(Socket, IpAddr, Ingress)> {
        match self {
            Self::Tcp(listener, ingress) => {
                let (stream, peer) = listener.accept().await?;
                // An error here is of a client that has left already.
                stream.set_nodelay(true).ok();
                SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE).ok();
                Ok((stream.into_std()?.into(), peer.ip().to_canonical(), *ingress))
            }
            Self::Unix(listener, bucket, _file) => {
                let stream = listener.accept().await?.0.into_std()?;
                Ok((stream.into(), Ipv4Addr::LOCALHOST.into(), Ingress::Socket(*bucket)))
            }
        }
    }
}

impl Acceptor {
    pub fn new(pool: Arc<WorkerPool>, certificate: Option<Arc<ServerCertificate>>) -> Arc<Self> {
        let (table, arrivals) = Default::default();
        let state = watch::Sender::new(AcceptState::Open);
        Arc::new(Self { pool, certificate, table, state, arrivals })
    }

    /// Clients' listeners belong to the first worker's runtime, where rendering a page cannot delay
    /// them.
    pub fn open<L>(&self, open: impl FnOnce(&ListenerTable) -> L) -> L {
        let _context = self.pool.workers[0].runtime.enter();
        open(&self.table)
    }

    pub fn serve(self: &Arc<Self>, listener: ClientListener) -> JoinHandle<()> {
        // The task must not keep the pool alive: dropping the pool is what ends its thread.
        let (acceptor, mut state) = (Arc::downgrade(self), self.state.subscribe());
        let accepting = async move {
            while state.wait_for(|state| *state == AcceptState::Open).await.is_ok() {
                let accepted = tokio::select! {
                    biased;
                    _ = state.changed() => continue,
                    accepted = listener.accept() => accepted,
                };
                match (accepted, acceptor.upgrade()) {
                    (_, None) => return,
                    (Ok((socket, peer, ingress)), Some(it)) => it.admit(socket, peer, ingress),
                    (Err(error), _) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    (Err(error), _) => {
                        tracing::warn!(%error, "The gateway cannot accept a connection");
                        sleep(ACCEPT_PAUSE).await;
                    }
                }
            }
        };
        let task = self.pool.stopping.clone().run_until_cancelled_owned(accepting);
        self.arrivals.spawn_on(async { _ = task.await }, &self.pool.workers[0].runtime)
    }

    fn admit(&self, socket: Socket, peer: IpAddr, ingress: Ingress) {
        let Some(permit) = self.pool.calls.shared.admit() else {
            return reject(socket, &refusal::TOO_MANY_CONNECTIONS);
        };
        let Some(worker) = self.pool.next_worker() else {
            return reject(socket, &refusal::RESTARTING);
        };
        let login_by = Instant::now() + self.pool.calls.shared.settings.limits.login_timeout;
        let (messages, client) =
            (worker.messages.clone(), NewClient { ingress, peer, login_by, permit });
        let deliver =
            move |transport| drop(messages.send(WorkerMessage::Accept(transport, client)));
        // What passes through a Unix socket is on no network.
        match self.certificate.clone().filter(|_| !matches!(ingress, Ingress::Socket(_))) {
            Some(certificate) => {
                let handshake = async move {
                    let stream = TcpStream::from_std(socket.into())?;
                    Box::pin(secure(stream, &certificate, login_by)).await.map(deliver)
                };
                self.arrivals.spawn_on(handshake, &worker.runtime);
            }
            None => deliver(Transport::Plain(socket.into())),
        }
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
        reject(stream.into_std()?.into(), &refusal::TLS_REQUIRED);
        Err(io::ErrorKind::PermissionDenied.into())
    } else {
        Ok(Transport::Plain(stream.into_std()?.into()))
    }
}

/// Says why, without waiting: the socket does not block, and has room for one line.
fn reject(mut socket: Socket, refusal: &Refusal) {
    socket.write_all(format!("{}\r\n", refusal.line).as_bytes()).ok();
    // Closing with bytes unread sends a reset, which can overtake the line.
    let _unread = socket.read(&mut [0; 4096]);
}
