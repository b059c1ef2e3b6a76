//! Records keys that are lost, and keeps the samples by which a move finds them.

use memdeck_model::{
    events::Severity,
    names::{ClusterId, NodeId, OperationId},
};
use memdeck_planner::losses::{Losses, ReceiverCounters};
use sqlx::{Connection, FromRow, types::Json};

use crate::{
    Db, Result, Store, clusters,
    events::{self, Author, NewEvent},
    sql,
};

/// Logs `losses`, if there are any, and adds them to those of `operation`, and of a restart that is
/// under way in the cluster.
pub async fn record(
    db: &mut Db,
    cluster: ClusterId,
    operation: Option<OperationId>,
    losses: Losses,
) -> Result<()> {
    let Some(message) = losses.summary() else { return Ok(()) };
    let name: String = clusters::name_of(db, cluster).await?;
    let names: Vec<&str> = losses.buckets.iter().map(|loss| loss.bucket.as_str()).collect();
    let buckets: Vec<i64> =
        sql!("select id from buckets where name = any($1)", names).values(db).await?;
    const RESTART: &str = "
        select id from operations
        where cluster_id = $1 and state = 'running' and restart_order is not null and started_at is not null";
    let restart: Option<i64> = sql!(RESTART, cluster.0).optional_value(db).await?;
    let mut entry = NewEvent::new("cluster.keys_lost", &name, message.clone());
    for id in restart.map(OperationId).into_iter().chain(operation) {
        const READ: &str = "select summary, losses from operations where id = $1";
        let (summary, stored): (String, Option<Json<Losses>>) = sql!(READ, id.0).one(db).await?;
        let mut all = stored.map_or(Losses::default().or_unknown(true), |it| it.0);
        all.add(losses.clone());
        sql!("update operations set losses = $2 where id = $1", id.0, Json(all))
            .execute(db)
            .await?;
        entry = NewEvent::new("operation.keys_lost", id, format!("{message} See “{summary}”."));
    }
    let entry = entry.cluster(&name).buckets(&buckets).severity(Severity::Warning);
    events::record(db, &Author::MEMDECK, entry).await
}

/// One that this very change has ended counts too. A planned one that has yet to begin does not.
pub async fn operation_hit(
    db: &mut Db,
    cluster: ClusterId,
    node: NodeId,
) -> Result<Option<OperationId>> {
    let query = sql!(
        "select id from operations
         where cluster_id = $1 and (state = 'running' or finished_at = now()) and bucket_order is null
           and restart_order is null and ($2 = any(leaving) or started_at is not null or kind <> 'rebalance')
         order by $2 = any(leaving) desc, started_at, id limit 1",
        cluster.0,
        node.0
    );
    Ok(query.optional_value(db).await?.map(OperationId))
}

/// The snapshot's version, the nodes whose keys are in the buckets' last count, and whether a
/// member's keys have not been counted.
pub async fn last_count(db: &mut Db, cluster: ClusterId) -> Result<(i64, Vec<i64>, bool)> {
    const SQL: &str = "
        with swept as (select id, placement, failed_over, split, swept_at
                       from nodes left join node_usage on node_id = id where cluster_id = $1)
        select snapshot_version,
            array(select id from swept where swept_at = (select max(swept_at) from swept)
                  and (split->'buckets'->>'items')::numeric > 0),
            exists (select from swept where placement is not null and not failed_over and swept_at is null)
        from installation";
    sql!(SQL, cluster.0).one(db).await
}

/// What the cluster held when a move began.
#[derive(FromRow)]
pub struct StoredSample {
    pub level: i32,
    pub is_complete: bool,
    pub has_gaps: bool,
    #[sqlx(json)]
    pub receivers: ReceiverCounters,
}

/// What an earlier attempt has stored stays, as it is older.
pub async fn store_sample(
    store: &Store,
    operation: OperationId,
    sample: &StoredSample,
    keys: &[u8],
) -> Result<()> {
    let query = sql!(
        "insert into operation_samples as old (operation_id, level, keys, is_complete, has_gaps, receivers)
         select id, $2, $3, $4, $5, $6 from operations where id = $1 and state = 'running'
         on conflict (operation_id) do update set receivers = excluded.receivers || old.receivers",
        operation.0, sample.level, keys, sample.is_complete, sample.has_gaps, Json(&sample.receivers)
    );
    let mut db = store.connect().await?;
    // Each pooled connection would keep the megabytes of its largest message.
    query.execute(&mut db).await.map(|()| db.shrink_buffers())
}

pub async fn sample(db: &mut Db, operation: OperationId) -> Result<Option<StoredSample>> {
    let query = sql!(
        "select level, is_complete, has_gaps, receivers from operation_samples where operation_id = $1",
        operation.0
    );
    query.optional(db).await
}

pub async fn sampled_keys(db: &mut Db, operation: OperationId) -> Result<Vec<u8>> {
    let query = sql!("select keys from operation_samples where operation_id = $1", operation.0);
    query.value(db).await.inspect(|_| db.shrink_buffers())
}

/// The slots whose loss has been recorded since the sample was taken.
pub async fn emptied(db: &mut Db, operation: OperationId) -> Result<Vec<i32>> {
    sql!("select emptied from operation_samples where operation_id = $1", operation.0)
        .value(db)
        .await
}

pub async fn mark_emptied(db: &mut Db, cluster: ClusterId, emptied: Vec<i32>) -> Result<()> {
    const SQL: &str = "
        update operation_samples set emptied = array(select distinct unnest(emptied || $2::integer[]))
        where operation_id in (select id from operations where cluster_id = $1)";
    sql!(SQL, cluster.0, emptied).execute(db).await
}

/// False if it is gone already.
pub async fn delete_sample(db: &mut Db, operation: OperationId) -> Result<bool> {
    sql!("delete from operation_samples where operation_id = $1", operation.0).exists(db).await
}

/// An operation that has ended unfinished, and whose losses have yet to be measured.
pub async fn unmeasured(db: &mut Db, cluster: ClusterId) -> Result<Option<OperationId>> {
    let query = sql!(
        "select id from operation_samples join operations on id = operation_id
         where cluster_id = $1 and state <> 'running' limit 1",
        cluster.0
    );
    Ok(query.optional_value(db).await?.map(OperationId))
}
