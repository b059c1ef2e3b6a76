//! Operations on one bucket: starts them, and stores what the planner makes of each step.

use memdeck_model::{
    adoption::AdoptionState,
    names::{BucketId, OperationId},
    operations::{BucketAction, OperationKind},
    routing::{BucketRoute, Snapshot},
};
use memdeck_planner::{
    bucket::{BucketState, adoption_state},
    cluster::ClusterEvent,
    operation::BucketOrder,
};
use sqlx::types::Json;

use crate::{ConfigTransaction, Db, Result, namespaces, operations, sql};

pub async fn enqueue(
    db: &mut Db,
    summary: &str,
    order: BucketOrder,
    keys_per_second: Option<i32>,
) -> Result<OperationId> {
    const SQL: &str = "
        insert into operations (cluster_id, kind, summary, joining, leaving, placements, keys_per_second, bucket_order)
        values ($1, $2, $3, '{}', '{}', '{}', $4, $5) returning id";
    let kind: &str = OperationKind::Rebalance.as_str();
    let query = sql!(SQL, order.cluster.0, kind, summary, keys_per_second, Json(order));
    query.value(db).await.map(OperationId)
}

/// Up to `most` buckets that have an operation running: first those whose next step copies no keys.
/// Among the others it is by chance, so that none waits behind some that are held up for long.
pub async fn busy_buckets(db: &mut Db, most: usize) -> Result<Vec<i64>> {
    const SQL: &str = "
        select (bucket_order ->> 'bucket')::bigint from operations
        where state = 'running' and bucket_order is not null group by 1
        order by bool_and(phase in ('queued', 'copying') and bucket_order ->> 'action' not in ('go_back', 'finish')),
                 random()
        limit $1";
    sql!(SQL, most as i64).values(db).await
}

/// Has the planner change one operation and its bucket, and stores the outcome.
pub async fn edit<T>(
    change: &mut ConfigTransaction,
    id: OperationId,
    work: impl FnOnce(&mut BucketState<'_>) -> T,
) -> Result<T> {
    // The mover reports outside any change, and an older count must not be written over its last.
    sql!("select from operations where id = $1 for no key update", id.0)
        .execute(change.db())
        .await?;
    let (operation, snapshot): (_, Snapshot) =
        (operations::find(change.db(), id).await?, change.snapshot().await?);
    let now = sql!("select now()").value(change.db()).await?;
    let mut state = BucketState::new(&snapshot, operation.clone(), now);
    let outcome: T = work(&mut state);
    if state.operation != operation {
        save(change, state).await?;
    }
    Ok(outcome)
}

async fn save(change: &mut ConfigTransaction, state: BucketState<'_>) -> Result<()> {
    let BucketState { operation, route, filled, retired, event, .. } = state;
    let db: &mut Db = change.db();
    operations::update(db, operation.id, &operation).await?;
    if let Some(route) = &route {
        save_route(db, route).await?;
        let state: &str = adoption_state(route).map_or("finished", AdoptionState::as_str);
        sql!("update adoptions set state = $2 where bucket_id = $1", route.id.0, state)
            .execute(db)
            .await?;
        let action = operation.order.bucket.map(|order| order.action);
        if (operation.phase, action) == (None, Some(BucketAction::Finish)) {
            sql!("delete from adoptions where bucket_id = $1 and state = 'finished'", route.id.0)
                .execute(db)
                .await?;
        }
    }
    if let Some(filled) = &filled {
        namespaces::renew(db, &[filled.id.0]).await?;
        save_route(db, filled).await?;
    }
    for (cluster, namespace) in retired {
        const SQL: &str =
            "insert into retired_tokens (token, cluster_id) values ($1, $2) on conflict do nothing";
        sql!(SQL, namespace.cast_signed(), cluster.0).execute(db).await?;
    }
    let Some(ClusterEvent { kind, severity, message, .. }) = event else { return Ok(()) };
    let buckets: Vec<i64> = route.iter().chain(&filled).map(|route| route.id.0).collect();
    change
        .log(operations::event(kind, &operation, message).severity(severity).buckets(&buckets))
        .await
}

async fn save_route(db: &mut Db, route: &BucketRoute) -> Result<()> {
    let BucketId(id) = route.id;
    let query = sql!(
        "with unmirrored as (delete from bucket_mirrors where bucket_id = $1)
         update buckets set cluster_id = $2, copies = $3, token = $4, next_token = $5 where id = $1",
        id,
        route.cluster.0,
        i32::from(route.copies),
        route.namespace.cast_signed(),
        route.scheduled_flush.map(|flush| flush.namespace.cast_signed())
    );
    query.execute(db).await?;
    let Some(mirror) = route.mirror else { return Ok(()) };
    const SQL: &str = "insert into bucket_mirrors values ($1, $2, $3, $4)";
    sql!(SQL, id, mirror.cluster.0, i32::from(mirror.copies), mirror.salt.cast_signed())
        .execute(db)
        .await
}
