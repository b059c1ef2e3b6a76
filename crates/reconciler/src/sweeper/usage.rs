//! What sweeps found, in Postgres.

use std::{collections::HashMap, sync::Arc, time::Duration};

use memdeck_model::{
    link::BucketStats,
    names::{BucketId, ClusterId},
    usage::UsageSplit,
};
use memdeck_node_io::catalog::Catalog;
use memdeck_store::{
    Result,
    history::{
        levels::{Evicted, SweepRecord},
        sums::storable,
    },
    sql,
};
use memdeck_supervisor::record_once;
use sqlx::types::Json;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Sweeper,
    pass::{Count, Findings},
};

/// The rows of buckets and nodes are locked against deletion, and passed over if that came first.
const STORE_BUCKETS: &str = "
    with changed as (
        select found.* from unnest($1, $2, $3, $4, $5) as found (bucket_id, items, bytes, evictions, node_evictions)
        left join bucket_usage old using (bucket_id) join buckets on id = bucket_id
        where (found.items, found.bytes, found.evictions, found.node_evictions)
              <> (coalesce(old.items, 0), coalesce(old.bytes, 0), 0, 0)
        for key share of buckets
    )
    insert into bucket_usage as old (bucket_id, items, bytes, evictions, node_evictions, changed_at)
    select *, now() from changed
    on conflict (bucket_id) do update set items = excluded.items, bytes = excluded.bytes,
        evictions = old.evictions + excluded.evictions, node_evictions = old.node_evictions + excluded.node_evictions,
        changed_at = now()";

const STORE_NODES: &str = "
    insert into node_usage
    select node_id, split, case when split is not null then now() end, found.problem
    from unnest($1, $2, $3) as found (node_id, split, problem) join nodes on id = node_id for key share of nodes
    on conflict (node_id) do update set split = excluded.split, swept_at = excluded.swept_at, problem = excluded.problem";

const STORE_WAIT: Duration = Duration::from_secs(20);

type Evictions = HashMap<BucketId, Evicted>;

/// Stores findings beside the sweeper, which must not wait for Postgres: gateways wait for it.
#[derive(Default)]
pub(crate) struct Recorder {
    unstored: Evictions,
    /// If it fails, it gives its evictions back.
    storing: Option<AbortOnDropHandle<Result<(), Evictions>>>,
}

impl Recorder {
    /// False if it is still busy with earlier findings. Of these, only the evictions are then kept.
    pub fn record(
        &mut self,
        sweeper: &Sweeper,
        catalog: &Arc<Catalog>,
        findings: Findings,
    ) -> bool {
        let counts = catalog.buckets.iter().zip(&findings.buckets);
        self.keep(
            counts.map(|(bucket, count)| {
                (bucket.id, Evicted { by_quota: count.evicted, by_nodes: 0 })
            }),
        );
        let lost = findings.node_evictions.iter().flat_map(|(_, lost)| lost);
        self.keep(lost.map(|(bucket, count)| (*bucket, Evicted { by_quota: 0, by_nodes: *count })));
        if self.storing.is_some() {
            return false;
        }
        let (sweeper, catalog, evictions) =
            (sweeper.clone(), Arc::clone(catalog), std::mem::take(&mut self.unstored));
        self.storing =
            Some(AbortOnDropHandle::new(tokio::spawn(record_once("usage", async move {
                let stored =
                    timeout(STORE_WAIT, sweeper.store_usage(&catalog, &findings, &evictions)).await;
                if stored != Ok(Ok(())) {
                    return Err(evictions);
                }
                if findings.nodes.iter().any(|(_, split)| split.is_ok()) || !catalog.has_nodes() {
                    timeout(STORE_WAIT, sweeper.publish_usage(catalog.cluster)).await.ok();
                }
                Ok(())
            }))));
        true
    }

    /// Says once that storing has failed. It does not wait.
    pub async fn has_failed(&mut self) -> bool {
        let Some(ended) = self.storing.take_if(|task| task.is_finished()) else { return false };
        let Ok(Err(evictions)) = ended.await else { return false };
        self.keep(evictions.into_iter());
        true
    }

    fn keep(&mut self, evictions: impl Iterator<Item = (BucketId, Evicted)>) {
        for (bucket, more) in evictions.filter(|(_, more)| *more != Evicted::default()) {
            let kept = self.unstored.entry(bucket).or_default();
            kept.by_quota += more.by_quota;
            kept.by_nodes = kept.by_nodes.saturating_add(more.by_nodes);
        }
    }
}

impl Sweeper {
    async fn store_usage(
        &self,
        catalog: &Catalog,
        findings: &Findings,
        evictions: &Evictions,
    ) -> Result<()> {
        let ids = || catalog.buckets.iter().map(|bucket| bucket.id);
        let column = |figure: fn(&Count) -> u64| -> Vec<i64> {
            findings.buckets.iter().map(figure).map(storable).collect()
        };
        let evicted = |figure: fn(&Evicted) -> u64| -> Vec<i64> {
            ids().map(|id| storable(evictions.get(&id).map_or(0, figure))).collect()
        };
        let results = || findings.nodes.iter().map(|(_, result)| result.as_ref());
        let replicas = catalog.replicas();
        let problems = findings.nodes.iter().map(|(node, result)| {
            let setback = result.as_ref().err().filter(|_| replicas.contains(node))?;
            Some(format!("Quotas cannot be enforced on it. {}", setback.cause()))
        });
        let problems: Vec<Option<String>> = problems.collect();
        let mut record = SweepRecord::begin(&self.store, self.retention).await?;
        // Without a node to count, no count is better than zero.
        if findings.nodes.iter().any(|(_, result)| result.is_ok()) || !catalog.has_nodes() {
            sql!(
                STORE_BUCKETS,
                ids().map(|id| id.0).collect::<Vec<i64>>(),
                column(|count| count.held.items),
                column(|count| count.held.bytes),
                evicted(|evicted| evicted.by_quota),
                evicted(|evicted| evicted.by_nodes)
            )
            .execute(record.db())
            .await?;
        }
        sql!(
            STORE_NODES,
            findings.nodes.iter().map(|(node, _)| node.0).collect::<Vec<i64>>(),
            results()
                .map(|result| result.ok().map(Json))
                .collect::<Vec<Option<Json<&UsageSplit>>>>(),
            problems
        )
        .execute(record.db())
        .await?;
        record.commit(catalog.cluster, evictions).await
    }

    /// Call once a sweep's counts are stored. If this fails, gateways keep the figures that they have.
    pub(crate) async fn publish_usage(&self, cluster: ClusterId) {
        let Ok(mut db) = self.store.connect().await else { return };
        let Ok(rows) = sql!(
            "select id, items, bytes, evictions + node_evictions
             from bucket_usage join buckets on id = bucket_id
             where cluster_id = $1 order by id",
            cluster.0
        )
        .all::<(i64, i64, i64, i64)>(&mut db)
        .await
        else {
            return;
        };
        let buckets = rows.into_iter().map(|(id, items, bytes, evictions)| {
            let [items, bytes, evictions] = [items, bytes, evictions].map(i64::unsigned_abs);
            (BucketId(id), BucketStats { items, bytes, evictions })
        });
        let buckets = buckets.filter(|(_, stats)| *stats != BucketStats::default());
        self.hub.publish_usage(cluster, buckets.collect());
    }
}
