//! One client connection: reads its requests, writes its replies and brings it to an end.

use std::{
    mem,
    sync::atomic::Ordering::Relaxed,
    task::Poll,
    time::{Duration, Instant},
};

use memdeck_protocol::{
    binary::Opcode,
    decoder::{Decoder, KeyBuffer},
    refusal::{self, Refusal},
    reply,
    request::Style,
};
use tokio::sync::OwnedSemaphorePermit;

use super::{
    Core,
    buffers::{Pool, Queue},
    limits::Denial,
    replies::Replies,
    room::Inquiry,
    session::Session,
    wire::Wire,
};
use crate::meters::Tally;

const READ_SIZE: usize = 64 << 10;
/// The least room for a read that continues a request.
const FURTHER_READ_SIZE: usize = 4 << 10;
const READS_PER_TURN: usize = 4;
/// The largest value before a login, which is itself a value.
const MAX_LOGIN_BYTES: usize = 1024;
/// How long a client that is still sending gets to read its last reply.
const LINGER: Duration = Duration::from_secs(1);

/// Room that all of a worker's clients use in turn.
pub struct Scratch {
    input: Vec<u8>,
    key: KeyBuffer,
}

impl Default for Scratch {
    fn default() -> Self {
        Self { input: Vec::with_capacity(READ_SIZE), key: [0; _] }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Serving,
    /// No more requests are taken. The connection ends once its replies are written.
    Ending,
    /// All is written. Closing a socket with input unread would reset it, and the client could
    /// lose the end, so what it still sends is thrown away until it closes too.
    Lingering {
        until: Instant,
    },
}

/// What became of a request.
#[derive(PartialEq)]
pub enum Taken {
    Yes,
    /// It stays in the input, and is decoded again when the client is next looked at.
    Later,
}

/// The worker's lists that a client is on, so that it is on none twice.
#[derive(Default)]
pub struct Listed {
    pub busy: bool,
    pub parked: bool,
    pub corked: bool,
}

pub struct Client {
    pub index: usize,
    pub session: Session,
    pub replies: Replies,
    pub listed: Listed,
    /// Whether the socket may have input.
    pub readable: bool,
    /// Whether its `flush_all` is with the console. Nothing that it sent later may overtake that.
    pub flushing: bool,
    /// What its bucket's limits made of its last request, or of the first key in that line.
    pub denial: Option<Denial>,
    pub inquiry: Option<Inquiry>,
    /// What the memory budget counts for it.
    pub charged: usize,
    /// When it last sent or read anything, or was answered.
    active_at: Instant,
    /// None once closed. The client stays until the nodes have answered for it.
    wire: Option<Wire>,
    decoder: Decoder,
    /// Only what could not be dealt with straight from [`Scratch`].
    input: Queue,
    phase: Phase,
    /// Whether there is input that has to wait.
    stalled: bool,
    _seat: OwnedSemaphorePermit,
}

impl Client {
    pub fn new(
        index: usize,
        wire: Wire,
        session: Session,
        seat: OwnedSemaphorePermit,
        now: Instant,
    ) -> Self {
        Self {
            index,
            session,
            replies: Replies::default(),
            listed: Listed::default(),
            readable: true,
            flushing: false,
            denial: None,
            inquiry: None,
            charged: 0,
            active_at: now,
            wire: Some(wire),
            decoder: Decoder::default(),
            input: Queue::default(),
            phase: Phase::Serving,
            stalled: false,
            _seat: seat,
        }
    }

    /// Takes as many requests as there are, and as there is room for.
    pub fn take_requests(&mut self, core: &mut Core, scratch: &mut Scratch) {
        self.stalled = false;
        for _ in 0..READS_PER_TURN {
            if !self.input.is_empty() {
                let mut input = mem::take(&mut self.input);
                input.consume(self.run(input.bytes(), core, &mut scratch.key));
                input.release(&mut core.pool);
                self.input = input;
            }
            if core.stopping && self.input.is_empty() && !self.decoder.is_mid_request() {
                self.end();
            }
            if self.stalled || !self.readable || self.phase != Phase::Serving {
                return;
            }
            let Some(wire) = &mut self.wire else { return };
            scratch.input.clear();
            let buffer = if self.input.is_empty() { &mut scratch.input } else { self.input.back() };
            buffer.reserve(FURTHER_READ_SIZE);
            match wire.read(buffer) {
                Poll::Pending => return self.readable = false,
                Poll::Ready(Ok(0) | Err(_)) => {
                    self.readable = false;
                    return self.end();
                }
                Poll::Ready(Ok(_)) => self.active_at = core.now,
            }
            let consumed = self.run(&scratch.input, core, &mut scratch.key);
            if let rest @ [_, ..] = &scratch.input[consumed..] {
                self.input.back_from(&mut core.pool).extend_from_slice(rest);
            }
        }
        if let Some(wire) = &self.wire {
            wire.come_back();
        }
    }

