//! Adds up the gateways' newest lists of top keys.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use chrono::{SubsecRound, Utc};
use memdeck_model::{
    insight::{KeyOrder, MAX_TOP_KEYS, TOP_KEYS_SECONDS, TopKey, TopKeys, TopKeysQuery},
    link::{KeyRates, MAX_REPORTED_KEYS, TOP_KEYS_PAUSE},
    names::{BucketId, ClusterId, NodeId},
    problem::Problem,
    routing::Snapshot,
};
use memdeck_protocol::keys::MAX_KEY;
use memdeck_store::Result;
use memdeck_supervisor::lock;

/// A list that has not been replaced by then is of a gateway that has gone.
const LIST_LIFE: Duration = TOP_KEYS_PAUSE.saturating_mul(2);
/// In all lists together. Each has its leading keys first, so it loses the least by a cut.
const MAX_ROWS: usize = 100_000;

type RatedKeys = Arc<[KeyRates]>;

/// By gateway, with when each came.
#[derive(Default)]
pub struct TopKeyLists(Mutex<HashMap<String, (Instant, RatedKeys)>>);

/// One key, over all gateways and nodes.
#[derive(Default)]
struct KeySum {
    ops: f64,
    hits: f64,
    misses: f64,
    bytes: f64,
    value_bytes: Option<u32>,
    /// For each node, the key's ops and all ops there.
    nodes: Vec<(NodeId, f64, f64)>,
}

impl KeySum {
    fn add(&mut self, row: &KeyRates) {
        let (ops, node_ops) = (f64::from(row.ops), f64::from(row.node_ops.max(row.ops)));
        self.ops += ops;
        self.hits += f64::from(row.hits);
        self.misses += f64::from(row.misses);
        self.bytes += f64::from(row.bytes);
        self.value_bytes = self.value_bytes.max(row.value_bytes);
        match self.nodes.iter_mut().find(|(node, ..)| *node == row.node) {
            Some((_, own, all)) => (*own, *all) = (*own + ops, *all + node_ops),
            None => self.nodes.push((row.node, ops, node_ops)),
        }
    }

    fn measure(&self, order: KeyOrder) -> f64 {
        match order {
            KeyOrder::Ops => self.ops,
            KeyOrder::Misses => self.misses,
            KeyOrder::Size => self.value_bytes.unwrap_or(0).into(),
        }
    }

    fn describe(&self, bucket: &str, key: &str) -> Option<TopKey> {
        let (node, own, all) = self.nodes.iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
        let gets = self.hits + self.misses;
        Some(TopKey {
            key: key.to_owned(),
            bucket: bucket.to_owned(),
            node: *node,
            node_share: own / all,
            ops_per_second: self.ops,
            misses_per_second: self.misses,
            hit_ratio: (gets > 0.0).then(|| self.hits / gets),
            bytes_per_second: self.bytes,
            value_bytes: self.value_bytes.map(u64::from),
        })
    }
}

/// Whether a gateway can have written it.
pub(super) fn is_key(text: &str) -> bool {
    text.len() <= MAX_KEY * r"\x00".len() && !text.contains(char::is_control)
}

/// Whether a gateway can have measured it.
fn is_sound(row: &KeyRates) -> bool {
    let rates = [row.ops, row.hits, row.misses, row.bytes, row.node_ops];
    row.ops > 0.0
        && rates.iter().all(|rate| (0.0..f32::INFINITY).contains(rate))
        && is_key(&row.key)
}

impl TopKeyLists {
    pub fn replace(&self, gateway: &str, list: &[KeyRates]) {
        let mut lists = lock(&self.0);
        lists.retain(|id, (came, _)| id != gateway && came.elapsed() < LIST_LIFE);
        let busy = lists.values().filter(|(_, other)| !other.is_empty()).count();
        let share = MAX_REPORTED_KEYS.min(MAX_ROWS / (busy + 1));
        for (_, other) in lists.values_mut().filter(|(_, other)| other.len() > share) {
            *other = other[..share].into();
        }
        let list: RatedKeys =
            list.iter().filter(|row| is_sound(row)).take(share).cloned().collect();
        lists.insert(gateway.to_owned(), (Instant::now(), list));
    }

