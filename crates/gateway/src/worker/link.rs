//! One worker's connection to one node, and what happens when the node fails.

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering},
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use super::{TICK, buffers::Queue, courier::Sorter, fencing, ledger::Ledger, wire::Wire};
use crate::{
    greeting::{self, Greeted, Incarnation},
    routes::Node,
};

/// With this much waiting for a node, its clients are held back.
const MAX_UNSENT: usize = 4 << 20;
const MAX_UNANSWERED: usize = 16_384;
const READ_SIZE: usize = 128 << 10;
const READS_PER_TURN: usize = 4;
/// A reply that is arriving counts as a sign of life at each multiple of this.
const PROGRESS_BYTES: usize = 16 << 10;
const REDIAL: Duration = Duration::from_millis(200);
/// How long a connection is kept for a node to answer writes that timed out.
const DOUBT: Duration = Duration::from_secs(30);

type Dial = Pin<Box<dyn Future<Output = Result<Greeted, String>> + Send>>;

enum Connection {
    None,
    /// With when it began.
    Dialling(Dial, Instant),
    Open(Wire),
}

enum Health {
    Good,
    /// Requests fail at once, while the node is dialled again in the background.
    Down,
    /// Writes have timed out, and the node may still apply them. Were a later write to go by
    /// another connection, it could be overtaken, and a client would read the older value. The
    /// console fences them, but it may be away. So no thread uses the node until it has answered.
    InDoubt {
        _doubt: Doubt,
    },
}

struct Doubt(Arc<Node>);

impl Doubt {
    fn raise(node: &Arc<Node>) -> Self {
        node.doubts.fetch_add(1, Ordering::SeqCst);
        Self(Arc::clone(node))
    }
}

impl Drop for Doubt {
    fn drop(&mut self) {
        self.0.doubts.fetch_sub(1, Ordering::SeqCst);
    }
}

pub struct Link {
    pub node: Arc<Node>,
    pub ledger: Ledger,
    /// Whether it is on the list of links to write to.
    pub listed: bool,
    connection: Connection,
    health: Health,
    /// What the node said on the open connection.
    incarnation: Option<Incarnation>,
    /// What the requests that wait for a connection take the node to be: one for each snapshot.
    assumed: Vec<Incarnation>,
    input: Queue,
    waker: Waker,
    patience: Duration,
    /// Counted in ticks, not read from a clock: time in which this thread did not run is not the
    /// node's fault.
    silence: Duration,
    /// Whether the socket would not take all of the last write.
    backed_up: bool,
    /// When a dial last succeeded.
    opened_at: Option<Instant>,
}

impl Link {
    pub fn new(node: Arc<Node>, waker: Waker, patience: Duration) -> Self {
        Self {
            node,
            ledger: Ledger::default(),
            listed: false,
            connection: Connection::None,
            health: Health::Good,
            incarnation: None,
            assumed: Vec::new(),
            input: Queue::default(),
            waker,
            patience,
            silence: Duration::ZERO,
            backed_up: false,
            opened_at: None,
        }
    }

    #[inline]
    pub fn is_up(&self) -> bool {
        matches!(self.health, Health::Good) && self.node.doubts.load(Ordering::Acquire) == 0
    }

    pub fn is_in_doubt(&self) -> bool {
        matches!(self.health, Health::InDoubt { .. })
    }

    /// Whether it is worth waiting for a dial. It is not if the node has only just hung up on the
    /// last: that wait might never end.
    #[inline]
    pub fn needs_dial(&self) -> bool {
        !matches!(self.connection, Connection::Open(_))
            && self.opened_at.is_none_or(|opened| opened.elapsed() >= REDIAL)
    }

    pub fn connect(&mut self) {
        if matches!(self.connection, Connection::None) {
            self.dial();
        }
    }

    /// Whether the node is known not to be `incarnation` any more.
    pub fn has_restarted_since(&self, incarnation: Incarnation) -> bool {
        matches!(self.connection, Connection::Open(_)) && self.incarnation != Some(incarnation)
    }

