//! The way from a node's answer to its client.

use std::sync::atomic::Ordering::Relaxed;

use memdeck_model::names::BucketId;
use memdeck_protocol::{
    node::Outcome,
    refusal,
    reply::{KeyReply, ReplyContext},
    request::Style,
};

use super::{
    BudgetMeters, Clients,
    buffers::Pool,
    copies::Copies,
    ledger::{Deliver, Origin, Sequel},
    room::Probes,
};
use crate::{
    crew::Shared,
    feed::{Notice, Outbox},
    meters::Tally,
    observe::{Observer, Timings},
    routes::Node,
};

/// From this size on, a value goes from the node's buffer to the client's socket without a copy.
const LARGE_VALUE: usize = 8 << 10;

/// Gives clients their replies, and counts them.
pub struct Courier<'a> {
    pub clients: &'a mut Clients,
    pub pool: &'a mut Pool,
    pub timings: &'a Timings,
    pub outbox: &'a Outbox,
    pub budget: &'a BudgetMeters,
    pub thread: usize,
    pub micros: u32,
}

impl Courier<'_> {
    #[inline]
    pub fn reply(&mut self, origin: Origin, asked: &ReplyContext<'_>, answer: &KeyReply<'_>) {
        let Some(client) = self.clients.rouse(origin.client) else { return };
        let dropped =
            client.replies.is_overfull() && asked.verb.is_read() && !answer.value().is_empty();
        if dropped {
            self.budget.dropped_replies.fetch_add(1, Relaxed);
        }
        let answer = if dropped { &KeyReply::Failed(&refusal::NODE_FAILED) } else { answer };
        if let Some(tally) = Tally::of(asked.verb, answer) {
            client.session.count(tally, 1);
        }
        let took = self.micros.wrapping_sub(origin.asked_at);
        client.session.time(took);
        if !matches!(asked.style, Style::Value { last: false, .. }) {
            self.timings.record(self.thread, took);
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
        let took = self.micros.wrapping_sub(origin.asked_at);
        client.session.time(took);
        self.timings.record(self.thread, took);
        client.replies.fill(origin.ticket, self.pool, |out| out.extend_from_slice(reply));
    }
}

/// Tells the answers that end a request from those that call for more.
pub struct Sorter<'a> {
    pub courier: Courier<'a>,
    pub copies: &'a mut Copies,
    pub probes: &'a mut Probes,
    pub observer: &'a mut Observer,
    pub shared: &'a Shared,
}

impl<'a> Sorter<'a> {
    /// For the answers of `node`, or the failures that stand in for them.
    #[inline]
    pub fn of<'b>(&'b mut self, node: &'b Node, timed_out: bool) -> NodeSorter<'a, 'b> {
        NodeSorter { sorter: self, node, timed_out }
    }

    #[inline]
    fn sort(
        &mut self,
        origin: Origin,
        asked: &ReplyContext<'_>,
        stored: &[u8],
        answer: &KeyReply<'_>,
    ) {
        if matches!(origin.sequel, Sequel::None) {
            self.courier.reply(origin, asked, answer);
        } else if let Sequel::Probe(index) = origin.sequel {
            self.probes.note((index, origin), stored, answer, &mut self.courier, self.shared);
        } else {
            self.copies.note(origin, asked, stored, answer, &mut self.courier);
        }
    }

    /// Like [`Self::sort`], for a client's request in a bucket with notifications.
    #[inline(never)]
    fn sort_and_notify(
        &mut self,
        (bucket, origin): (BucketId, Origin),
        asked: &ReplyContext<'_>,
        stored: &[u8],
        answer: &KeyReply<'_>,
    ) {
        let mut notice = Notice::of(bucket, asked, answer);
        let is_synced_first = matches!(origin.sequel, Sequel::Write { .. });
        if let Some(notice) = notice.take_if(|_| !is_synced_first) {
            self.courier.outbox.add(notice);
        }
        self.sort(origin, asked, stored, answer);
        if let Some(notice) = notice {
            self.copies.notify_when_synced(origin, notice, self.courier.outbox);
        }
    }
}

/// Measures one node's answers on their way to the [`Sorter`].
pub struct NodeSorter<'a, 'b> {
    sorter: &'b mut Sorter<'a>,
    node: &'b Node,
    timed_out: bool,
}

impl NodeSorter<'_, '_> {
    #[cold]
    fn count_error(&self, origin: Origin) {
        self.node.meters.count_error(self.timed_out);
        let is_awaited = match origin.sequel {
            Sequel::Probe(_) => false,
            Sequel::Step(sync) => self.sorter.copies.is_awaited(sync),
            _ => true,
        };
        if self.timed_out
            && is_awaited
            && let Some(client) = self.sorter.courier.clients.all.get(origin.client)
        {
            client.session.count(Tally::Timeouts, 1);
        }
    }
}

impl Deliver for NodeSorter<'_, '_> {
    #[inline]
    fn deliver(
        &mut self,
        origin: Origin,
        asked: &ReplyContext<'_>,
        stored: &[u8],
        answer: &KeyReply<'_>,
    ) {
        match answer {
            KeyReply::Failed(_) => self.count_error(origin),
            // A `CLIENT_ERROR`, such as for an `incr` of text, is not the node's fault.
            KeyReply::Status(status)
                if status.outcome == Outcome::Error && status.line.starts_with(b"SERVER") =>
            {
                self.count_error(origin);
            }
            _ => {}
        }
        let Sorter { courier, observer, .. } = &mut *self.sorter;
        let took = courier.micros.wrapping_sub(origin.sent_at);
        // Probes are a random sample, and no node counts them either.
        if !matches!(origin.sequel, Sequel::Probe(_)) {
            self.node.meters.timings.record(courier.thread, took);
        }
        if !matches!(origin.sequel, Sequel::Step(_) | Sequel::Probe(_))
            && let Some(client) = courier.clients.all.get(origin.client)
            && let Some(bucket) = &client.session.bucket
        {
            observer.see((bucket, self.node.id), &origin.intent, asked, answer);
            if bucket.notifications {
                let id = bucket.id;
                return self.sorter.sort_and_notify((id, origin), asked, stored, answer);
            }
        }
        self.sorter.sort(origin, asked, stored, answer);
    }
}
