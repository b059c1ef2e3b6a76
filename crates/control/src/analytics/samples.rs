//! Nodes' samples on their way to Postgres.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{Mutex, MutexGuard, PoisonError},
};

use memdeck_model::{
    names::{ClusterId, NodeId},
    nodes::NodeFacts,
};

use super::storable;
use crate::{Control, Result, nodes::stats::Events, store::OrProblem};

/// While Postgres is down, this many samples wait (about 12 MB). The oldest go first.
const MAX_BACKLOG: usize = 50_000;
const MAX_BATCH: usize = 5000;

/// One second of one node.
pub(super) struct Sample {
    cluster: ClusterId,
    node: NodeId,
    second: i64,
    events: Events,
    /// Items, bytes, the limit and connections.
    levels: [Option<u64>; 4],
}

impl Sample {
    /// Shares `events` among `seconds`, so that they still add up exactly.
    pub fn spread(
        cluster: ClusterId,
        node: NodeId,
        seconds: Range<i64>,
        events: Events,
        facts: &NodeFacts,
    ) -> impl Iterator<Item = Self> + use<> {
        let levels = [facts.items, facts.bytes, facts.limit_bytes, facts.connections];
        let parts = seconds.end.abs_diff(seconds.start);
        seconds.zip(0..parts).map(move |(second, part)| {
            let share = |total: u64| total / parts + u64::from(part < total % parts);
            Self { cluster, node, second, events: events.map(|total| total.map(share)), levels }
        })
    }
}

#[derive(Default)]
pub(super) struct Backlog(Mutex<VecDeque<Sample>>);

impl Backlog {
    fn queue(&self) -> MutexGuard<'_, VecDeque<Sample>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn extend(&self, samples: impl IntoIterator<Item = Sample>) {
        let mut queue = self.queue();
        queue.extend(samples);
        let excess = queue.len().saturating_sub(MAX_BACKLOG);
        queue.drain(..excess);
    }

    fn take_batch(&self) -> Vec<Sample> {
        let mut queue = self.queue();
        let size = queue.len().min(MAX_BATCH);
        queue.drain(..size).collect()
    }

    fn put_back(&self, batch: Vec<Sample>) {
        let mut queue = self.queue();
        batch.into_iter().rev().for_each(|sample| queue.push_front(sample));
    }
}

/// Only seconds that are new are added to their minute, so a batch can be sent twice.
const INSERT: &str = "
    with new as (
        insert into node_samples
        select 1, node_id, to_timestamp(second), cluster_id, 1, gets, hits, misses, sets, updates, deletes,
               evictions, bytes_in, bytes_out, items, bytes, limit_bytes, connections
        from unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)
            as given (cluster_id, node_id, second, gets, hits, misses, sets, updates, deletes, evictions,
                      bytes_in, bytes_out, items, bytes, limit_bytes, connections)
        on conflict do nothing returning *
    )
    insert into node_samples as old
    select 60, node_id, date_trunc('minute', at), cluster_id, count(*), sum(gets), sum(hits), sum(misses),
           sum(sets), sum(updates), sum(deletes), sum(evictions), sum(bytes_in), sum(bytes_out), sum(items),
           sum(bytes), sum(limit_bytes), sum(connections)
    from new group by 2, 3, 4
    on conflict (step, node_id, at) do update set
        seconds = old.seconds + excluded.seconds, gets = old.gets + excluded.gets,
        hits = old.hits + excluded.hits, misses = old.misses + excluded.misses,
        sets = old.sets + excluded.sets, updates = old.updates + excluded.updates,
        deletes = old.deletes + excluded.deletes, evictions = old.evictions + excluded.evictions,
        bytes_in = old.bytes_in + excluded.bytes_in, bytes_out = old.bytes_out + excluded.bytes_out,
        items = old.items + excluded.items, bytes = old.bytes + excluded.bytes,
        limit_bytes = old.limit_bytes + excluded.limit_bytes, connections = old.connections + excluded.connections";

impl Control {
    /// A worker's step: writes the waiting samples, a batch to a statement.
    pub(crate) async fn store_samples(&self) -> Result<()> {
        let backlog = &self.0.collector.backlog;
        loop {
            let batch = backlog.take_batch();
            if batch.is_empty() {
                return Ok(());
            }
            if let Err(problem) = self.insert_samples(&batch).await {
                backlog.put_back(batch);
                return Err(problem);
            }
        }
    }

    async fn insert_samples(&self, batch: &[Sample]) -> Result<()> {
        let mut columns: [Vec<Option<i64>>; 16] = Default::default();
        for sample in batch {
            let keys = [sample.cluster.0, sample.node.0, sample.second].map(Some);
            let figures =
                sample.events.iter().chain(&sample.levels).map(|figure| figure.map(storable));
            for (column, value) in columns.iter_mut().zip(keys.into_iter().chain(figures)) {
                column.push(value);
            }
        }
        let query =
            columns.into_iter().fold(sqlx::query(INSERT), |query, column| query.bind(column));
        query.execute(&self.0.pool).await.map(drop).or_problem()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_reading_is_spread_without_loss() {
        let samples =
            Sample::spread(ClusterId(1), NodeId(1), 10..13, [Some(700); 9], &NodeFacts::default());
        let hits: Vec<_> =
            samples.map(|sample| (sample.second, sample.events[1].unwrap())).collect();
        assert_eq!(hits, [(10, 234), (11, 233), (12, 233)]);
    }
}
