//! The way from a node's answer to its client.

use memdeck_protocol::{
    refusal,
    reply::{Answer, Asked},
    request::Style,
};

use super::{
    Clients,
    buffers::Pool,
    copies::Copies,
    ledger::{Deliver, Origin, Sequel},
    room::Probes,
};
use crate::{
    crew::Shared,
    meters::{Latencies, Tally},
};

/// From this size on, a value goes from the node's buffer to the client's socket without a copy.
const LARGE_VALUE: usize = 8 << 10;

/// Gives clients their replies, and counts them.
pub struct Courier<'a> {
    pub clients: &'a mut Clients,
    pub pool: &'a mut Pool,
    pub latencies: &'a Latencies,
    pub micros: u32,
}

impl Courier<'_> {
    #[inline]
    pub fn reply(&mut self, origin: Origin, asked: &Asked<'_>, answer: &Answer<'_>) {
        let Some(client) = self.clients.rouse(origin.client) else { return };
        let dropped = asked.verb.is_read() && client.replies.is_overfull();
        let answer = if dropped { &Answer::Failed(&refusal::NODE_FAILED) } else { answer };
        if let Some(tally) = Tally::of(asked.verb, answer) {
            client.session.count(tally, 1);
        }
        if !matches!(asked.style, Style::Value { last: false, .. }) {
            self.latencies.record(self.micros.wrapping_sub(origin.asked_at));
        }
        if answer.value().len() >= LARGE_VALUE && client.replies.is_only(origin.ticket) {
            let mut head = self.pool.take();
            let [value, tail] = asked.write_head(answer, &mut head);
            client.write_through(origin.ticket, [&head, value, tail], self.pool);
            return self.pool.give(head);
        }
        client.replies.fill(origin.ticket, self.pool, |out| asked.write_reply(answer, out));
    }

    /// Like [`Self::reply`], for one that was written earlier.
    pub fn pass_on(&mut self, origin: Origin, tally: Option<Tally>, reply: &[u8]) {
        let Some(client) = self.clients.rouse(origin.client) else { return };
        if let Some(tally) = tally {
            client.session.count(tally, 1);
        }
        self.latencies.record(self.micros.wrapping_sub(origin.asked_at));
        client.replies.fill(origin.ticket, self.pool, |out| out.extend_from_slice(reply));
    }
}

/// Tells the answers that end a request from those that call for more.
pub struct Sorter<'a> {
    pub courier: Courier<'a>,
    pub copies: &'a mut Copies,
    pub probes: &'a mut Probes,
    pub shared: &'a Shared,
}

impl Deliver for Sorter<'_> {
    #[inline]
    fn deliver(&mut self, origin: Origin, asked: &Asked<'_>, stored: &[u8], answer: &Answer<'_>) {
        if matches!(origin.sequel, Sequel::None) {
            self.courier.reply(origin, asked, answer);
        } else if let Sequel::Probe(index) = origin.sequel {
            self.probes.note((index, origin), stored, answer, &mut self.courier, self.shared);
        } else {
            self.copies.note(origin, asked, stored, answer, &mut self.courier);
        }
    }
}
