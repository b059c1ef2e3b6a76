//! A client that writes as a hold begins, and reads the same keys before it has the replies. To the
//! checker those calls overlap, so it is judged here whether the client saw its own writes.

use std::{rc::Rc, time::Duration};

use memdeck_checker::{
    record::{Op, OpKey, OpRecord, OpResult},
    wire::OpRequest,
};

use crate::{
    cluster::{ReadAfterWrite, SimulatedCluster},
    world::Machine,
};

const KEYS: usize = 6;

impl ReadAfterWrite {
    /// The write among a bucket's `calls` whose value it gave, if its own had replaced that.
    pub fn replaced_write<'a>(&self, bucket: usize, calls: &'a [OpRecord]) -> Option<&'a OpRecord> {
        let stores_value = |call: &OpRecord| match call.command {
            Op::Set(new) | Op::Add(new) | Op::Cas { new, .. } => new == self.value,
            _ => false,
        };
        let is_replaced =
            |it: &&OpRecord| it.key == self.key && stores_value(it) && it.end < self.written;
        (bucket == self.bucket).then(|| calls.iter().find(is_replaced))?
    }
}

impl SimulatedCluster {
    /// Never returns.
    pub async fn write_and_read_at_holds(self: Rc<Self>) {
        let database = &self.control.database;
        let is_holding =
            || database.stored.borrow().nodes().any(|it| it.restarting_until.is_some());
        loop {
            database.commits.until(|| is_holding().then_some(())).await;
            self.clock.spawn(Machine::Outside, Rc::clone(&self).write_and_read());
            database.commits.until(|| (!is_holding()).then_some(())).await;
        }
    }

    async fn write_and_read(self: Rc<Self>) {
        let (clock, workload) = (&self.clock, &self.workload);
        let has_copies = |bucket: &usize| self.buckets[*bucket].copies > 1;
        let bucket: usize =
            clock.pick(&(0..self.buckets.len()).filter(has_copies).collect::<Vec<_>>());
        let keys: Vec<OpKey> = workload.keys(bucket).take(KEYS).collect();
        let [writes, reads]: [Vec<OpRequest>; 2] = [true, false].map(|writes| {
            let command = || if writes { Op::Set(workload.fresh()) } else { Op::Get };
            keys.iter().map(|key| OpRequest::new(*key, command())).collect()
        });
        let (written, gateway) = (clock.elapsed(), clock.below(self.gateways.len()));
        let pause: Duration = clock.micros(300..1200);
        let replies = workload.call_in_parts(bucket, gateway, &[&writes, &reads], pause).await;
        for ((key, write), read) in keys.into_iter().zip(&replies).zip(replies.iter().skip(KEYS)) {
            if let (OpResult::Done, &OpResult::Value(value)) = (&write.answer, &read.answer) {
                self.own_reads.borrow_mut().push(ReadAfterWrite { bucket, key, written, value });
            }
        }
    }
}
