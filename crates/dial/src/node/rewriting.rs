//! A connection to an older node, on which commands are rewritten for it.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use memdeck_protocol::dialect::{Dialect, Rewriter};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{classic::ClassicStream, unsent::poll_send};
use crate::Stream;

/// The most that one write takes, which bounds what waits to be sent.
const MAX_WRITE: usize = 64 * 1024;

/// Makes `stream` safe for every command that Memdeck writes. A current node's stays as it is.
pub fn speaking(dialect: Dialect, stream: Box<dyn Stream>) -> Box<dyn Stream> {
    if dialect.is_current() {
        return stream;
    }
    if let Some(server) = dialect.classic {
        return Box::new(ClassicStream::new(server, stream));
    }
    Box::new(Rewriting { stream, rewriter: Rewriter::new(dialect), unsent: Vec::new() })
}

struct Rewriting {
    stream: Box<dyn Stream>,
    rewriter: Rewriter,
    unsent: Vec<u8>,
}

impl AsyncRead for Rewriting {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Rewriting {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        ready!(poll_send(&mut this.stream, &mut this.unsent, context))?;
        let taken = bytes.len().min(MAX_WRITE);
        this.rewriter.rewrite(&bytes[..taken], &mut this.unsent);
        Poll::Ready(Ok(taken))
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