    /// Adds the time that the newest list is of.
    pub fn dated(&self, items: Vec<TopKey>) -> TopKeys {
        let age = lock(&self.0).values().map(|(came, _)| came.elapsed()).min();
        let to = age.filter(|age| *age < LIST_LIFE).map(|age| (Utc::now() - age).trunc_subsecs(0));
        let from = to.map(|to| to - Duration::from_secs(TOP_KEYS_SECONDS));
        TopKeys { items, next: None, from, to }
    }

    /// The first `limit` keys of the `buckets`, counting only the rows that are `wanted`.
    pub fn leaders(
        &self,
        buckets: &HashMap<BucketId, &str>,
        wanted: impl Fn(&KeyRates) -> bool,
        (order, limit): (KeyOrder, usize),
    ) -> Vec<TopKey> {
        let lists: Vec<RatedKeys> = self.current();
        let rows = lists.iter().flat_map(|list| list.iter()).filter(|row| wanted(row));
        rank(buckets, rows, &[order], limit)
    }

    /// Each gateway's newest list.
    pub(super) fn current(&self) -> Vec<RatedKeys> {
        (lock(&self.0).values())
            .filter(|(came, _)| came.elapsed() < LIST_LIFE)
            .map(|(_, list)| Arc::clone(list))
            .collect()
    }

    pub fn of_cluster(
        &self,
        snapshot: &Snapshot,
        cluster: ClusterId,
        wanted: impl Fn(&KeyRates) -> bool,
        ranking: (KeyOrder, usize),
    ) -> Vec<TopKey> {
        let buckets = snapshot.buckets.iter().filter(|bucket| bucket.cluster == cluster);
        self.leaders(&buckets.map(|it| (it.id, it.name.as_str())).collect(), wanted, ranking)
    }
}

/// The keys of the `buckets` that are among the first `limit` in any of the `orders`.
pub(super) fn rank<'a>(
    buckets: &HashMap<BucketId, &str>,
    rows: impl Iterator<Item = &'a KeyRates>,
    orders: &[KeyOrder],
    limit: usize,
) -> Vec<TopKey> {
    let mut sums: HashMap<(&str, &str), KeySum> = HashMap::new();
    for row in rows {
        if let Some(bucket) = buckets.get(&row.bucket) {
            sums.entry((*bucket, row.key.as_str())).or_default().add(row);
        }
    }
    let mut leaders: Vec<(&(&str, &str), &KeySum)> = Vec::new();
    for &order in orders {
        let mut ranked: Vec<(&(&str, &str), &KeySum)> =
            sums.iter().filter(|(_, sum)| sum.measure(order) > 0.0).collect();
        ranked.sort_unstable_by(|(a_name, a), (b_name, b)| {
            b.measure(order).total_cmp(&a.measure(order)).then_with(|| a_name.cmp(b_name))
        });
        ranked.truncate(limit);
        ranked.retain(|(name, _)| leaders.iter().all(|(listed, _)| listed != name));
        leaders.extend(ranked);
    }
    leaders.into_iter().filter_map(|((bucket, key), sum)| sum.describe(bucket, key)).collect()
}

pub fn parse(query: TopKeysQuery) -> Result<(KeyOrder, usize)> {
    let limit = query.limit.unwrap_or(MAX_TOP_KEYS);
    if !(1..=MAX_TOP_KEYS).contains(&limit) {
        return Err(Problem::invalid("limit", format!("Ask for 1 to {MAX_TOP_KEYS} keys.")));
    }
    Ok((query.by.unwrap_or(KeyOrder::Ops), limit))
}
