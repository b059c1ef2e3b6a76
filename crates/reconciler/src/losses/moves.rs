//! The keys that a move loses though it copies: those that the nodes it fills evict or refuse.
//!
//! A sample of the keys is stored before the first is copied. If those nodes have dropped anything
//! by the end, they are listed again. A key that is missing may also have been deleted by a client,
//! so no more count as lost than the nodes dropped.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Mutex,
};

use chrono::Utc;
use futures::{StreamExt, stream};
use memdeck_model::{
    names::{ClusterId, NodeId, OperationId},
    operations::BucketLoss,
};
use memdeck_node_io::catalog::Catalog;
use memdeck_protocol::admin::ListedItem;
use memdeck_store::{
    PgConnection, Result,
    events::Author,
    losses::{self, Losses},
    sql,
};
use memdeck_supervisor::lock;
use sqlx::{FromRow, types::Json};

use super::{
    sample::{Counters, KeySample, LossCounter, SampledKey, list_once, read_counters},
    slots::slot_number,
};

const NODES_AT_ONCE: usize = 4;
/// Nodes' clocks tick in whole seconds, each at its own moment.
const EXPIRY_SLACK_SECONDS: i64 = 3;

/// None is a node that did not tell.
type Receivers = BTreeMap<NodeId, Option<Counters>>;

#[derive(FromRow)]
struct SampleRow {
    level: i32,
    is_complete: bool,
    has_gaps: bool,
    #[sqlx(json)]
    receivers: Receivers,
}

/// What the nodes that were filled have dropped meanwhile.
struct Dropped {
    /// Those that have, or may have.
    nodes: BTreeSet<NodeId>,
    /// None if one does not tell.
    items: Option<u64>,
    /// Whether they were also told to delete keys.
    deleted: bool,
}

impl Dropped {
    fn between(before: &Receivers, now: &BTreeMap<NodeId, Counters>, skipped: u64) -> Self {
        let mut dropped = Self { nodes: BTreeSet::new(), items: Some(skipped), deleted: false };
        for (node, before) in before {
            let evicted = now.get(node).zip(before.as_ref()).and_then(|(now, before)| {
                dropped.deleted |= now.deleted != before.deleted;
                let restarted = now.incarnation != before.incarnation;
                now.evicted.checked_sub(if restarted { 0 } else { before.evicted })
            });
            if evicted != Some(0) || skipped > 0 {
                dropped.nodes.insert(*node);
            }
            dropped.items = dropped.items.zip(evicted).map(|(sum, more)| sum.saturating_add(more));
        }
        dropped
    }

    fn cause(&self, catalog: &Catalog) -> String {
        let nodes = match self.nodes.first() {
            Some(node) if self.nodes.len() == 1 => format!("The node {}", catalog.name(*node)),
            _ => "The nodes that it copied to".to_owned(),
        };
        match self.items {
            Some(0) => "The copies that took over had been evicted earlier.".to_owned(),
            Some(_) => format!("{nodes} evicted or refused items during the move."),
            None => format!("{nodes} may have evicted items during the move, and did not tell."),
        }
    }
}

/// A bucket's keys in the sample.
#[derive(Default)]
struct Found {
    held: u64,
    /// Those missing on a node that has dropped items.
    dropped: u64,
    /// Those missing that lacked a copy from the start.
    gaps: u64,
}

/// An operation that has ended unfinished, and whose losses have yet to be measured.
pub(crate) async fn unmeasured(
    db: &mut PgConnection,
    cluster: ClusterId,
) -> Result<Option<OperationId>> {
    let id: Option<i64> = sql!(
        "select id from operation_samples join operations on id = operation_id
         where cluster_id = $1 and state <> 'running' limit 1",
        cluster.0
    )
    .optional_value(db)
    .await?;
    Ok(id.map(OperationId))
}

impl LossCounter {
    pub(crate) async fn has_sample(&self, operation: OperationId) -> Result<bool> {
        sql!("select from operation_samples where operation_id = $1", operation.0)
            .exists(&mut *self.store.connect().await?)
            .await
    }

