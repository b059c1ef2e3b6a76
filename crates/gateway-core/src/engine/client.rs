//! The state of each client connection, and the lists of those with something to do.

use std::{
    collections::VecDeque,
    mem,
    time::{Duration, Instant},
};

use memdeck_protocol::{decoder::Decoder, refusal::Refusal, reply, request::Style};
use slab::Slab;

use super::{
    buffers::{BufferPool, ByteQueue},
    link::LinkInUse,
    replies::ReplyQueue,
    session::ClientSession,
};
use crate::{
    messages::{ConnectionPermit, ReplyTo},
    metrics::{CounterKind, ItemEffect},
};

#[derive(Clone, Copy, PartialEq)]
pub enum ClientPhase {
    Serving,
    /// No more requests are taken. The connection ends once its replies are written.
    Ending,
    /// All is written, and the client has until then to close its end.
    Lingering(Instant),
    /// The runtime has yet to be told to close it.
    Closing,
    /// The client stays until the nodes have answered for it.
    Closed,
}

/// Why a request is refused, and where that is counted.
pub type Denial = (&'static Refusal, CounterKind);

/// What is known of the item that a client's waiting store is for.
#[derive(Clone, Copy)]
pub struct ItemLookup {
    /// Keeps a place among the client's replies, which stays empty.
    pub ticket: u64,
    pub began: Instant,
    pub result: Option<LookupResult>,
}

#[derive(Clone, Copy)]
pub struct LookupResult {
    /// The length of the item's value.
    pub held: Option<usize>,
    pub effect: ItemEffect,
}

/// The engine's lists that a client is on, so that it is on none twice.
#[derive(Default)]
pub struct ClientLists {
    to_serve: bool,
    to_write: bool,
    pub parked: bool,
    pub corked: bool,
}

pub struct ClientConn {
    pub index: usize,
    pub session: ClientSession,
    pub replies: ReplyQueue,
    pub listed: ClientLists,
    pub phase: ClientPhase,
    pub decoder: Decoder,
    /// Only what could not be dealt with straight from the runtime's buffer.
    pub input: ByteQueue,
    /// Whether there is input that has to wait.
    pub stalled: bool,
    /// Whether its `flush_all` is with the control server. Nothing that it sent later may overtake
    /// that.
    pub flushing: bool,
    /// Whether any request of its is with the control server.
    pub is_deferred: bool,
    pub link_in_use: LinkInUse,
    /// What its bucket's limits made of its last request, or of the first key in that line.
    pub denial: Option<Denial>,
    pub lookup: Option<ItemLookup>,
    /// What the memory budget counts for it.
    pub charged: usize,
    /// When it last sent or read anything, or was answered.
    pub active_at: Instant,
    _permit: ConnectionPermit,
}

impl ClientConn {
    pub fn new(
        index: usize,
        session: ClientSession,
        permit: ConnectionPermit,
        now: Instant,
    ) -> Self {
        Self {
            index,
            session,
            replies: ReplyQueue::new(),
            listed: ClientLists::default(),
            phase: ClientPhase::Serving,
            decoder: Decoder::default(),
            input: ByteQueue::default(),
            stalled: false,
            flushing: false,
            is_deferred: false,
            link_in_use: LinkInUse::First,
            denial: None,
            lookup: None,
            charged: 0,
            active_at: now,
            _permit: permit,
        }
    }

    pub fn is_open(&self) -> bool {
        !matches!(self.phase, ClientPhase::Closing | ClientPhase::Closed)
    }

    #[inline]
    pub fn wants_input(&self) -> bool {
        !self.stalled && self.phase == ClientPhase::Serving
    }

    /// Whether it is amid a line of keys that is refused, which no other process would know.
    pub fn is_amid_refusal(&self) -> bool {
        self.phase == ClientPhase::Serving && self.denial.is_some() && self.decoder.is_amid_keys()
    }

    /// Takes no more requests.
    pub fn end(&mut self) {
        if self.phase == ClientPhase::Serving {
            self.phase = ClientPhase::Ending;
        }
    }

    /// Drops the connection in this turn, with whatever it had not read. The client must be active.
    pub fn close(&mut self) {
        if self.is_open() {
            (self.phase, self.input) = (ClientPhase::Closing, ByteQueue::default());
            self.replies.discard();
        }
    }

    /// The memory that its unread replies and its unfinished requests take.
    #[inline]
    pub fn buffered_bytes(&mut self) -> usize {
        self.input.footprint() + self.replies.footprint()
    }

    /// Whether it has let the gateway wait for so long. Waiting for the gateway does not count.
    pub fn is_inactive(&self, time: Duration, now: Instant) -> bool {
        let is_waiting: bool =
            self.replies.output.is_empty() && (self.listed.parked || !self.replies.all_answered());
        self.is_open() && !is_waiting && now >= self.active_at + time
    }

    pub fn succeed(&mut self, style: Style, line: &str, value: &str, pool: &mut BufferPool) {
        self.replies.push(pool, |out| reply::succeed(style, line, value, out));
    }

    pub fn refuse(&mut self, style: Style, refusal: &Refusal, pool: &mut BufferPool) {
        self.session.count(CounterKind::Errors, 1);
        self.replies.push(pool, |out| reply::refuse(style, refusal, out));
        if refusal.fatal {
            self.end();
        }
    }

    pub fn deny(&mut self, (refusal, counter): Denial, style: Style, pool: &mut BufferPool) {
        self.session.count(counter, 1);
        self.refuse(style, refusal, pool);
    }

    /// Keeps a place for a reply that needs the control server.
    pub fn defer(&mut self, style: Style) -> ReplyTo {
        self.is_deferred = true;
        ReplyTo { client: self.index, ticket: self.replies.reserve(), style }
    }
}

#[derive(Default)]
pub struct ClientTable {
    pub all: Slab<ClientConn>,
    /// Those whose requests are to be looked at in this turn, and those to write to after that.
    to_serve: VecDeque<usize>,
    to_write: VecDeque<usize>,
}

impl ClientTable {
    /// Has the client served in this turn.
    #[inline]
    pub fn activate(&mut self, index: usize) -> Option<&mut ClientConn> {
        let client = self.all.get_mut(index)?;
        if !mem::replace(&mut client.listed.to_serve, true) {
            self.to_serve.push_back(index);
        }
        Some(client)
    }

    /// Activates those for which `visit` says true.
    pub fn visit(&mut self, mut visit: impl FnMut(&mut ClientConn) -> bool) {
        for (index, client) in &mut self.all {
            if visit(client) && !mem::replace(&mut client.listed.to_serve, true) {
                self.to_serve.push_back(index);
            }
        }
    }

    pub fn has_work(&self) -> bool {
        !self.to_serve.is_empty()
    }

    #[inline]
    pub fn next_to_serve(&mut self) -> Option<&mut ClientConn> {
        let index: usize = self.to_serve.pop_front()?;
        self.all[index].listed.to_serve = false;
        self.list_to_write(index)
    }

    #[inline]
    pub fn list_to_write(&mut self, index: usize) -> Option<&mut ClientConn> {
        let client = self.all.get_mut(index)?;
        if !mem::replace(&mut client.listed.to_write, true) {
            self.to_write.push_back(index);
        }
        Some(client)
    }

    #[inline]
    pub fn next_to_write(&mut self) -> Option<&mut ClientConn> {
        let client = &mut self.all[self.to_write.pop_front()?];
        client.listed.to_write = false;
        Some(client)
    }
}
