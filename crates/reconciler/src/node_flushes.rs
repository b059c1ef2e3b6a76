//! Notices a `flush_all` that someone has sent straight to a node, and has its copies refilled.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use memdeck_model::{events::Severity, names::NodeId, nodes::NodeSetting};
use memdeck_node_io::{
    admin::{AdminConnection, within},
    stats::StatsReading,
};
use memdeck_planner::node::NodeRecord;
use memdeck_store::{Author, ConfigTransaction, Result, Store, catalog, nodes, slot_maps};

use crate::{edit::edit, publisher::Publisher};

const SETTINGS_WAIT: Duration = Duration::from_millis(500);
/// memcached's own clock starts at this, and its `uptime` at zero.
const CLOCK_START: i64 = 60;
/// Two flushes this close can leave the same `oldest`.
const SAME_MOMENT_SECONDS: i64 = 5;
const MAX_DELAY_SECONDS: i64 = 3600;
/// How many buckets an event names before it counts the rest.
const NAMED: usize = 10;

/// For each node with a delayed flush: its count of flushes, and when to ask it again.
pub(crate) type DelayedFlushes = HashMap<NodeId, (i64, Instant)>;

/// How many the node has been sent, whether it obeyed them or not.
pub(crate) fn flushes(reading: &StatsReading) -> Option<i64> {
    reading.stat("cmd_flush")
}

/// What has become of the last `flush_all`.
#[derive(Debug, PartialEq)]
enum NodeFlush {
    Refused,
    DueIn(Duration),
    /// With the node's `oldest`, if it tells.
    Done(Option<i64>),
}

/// `known` is the `oldest` of the last flush that was dealt with.
fn judge(settings: &[NodeSetting], uptime: Option<u64>, known: Option<i64>) -> NodeFlush {
    let setting = |name: &str| Some(settings.iter().find(|it| it.name == name)?.value.as_str());
    let oldest: Option<i64> = setting("oldest").and_then(|value| value.parse().ok());
    let clock = uptime.and_then(|uptime| i64::try_from(uptime).ok()?.checked_add(CLOCK_START));
    match oldest.zip(clock).map(|(oldest, clock)| oldest.saturating_sub(clock)) {
        _ if setting("flush_enabled") == Some("no") || oldest == Some(0) => NodeFlush::Refused,
        Some(ahead @ 1..) => {
            NodeFlush::DueIn(Duration::from_secs(ahead.min(MAX_DELAY_SECONDS).unsigned_abs()))
        }
        Some(ahead) if oldest == known && ahead < -SAME_MOMENT_SECONDS => NodeFlush::Refused,
        _ => NodeFlush::Done(oldest),
    }
}

/// A part of the health worker's step, for a node that has answered with `reading`.
pub(crate) async fn check_flushes(
    store: &Store,
    publisher: &Publisher,
    node: &NodeRecord,
    reading: &StatsReading,
    delayed: &mut DelayedFlushes,
) -> Result<()> {
    let Some(count) = flushes(reading).filter(|count| node.flushes != Some(*count)) else {
        return Ok(());
    };
    if delayed.get(&node.id).is_some_and(|(known, due)| *known == count && *due > Instant::now()) {
        return Ok(());
    }
    // The count also changes when the node restarts, or its statistics are reset.
    let is_news = count > 0 && node.flushes.is_some();
    let flush = match is_news && reading.incarnation() == node.incarnation {
        true => ask_about_flush(store, node, reading).await,
        false => NodeFlush::Refused,
    };
    if let NodeFlush::DueIn(wait) = flush {
        delayed.insert(node.id, (count, Instant::now() + wait));
        return Ok(());
    }
    let mut change = store.change(Author::MEMDECK).await?;
    let until = if let NodeFlush::Done(oldest) = flush { oldest } else { node.flushed_until };
    nodes::store_flushes(change.db(), node.id, count, until).await?;
    if flush == NodeFlush::Refused {
        return change.commit().await;
    }
    take_flush(&mut change, node).await?;
    publisher.publish(change).await.map(drop)
}

/// A node that does not tell is taken to have obeyed at once.
async fn ask_about_flush(store: &Store, node: &NodeRecord, reading: &StatsReading) -> NodeFlush {
    let endpoint = store.vault.endpoint(node);
    let ask = async { AdminConnection::connect(&endpoint, SETTINGS_WAIT).await?.settings().await };
    let settings = within(SETTINGS_WAIT, ask).await.ok().flatten().unwrap_or_default();
    judge(&settings, reading.facts.uptime_seconds, node.flushed_until)
}

/// Logs which buckets had keys on the node, and has their copies refilled.
async fn take_flush(change: &mut ConfigTransaction, node: &NodeRecord) -> Result<()> {
    let (id, cluster) = (node.id, node.cluster_id);
    let layout = slot_maps::read(change.db(), cluster).await?;
    let on_node =
        layout.in_use().filter(|map| map.runs.iter().any(|it| it.replica_on(id).is_some()));
    let copies: Vec<u8> = on_node.map(|map| map.copies.code()).collect();
    let all = catalog::buckets(change.db(), cluster).await?.into_iter();
    let (ids, buckets): (Vec<i64>, Vec<String>) =
        all.filter(|it| copies.contains(&it.copies)).map(|it| (it.id.0, it.name)).unzip();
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
    let event = nodes::event("node.flushed", node, message).buckets(&ids);
    change.log(event.severity(Severity::Warning)).await?;
    if buckets.is_empty() {
        return Ok(());
    }
    edit(change, cluster, move |state| state.take_flush(id)).await
}

/// Whether `reading` shows a flush that has yet to be dealt with.
pub fn has_new_flush(node: &NodeRecord, reading: &StatsReading) -> bool {
    flushes(reading).zip(node.flushes).is_some_and(|(now, known)| now > 0 && now != known)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_flush_that_has_taken_effect_counts() {
        for (enabled, oldest, known, expected) in [
            ("yes", "159", None, NodeFlush::Done(Some(159))),
            ("yes", "159", Some(159), NodeFlush::Done(Some(159))),
            ("yes", "190", None, NodeFlush::DueIn(Duration::from_secs(30))),
            ("yes", "70", Some(70), NodeFlush::Refused),
            ("yes", "0", None, NodeFlush::Refused),
            ("no", "159", None, NodeFlush::Refused),
            ("", "", None, NodeFlush::Done(None)),
        ] {
            let settings = [("flush_enabled", enabled), ("oldest", oldest)]
                .map(|(name, value)| NodeSetting { name: name.into(), value: value.into() });
            assert_eq!(judge(&settings, Some(100), known), expected, "{settings:?}");
        }
    }
}