    /// Before keys are copied. What an earlier attempt has stored stays, as it is older.
    pub(crate) async fn store_sample(
        &self,
        operation: OperationId,
        catalog: &Catalog,
        sample: &mut KeySample,
        counters: &BTreeMap<NodeId, Counters>,
    ) -> Result<()> {
        sample.seal(catalog, counters);
        let receivers: Receivers = (catalog.receivers().into_iter())
            .map(|node| (node, counters.get(&node).cloned()))
            .collect();
        sql!(
            "insert into operation_samples as old (operation_id, level, keys, is_complete,
             has_gaps, receivers)
             select id, $2, $3, $4, $5, $6 from operations where id = $1 and state = 'running'
             on conflict (operation_id) do update
             set receivers = excluded.receivers || old.receivers",
            operation.0,
            sample.level as i32,
            sample.encode(),
            catalog.holders().is_subset(&sample.listed),
            sample.keys.values().any(SampledKey::lacks_a_copy),
            Json(receivers)
        )
        .execute(&mut *self.store.connect().await?)
        .await
    }

    /// Once the slots are where the operation leaves them. `skipped` keys were not copied.
    pub(crate) async fn measure_losses(
        &self,
        cluster: ClusterId,
        operation: OperationId,
        skipped: u64,
    ) -> Result<()> {
        let row: Option<SampleRow> = sql!(
            "select level, is_complete, has_gaps, receivers from operation_samples
                 where operation_id = $1",
            operation.0
        )
        .optional(&mut *self.store.connect().await?)
        .await?;
        let Some(mut row) = row else { return Ok(()) };
        let catalog = self.catalogs.load(cluster).await?;
        let holders = catalog.holders();
        row.receivers.retain(|node, _| holders.contains(node));
        let now =
            read_counters(&catalog, self.board.answering(row.receivers.keys().copied())).await;
        let dropped = Dropped::between(&row.receivers, &now, skipped);
        let losses = match dropped.nodes.is_empty() && !row.has_gaps {
            true => Losses::default(),
            false => self.count_missing(operation, &catalog, &row, &dropped).await?,
        };
        let mut change = self.store.change(Author::MEMDECK).await?;
        if sql!("delete from operation_samples where operation_id = $1", operation.0)
            .count(change.db())
            .await?
            > 0
        {
            losses::record(change.db(), cluster, Some(operation), losses).await?;
        }
        change.commit().await
    }

    /// What is left of `sample` without the keys that `nodes` have as primaries.
    async fn missing_of(
        &self,
        sample: KeySample,
        catalog: &Catalog,
        nodes: BTreeSet<NodeId>,
    ) -> KeySample {
        let missing = &Mutex::new(sample);
        let list = |node: NodeId| async move {
            let tick_off = |key: &[u8], _: ListedItem| lock(missing).tick_off(catalog, node, key);
            if list_once(catalog, node, tick_off).await {
                lock(missing).mark_listed(node);
            }
        };
        stream::iter(self.board.answering(nodes)).for_each_concurrent(NODES_AT_ONCE, list).await;
        std::mem::take(&mut *lock(missing))
    }

    async fn count_missing(
        &self,
        operation: OperationId,
        catalog: &Catalog,
        row: &SampleRow,
        dropped: &Dropped,
    ) -> Result<Losses> {
        let bytes: Vec<u8> =
            sql!("select keys from operation_samples where operation_id = $1", operation.0)
                .value(&mut *self.store.connect().await?)
                .await?;
        let sample = KeySample::decode(row.level.unsigned_abs(), &bytes);
        let mut found: HashMap<u64, Found> = HashMap::new();
        sample.keys.values().for_each(|key| found.entry(key.namespace).or_default().held += 1);
        let suspects = if row.has_gaps { catalog.holders() } else { dropped.nodes.clone() };
        let missing = self.missing_of(sample, catalog, suspects.clone()).await;

        let emptied: Vec<i32> =
            sql!("select emptied from operation_samples where operation_id = $1", operation.0)
                .value(&mut *self.store.connect().await?)
                .await?;
        let emptied: HashSet<i32> = emptied.into_iter().collect();
        let buckets: Vec<(i64, String, i32)> = sql!(
            "select token, name, copies from buckets where cluster_id = $1",
            catalog.cluster.0
        )
        .all(&mut *self.store.connect().await?)
        .await?;
        let copies: HashMap<u64, i32> =
            buckets.iter().map(|(namespace, _, copies)| (*namespace as u64, *copies)).collect();

        let expired_by = Utc::now().timestamp() + EXPIRY_SLACK_SECONDS;
        for key in missing.keys.values().filter(|key| i64::from(key.expires) > expired_by) {
            let primary =
                catalog.run_of(key.namespace, key.slot).and_then(|run| run.replicas.first());
            let Some((primary, copies)) = primary.zip(copies.get(&key.namespace)) else { continue };
            if emptied.contains(&slot_number(*copies, key.slot)) {
                continue;
            }
            let found = found.entry(key.namespace).or_default();
            let is_listed = missing.listed.contains(&primary.node);
            if is_listed && key.lacks_a_copy() {
                found.gaps += 1;
            } else if dropped.nodes.contains(&primary.node)
                && (is_listed || dropped.items.is_some())
            {
                // Any key of a node that lists none may be among those that it dropped.
                found.dropped += 1;
            }
        }

        let weight = missing.weight() as f64;
        let all_missing = found.values().map(|found| found.dropped as f64 * weight).sum::<f64>();
        let part =
            dropped.items.map_or(1.0, |items| (items as f64 / all_missing.max(1.0)).min(1.0));
        let loss = |(namespace, bucket, _): (i64, String, i32)| {
            let found = found.get(&(namespace as u64))?;
            let lost = found.dropped as f64 * part + found.gaps as f64;
            let (keys, share) = (Some((lost * weight).ceil() as u64), lost / found.held as f64);
            (lost > 0.0).then_some(BucketLoss { bucket, keys, share })
        };
        let lost: Vec<BucketLoss> = buckets.into_iter().filter_map(loss).collect();
        let saw_every_key =
            row.level == 0 && row.is_complete && suspects.is_subset(&missing.listed);
        let estimated = !saw_every_key || part < 1.0 || dropped.deleted || row.has_gaps;
        let unknown = lost.is_empty() && !saw_every_key && !dropped.nodes.is_empty();
        Ok(Losses { unknown, ..Losses::new(lost, estimated, dropped.cause(catalog)) })
    }
}
