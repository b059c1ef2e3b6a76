//! Notices a `flush_all` that someone has sent straight to a node, and has its copies refilled.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use memdeck_model::{events::Severity, names::NodeId, nodes::NodeSetting};
use memdeck_node_io::{
    admin::{AdminConnection, within},
    stats::StatsReading,
};
use memdeck_store::{
    ConfigTransaction, PgConnection, Result,
    events::Author,
    nodes::{self, NodeRow},
    slot_maps, sql,
};

use crate::{
    health::HealthChecker,
    losses::slots::{Baseline, Blame},
    topology::{self, Topology},
};

const SETTINGS_WAIT: Duration = Duration::from_millis(500);
/// memcached's own clock starts at this, and its `uptime` at zero.
const CLOCK_START: i64 = 60;
/// Two flushes this close can leave the same `oldest`.
const SAME_MOMENT_SECONDS: i64 = 5;
const MAX_DELAY_SECONDS: i64 = 3600;
/// How many buckets an event names before it counts the rest.
const NAMED: usize = 10;

/// For each node with a delayed flush: its count of flushes, and when to ask it again.
pub(crate) type Delayed = HashMap<NodeId, (i64, Instant)>;

/// How many the node has been sent, whether it obeyed them or not.
fn flushes(reading: &StatsReading) -> Option<i64> {
    reading.stats().find(|(name, _)| *name == "cmd_flush")?.1.parse().ok()
}

/// Flushes up to `reading` are no news.
pub(crate) async fn note_flushes(
    db: &mut PgConnection,
    node: NodeId,
    reading: &StatsReading,
) -> Result<()> {
    sql!("update nodes set flushes = $2 where id = $1", node.0, flushes(reading)).execute(db).await
}

/// What has become of the last `flush_all`.
#[derive(Debug, PartialEq)]
enum Flush {
    Refused,
    DueIn(Duration),
    /// With the node's `oldest`, if it tells.
    Done(Option<i64>),
}

/// `known` is the `oldest` of the last flush that was dealt with.
fn judge(settings: &[NodeSetting], uptime: Option<u64>, known: Option<i64>) -> Flush {
    let setting = |name: &str| Some(settings.iter().find(|it| it.name == name)?.value.as_str());
    let oldest: Option<i64> = setting("oldest").and_then(|value| value.parse().ok());
    let clock = uptime.and_then(|uptime| i64::try_from(uptime).ok()?.checked_add(CLOCK_START));
    match oldest.zip(clock).map(|(oldest, clock)| oldest.saturating_sub(clock)) {
        _ if setting("flush_enabled") == Some("no") || oldest == Some(0) => Flush::Refused,
        Some(ahead @ 1..) => {
            Flush::DueIn(Duration::from_secs(ahead.min(MAX_DELAY_SECONDS).unsigned_abs()))
        }
        Some(ahead) if oldest == known && ahead < -SAME_MOMENT_SECONDS => Flush::Refused,
        _ => Flush::Done(oldest),
    }
}

impl HealthChecker {
    /// A part of the health worker's step, for a node that has answered with `reading`.
    pub(super) async fn check_flushes(
        &self,
        node: &NodeRow,
        reading: &StatsReading,
        delayed: &mut Delayed,
    ) -> Result<()> {
        let Some(count) = flushes(reading).filter(|count| node.flushes != Some(*count)) else {
            return Ok(());
        };
        if delayed
            .get(&node.id)
            .is_some_and(|(known, due)| *known == count && *due > Instant::now())
        {
            return Ok(());
        }
        // The count also changes when the node restarts, or its statistics are reset.
        let is_news = count > 0 && node.flushes.is_some();
        let flush = match is_news && reading.incarnation() == node.incarnation {
            true => self.ask_about_flush(node, reading).await,
            false => Flush::Refused,
        };
        if let Flush::DueIn(wait) = flush {
            delayed.insert(node.id, (count, Instant::now() + wait));
            return Ok(());
        }
        let mut change = self.store.change(Author::MEMDECK).await?;
        note_flushes(change.db(), node.id, reading).await?;
        let Flush::Done(oldest) = flush else { return change.commit().await };
        sql!("update nodes set flushed_until = $2 where id = $1", node.id.0, oldest)
            .execute(change.db())
            .await?;
        let node = nodes::find(change.db(), node.id).await?;
        take_flush(&mut change, &node).await?;
        self.publisher.publish(change).await.map(drop)
    }

