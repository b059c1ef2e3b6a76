//! Buckets' namespaces, the prefixes of their stored keys. A flush is a new one.

use chrono::{DateTime, Utc};
use memdeck_model::{names::BucketId, routing::NAMESPACE_BITS};

use crate::{Db, Result, sql};

/// Random, not counted, so that a reset database or a second Memdeck never meets old data.
pub fn generate() -> i64 {
    (rand::random::<u64>() >> (u64::BITS - NAMESPACE_BITS)) as i64
}

/// Gives each bucket a new namespace, and drops any flush that was still to come.
pub async fn renew(db: &mut Db, buckets: &[i64]) -> Result<()> {
    let namespaces: Vec<i64> = buckets.iter().map(|_| generate()).collect();
    let query = sql!(
        "with retired as (
             insert into retired_tokens (token, cluster_id)
             select old, cluster_id from buckets, unnest(array[token, next_token]) as old
             where id = any($1) and old is not null
             union select old # salt, m.cluster_id
             from buckets join bucket_mirrors m on bucket_id = id, unnest(array[token, next_token]) as old
             where id = any($1) and old is not null on conflict do nothing
         )
         update buckets set token = new.token, next_token = null, flush_at = null
         from unnest($1::bigint[], $2::bigint[]) as new (id, token) where buckets.id = new.id",
        buckets,
        namespaces
    );
    query.execute(db).await
}

/// Gateways switch to a delayed flush's namespace by the clock. This brings the rows up to date.
pub async fn apply_due_flushes(db: &mut Db) -> Result<()> {
    let query = sql!(
        "with retired as (
             insert into retired_tokens (token, cluster_id)
             select token, cluster_id from buckets where flush_at <= $1
             union select token # salt, m.cluster_id from buckets join bucket_mirrors m on bucket_id = id
             where flush_at <= $1 on conflict do nothing
         )
         update buckets set token = next_token, next_token = null, flush_at = null
         where flush_at <= $1",
        Utc::now()
    );
    query.execute(db).await
}

/// A namespace that is still to come is kept: a gateway whose clock is ahead may use it already.
pub async fn schedule_flush(db: &mut Db, bucket: BucketId, at: DateTime<Utc>) -> Result<()> {
    let query = sql!(
        "update buckets set next_token = coalesce(next_token, $2), flush_at = $3 where id = $1",
        bucket.0,
        generate(),
        at
    );
    query.execute(db).await
}
