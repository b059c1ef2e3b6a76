//! Measures a node's answers, and tells those that end a request from those that call for more.

use memdeck_model::names::{BucketId, NodeId};
use memdeck_protocol::{node::NodeOutcome, reply::KeyReply};

use super::{
    coalescer::Coalescer,
    in_flight::{Continuation, Origin, ReceivedReply},
    large_keys::LargeKeys,
    probes::ItemProbes,
    replicator::Replicator,
    reply_writer::ReplyWriter,
};
use crate::{
    messages::ChangeNotice,
    metrics::{CounterKind, TrafficSampler},
    routing::RoutedNode,
};

pub struct Dispatcher<'a> {
    pub writer: ReplyWriter<'a>,
    pub replicator: &'a mut Replicator,
    pub coalescer: &'a mut Coalescer,
    pub large_keys: &'a mut LargeKeys,
    pub probes: &'a mut ItemProbes,
    pub sampler: &'a mut TrafficSampler,
}

impl Dispatcher<'_> {
    #[inline]
    pub fn deliver(&mut self, answer: &ReceivedReply<'_>, node: &RoutedNode, timed_out: bool) {
        let ReceivedReply { origin, asked, reply, .. } = answer;
        match reply {
            KeyReply::Failed(_) => self.count_error(origin, node, timed_out),
            // A `CLIENT_ERROR`, such as for an `incr` of text, is not the node's fault.
            KeyReply::Status(status)
                if status.outcome == NodeOutcome::Error && status.line.starts_with(b"SERVER") =>
            {
                self.count_error(origin, node, timed_out);
            }
            _ => {}
        }
        // Probes are a random sample, and no node counts them either.
        if let Continuation::Probe(index) = origin.continuation {
            return self.probes.note(index, answer, &mut self.writer);
        }
        let took: u32 = self.writer.micros.wrapping_sub(origin.sent_at);
        node.metrics.latency.record(self.writer.thread, took);
        node.metrics.count_command(self.writer.thread, asked, reply);
        match origin.continuation {
            Continuation::Coalesced(trip) => self.fan_out(trip, reply, timed_out),
            Continuation::Sync(_) => self.dispatch(answer),
            _ => {
                self.large_keys.note(&origin.summary, reply.value().len());
                self.sample_and_dispatch(answer, node.id);
            }
        }
    }

    #[inline(always)]
    pub fn sample_and_dispatch(&mut self, answer: &ReceivedReply<'_>, node: NodeId) {
        let ReceivedReply { origin, asked, reply, .. } = answer;
        if let Some(client) = self.writer.clients.all.get(origin.client)
            && let Some(bucket) = &client.session.bucket
        {
            let (id, sampling) = (bucket.id, &bucket.metrics.sampling);
            let source = (id, node, self.writer.micros);
            self.sampler.sample(source, sampling, &origin.summary, asked, reply);
            if bucket.notifications {
                return self.dispatch_and_notify(id, answer);
            }
        }
        self.dispatch(answer);
    }

    #[inline]
    fn dispatch(&mut self, answer: &ReceivedReply<'_>) {
        if matches!(answer.origin.continuation, Continuation::None) {
            self.writer.reply(answer.origin, &answer.asked, answer.reply);
        } else {
            self.replicator.note(answer, &mut self.writer);
        }
    }

    /// For a client's request in a bucket with notifications.
    #[inline(never)]
    fn dispatch_and_notify(&mut self, bucket: BucketId, answer: &ReceivedReply<'_>) {
        let mut notice = ChangeNotice::of(bucket, &answer.asked, answer.reply);
        let is_synced_first = matches!(answer.origin.continuation, Continuation::Write { .. });
        if let Some(notice) = notice.take_if(|_| !is_synced_first) {
            self.writer.notify(notice);
        }
        self.dispatch(answer);
        if let Some(notice) = notice {
            self.replicator.notify_when_synced(answer.origin, notice, &mut self.writer);
        }
    }

    #[cold]
    fn count_error(&self, origin: &Origin, node: &RoutedNode, timed_out: bool) {
        node.metrics.count_error(timed_out);
        let is_awaited = match origin.continuation {
            Continuation::Probe(_) | Continuation::Coalesced(_) => false,
            Continuation::Sync(sync) => self.replicator.is_awaited(sync),
            _ => true,
        };
        if timed_out && is_awaited {
            self.count(origin.client, CounterKind::Timeouts);
        }
    }

    pub fn count(&self, client: usize, counter: CounterKind) {
        self.writer.clients.all.get(client).inspect(|client| client.session.count(counter, 1));
    }
}
