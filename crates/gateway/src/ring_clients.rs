//! Serves a worker's plain clients through io_uring: their input comes with no call for each, and
//! one call sends all the replies of a turn. Links to nodes, and clients with TLS, stay with tokio.

use std::{io, mem, os::fd::OwnedFd, task::Waker};

use memdeck_gateway_core::engine::Engine;

#[cfg(not(target_os = "linux"))]
use crate::no_ring::NoRing as Ring;
#[cfg(target_os = "linux")]
use crate::ring::Ring;
use crate::{
    ring_ops::{RingEvent, RingOp},
    ring_socket::{RingInput, RingOutput, RingSocket, client_of},
    socket::PolledSocket,
};

/// A cancelled receive waits for no peer, and ends with the next system call at the latest.
const DETACH_ROUNDS: usize = 64;
/// So much is sent without waiting for the end of the turn, as the memory budget learns of a client's
/// replies only when they have been offered to its socket.
const MAX_DUE_BYTES: usize = 1 << 20;

pub struct ClientRing {
    ring: Ring,
    waker: Waker,
    serial: u32,
    /// The clients that the next submission does something for.
    listed: Vec<usize>,
    /// What it sends.
    due_bytes: usize,
    /// The operations of closed clients, for the next submission to cancel.
    abandoned: Vec<u64>,
    sent: Vec<(u64, io::Result<usize>)>,
}

impl ClientRing {
    /// For this thread alone, in a tokio runtime. `waker` is woken when there is input or room.
    pub fn open(waker: Waker) -> io::Result<Self> {
        let (serial, listed, due_bytes, abandoned, sent) = Default::default();
        Ok(Self { ring: Ring::open()?, waker, serial, listed, due_bytes, abandoned, sent })
    }

    pub fn attach(&mut self, fd: OwnedFd, client: usize) -> RingSocket {
        self.serial = self.serial.wrapping_add(1);
        RingSocket::new(fd, client, self.serial)
    }

    /// Call it after each use of a socket.
    #[inline]
    pub fn list(&mut self, socket: &mut RingSocket) {
        if socket.needs_submission() && !mem::replace(&mut socket.is_listed, true) {
            self.listed.push(client_of(socket.token));
        }
    }

    /// Has what the client is owed sent with the next submission, or when there is room.
    #[inline]
    pub fn write(&mut self, socket: &mut RingSocket, engine: &mut Engine) {
        let client: usize = client_of(socket.token);
        match socket.output {
            RingOutput::Due => {}
            _ if engine.client_output(client).is_empty() => engine.client_written(client, 0, true),
            RingOutput::Idle => {
                socket.output = RingOutput::Due;
                self.due_bytes += engine.client_output(client).len();
            }
            RingOutput::Full | RingOutput::Waiting => engine.client_written(client, 0, false),
        }
        self.list(socket);
    }

    #[inline]
    pub fn has_much_to_send(&self) -> bool {
        self.due_bytes >= MAX_DUE_BYTES
    }

    /// Call it before a socket is dropped.
    pub fn abandon(&mut self, socket: &RingSocket) {
        self.abandoned.extend(socket.lasting_tokens());
        if socket.is_listed {
            self.listed.retain(|client| *client != client_of(socket.token));
        }
    }

    /// Ends all that the ring does for a socket, and returns the input that it has not delivered.
    /// None if the receive does not end, so that input could be lost.
    pub fn detach(&mut self, socket: &RingSocket) -> Option<Vec<u8>> {
        self.abandon(socket);
        let cancellations = self.abandoned.drain(..).map(|token| (token, RingOp::Cancel));
        self.ring.submit(cancellations, &mut Vec::new());
        let (mut received, mut is_receiving) = (Vec::new(), socket.is_receiving());
        for _ in 0..DETACH_ROUNDS {
            if !is_receiving {
                return Some(received);
            }
            self.ring.collect();
            self.ring.deliver(Some(socket.token), |_, event| match event {
                RingEvent::Received(bytes) => received.extend_from_slice(bytes),
                RingEvent::Ended => is_receiving = false,
            });
        }
        None
    }

    /// Gives the engine what clients have sent, and wakes those that have room again.
    pub fn receive(&mut self, engine: &mut Engine, clients: &mut [Option<PolledSocket>]) {
        let Self { ring, listed, .. } = self;
        ring.collect();
        ring.deliver(None, |token, event| {
            let client: usize = client_of(token);
            let Some(Some(polled)) = clients.get_mut(client) else { return };
            let Some(socket) = polled.on_ring() else { return };
            if token == socket.room_token() {
                socket.output = RingOutput::Idle;
                engine.wake_client(client);
            } else if token != socket.token {
                // It is for a client that has gone.
            } else if let RingEvent::Received(bytes) = event {
                // What it cannot serve yet it keeps, within its memory budget.
                engine.client_received(client, bytes);
                let is_unwanted: bool = engine.client_buffer(client, &mut Vec::new()).is_none();
                if is_unwanted && socket.input == RingInput::Receiving {
                    socket.input = RingInput::Unwanted;
                    listed.extend((!mem::replace(&mut socket.is_listed, true)).then_some(client));
                }
                polled.is_readable = is_unwanted;
            } else {
                (socket.input, polled.is_readable) = (RingInput::Direct, true);
                engine.wake_client(client);
            }
        });
    }

    /// Does all that is listed in one call. False if nothing was, and so the turn may end.
    pub fn submit(&mut self, engine: &mut Engine, clients: &mut [Option<PolledSocket>]) -> bool {
        self.due_bytes = 0;
        if self.listed.is_empty() && self.abandoned.is_empty() {
            self.ring.wake_on_events(&self.waker);
            return false;
        }
        let operations = self.listed.iter().filter_map(|client| {
            let socket: &RingSocket = clients[*client].as_ref()?.as_ring_socket()?;
            Some(socket.operations(engine.client_output(*client)).into_iter().flatten())
        });
        let cancellations = self.abandoned.drain(..).map(|token| (token, RingOp::Cancel));
        self.ring.submit(operations.flatten().chain(cancellations), &mut self.sent);
        for client in self.listed.drain(..) {
            ring_socket(clients, client).into_iter().for_each(RingSocket::submitted);
        }
        for (token, result) in self.sent.drain(..) {
            let client: usize = client_of(token);
            let length: usize = match result {
                Ok(length) => length,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
                Err(_) => {
                    engine.client_closed(client);
                    continue;
                }
            };
            let is_flushed: bool = length == engine.client_output(client).len();
            engine.client_written(client, length, is_flushed);
            if !is_flushed && let Some(socket) = ring_socket(clients, client) {
                (socket.output, socket.is_listed) = (RingOutput::Full, true);
                self.listed.push(client);
            }
        }
        true
    }
}

fn ring_socket(clients: &mut [Option<PolledSocket>], client: usize) -> Option<&mut RingSocket> {
    clients[client].as_mut()?.on_ring()
}
