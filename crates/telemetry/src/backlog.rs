//! Nodes' samples on their way to Postgres.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{Mutex, OnceLock},
};

use memdeck_model::{
    names::{ClusterId, NodeId},
    nodes::NodeFacts,
};
use memdeck_node_io::stats::NodeEvents;
use memdeck_store::{
    Result, Store,
    history::{Figure, HistoryWriter, Retention, SampleKey, SampleKind, Sums, sums::storable},
};
use memdeck_supervisor::lock;

use self::Figure::*;

/// While Postgres is down, this many samples wait (about 12 MB). The oldest go first.
const MAX_BACKLOG: usize = 50_000;
const MAX_BATCH: usize = 5000;
/// The collector's name among those who report. No gateway can have it.
const SOURCE: &str = "(collector)";

/// What [`NodeSample::events`] and [`NodeSample::levels`] hold.
const EVENTS: [Figure; 9] =
    [Gets, Hits, Misses, Sets, Updates, Deletes, Evictions, BytesIn, BytesOut];
const LEVELS: [Figure; 4] = [Items, Bytes, LimitBytes, Connections];

/// One second of one node.
pub(crate) struct NodeSample {
    cluster: ClusterId,
    node: NodeId,
    second: i64,
    events: NodeEvents,
    levels: [Option<u64>; 4],
}

impl NodeSample {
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
    fn write(&self, writer: &mut HistoryWriter) {
        let mut sums = Sums::default();
        let figures =
            EVENTS.into_iter().zip(self.events).chain(LEVELS.into_iter().zip(self.levels));
        for (figure, value) in figures {
            value.into_iter().for_each(|value| sums.add(figure, storable(value)));
        }
        let cluster =
            SampleKey { at: self.second, kind: SampleKind::Cluster, subject: self.cluster.0 };
        writer.add(cluster, &sums);
        writer.measure(cluster);
        sums.add(Seconds, 1);
        writer.add(SampleKey { kind: SampleKind::Node, subject: self.node.0, ..cluster }, &sums);
    }
}

#[derive(Default)]
pub(crate) struct SampleBacklog {
    queue: Mutex<VecDeque<NodeSample>>,
    /// Samples that may have reached Postgres, and the number under which they are sent again.
    sending: tokio::sync::Mutex<(Vec<NodeSample>, u64)>,
    run: OnceLock<u32>,
}

impl SampleBacklog {
    pub fn extend(&self, samples: impl IntoIterator<Item = NodeSample>) {
        let mut queue = lock(&self.queue);
        queue.extend(samples);
        let excess = queue.len().saturating_sub(MAX_BACKLOG);
        queue.drain(..excess);
    }

    /// Writes the waiting samples, a batch to a transaction.
    pub async fn flush(&self, store: &Store, retention: Retention) -> Result<()> {
        let (batch, sequence) = &mut *self.sending.lock().await;
        loop {
            if batch.is_empty() {
                let mut queue = lock(&self.queue);
                let size = queue.len().min(MAX_BATCH);
                (*batch, *sequence) = (queue.drain(..size).collect(), *sequence + 1);
            }
            if batch.is_empty() {
                return Ok(());
            }
            let mut writer = HistoryWriter::begin(store, retention).await?;
            let run: u32 = *self.run.get_or_init(rand::random);
            if storable(*sequence) > writer.advance(SOURCE, run, *sequence).await? {
                batch.iter().for_each(|sample| sample.write(&mut writer));
            }
            writer.commit().await?;
            batch.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_reading_is_spread_without_loss() {
        let (events, facts) = ([Some(700); 9], NodeFacts::default());
        let samples = NodeSample::spread(ClusterId(1), NodeId(1), 10..13, events, &facts);
        let hits: Vec<_> =
            samples.map(|sample| (sample.second, sample.events[1].unwrap())).collect();
        assert_eq!(hits, [(10, 234), (11, 233), (12, 233)]);
    }
}
