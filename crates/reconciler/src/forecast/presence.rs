//! Which nodes still hold the keys that the slot maps say they do.

use std::{collections::BTreeMap, time::Duration};

use futures::{StreamExt, stream};
use memdeck_model::{names::NodeId, nodes::NodeState, routing::NodeEndpoint};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    stats::StatsReading,
};
use memdeck_store::{Result, nodes::NodeRow};

use super::Forecaster;
use crate::{node_flushes::has_new_flush, topology::Topology};

/// For connecting and answering together.
pub(crate) const READ_WAIT: Duration = Duration::from_secs(2);
pub(crate) const READS_AT_ONCE: usize = 128;

/// How new the nodes' readings must be.
#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// Each node is asked after the question was.
    Now,
    /// The collector's last readings will do, for a page that is renewed after each of them.
    EverySecond,
}

pub(crate) enum Presence {
    /// It answers, and is the process that was given the slots.
    Holds(Box<StatsReading>),
    /// It has lost its keys, and the slot maps have yet to follow.
    Restarted,
    /// It has been sent a `flush_all`, and the slot maps have yet to follow.
    Flushed,
    /// It is not yet judged down.
    Silent,
    Down,
}

impl Presence {
    fn of(node: &NodeRow, reading: Option<StatsReading>) -> Self {
        match reading {
            _ if node.down => Self::Down,
            None => Self::Silent,
            Some(reading) if reading.incarnation() != node.incarnation => Self::Restarted,
            Some(reading) if has_new_flush(node, &reading) => Self::Flushed,
            Some(reading) => Self::Holds(Box::new(reading)),
        }
    }

    pub fn reading(&self) -> Option<&StatsReading> {
        if let Self::Holds(reading) = self { Some(reading) } else { None }
    }

    pub fn holds_its_keys(&self) -> bool {
        self.reading().is_some()
    }
}

async fn read(endpoint: &NodeEndpoint) -> Result<StatsReading, NodeError> {
    within(READ_WAIT, async { AdminConnection::connect(endpoint, READ_WAIT).await?.stats().await })
        .await
}

impl Forecaster {
    /// Of each node that has slots, or is being given some. `topology` must have been read before
    /// this is called: a restart in between then shows as one.
    pub(super) async fn presence(
        &self,
        topology: &Topology,
        freshness: Freshness,
    ) -> BTreeMap<NodeId, Presence> {
        let in_use = |node: &&NodeRow| node.is_member() || node.state() == NodeState::Joining;
        let mut readings: BTreeMap<NodeId, StatsReading> = BTreeMap::new();
        let mut to_ask: Vec<(NodeId, NodeEndpoint)> = Vec::new();
        for node in topology.nodes.iter().filter(in_use).filter(|node| !node.down) {
            let seen = self.board.latest(node.id).unwrap_or_default();
            // One that has just failed to answer would only keep the caller waiting.
            match freshness {
                _ if seen.failures > 0 => {}
                Freshness::Now => to_ask.push((node.id, node.endpoint(&self.store.vault))),
                Freshness::EverySecond => {
                    readings.extend(seen.answer.map(|answer| (node.id, answer.reading)));
                }
            }
        }
        let ask = |(id, endpoint): (NodeId, NodeEndpoint)| async move {
            read(&endpoint).await.ok().map(|reading| (id, reading))
        };
        let answers: Vec<Option<(NodeId, StatsReading)>> =
            stream::iter(to_ask).map(ask).buffer_unordered(READS_AT_ONCE).collect().await;
        readings.extend(answers.into_iter().flatten());
        let judge = |node: &NodeRow| (node.id, Presence::of(node, readings.remove(&node.id)));
        topology.nodes.iter().filter(in_use).map(judge).collect()
    }
}
