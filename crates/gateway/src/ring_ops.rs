//! What an io_uring is asked to do, and what it answers, in terms that every system can compile.

use std::os::fd::BorrowedFd;

pub enum RingOp<'a> {
    /// Delivers the socket's input as it comes, until [`RingEvent::Ended`].
    Receive(BorrowedFd<'a>),
    /// Sends as much as there is room for.
    Send(BorrowedFd<'a>, &'a [u8]),
    /// Ends when the socket has room.
    AwaitRoom(BorrowedFd<'a>),
    /// Ends the operation that has the same token.
    Cancel,
}

pub enum RingEvent<'a> {
    Received(&'a [u8]),
    /// For whatever reason. A read or a write of the socket tells which.
    Ended,
}