    /// Serves the requests in `input`, and returns how much of it they were.
    fn run(&mut self, input: &[u8], core: &mut Core, key: &mut KeyBuffer) -> usize {
        let mut at: usize = 0;
        while at < input.len() && self.phase == Phase::Serving {
            self.stalled = self.flushing || !self.replies.has_room();
            if self.stalled {
                break;
            }
            let has_bucket = self.session.bucket.is_some()
                || self.session.fallback(&core.router.routes).is_some();
            let max_value = if has_bucket { core.limits.max_value_bytes } else { MAX_LOGIN_BYTES };
            let mut step = self.decoder.step(&input[at..], max_value, key);
            if !has_bucket {
                step = step.before_login();
            }
            self.stalled =
                step.request.as_ref().is_some_and(|r| self.serve(r, core) == Taken::Later);
            if self.stalled {
                break;
            }
            self.decoder = step.next;
            if step.consumed == 0 {
                break;
            }
            at += step.consumed;
        }
        self.session.count(Tally::BytesIn, at);
        at
    }

    /// Writes the only reply that is owed from where its `parts` lie, and keeps what is left over.
    pub fn write_through(&mut self, ticket: u64, parts: [&[u8]; 3], pool: &mut Pool) {
        let mut written = self.wire.as_mut().map_or(0, |wire| wire.offer(parts));
        self.session.count(Tally::BytesOut, written);
        self.replies.fill(ticket, pool, |out| {
            for part in parts {
                let (gone, left) = part.split_at(written.min(part.len()));
                written -= gone.len();
                out.extend_from_slice(left);
            }
        });
        self.replies.expect(parts[1].len());
    }

    /// Writes the replies that are due.
    pub fn write_replies(&mut self, core: &mut Core, scratch: &mut Scratch) {
        let unwritten = self.replies.output.len();
        let Some(wire) = &mut self.wire else {
            self.replies.output.consume(unwritten);
            return self.replies.output.release(&mut core.pool);
        };
        if unwritten > 0 && !self.replies.is_worth_writing() {
            if !mem::replace(&mut self.listed.corked, true) {
                core.corked.push(self.index);
            }
            return;
        }
        let outcome = wire.write(&mut self.replies.output);
        let written = unwritten - self.replies.output.len();
        self.session.count(Tally::BytesOut, written);
        // A large value may have been written already, straight from its node's buffer.
        if written > 0 || unwritten == 0 {
            self.active_at = core.now;
        }
        if self.stalled && written > 0 {
            wire.come_back();
        }
        match outcome {
            Poll::Pending => {}
            Poll::Ready(Err(_)) => self.close(),
            Poll::Ready(Ok(())) => {
                self.replies.output.release(&mut core.pool);
                self.replies.start_batch();
                if self.phase != Phase::Serving && self.replies.all_answered() {
                    self.linger(core, scratch);
                }
            }
        }
    }

    fn linger(&mut self, core: &mut Core, scratch: &mut Scratch) {
        let Some(wire) = &mut self.wire else { return };
        if self.phase == Phase::Ending {
            if !wire.shut_down().is_ready() {
                return;
            } else if !self.readable {
                return self.close();
            }
            self.phase = Phase::Lingering { until: core.now + LINGER };
            core.review_by(core.now + LINGER);
        }
        scratch.input.clear();
        match wire.read(&mut scratch.input) {
            Poll::Pending => {}
            Poll::Ready(Ok(0) | Err(_)) => self.close(),
            Poll::Ready(Ok(_)) => wire.come_back(),
        }
    }

    /// Takes no more requests.
    pub fn end(&mut self) {
        if self.phase == Phase::Serving {
            self.phase = Phase::Ending;
        }
    }

    /// Drops the connection at once, with whatever it had not read.
    pub fn close(&mut self) {
        self.wire = None;
        self.input = Queue::default();
        self.replies.discard();
        self.phase = Phase::Ending;
    }

    pub fn is_open(&self) -> bool {
        self.wire.is_some()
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

    pub fn is_amid_keys(&self) -> bool {
        self.decoder.is_amid_keys()
    }

    pub fn is_finished(&self) -> bool {
        self.wire.is_none() && self.replies.all_answered()
    }

    pub fn refuse(&mut self, style: Style, refusal: &Refusal, core: &mut Core) {
        self.session.count(Tally::Errors, 1);
        self.replies.push(&mut core.pool, |out| reply::refuse(style, refusal, out));
        if refusal.fatal {
            self.end();
        }
    }

    /// Acts on a deadline that has passed, and says whether one had. Others are noted in `core`.
    pub fn meet_deadline(&mut self, core: &mut Core) -> bool {
        if let Some(timeout) = core.limits.idle_timeout.filter(|_| self.is_open()) {
            if self.is_inactive(timeout, core.now) {
                core.shared.idle_closed.fetch_add(1, Relaxed);
                self.close();
                return true;
            }
            core.review_by(self.active_at + timeout);
        }
        let deadline = match self.phase {
            Phase::Lingering { until } => Some(until),
            _ => self.session.deadline(&core.router.routes, core.now, core.time),
        };
        let Some(deadline) = deadline.filter(|_| self.wire.is_some()) else { return false };
        if deadline > core.now {
            core.review_by(deadline);
            return false;
        }
        if self.phase == Phase::Serving && self.session.bucket.is_none() {
            let binary = Style::Binary { opcode: Opcode::LOGIN, opaque: 0 };
            let style = if self.decoder.is_binary() { binary } else { Style::LINE };
            self.refuse(style, &refusal::LATE_LOGIN, core);
            // One that does not read its refusal is closed at the next review.
            core.review_by(core.now + LINGER);
        } else {
            self.close();
        }
        true
    }
}
