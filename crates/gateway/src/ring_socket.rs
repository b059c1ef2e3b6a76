//! A client's socket whose waiting is done by the worker's io_uring.

use std::{
    io::{self, IoSlice},
    net::Shutdown,
    os::fd::{AsFd, OwnedFd},
    task::Poll,
};

use rustix::{buffer::spare_capacity, io::Errno, net::RecvFlags};
use socket2::Socket;

use crate::ring_ops::RingOp;

/// A token holds the client's number, above that its serial number, and above that this mark for
/// the wait for room.
const ROOM: u64 = 1 << 61;
const SERIAL_SHIFT: u32 = 28;

/// A client starts with plain reads, and returns to them whenever the ring's receive ends. So they
/// are what finds the end of the input, and what takes a flood a fair part at a time.
#[derive(Clone, Copy, PartialEq)]
pub enum RingInput {
    Direct,
    /// A read has emptied the socket, and the next submission starts the receive.
    Wanted,
    Receiving,
    /// The engine takes no more for now, and the next submission cancels the receive.
    Unwanted,
    Cancelled,
}

#[derive(Clone, Copy, PartialEq)]
pub enum RingOutput {
    Idle,
    /// The next submission sends.
    Due,
    /// The socket is full, and the next submission starts the wait for room.
    Full,
    Waiting,
}

pub struct RingSocket {
    socket: Socket,
    /// Tells it from earlier clients with its number, whose completions may still come.
    pub token: u64,
    pub input: RingInput,
    pub output: RingOutput,
    /// Whether it is on the list for the next submission.
    pub is_listed: bool,
}

/// The number of the client that a token is for.
pub fn client_of(token: u64) -> usize {
    (token & ((1 << SERIAL_SHIFT) - 1)) as usize
}

impl RingSocket {
    pub fn new(fd: OwnedFd, client: usize, serial: u32) -> Self {
        let token: u64 = u64::from(serial) << SERIAL_SHIFT | client as u64;
        let (input, output) = (RingInput::Direct, RingOutput::Idle);
        Self { socket: fd.into(), token, input, output, is_listed: false }
    }

    pub fn room_token(&self) -> u64 {
        self.token | ROOM
    }

    pub fn into_fd(self) -> OwnedFd {
        self.socket.into()
    }

    /// Reads into the spare capacity of `buffer`, unless the ring delivers the input.
    pub fn read(&mut self, buffer: &mut Vec<u8>) -> Poll<io::Result<usize>> {
        if self.input != RingInput::Direct {
            return Poll::Pending;
        }
        let room: usize = buffer.capacity() - buffer.len();
        match rustix::net::recv(&self.socket, spare_capacity(buffer), RecvFlags::DONTWAIT) {
            Ok((length, _)) => {
                if (1..room).contains(&length) {
                    self.input = RingInput::Wanted;
                }
                Poll::Ready(Ok(length))
            }
            Err(Errno::AGAIN | Errno::INTR) => {
                self.input = RingInput::Wanted;
                Poll::Pending
            }
            Err(error) => Poll::Ready(Err(error.into())),
        }
    }

    /// Makes one attempt, and returns how much was taken.
    pub fn offer(&self, parts: &[IoSlice<'_>]) -> usize {
        self.socket.send_vectored(parts).unwrap_or(0)
    }

    pub fn shut_down(&self) -> io::Result<()> {
        self.socket.shutdown(Shutdown::Write)
    }

    pub fn needs_submission(&self) -> bool {
        matches!(self.input, RingInput::Wanted | RingInput::Unwanted)
            || matches!(self.output, RingOutput::Due | RingOutput::Full)
    }

    /// What the next submission does for it. `output` is what its client is owed.
    pub fn operations<'a>(&'a self, output: &'a [u8]) -> [Option<(u64, RingOp<'a>)>; 2] {
        let fd = self.socket.as_fd();
        let for_input = match self.input {
            RingInput::Wanted => Some((self.token, RingOp::Receive(fd))),
            RingInput::Unwanted => Some((self.token, RingOp::Cancel)),
            RingInput::Direct | RingInput::Receiving | RingInput::Cancelled => None,
        };
        let for_output = match self.output {
            RingOutput::Due => Some((self.token, RingOp::Send(fd, output))),
            RingOutput::Full => Some((self.room_token(), RingOp::AwaitRoom(fd))),
            RingOutput::Idle | RingOutput::Waiting => None,
        };
        [for_output, for_input]
    }

    /// Notes that its [`Self::operations`] have been submitted.
    pub fn submitted(&mut self) {
        self.is_listed = false;
        self.input = match self.input {
            RingInput::Wanted => RingInput::Receiving,
            RingInput::Unwanted => RingInput::Cancelled,
            other => other,
        };
        self.output = match self.output {
            RingOutput::Due => RingOutput::Idle,
            RingOutput::Full => RingOutput::Waiting,
            other => other,
        };
    }

    /// Whether the ring may yet deliver input.
    pub fn is_receiving(&self) -> bool {
        !matches!(self.input, RingInput::Direct | RingInput::Wanted)
    }

    /// The operations that keep the connection open until they are cancelled.
    pub fn lasting_tokens(&self) -> impl Iterator<Item = u64> + use<> {
        let waiting = (self.output == RingOutput::Waiting).then(|| self.room_token());
        self.is_receiving().then_some(self.token).into_iter().chain(waiting)
    }
}
