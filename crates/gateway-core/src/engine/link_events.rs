//! What a link does when its node connects, answers, restarts, falls silent or hangs up.

use std::{mem, time::Duration};

use memdeck_model::names::NodeId;
use memdeck_protocol::node::MalformedReply;

use super::{
    dispatcher::Dispatcher,
    held_replies::ConnectionOutcome,
    in_flight::ReceivedReply,
    link::{LinkConnection, LinkHealth, LinkState, NodeLink, REDIAL, WriteFence},
};
use crate::{messages::EngineOutput, routing::Incarnation};

/// The period of the engine's timer, by which it counts a node's silence and looks for deadlines.
pub const TICK: Duration = Duration::from_millis(50);
/// A reply that is arriving counts as a sign of life at each multiple of this.
const PROGRESS_BYTES: usize = 16 << 10;
/// How long a connection is kept for a node to answer writes that timed out.
const IN_DOUBT_LIMIT: Duration = Duration::from_secs(30);

impl NodeLink {
    pub fn connected(&mut self, incarnation: Option<Incarnation>, to: &mut Dispatcher<'_>) {
        if self.connection.assumed.drain(..).any(|assumed| Some(assumed) != incarnation) {
            tracing::warn!(node = %self.node.endpoint.address, "A node has restarted");
            self.reset(to);
        }
        (self.connection.state, self.connection.incarnation) = (LinkState::Open, incarnation);
        self.opened_at = Some(to.writer.now);
        self.recover();
    }

    pub fn dial_failed(&mut self, reason: &str, to: &mut Dispatcher<'_>) {
        if let LinkState::Dialling(began) = self.connection.state {
            let timed_out = to.writer.now >= began + to.writer.shared.settings.limits.node_timeout;
            self.abandon(None, timed_out, to);
            self.go_down(reason, to);
        }
    }

    pub fn written(&mut self, length: usize, is_flushed: bool) {
        self.in_flight.unsent.consume(length);
        // Room in a socket that was full means that the node is reading.
        if mem::replace(&mut self.connection.is_backed_up, !is_flushed) && length > 0 {
            self.connection.silence = Duration::ZERO;
        }
    }

    /// Delivers the whole replies in the input, and gives their length.
    pub fn deliver_replies(&mut self, to: &mut Dispatcher<'_>) -> Result<usize, MalformedReply> {
        let mut deliver = |answer: &ReceivedReply<'_>| to.deliver(answer, &self.node, false);
        self.in_flight.deliver_replies(self.connection.input.bytes(), &mut deliver)
    }

    /// Takes what has been delivered off the input.
    pub fn consume(&mut self, delivered: Result<usize, MalformedReply>, to: &mut Dispatcher<'_>) {
        let Ok(length) = delivered else {
            return self.go_down("It sent a reply that fits no request.", to);
        };
        let LinkConnection { input, partial, silence, .. } = &mut self.connection;
        if length > 0 || input.len() / PROGRESS_BYTES > *partial / PROGRESS_BYTES {
            *silence = Duration::ZERO;
        }
        input.consume(length);
        *partial = input.len();
        if self.is_in_doubt() && self.in_flight.is_empty() {
            to.replicator.held.note_connection(self.node.id, ConnectionOutcome::Answered);
            self.recover();
        }
    }

    pub fn tick(&mut self, to: &mut Dispatcher<'_>) {
        self.connection.silence += TICK;
        let (silence, timeout) =
            (self.connection.silence, to.writer.shared.settings.limits.node_timeout);
        match self.health {
            LinkHealth::Down if silence >= REDIAL => self.connect(to.writer.now, to.writer.outputs),
            LinkHealth::InDoubt { .. } if silence >= IN_DOUBT_LIMIT => {
                self.go_down("It never answered writes that timed out.", to);
            }
            LinkHealth::Good if self.in_flight.is_empty() => {
                self.connection.silence = Duration::ZERO;
                self.connection.input.trim();
                self.in_flight.unsent.trim();
            }
            LinkHealth::Good if self.is_open() && silence > timeout => self.time_out(to),
            _ => {}
        }
    }

    fn time_out(&mut self, to: &mut Dispatcher<'_>) {
        let has_writes = self.in_flight.has_writes();
        if has_writes {
            tracing::warn!(node = %self.node.endpoint.address, "Writes to a node have timed out");
            self.health = LinkHealth::InDoubt { _fence: WriteFence::raise(&self.node) };
        }
        self.abandon(Some(self.node.id), true, to);
        if !has_writes {
            self.go_down("It did not answer in time.", to);
        }
    }

    /// A node closes idle connections, and so does a restart. The next request dials again.
    pub fn lose(&mut self, reason: &str, to: &mut Dispatcher<'_>) {
        tracing::debug!(node = %self.node.endpoint.address, reason, "A node connection has ended");
        self.hang_up(to);
        self.health = LinkHealth::Good;
    }

    fn go_down(&mut self, reason: &str, to: &mut Dispatcher<'_>) {
        if !matches!(self.health, LinkHealth::Down) {
            tracing::warn!(node = %self.node.endpoint.address, reason, "The gateway cannot use a node");
        }
        self.hang_up(to);
        self.health = LinkHealth::Down;
    }

    pub fn hang_up(&mut self, to: &mut Dispatcher<'_>) {
        to.writer.outputs.push_back(EngineOutput::HangUp(self.index));
        self.reset(to);
    }

    fn reset(&mut self, to: &mut Dispatcher<'_>) {
        // A proxy or a firewall can break a connection whose last commands the node has yet to run.
        self.abandon(self.is_open().then_some(self.node.id), false, to);
        if !self.is_second {
            to.replicator.held.note_connection(self.node.id, ConnectionOutcome::Lost);
        }
        (self.in_flight, self.connection) = Default::default();
    }

    fn abandon(&mut self, sent_to: Option<NodeId>, timed_out: bool, to: &mut Dispatcher<'_>) {
        self.in_flight.abandon(sent_to, &mut |answer| to.deliver(answer, &self.node, timed_out));
    }

    fn recover(&mut self) {
        if !matches!(self.health, LinkHealth::Good) {
            tracing::info!(node = %self.node.endpoint.address, "A node answers the gateway again");
        }
        (self.health, self.connection.silence) = (LinkHealth::Good, Duration::ZERO);
    }
}
