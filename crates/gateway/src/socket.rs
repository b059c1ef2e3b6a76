//! Sockets that are polled by hand, and the list on which they say that they are ready.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    mem,
    os::fd::OwnedFd,
    pin::{Pin, pin},
    sync::{Arc, Mutex},
    task::{Context, Poll, Wake, Waker},
};

use memdeck_dial::Stream;
use memdeck_gateway_core::lock;
use tokio::{io::AsyncReadExt, net::TcpStream, task::yield_now};

use crate::ring_socket::RingSocket;

/// Something that a worker waits on.
#[derive(Clone, Copy, PartialEq)]
pub enum WakeSource {
    Client(usize),
    Link(usize),
    Messages,
    Clock,
    Ring,
}

/// Collects the sources that became ready, so that one task can serve them all in one turn.
/// Sockets wake on the worker's own thread, so nobody waits for the lock.
#[derive(Default)]
pub struct ReadyList(Mutex<ReadySources>);

#[derive(Default)]
struct ReadySources {
    sources: Vec<WakeSource>,
    worker: Option<Waker>,
}

struct SourceWaker {
    source: WakeSource,
    list: Arc<ReadyList>,
}

impl Wake for SourceWaker {
    fn wake(self: Arc<Self>) {
        let worker = {
            let mut ready = lock(&self.list.0);
            ready.sources.push(self.source);
            ready.worker.take()
        };
        if let Some(worker) = worker {
            worker.wake();
        }
    }
}

impl ReadyList {
    pub fn waker(self: &Arc<Self>, source: WakeSource) -> Waker {
        Arc::new(SourceWaker { source, list: Arc::clone(self) }).into()
    }

    /// Waits until some sources are ready, and replaces `sources` with them.
    pub async fn next(&self, sources: &mut Vec<WakeSource>) {
        sources.clear();
        let mut has_waited = false;
        poll_fn(|context| {
            let mut ready = lock(&self.0);
            if ready.sources.is_empty() {
                ready.worker = Some(context.waker().clone());
                has_waited = true;
                return Poll::Pending;
            }
            mem::swap(&mut ready.sources, sources);
            Poll::Ready(())
        })
        .await;
        // A source that keeps asking for another turn must not keep the sockets from being polled.
        if !has_waited {
            yield_now().await;
            sources.append(&mut lock(&self.0).sources);
        }
    }
}

/// A connection, as a worker is given it.
pub enum Transport {
    /// A TCP or Unix socket that does not block, and that no runtime watches.
    Plain(OwnedFd),
    /// One with TLS or a translation on top, or with no socket under it.
    Layered(Box<dyn Stream>),
}

pub enum SocketIo {
    /// It may be a Unix socket: reads and writes are the same for both.
    Plain(TcpStream),
    Layered(Box<dyn Stream>),
    Ring(RingSocket),
}

impl SocketIo {
    /// The stream that tokio watches, or else the socket that the ring does.
    fn stream(&mut self) -> Result<Pin<&mut dyn Stream>, &mut RingSocket> {
        match self {
            Self::Plain(stream) => Ok(Pin::new(stream)),
            Self::Layered(stream) => Ok(Pin::new(&mut **stream)),
            Self::Ring(socket) => Err(socket),
        }
    }
}

/// A connection. Each call that is pending wakes its source when it is worth repeating.
pub struct PolledSocket {
    io: SocketIo,
    waker: Waker,
    /// TLS may have taken bytes that the socket has not.
    unflushed: bool,
    /// Whether it may have input.
    pub is_readable: bool,
    pub is_shut_down: bool,
}

impl PolledSocket {
    pub fn new(io: SocketIo, waker: Waker) -> Self {
        Self { io, waker, unflushed: false, is_readable: true, is_shut_down: false }
    }

    #[inline]
    pub fn on_ring(&mut self) -> Option<&mut RingSocket> {
        if let SocketIo::Ring(socket) = &mut self.io { Some(socket) } else { None }
    }

    #[inline]
    pub fn as_ring_socket(&self) -> Option<&RingSocket> {
        if let SocketIo::Ring(socket) = &self.io { Some(socket) } else { None }
    }

    /// Gives it up without ending its connection. None if it is broken.
    pub fn detach(self) -> Option<Transport> {
        Some(match self.io {
            SocketIo::Plain(stream) => Transport::Plain(stream.into_std().ok()?.into()),
            SocketIo::Layered(stream) => Transport::Layered(stream),
            SocketIo::Ring(socket) => Transport::Plain(socket.into_fd()),
        })
    }

    /// Reads into the spare capacity of `buffer`. After a read that did not fill it, the socket is
    /// known to be empty, and the next call is pending without a system call.
    pub fn read(&mut self, buffer: &mut Vec<u8>) -> Poll<io::Result<usize>> {
        match self.io.stream() {
            Ok(mut stream) => {
                pin!(stream.read_buf(buffer)).poll(&mut Context::from_waker(&self.waker))
            }
            Err(socket) => socket.read(buffer),
        }
    }

    /// Gives how much of `bytes` it has taken, and whether all are on their way. The ring writes to
    /// its own sockets.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<(usize, bool)> {
        let mut stream = self.io.stream().map_err(|_| io::ErrorKind::Unsupported)?;
        let (context, mut length) = (&mut Context::from_waker(&self.waker), 0);
        while length < bytes.len() {
            self.unflushed = true;
            match stream.as_mut().poll_write(context, &bytes[length..])? {
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(written) => length += written,
                Poll::Pending => return Ok((length, false)),
            }
        }
        self.unflushed = self.unflushed && stream.poll_flush(context)?.is_pending();
        Ok((length, !self.unflushed))
    }

    /// Makes one attempt, and returns how much was taken. A later write flushes that, and meets any
    /// error again.
    pub fn offer(&mut self, parts: [&[u8]; 3]) -> usize {
        self.unflushed = true;
        let (context, parts) = (&mut Context::from_waker(&self.waker), &parts.map(IoSlice::new));
        match self.io.stream().map(|stream| stream.poll_write_vectored(context, parts)) {
            Ok(Poll::Ready(Ok(written))) => written,
            Ok(Poll::Ready(Err(_)) | Poll::Pending) => 0,
            Err(socket) => socket.offer(parts),
        }
    }

    /// Tells the peer that nothing more will come.
    pub fn shut_down(&mut self) -> Poll<io::Result<()>> {
        match self.io.stream() {
            Ok(stream) => stream.poll_shutdown(&mut Context::from_waker(&self.waker)),
            Err(socket) => Poll::Ready(socket.shut_down()),
        }
    }

    /// Asks for another turn, when there is more to do than is fair in one.
    pub fn wake(&self) {
        self.waker.wake_by_ref();
    }
}
