//! A connection to an older node or an old server, on which commands are translated for it.

use std::{
    io,
    pin::{Pin, pin},
    task::{Context, Poll, Waker, ready},
};

use memdeck_protocol::{
    classic::ClassicAdapter,
    dialect::{Dialect, Rewriter},
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::Stream;

/// The most that one read or write takes, which bounds what waits on either side.
const MAX_PIECE: usize = 64 * 1024;

/// Makes `stream` safe for every command that Memdeck writes. A current node's stays as it is.
pub fn speaking(dialect: Dialect, stream: Box<dyn Stream>) -> Box<dyn Stream> {
    let translator: CommandTranslator = match dialect.classic {
        _ if dialect.is_current() => return stream,
        Some(server) => CommandTranslator::Classic(ClassicAdapter::new(server)),
        None => CommandTranslator::Meta(Rewriter::new(dialect)),
    };
    let (unsent, received, replies, delivered, writer) = Default::default();
    Box::new(TranslatingStream { stream, translator, unsent, received, replies, delivered, writer })
}

enum CommandTranslator {
    /// Its replies pass as they are.
    Meta(Rewriter),
    Classic(ClassicAdapter),
}

struct TranslatingStream {
    stream: Box<dyn Stream>,
    translator: CommandTranslator,
    unsent: Vec<u8>,
    received: Vec<u8>,
    replies: Vec<u8>,
    /// How much of `replies` has been read.
    delivered: usize,
    /// A writer that waits for replies to make room.
    writer: Option<Waker>,
}

impl TranslatingStream {
    /// Ready once `unsent` is empty.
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

impl AsyncRead for TranslatingStream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let CommandTranslator::Classic(adapter) = &mut this.translator else {
            return Pin::new(&mut this.stream).poll_read(context, buffer);
        };
        while this.delivered == this.replies.len() {
            this.delivered = 0;
            this.replies.clear();
            this.replies.shrink_to(2 * MAX_PIECE);
            this.received.clear();
            this.received.reserve(MAX_PIECE);
            if ready!(pin!(this.stream.read_buf(&mut this.received)).poll(context))? == 0 {
                return Poll::Ready(Ok(()));
            }
            let translated = adapter.receive(&this.received, &mut this.replies);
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

impl AsyncWrite for TranslatingStream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        ready!(this.poll_send(context))?;
        let piece: &[u8] = &bytes[..bytes.len().min(MAX_PIECE)];
        let taken = match &mut this.translator {
            CommandTranslator::Meta(rewriter) => {
                rewriter.rewrite(piece, &mut this.unsent);
                Ok(piece.len())
            }
            CommandTranslator::Classic(adapter) => adapter.send(piece, &mut this.unsent),
        };
        match taken {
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
        ready!(this.poll_send(context))?;
        Pin::new(&mut this.stream).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        ready!(this.poll_send(context))?;
        Pin::new(&mut this.stream).poll_shutdown(context)
    }
}
