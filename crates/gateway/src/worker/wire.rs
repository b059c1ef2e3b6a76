//! Sockets that are polled by hand, and the list on which they say that they are ready.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    mem,
    pin::{Pin, pin},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Wake, Waker, ready},
};

use memdeck_dial::Stream;
use tokio::{
    io::{AsyncReadExt, AsyncWrite},
    task::yield_now,
};

use super::buffers::Queue;

/// Something that a worker waits on.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Client(usize),
    Link(usize),
    Orders,
    Clock,
}

/// Collects the sources that became ready, so that one task can serve them all in one turn.
/// Sockets wake on the worker's own thread, so nobody waits for the lock.
#[derive(Default)]
pub struct ReadyList(Mutex<Ready>);

#[derive(Default)]
struct Ready {
    sources: Vec<Source>,
    worker: Option<Waker>,
}

struct Bell {
    source: Source,
    list: Arc<ReadyList>,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let worker = {
            let mut ready = self.list.lock();
            ready.sources.push(self.source);
            ready.worker.take()
        };
        if let Some(worker) = worker {
            worker.wake();
        }
    }
}

impl ReadyList {
    pub fn waker(self: &Arc<Self>, source: Source) -> Waker {
        Arc::new(Bell { source, list: Arc::clone(self) }).into()
    }

    /// Waits until some sources are ready, and replaces `sources` with them.
    pub async fn next(&self, sources: &mut Vec<Source>) {
        sources.clear();
        let mut has_waited = false;
        poll_fn(|context| {
            let mut ready = self.lock();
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
            sources.append(&mut self.lock().sources);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Ready> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A connection. Each call that is pending wakes its source when it is worth repeating.
pub struct Wire {
    stream: Box<dyn Stream>,
    waker: Waker,
    /// TLS may have taken bytes that the socket has not.
    unflushed: bool,
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>, waker: Waker) -> Self {
        Self { stream, waker, unflushed: false }
    }

    /// Reads into the spare capacity of `buffer`. After a read that did not fill it, tokio knows
    /// the socket to be empty, and the next call is pending without a system call.
    pub fn read(&mut self, buffer: &mut Vec<u8>) -> Poll<io::Result<usize>> {
        pin!(self.stream.read_buf(buffer)).poll(&mut Context::from_waker(&self.waker))
    }

    /// Ready once all of `queue` is on its way.
    pub fn write(&mut self, queue: &mut Queue) -> Poll<io::Result<()>> {
        let context = &mut Context::from_waker(&self.waker);
        while !queue.is_empty() {
            self.unflushed = true;
            match ready!(Pin::new(&mut self.stream).poll_write(context, queue.bytes()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => queue.consume(written),
            }
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Makes one attempt, and returns how much was taken. A later [`Self::write`] flushes that, and
    /// meets any error again.
    pub fn offer(&mut self, parts: [&[u8]; 3]) -> usize {
        self.unflushed = true;
        let context = &mut Context::from_waker(&self.waker);
        match Pin::new(&mut self.stream).poll_write_vectored(context, &parts.map(IoSlice::new)) {
            Poll::Ready(Ok(written)) => written,
            Poll::Ready(Err(_)) | Poll::Pending => 0,
        }
    }

    /// Tells the peer that nothing more will come.
    pub fn shut_down(&mut self) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(&self.waker))
    }

    /// Asks for another turn, when there is more to do than is fair in one.
    pub fn come_back(&self) {
        self.waker.wake_by_ref();
    }
}
