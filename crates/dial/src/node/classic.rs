//! A connection to an old server, on which commands and replies are translated.

use std::{
    io,
    pin::{Pin, pin},
    task::{Context, Poll, Waker, ready},
};

use memdeck_protocol::{classic::ClassicAdapter, dialect::ClassicCommands};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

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

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(self.unsent.drain(..written)),
            }
        }
        Poll::Ready(Ok(()))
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
        ready!(this.poll_send(context))?;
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

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
