//! Gives the answer to a shared trip to each of its gets, as if that had been to the node alone. So
//! each is counted and sampled, and each goes on to the next replica if the trip has failed.

use memdeck_protocol::{coalescing::OwnedHit, refusal, reply::KeyReply};

use super::{
    client::ClientTable, coalescer::SharedTrip, context::Context, dispatcher::Dispatcher,
    in_flight::ReceivedReply,
};
use crate::metrics::CounterKind;

/// After so many bytes of values have been copied for followers, clients are written to and the
/// memory budget is enforced before more are. One reply could otherwise take hundreds of megabytes.
const MAX_COPIED: usize = 4 << 20;

impl Dispatcher<'_> {
    #[inline(never)]
    pub fn fan_out(&mut self, trip: usize, reply: &KeyReply<'_>, timed_out: bool) {
        let Some(mut trip) = self.coalescer.finish(trip) else { return };
        if timed_out {
            trip.gets.iter().for_each(|get| self.count(get.origin.client, CounterKind::Timeouts));
        }
        if !self.answer_gets(&mut trip, reply) {
            self.coalescer.backlog.extend(OwnedHit::of(reply).map(|hit| (trip, hit)));
        }
    }

    /// False if some must wait, which only those of a reply with a value do.
    fn answer_gets(&mut self, trip: &mut SharedTrip, reply: &KeyReply<'_>) -> bool {
        let (mut stored, mut line) = (self.writer.pool.take(), self.writer.pool.take());
        trip.place.write_placed_key(trip.key(), &mut stored);
        let size: usize = reply.value().len();
        let is_counted: bool = CounterKind::of(trip.asked(&trip.gets[0]).verb, reply)
            .is_some_and(|counter| counter != CounterKind::Errors);
        while let Some(get) = trip.gets.get(trip.answered) {
            let (origin, asked) = (get.origin, trip.asked(get));
            let reply: &KeyReply<'_> = &match trip.answered {
                0 => *reply,
                _ if size > 0 && self.coalescer.copied >= MAX_COPIED => break,
                _ => {
                    self.coalescer.copied += size;
                    if is_counted {
                        self.count(origin.client, CounterKind::CoalescedGets);
                    }
                    reply.for_a_follower(asked.meta_flags, &mut line)
                }
            };
            let answer = ReceivedReply { origin, asked, stored: &stored, reply };
            self.sample_and_dispatch(&answer, trip.node);
            trip.answered += 1;
        }
        self.writer.pool.give(line);
        self.writer.pool.give(stored);
        trip.answered == trip.gets.len()
    }
}

impl Context {
    /// Queues the trips that are due, and fails those that have no node to go to.
    pub fn send_due_trips(&mut self, clients: &mut ClientTable) {
        let (router, mut to) = self.split(clients);
        to.coalescer.send_due(router, to.writer.micros);
        while let Some(trip) = to.coalescer.stranded.pop() {
            to.fan_out(trip, &KeyReply::Failed(&refusal::NODE_FAILED), false);
        }
    }

    /// Call when the memory budget holds. Answers more gets of the backlog, and says if it had any.
    #[inline]
    pub fn fan_out_more(&mut self, clients: &mut ClientTable) -> bool {
        self.coalescer.copied = 0;
        let has_backlog: bool = !self.coalescer.backlog.is_empty();
        if has_backlog {
            self.answer_backlog(clients);
        }
        has_backlog
    }

    #[cold]
    fn answer_backlog(&mut self, clients: &mut ClientTable) {
        while let Some((mut trip, hit)) = self.coalescer.backlog.pop_front() {
            let is_done: bool = self.split(clients).1.answer_gets(&mut trip, &hit.reply());
            for large in self.large_values.drain(..) {
                let client: usize = large.client;
                large.keep_rest(hit.bytes(), 0, &mut clients.all[client], &mut self.pool);
            }
            if !is_done {
                return self.coalescer.backlog.push_front((trip, hit));
            }
        }
    }
}
