//! Gives clients their replies, and counts them.

use std::{sync::atomic::Ordering::Relaxed, time::Instant};

use memdeck_model::names::BucketId;
use memdeck_protocol::{
    refusal::{self, Refusal},
    reply::{KeyReply, ReplyContext},
    request::{Style, Verb},
};

use super::{
    buffers::BufferPool,
    client::{ClientConn, ClientTable},
    in_flight::Origin,
};
use crate::{
    messages::{ChangeNotice, GatewayShared, OutputQueue},
    metrics::CounterKind,
};

/// From this size on, a value goes from the node's buffer to the client's socket without a copy.
const LARGE_VALUE: usize = 8 << 10;

pub struct ReplyWriter<'a> {
    pub clients: &'a mut ClientTable,
    pub pool: &'a mut BufferPool,
    pub shared: &'a GatewayShared,
    pub outputs: &'a mut OutputQueue,
    pub large_values: &'a mut Vec<LargeValue>,
    pub thread: usize,
    pub now: Instant,
    pub micros: u32,
}

impl ReplyWriter<'_> {
    #[inline]
    pub fn reply(&mut self, origin: Origin, asked: &ReplyContext<'_>, answer: &KeyReply<'_>) {
        let Origin { client: index, ticket, asked_at, .. } = origin;
        let Some(client) = self.clients.activate(index) else { return };
        let dropped =
            client.replies.is_overfull() && asked.verb.is_read() && !answer.value().is_empty();
        if dropped {
            self.shared.metrics.dropped_replies.fetch_add(1, Relaxed);
        }
        let answer = if dropped { &KeyReply::Failed(&refusal::NODE_FAILED) } else { answer };
        let took = self.micros.wrapping_sub(asked_at);
        client.session.count_reply(CounterKind::of(asked.verb, answer), took);
        if !matches!(asked.style, Style::Value { last: false, .. }) {
            self.shared.metrics.latency.record(self.thread, took);
        }
        if answer.value().len() >= LARGE_VALUE && client.replies.is_only(ticket) && client.is_open()
        {
            let mut frame = self.pool.take();
            let [value, tail] = asked.write_head(answer, &mut frame);
            let (head, value) = (frame.len(), (value.as_ptr().addr(), value.len()));
            frame.extend_from_slice(tail);
            let large = LargeValue { client: index, ticket, frame, head, value };
            return self.large_values.push(large);
        }
        client.replies.fill(ticket, self.pool, |out| asked.write_reply(answer, out));
    }

    /// Like [`Self::reply`], for one that was written earlier.
    pub fn pass_on(&mut self, origin: Origin, counter: Option<CounterKind>, reply: &[u8]) {
        let Some(client) = self.clients.activate(origin.client) else { return };
        let took = self.micros.wrapping_sub(origin.asked_at);
        client.session.count_reply(counter, took);
        self.shared.metrics.latency.record(self.thread, took);
        client.replies.fill(origin.ticket, self.pool, |out| out.extend_from_slice(reply));
    }

    pub fn refuse(&mut self, origin: Origin, verb: Verb, style: Style, cause: &'static Refusal) {
        let asked = ReplyContext { verb, style, key: &[], meta_flags: &[], epoch: 0 };
        self.reply(origin, &asked, &KeyReply::Failed(cause));
    }

    pub fn notify(&mut self, notice: ChangeNotice) {
        self.shared.changes.add(notice, self.outputs);
    }

    /// A client keeps its bucket while it has requests in flight, even once it is closed.
    pub fn bucket_of(&self, origin: Origin) -> Option<BucketId> {
        Some(self.clients.all.get(origin.client)?.session.bucket.as_ref()?.id)
    }
}

/// A reply whose value stays in its link's input until that has been read to its end.
pub struct LargeValue {
    pub client: usize,
    ticket: u64,
    /// What goes before the value, up to `head`, and then what goes after it.
    frame: Vec<u8>,
    head: usize,
    /// Its address and its length, which is zero if the reply leaves it out.
    value: (usize, usize),
}

impl LargeValue {
    pub fn parts<'a>(&'a self, input: &'a [u8]) -> [&'a [u8]; 3] {
        let ((head, tail), (address, length)) = (self.frame.split_at(self.head), self.value);
        let start: usize = if length == 0 { 0 } else { address - input.as_ptr().addr() };
        [head, &input[start..start + length], tail]
    }

    /// Leaves what the client's socket has not taken among its replies.
    pub fn keep_rest(
        self,
        input: &[u8],
        mut written: usize,
        client: &mut ClientConn,
        pool: &mut BufferPool,
    ) {
        client.session.count(CounterKind::BytesOut, written);
        client.replies.fill(self.ticket, pool, |out| {
            for part in self.parts(input) {
                let (gone, left) = part.split_at(written.min(part.len()));
                written -= gone.len();
                out.extend_from_slice(left);
            }
        });
        client.replies.expect(self.value.1);
        pool.give(self.frame);
    }
}
