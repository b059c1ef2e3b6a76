//! Nodes' samples on their way to Postgres.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{Mutex, MutexGuard},
};

use memdeck_model::{
    names::{ClusterId, NodeId},
    nodes::NodeFacts,
};
use memdeck_node_io::stats::NodeEvents;
use memdeck_store::{
    Result,
    history::{
        sums::{
            Figure::{self, *},
            Key, Kind, Sums, storable,
        },
        writer::Writer,
    },
};
use memdeck_supervisor::lock;

use super::collector::Collector;

/// While Postgres is down, this many samples wait (about 12 MB). The oldest go first.
const MAX_BACKLOG: usize = 50_000;
const MAX_BATCH: usize = 5000;
/// The collector's name among those who report. No gateway can have it.
const SOURCE: &str = "(collector)";

/// What [`Sample::events`] and [`Sample::levels`] hold.
const EVENTS: [Figure; 9] =
    [Gets, Hits, Misses, Sets, Updates, Deletes, Evictions, BytesIn, BytesOut];
const LEVELS: [Figure; 4] = [Items, Bytes, LimitBytes, Connections];

/// One second of one node.
pub(crate) struct Sample {
    cluster: ClusterId,
    node: NodeId,
    second: i64,
    events: NodeEvents,
    levels: [Option<u64>; 4],
}

impl Sample {
    /// Shares `events` among `seconds`, so that they still add up exactly.
    pub fn spread(
        cluster: ClusterId,
        node: NodeId,
        seconds: Range<i64>,
        events: NodeEvents,
        facts: &NodeFacts,
    ) -> impl Iterator<Item = Self> + use<> {
        let levels = [facts.items, facts.bytes, facts.limit_bytes, facts.connections];
        let parts = seconds.end.abs_diff(seconds.start);
        seconds.zip(0..parts).map(move |(second, part)| {
            let share = |total: u64| total / parts + u64::from(part < total % parts);
            Self { cluster, node, second, events: events.map(|total| total.map(share)), levels }
        })
    }

    /// Also to its cluster, so that a chart need not add up the nodes.
    fn write(&self, writer: &mut Writer) {
        let mut sums = Sums::default();
        let figures =
            EVENTS.into_iter().zip(self.events).chain(LEVELS.into_iter().zip(self.levels));
        for (figure, value) in figures {
            value.into_iter().for_each(|value| sums.add(figure, storable(value)));
        }
        let cluster = Key { at: self.second, kind: Kind::Cluster, subject: self.cluster.0 };
        writer.add(cluster, &sums);
        writer.measure(cluster);
        sums.add(Seconds, 1);
        writer.add(Key { at: self.second, kind: Kind::Node, subject: self.node.0 }, &sums);
    }
}

/// Samples that may have reached Postgres. They are sent again under the same number.
#[derive(Default)]
struct Sending {
    sequence: u64,
    batch: Vec<Sample>,
}

pub(crate) struct Backlog {
    queue: Mutex<VecDeque<Sample>>,
    sending: tokio::sync::Mutex<Sending>,
    run: u32,
}

impl Default for Backlog {
    fn default() -> Self {
        Self {
            queue: Mutex::default(),
            sending: tokio::sync::Mutex::default(),
            run: rand::random(),
        }
    }
}

impl Backlog {
    fn queue(&self) -> MutexGuard<'_, VecDeque<Sample>> {
        lock(&self.queue)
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
}

impl Collector {
    /// A worker's step: writes the waiting samples, a batch to a transaction.
    pub(crate) async fn store_samples(&self) -> Result<()> {
        self.await_readings().await;
        let backlog = &self.backlog;
        let mut sending = backlog.sending.lock().await;
        loop {
            if sending.batch.is_empty() {
                *sending = Sending { sequence: sending.sequence + 1, batch: backlog.take_batch() };
            }
            if sending.batch.is_empty() {
                return Ok(());
            }
            let mut writer = self.history.writer().await?;
            let counted = writer.advance(SOURCE, backlog.run, sending.sequence).await?;
            if storable(sending.sequence) > counted {
                sending.batch.iter().for_each(|sample| sample.write(&mut writer));
            }
            writer.commit().await?;
            sending.batch.clear();
        }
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
