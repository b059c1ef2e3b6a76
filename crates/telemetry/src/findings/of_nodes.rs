//! Findings about nodes: a hot key, skew, young evictions, connections, clocks and settings.

use std::{cmp::Reverse, collections::HashMap};

use memdeck_model::{
    events::Severity,
    findings::{Finding, FindingKind},
    format::{bytes, count, duration, number, percent},
    insight::{KeyOrder, TopKey},
    link::KeyRates,
    names::ClusterId,
    nodes::NodeState,
    routing::Snapshot,
    slabs::SlabClass,
    stats::Point,
};
use memdeck_node_io::board::NodeBoard;
use memdeck_planner::{drift::UsualSettings, node::NodeRecord};

use super::ranking::{MAX_OF_A_KIND, NEAR_LIMIT, Ranked, finding};
use crate::insight::top_keys::TopKeyLists;

/// The time that nodes' figures are over.
pub const SECONDS: u32 = 30;
/// A key is hot from this share of its node's requests and so many a second, and a danger from more.
const HOT_SHARE: f64 = 0.25;
const HOT_OPS: f64 = 200.0;
const DANGEROUS_OPS: f64 = 5000.0;
/// A node is skewed with so many ops a second, if that is so many times the others' for its weight.
const SKEWED_OPS: f64 = 500.0;
const SKEW: f64 = 2.0;
const YOUNG_SECONDS: u64 = 300;
const NOTABLE_DRIFT_SECONDS: u64 = 30;

/// `coalesces` is whether its bucket coalesces gets.
fn hot_key(key: &TopKey, node: &NodeRecord, coalesces: bool) -> Ranked {
    let words = [
        format!("The key {} of {} is hot", key.key, key.bucket),
        format!(
            "It gets {} requests a second, {} of all that gateways get for {}.",
            number(key.ops_per_second),
            percent(key.node_share),
            node.name
        ),
        match key.hit_ratio {
            Some(ratio) if ratio < 0.5 => {
                "Most of its gets miss. Store a value under it, even one that says \"none\"."
            }
            Some(_) if coalesces => {
                "Its bucket coalesces gets, so the node sees fewer of them. To spare the gateways \
                 too, keep its value in the application for a second or two."
            }
            Some(_) => {
                "More nodes will not spread one key. Have its bucket coalesce gets, so that they \
                 share trips to the node. Or keep its value in the application for a second or two."
            }
            None => {
                "More nodes will not spread one key. Keep its value in the application for a \
                  second or two, or split it into several keys."
            }
        }
        .to_owned(),
    ];
    let severity =
        if key.ops_per_second < DANGEROUS_OPS { Severity::Info } else { Severity::Warning };
    let found = finding(FindingKind::HotKey, severity, words);
    let (bucket, name) = (Some(key.bucket.clone()), Some(key.key.clone()));
    (key.ops_per_second, Finding { node: Some(node.id), bucket, key: name, ..found })
}

fn of_node(kind: FindingKind, node: &NodeRecord, words: [String; 3]) -> Finding {
    Finding { node: Some(node.id), ..finding(kind, Severity::Warning, words) }
}

fn per_second(count: Option<u64>, point: &Point) -> Option<f64> {
    Some(count? as f64 / f64::from(point.seconds.max(1)))
}

/// None while slots are on the move, when nodes are unequal by design.
fn skewed_nodes(nodes: &[&NodeRecord], figures: &HashMap<i64, Point>) -> Vec<Ranked> {
    if nodes.iter().any(|node| matches!(node.state(), NodeState::Joining | NodeState::Draining)) {
        return Vec::new();
    }
    let load = |node: &NodeRecord| {
        let point = figures.get(&node.id.0).filter(|_| node.serves())?;
        Some(per_second(point.ops, point)? / f64::from(node.weight.max(1)))
    };
    let loads: Vec<(f64, &NodeRecord)> =
        nodes.iter().filter_map(|n| Some((load(n)?, *n))).collect();
    let total: f64 = loads.iter().map(|(load, _)| load).sum();
    let skewed = loads.iter().filter(|_| loads.len() > 1).filter_map(|(load, node)| {
        let weight = f64::from(node.weight.max(1));
        let (ops, usual) = (load * weight, (total - load).max(0.0) / (loads.len() - 1) as f64 * weight);
        (ops >= SKEWED_OPS && ops >= usual * SKEW).then(|| {
            let words = [
                format!("{} has far more than its share of the requests", node.name),
                format!(
                    "It answers {} requests a second. The other nodes average {} for the same weight.",
                    number(ops),
                    number(usual)
                ),
                "Look at its top keys for a hot key or a crowded {region}. For clients that go \
                 straight to it, run a capture, and check that their node lists are complete."
                    .to_owned(),
            ];
            (ops - usual, of_node(FindingKind::SkewedNode, node, words))
        })
    });
    skewed.collect()
}

/// A class whose oldest item is no longer young has stopped evicting young ones.
pub fn young_evictions(node: &NodeRecord, rate: f64, classes: &[SlabClass]) -> Option<Ranked> {
    let is_young = |class: &&SlabClass| {
        class.evicted_age_seconds.is_some_and(|age| age < YOUNG_SECONDS)
            && class.age_seconds.is_none_or(|age| age < YOUNG_SECONDS)
    };
    let class = classes.iter().filter(is_young).max_by_key(|class| class.evictions)?;
    let words = [
        format!("{} is evicting young items", node.name),
        format!(
            "It evicts {} items a second. The last one in its class of {} had been unused for {}.",
            number(rate),
            bytes(class.chunk_bytes),
            duration(class.evicted_age_seconds?)
        ),
        "Give it more memory, add a node, or lower quotas. Its slab classes show where the memory is."
            .to_owned(),
    ];
    Some((rate, of_node(FindingKind::YoungEvictions, node, words)))
}

