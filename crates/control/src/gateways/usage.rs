//! Tells the gateways what the console shows of each bucket, for its clients' `stats`.

use memdeck_model::{
    link::BucketStats,
    names::{BucketId, ClusterId},
};

use crate::{Control, store::OrProblem};

impl Control {
    /// Call once a sweep's counts are stored. If this fails, gateways keep the figures that they have.
    pub(crate) async fn publish_usage(&self, cluster: ClusterId) {
        let query = sqlx::query_as::<_, (i64, i64, i64, i64)>(
            "select id, items, bytes, evictions + node_evictions
             from bucket_usage join buckets on id = bucket_id
             where cluster_id = $1 order by id",
        );
        let Ok(rows) = query.bind(cluster.0).fetch_all(&self.0.pool).await.or_problem() else {
            return;
        };
        let buckets = rows.into_iter().map(|(id, items, bytes, evictions)| {
            let [items, bytes, evictions] = [items, bytes, evictions].map(i64::unsigned_abs);
            (BucketId(id), BucketStats { items, bytes, evictions })
        });
        let buckets = buckets.filter(|(_, stats)| *stats != BucketStats::default());
        self.0.hub.publish_usage(cluster, buckets.collect());
    }
}
