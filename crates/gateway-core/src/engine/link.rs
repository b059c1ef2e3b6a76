//! The state of one engine's connection to one node.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use super::{buffers::ByteQueue, in_flight::InFlightQueue};
use crate::{
    messages::{EngineOutput, OutputQueue},
    routing::{Incarnation, RoutedNode},
};

/// With this much waiting for a node, its clients are held back.
const MAX_UNSENT: usize = 4 << 20;
const MAX_UNANSWERED: usize = 16_384;
pub const REDIAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Default, PartialEq)]
pub enum LinkState {
    #[default]
    Closed,
    /// With when it began.
    Dialling(Instant),
    Open,
}

/// Which of their nodes' links the requests that a client awaits went by.
#[derive(Clone, Copy, PartialEq)]
pub enum LinkInUse {
    First,
    Second,
}

pub enum LinkHealth {
    Good,
    /// Requests fail at once, while the node is dialled again in the background.
    Down,
    /// Writes have timed out, and the node may still apply them. Were a later write to go by
    /// another connection, it could be overtaken, and a client would read the older value. The
    /// control server fences them, but it may be away. So no thread uses the node until it has
    /// answered.
    InDoubt {
        _fence: WriteFence,
    },
}

/// Keeps every thread of this gateway from using a node.
pub struct WriteFence(Arc<RoutedNode>);

impl WriteFence {
    pub fn raise(node: &Arc<RoutedNode>) -> Self {
        node.write_fences.fetch_add(1, Ordering::SeqCst);
        Self(Arc::clone(node))
    }
}

impl Drop for WriteFence {
    fn drop(&mut self) {
        self.0.write_fences.fetch_sub(1, Ordering::SeqCst);
    }
}

/// What a link forgets when its connection ends.
#[derive(Default)]
pub struct LinkConnection {
    pub state: LinkState,
    /// What the node said in the handshake.
    pub incarnation: Option<Incarnation>,
    /// What the requests that wait for the connection take the node to be: one for each snapshot.
    pub assumed: Vec<Incarnation>,
    pub input: ByteQueue,
    /// How much of `input` was there before the last read.
    pub partial: usize,
    /// Counted in ticks, not read from a clock: time in which this thread did not run is not the
    /// node's fault.
    pub silence: Duration,
    /// Whether the socket would not take all of the last write.
    pub is_backed_up: bool,
}

pub struct NodeLink {
    pub index: usize,
    pub node: Arc<RoutedNode>,
    pub in_flight: InFlightQueue,
    pub connection: LinkConnection,
    pub health: LinkHealth,
    /// The node's link for gets of large values, from the first such get on.
    pub second: Option<usize>,
    /// Whether it is such a link, and so carries no write.
    pub is_second: bool,
    /// When a dial last succeeded.
    pub opened_at: Option<Instant>,
    /// Whether it is on the list of links to write to.
    pub is_listed: bool,
}

impl NodeLink {
    pub fn new(index: usize, node: Arc<RoutedNode>) -> Self {
        let (in_flight, connection, second, is_second, opened_at, is_listed) = Default::default();
        let health = LinkHealth::Good;
        Self { index, node, in_flight, connection, health, second, is_second, opened_at, is_listed }
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        matches!(self.connection.state, LinkState::Open)
    }

    /// Whether the node is up, and not known to have restarted since it was `incarnation`.
    #[inline]
    pub fn is_usable(&self, incarnation: Option<Incarnation>) -> bool {
        matches!(self.health, LinkHealth::Good)
            && self.node.write_fences.load(Ordering::Acquire) == 0
            && !(incarnation.is_some()
                && self.is_open()
                && self.connection.incarnation != incarnation)
    }

    pub fn is_in_doubt(&self) -> bool {
        matches!(self.health, LinkHealth::InDoubt { .. })
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.in_flight.unsent.len() >= MAX_UNSENT || self.in_flight.len() >= MAX_UNANSWERED
    }

    /// Whether it is worth waiting for a dial. It is not if the node has only just hung up on the
    /// last: that wait might never end.
    #[inline]
    pub fn needs_dial(&self, now: Instant) -> bool {
        !self.is_open() && self.opened_at.is_none_or(|opened| now >= opened + REDIAL)
    }

    /// Dials, unless it has a connection or is about to.
    pub fn connect(&mut self, now: Instant, out: &mut OutputQueue) {
        if self.connection.state == LinkState::Closed {
            self.connection.state = LinkState::Dialling(now);
            out.push_back(EngineOutput::Dial(self.index, Arc::clone(&self.node)));
        }
    }

    /// Keeps what is queued from being sent, should the node prove not to be `incarnation`.
    pub fn assume(&mut self, incarnation: Incarnation) {
        if !self.is_open() && !self.connection.assumed.contains(&incarnation) {
            self.connection.assumed.push(incarnation);
        }
    }
}
