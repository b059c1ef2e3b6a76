//! The connection from all callers to the engine, in memory. Callers append their commands, and the
//! engine's own writes answer them, so no task stands between the two.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker},
};

use bytes::{Buf, BytesMut};
use memdeck_gateway::{ClientLease, LeasedEngine};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::{OwnedSemaphorePermit, oneshot},
};

use crate::wire::{self, CommandBatch, MetaReply};

/// A buffer that has grown beyond this is let go once it is empty.
const KEPT_BYTES: usize = 128 << 10;

struct AwaitedBatch {
    count: usize,
    replies: Vec<MetaReply>,
    answer: oneshot::Sender<Vec<MetaReply>>,
    /// Bounds the queue, also when callers have given up.
    _place: OwnedSemaphorePermit,
}

#[derive(Default)]
struct PipeQueues {
    unread: BytesMut,
    awaited: VecDeque<AwaitedBatch>,
    reader: Option<Waker>,
    is_closed: bool,
}

pub struct EnginePipe {
    queues: Mutex<PipeQueues>,
    lease: Arc<ClientLease>,
}

impl EnginePipe {
    pub fn open(engine: &LeasedEngine) -> Arc<Self> {
        let pipe = Arc::new(Self { queues: Mutex::default(), lease: Arc::clone(&engine.lease) });
        engine.serve(Box::new(EngineEnd { pipe: Arc::clone(&pipe), written: BytesMut::new() }));
        pipe
    }

    pub fn is_open(&self) -> bool {
        self.lease.is_held() && !self.lock().is_closed
    }

    /// None if it is closed. If the answer is dropped, the outcome is unknown.
    pub fn send(
        &self,
        batch: &CommandBatch,
        place: OwnedSemaphorePermit,
    ) -> Option<oneshot::Receiver<Vec<MetaReply>>> {
        let ((answer, answered), count) = (oneshot::channel(), batch.count);
        let awaited =
            AwaitedBatch { count, replies: Vec::with_capacity(count), answer, _place: place };
        let mut queues = Some(self.lock()).filter(|queues| !queues.is_closed)?;
        queues.unread.extend_from_slice(&batch.bytes);
        queues.awaited.push_back(awaited);
        let reader: Option<Waker> = queues.reader.take();
        drop(queues);
        reader.into_iter().for_each(Waker::wake);
        Some(answered)
    }

    fn lock(&self) -> MutexGuard<'_, PipeQueues> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What the engine takes for a client's socket.
struct EngineEnd {
    pipe: Arc<EnginePipe>,
    written: BytesMut,
}

impl Drop for EngineEnd {
    fn drop(&mut self) {
        *self.pipe.lock() = PipeQueues { is_closed: true, ..PipeQueues::default() };
    }
}

impl AsyncRead for EngineEnd {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let PipeQueues { unread, reader, is_closed, .. } = &mut *self.pipe.lock();
        if unread.is_empty() && !*is_closed {
            *reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        let (length, is_large) = (unread.len().min(buffer.remaining()), unread.len() > KEPT_BYTES);
        buffer.put_slice(&unread[..length]);
        unread.advance(length);
        if is_large && unread.len() <= KEPT_BYTES {
            *unread = BytesMut::from(&unread[..]);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for EngineEnd {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        // This process may have been paused since the request was routed, and its key moved.
        if !self.pipe.lease.is_held() {
            return Poll::Ready(Err(io::Error::other("the lease has ended")));
        }
        self.written.extend_from_slice(bytes);
        while let Some(reply) = wire::take_reply(&mut self.written)? {
            let mut queues = self.pipe.lock();
            queues.awaited.front_mut().ok_or_else(wire::garbled)?.replies.push(reply);
            let whole = queues.awaited.pop_front_if(|batch| batch.replies.len() == batch.count);
            drop(queues);
            if let Some(AwaitedBatch { replies, answer, .. }) = whole {
                answer.send(replies).ok();
            }
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        *self.pipe.lock() = PipeQueues { is_closed: true, ..PipeQueues::default() };
        Poll::Ready(Ok(()))
    }
}