/// What their figures and their last readings say of `nodes`, those of a cluster that are up.
pub fn all(nodes: &[&NodeRecord], figures: &HashMap<i64, Point>, board: &NodeBoard) -> Vec<Ranked> {
    let of_each =
        nodes.iter().flat_map(|node| [connection_limit(node, board), clock_drift(node, board)]);
    skewed_nodes(nodes, figures).into_iter().chain(of_each.flatten()).collect()
}

pub fn hot_keys(
    nodes: &[&NodeRecord],
    lists: &TopKeyLists,
    snapshot: &Snapshot,
    cluster: ClusterId,
) -> Vec<Ranked> {
    let stands_out = |row: &KeyRates| f64::from(row.ops / row.node_ops) >= HOT_SHARE / 4.0;
    let keys = lists.of_cluster(snapshot, cluster, stands_out, (KeyOrder::Ops, usize::MAX));
    let hot = keys.iter().filter(|it| it.node_share >= HOT_SHARE && it.ops_per_second >= HOT_OPS);
    let describe = |key: &TopKey| {
        let coalesces = snapshot.buckets.iter().any(|it| it.coalesce_gets && it.name == key.bucket);
        Some(hot_key(key, nodes.iter().find(|it| it.id == key.node)?, coalesces))
    };
    hot.filter_map(describe).collect()
}

/// The nodes whose slab classes are worth a look, with their evictions a second.
pub fn evicting<'a>(
    up: &[&'a NodeRecord],
    points: &HashMap<i64, Point>,
) -> Vec<(f64, &'a NodeRecord)> {
    let rate = |node: &&'a NodeRecord| {
        let point = points.get(&node.id.0)?;
        Some((per_second(point.evictions, point).filter(|rate| *rate >= 1.0)?, *node))
    };
    let mut evicting: Vec<(f64, &NodeRecord)> = up.iter().filter_map(rate).collect();
    evicting.sort_by_key(|(rate, _)| Reverse(*rate as u64));
    evicting.truncate(MAX_OF_A_KIND);
    evicting
}

/// Those that differ from the others of `nodes`, which are all of a cluster's.
pub fn differing(nodes: &[NodeRecord]) -> Vec<Ranked> {
    let usual = UsualSettings::of(nodes);
    let differs = |node: &NodeRecord| {
        let differences = Some(usual.differences(node)).filter(|it| !it.is_empty())?;
        let next_step: &str = match node.process {
            Some(_) => "A rolling restart gives all managed nodes the same settings.",
            None => "Put it in maintenance, and start it as the others are started.",
        };
        let title: String = format!("{} differs from the other nodes", node.name);
        let words = [title, differences.join(" "), next_step.to_owned()];
        let found: Finding = of_node(FindingKind::SettingsDiffer, node, words);
        Some((differences.len() as f64, Finding { severity: Severity::Info, ..found }))
    };
    nodes.iter().filter(|node| !node.is_in_maintenance()).filter_map(differs).collect()
}

fn clock_drift(node: &NodeRecord, board: &NodeBoard) -> Option<Ranked> {
    let ahead: i64 = board.clock_ahead(node.id)?;
    let seconds: u64 = Some(ahead.unsigned_abs()).filter(|it| *it >= NOTABLE_DRIFT_SECONDS)?;
    // To the nearest minute, so that the words stay the same from one reading to the next.
    let drift = duration(if seconds < 60 { seconds } else { (seconds + 30) / 60 * 60 });
    let (side, effect) = if ahead > 0 { ("ahead", "early") } else { ("behind", "late") };
    let words = [
        format!("The clock of {} is {drift} {side}", node.name),
        format!(
            "That is by the control server's clock. An item that a direct client stores to expire \
             at a Unix time goes {drift} {effect}. Gateways correct for it."
        ),
        "memcached reads the time only when it starts. Check the clock of its host, and then \
         restart it, which empties it."
            .to_owned(),
    ];
    Some((seconds as f64, of_node(FindingKind::ClockDrift, node, words)))
}

fn connection_limit(node: &NodeRecord, board: &NodeBoard) -> Option<Ranked> {
    let next_step = "Restart it with a higher -c, shrink the clients' pools, or send them through \
                     a gateway, which needs one connection for each of its threads.";
    if board.is_full(node.id) {
        let words = [
            format!("{} is at its limit of connections", node.name),
            "It answers new ones with “ERROR Too many open connections”, so a gateway that has \
             none yet fails its requests. It is alive, and is not failed over."
                .to_owned(),
            next_step.to_owned(),
        ];
        return Some((1.0, of_node(FindingKind::ConnectionsNearLimit, node, words)));
    }
    let facts = board.facts(node.id)?;
    let (open, limit) = (facts.connections?, facts.max_connections.filter(|limit| *limit > 0)?);
    let share = open as f64 / limit as f64;
    (share >= NEAR_LIMIT).then(|| {
        let [open, limit] = [open, limit].map(count);
        let words = [
            format!("{} is near its limit of connections", node.name),
            format!("{open} of {limit} are open. At the limit it turns clients away."),
            next_step.to_owned(),
        ];
        (share, of_node(FindingKind::ConnectionsNearLimit, node, words))
    })
}
