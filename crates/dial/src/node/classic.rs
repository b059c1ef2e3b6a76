//! A connection to an old server, on which commands and replies are translated.

use std::{
    io,
    pin::{Pin, pin},
    task::{Context, Poll, Waker, ready},
};

use memdeck_protocol::{classic::ClassicAdapter, dialect::ClassicCommands};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::unsent::poll_send;
use crate::Stream;

/// The most that one read or write takes, which bounds what waits on either side.
const MAX_PIECE: usize = 64 * 1024;

pub(super) struct ClassicStream {
    stream: Box<dyn Stream>,
    adapter: ClassicAdapter,
    unsent: Vec<u8>,
    received: Vec<u8>,
    replies: Vec<u8>,
    /// How much of `replies` has been read.
    delivered: usize,
    /// A writer that waits for replies to make room.
    writer: Option<Waker>,
}

impl ClassicStream {
    pub fn new(server: ClassicCommands, stream: Box<dyn Stream>) -> Self {
        let (unsent, received, replies, delivered, writer) = Default::default();
        let adapter = ClassicAdapter::new(server);
        Self { stream, adapter, unsent, received, replies, delivered, writer }
    }
}

impl AsyncRead for ClassicStream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.delivered == this.replies.len() {
            this.delivered = 0;
            this.replies.clear();
            this.replies.shrink_to(2 * MAX_PIECE);
            this.received.clear();
            this.received.reserve(MAX_PIECE);
            if ready!(pin!(this.stream.read_buf(&mut this.received)).poll(context))? == 0 {
                return Poll::Ready(Ok(()));
            }
            let translated = this.adapter.receive(&this.received, &mut this.replies);
            translated.map_err(|_| io::Error::other("It sent a reply that fits no request."))?;
            if let Some(writer) = this.writer.take() {
                writer.wake();
            }
        }
        let ready: &[u8] = &this.replies[this.delivered..];
        let length: usize = ready.len().min(buffer.remaining());
        buffer.put_slice(&ready[..length]);
        this.delivered += length;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClassicStream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        ready!(poll_send(&mut this.stream, &mut this.unsent, context))?;
        match this.adapter.send(&bytes[..bytes.len().min(MAX_PIECE)], &mut this.unsent) {
            Ok(0) if !bytes.is_empty() => {
                // TLS may still hold the commands whose replies are awaited.
                ready!(Pin::new(&mut this.stream).poll_flush(context))?;
                this.writer = Some(context.waker().clone());
                Poll::Pending
            }
            Ok(taken) => Poll::Ready(Ok(taken)),
            Err(_) => Poll::Ready(Err(io::Error::other("A command line is too long."))),
        }
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        ready!(poll_send(&mut this.stream, &mut this.unsent, context))?;
        Pin::new(&mut this.stream).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        ready!(poll_send(&mut this.stream, &mut this.unsent, context))?;
        Pin::new(&mut this.stream).poll_shutdown(context)
    }
}