    /// A node that does not tell is taken to have obeyed at once.
    async fn ask_about_flush(&self, node: &NodeRow, reading: &StatsReading) -> Flush {
        let endpoint = node.endpoint(&self.store.vault);
        let ask =
            async { AdminConnection::connect(&endpoint, SETTINGS_WAIT).await?.settings().await };
        let settings = within(SETTINGS_WAIT, ask).await.ok().flatten().unwrap_or_default();
        judge(&settings, reading.facts.uptime_seconds, node.flushed_until)
    }
}

/// The node leaves the slots that have another copy, to be filled again. It keeps its epochs in the
/// rest, and so what has been written there since.
async fn take_flush(change: &mut ConfigTransaction, node: &NodeRow) -> Result<()> {
    let (id, cluster) = (node.id, node.cluster_id);
    let layout = slot_maps::read(change.db(), cluster).await?;
    let on_node = layout.in_use().filter(|map| {
        map.runs
            .iter()
            .flat_map(|run| run.replicas.iter().chain(&run.backfilling))
            .any(|it| it.node == id)
    });
    let copies: Vec<i32> = on_node.map(|map| map.copies.code().into()).collect();
    let rows: Vec<(i64, String)> = sql!(
        "select id, name from buckets where cluster_id = $1 and copies = any($2) order by name",
        cluster.0,
        copies
    )
    .all(change.db())
    .await?;
    let (ids, buckets): (Vec<i64>, Vec<String>) = rows.into_iter().unzip();
    let effect = match &buckets[..] {
        [] => "No bucket had keys on it.".to_owned(),
        [one] => format!("The bucket {one} lost what it had there."),
        all if all.len() <= NAMED => {
            format!("The buckets {} lost what they had there.", all.join(", "))
        }
        all => {
            let (named, more) = (all[..NAMED].join(", "), all.len() - NAMED);
            format!("The buckets {named} and {more} more lost what they had there.")
        }
    };
    let message = format!("Someone sent flush_all straight to the node {}. {effect}", node.name);
    change
        .log(node.entry("node.flushed", message).buckets(&ids).severity(Severity::Warning))
        .await?;
    if buckets.is_empty() {
        return Ok(());
    }
    let baseline = Baseline::read(change.db(), cluster).await?.flushed(id);
    let topology = Topology::read(change.db(), cluster).await?;
    let others: BTreeSet<NodeId> =
        topology.nodes.iter().filter(|other| other.serves()).map(|other| other.id).collect();
    topology::jump(change.db(), cluster, move |layout| layout.fence_node(id, &others)).await?;
    topology::order_refill(change.db(), cluster).await?;
    let cause = format!("The node {} was flushed, and had the only copy.", node.name);
    baseline.record(change.db(), Blame::Node(id), cause).await
}

/// Whether `reading` shows a flush that has yet to be dealt with.
pub fn has_new_flush(node: &NodeRow, reading: &StatsReading) -> bool {
    flushes(reading).zip(node.flushes).is_some_and(|(now, known)| now > 0 && now != known)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_flush_that_has_taken_effect_counts() {
        for (enabled, oldest, known, expected) in [
            ("yes", "159", None, Flush::Done(Some(159))),
            ("yes", "159", Some(159), Flush::Done(Some(159))),
            ("yes", "190", None, Flush::DueIn(Duration::from_secs(30))),
            ("yes", "70", Some(70), Flush::Refused),
            ("yes", "0", None, Flush::Refused),
            ("no", "159", None, Flush::Refused),
            ("", "", None, Flush::Done(None)),
        ] {
            let settings = [("flush_enabled", enabled), ("oldest", oldest)]
                .map(|(name, value)| NodeSetting { name: name.into(), value: value.into() });
            assert_eq!(judge(&settings, Some(100), known), expected, "{settings:?}");
        }
    }
}
