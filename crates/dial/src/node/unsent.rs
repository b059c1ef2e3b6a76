//! Sends what a stream that translates its commands has yet to pass on.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::AsyncWrite;

use crate::Stream;

/// Ready once `unsent` is empty.
pub(super) fn poll_send(
    stream: &mut Box<dyn Stream>,
    unsent: &mut Vec<u8>,
    context: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    while !unsent.is_empty() {
        match ready!(Pin::new(&mut *stream).poll_write(context, unsent))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            written => drop(unsent.drain(..written)),
        }
    }
    Poll::Ready(Ok(()))
}