    /// Keeps what is in the ledger from being sent, should the node prove not to be `incarnation`.
    pub fn assume(&mut self, incarnation: Incarnation) {
        if !matches!(self.connection, Connection::Open(_)) && !self.assumed.contains(&incarnation) {
            self.assumed.push(incarnation);
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.ledger.unsent.len() >= MAX_UNSENT || self.ledger.len() >= MAX_UNANSWERED
    }

    /// Writes what has been added to the ledger, dialling first if need be. False if the connection
    /// broke.
    pub fn send(&mut self, to: &mut Sorter<'_>) -> bool {
        match &mut self.connection {
            Connection::None if self.ledger.unsent.is_empty() => {}
            Connection::None => self.dial(),
            Connection::Dialling(..) => {}
            Connection::Open(wire) => {
                self.ledger.seal();
                let before = self.ledger.unsent.len();
                let written = wire.write(&mut self.ledger.unsent);
                // Room in a socket that was full means that the node is reading.
                if self.backed_up && self.ledger.unsent.len() < before {
                    self.silence = Duration::ZERO;
                }
                self.backed_up = written.is_pending();
                if let Poll::Ready(Err(error)) = written {
                    self.lose(&error.to_string(), to);
                    return false;
                }
            }
        }
        true
    }

    /// Acts on a wake-up: finishes dialling, or reads and delivers replies.
    pub fn receive(&mut self, to: &mut Sorter<'_>) {
        if let Connection::Dialling(dial, began) = &mut self.connection {
            match dial.as_mut().poll(&mut Context::from_waker(&self.waker)) {
                Poll::Pending => {}
                Poll::Ready(Err(reason)) => {
                    let timed_out = began.elapsed() >= self.patience;
                    self.ledger.abandon(None, &mut to.of(&self.node, timed_out));
                    self.go_down(&reason, to);
                }
                Poll::Ready(Ok(Greeted { stream, incarnation })) => {
                    if self.assumed.drain(..).any(|assumed| Some(assumed) != incarnation) {
                        tracing::warn!(node = %self.node.endpoint.address, "A node has restarted");
                        self.hang_up(to);
                    }
                    (self.incarnation, self.opened_at) = (incarnation, Some(Instant::now()));
                    self.connection = Connection::Open(Wire::new(stream, self.waker.clone()));
                    self.recover();
                }
            }
        }
        for _ in 0..READS_PER_TURN {
            let Connection::Open(wire) = &mut self.connection else { return };
            let before = self.input.len();
            let buffer = self.input.back();
            buffer.reserve(READ_SIZE);
            match wire.read(buffer) {
                Poll::Pending => return,
                Poll::Ready(Ok(0)) => return self.lose("It closed the connection.", to),
                Poll::Ready(Err(error)) => return self.lose(&error.to_string(), to),
                Poll::Ready(Ok(_)) => {}
            }
            let settled = self.ledger.settle(self.input.bytes(), &mut to.of(&self.node, false));
            let Ok(consumed) = settled else {
                return self.go_down("It sent a reply that fits no request.", to);
            };
            if consumed > 0 || self.input.len() / PROGRESS_BYTES > before / PROGRESS_BYTES {
                self.silence = Duration::ZERO;
            }
            self.input.consume(consumed);
            if self.is_in_doubt() && self.ledger.is_settled() {
                to.copies.fencing.note_connection(self.node.id, fencing::Connection::Answered);
                self.recover();
            }
        }
        self.waker.wake_by_ref();
    }

    pub fn tick(&mut self, to: &mut Sorter<'_>) {
        self.silence += TICK;
        match (&self.health, &self.connection) {
            (Health::Down, Connection::None) if self.silence >= REDIAL => self.dial(),
            (Health::InDoubt { .. }, _) if self.silence >= DOUBT => {
                self.go_down("It never answered writes that timed out.", to);
            }
            (Health::Good, _) if self.ledger.is_settled() => {
                self.silence = Duration::ZERO;
                self.input.trim();
                self.ledger.unsent.trim();
            }
            (Health::Good, Connection::Open(_)) if self.silence > self.patience => {
                self.time_out(to)
            }
            _ => {}
        }
    }

    fn time_out(&mut self, to: &mut Sorter<'_>) {
        let has_writes = self.ledger.has_writes();
        if has_writes {
            tracing::warn!(node = %self.node.endpoint.address, "Writes to a node have timed out");
            self.health = Health::InDoubt { _doubt: Doubt::raise(&self.node) };
        }
        self.ledger.abandon(Some(self.node.id), &mut to.of(&self.node, true));
        if !has_writes {
            self.go_down("It did not answer in time.", to);
        }
    }

    /// A node closes idle connections, and so does a restart. The next request dials again.
    fn lose(&mut self, reason: &str, to: &mut Sorter<'_>) {
        tracing::debug!(node = %self.node.endpoint.address, reason, "A node connection has ended");
        self.hang_up(to);
        self.health = Health::Good;
    }

    fn go_down(&mut self, reason: &str, to: &mut Sorter<'_>) {
        if !matches!(self.health, Health::Down) {
            tracing::warn!(node = %self.node.endpoint.address, reason, "The gateway cannot use a node");
        }
        self.hang_up(to);
        self.health = Health::Down;
    }

    pub fn hang_up(&mut self, to: &mut Sorter<'_>) {
        // A proxy or a firewall can break a connection whose last commands the node has yet to run.
        let sent_to = matches!(self.connection, Connection::Open(_)).then_some(self.node.id);
        self.ledger.abandon(sent_to, &mut to.of(&self.node, false));
        to.copies.fencing.note_connection(self.node.id, fencing::Connection::Lost);
        self.ledger = Ledger::default();
        self.assumed.clear();
        self.input = Queue::default();
        self.connection = Connection::None;
        self.silence = Duration::ZERO;
        self.backed_up = false;
    }

    fn recover(&mut self) {
        if !matches!(self.health, Health::Good) {
            tracing::info!(node = %self.node.endpoint.address, "A node answers the gateway again");
        }
        self.health = Health::Good;
        self.silence = Duration::ZERO;
    }

    fn dial(&mut self) {
        let (node, patience) = (Arc::clone(&self.node), self.patience);
        let dial = async move { greeting::dial(&node, patience).await };
        self.connection = Connection::Dialling(Box::pin(dial), Instant::now());
        self.waker.wake_by_ref();
    }
}
