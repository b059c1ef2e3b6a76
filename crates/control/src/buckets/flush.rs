//! Flushing. A flush is a new namespace: no node is told, whatever the bucket holds.

use std::time::Instant;

use chrono::{TimeDelta, Utc};
use memdeck_model::{
    gateways::Applied, limits::BucketMode, link::FlushRequest, problem::Problem,
    routing::NAMESPACE_BITS,
};
use sqlx::PgConnection;
use tokio::time::sleep;

use super::{
    entry, find,
    tenant_queue::{Requester, commit_unpublished},
};
use crate::{Actor, Control, Result, access::Permission, events::Entry, store::OrProblem, tenants};

/// Random, not counted, so that a reset database or a second Memdeck never meets old data.
pub(crate) fn new_namespace() -> i64 {
    (rand::random::<u64>() >> (u64::BITS - NAMESPACE_BITS)) as i64
}

/// Gives each bucket a new namespace, and drops any flush that was still to come.
pub(super) async fn renew_namespaces(db: &mut PgConnection, buckets: &[i64]) -> Result<()> {
    let namespaces: Vec<i64> = buckets.iter().map(|_| new_namespace()).collect();
    sqlx::query(
        "with retired as (
             insert into retired_tokens (token, cluster_id)
             select old, cluster_id from buckets, unnest(array[token, next_token]) as old
             where id = any($1) and old is not null on conflict do nothing
         )
         update buckets set token = new.token, next_token = null, flush_at = null
         from unnest($1, $2) as new (id, token) where buckets.id = new.id",
    )
    .bind(buckets)
    .bind(namespaces)
    .execute(db)
    .await
    .or_problem()?;
    Ok(())
}

/// Gateways switch to a delayed flush's namespace by the clock. This brings the rows up to date.
async fn settle_delayed_flushes(db: &mut PgConnection) -> Result<()> {
    sqlx::query(
        "with retired as (
             insert into retired_tokens (token, cluster_id)
             select token, cluster_id from buckets where flush_at <= $1 on conflict do nothing
         )
         update buckets set token = next_token, next_token = null, flush_at = null where flush_at <= $1",
    )
    .bind(Utc::now())
    .execute(db)
    .await
    .or_problem()?;
    Ok(())
}

impl Control {
    pub async fn flush_bucket(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let mut change = if actor.holds_secret_of(name) {
            self.change_buckets_as(actor, Some(Requester::Bucket(name.to_owned()))).await?
        } else {
            self.change_buckets(actor).await?
        };
        let bucket = find(change.db(), actor, name).await?;
        if actor.holds_secret_of(name) && bucket.mode != BucketMode::ReadWrite {
            let message =
                format!("The bucket {name} is {}, so its secret cannot flush it.", bucket.mode);
            return Err(Problem::conflict("mode", message));
        }
        renew_namespaces(change.db(), &[bucket.id.0]).await?;
        change.log(entry("bucket.flushed", &bucket, format!("Flushed the bucket {name}."))).await?;
        change.apply().await
    }

    /// Flushes all of a tenant's buckets in one step.
    pub async fn flush_tenant(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let mut change = self.change_buckets(actor).await?;
        tenants::find_for(change.db(), actor, name).await?;
        let buckets: Vec<i64> = sqlx::query_scalar(
            "select b.id from buckets b join tenants t on t.id = tenant_id where t.name = $1",
        )
        .bind(name)
        .fetch_all(change.db())
        .await
        .or_problem()?;
        renew_namespaces(change.db(), &buckets).await?;
        let message = format!("Flushed every bucket of the tenant {name}.");
        change
            .log(Entry::new("tenant.flushed", name, message).tenant(name).buckets(&buckets))
            .await?;
        change.apply().await
    }

    /// Flushes an application's buckets, across all tenants that `actor` sees, in one step.
    pub async fn flush_application(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let mut change = self.change_buckets(actor).await?;
        let found: Vec<(String, Vec<i64>)> = sqlx::query_as(
            "select t.name, array_agg(b.id) from buckets b join tenants t on t.id = tenant_id
             where application = $1 and ($2::bigint is null or tenant_id = $2) group by 1 order by 1",
        )
        .bind(name)
        .bind(actor.tenant_id())
        .fetch_all(change.db())
        .await
        .or_problem()?;
        let buckets: Vec<i64> = found.iter().flat_map(|(_, own)| own).copied().collect();
        if buckets.is_empty() {
            return Err(Problem::not_found(format!(
                "No bucket belongs to an application named {name}."
            )));
        }
        renew_namespaces(change.db(), &buckets).await?;
        for (tenant, own) in found {
            let message =
                format!("Flushed every bucket that {tenant} has of the application {name}.");
            let entry = Entry::new("application.flushed", name, message);
            change.log(entry.tenant(&tenant).buckets(&own)).await?;
        }
        change.apply().await
    }

    /// A client's `flush_all`, passed on by its gateway. Those that wait together share one flush.
    pub async fn flush_for_gateway(&self, actor: &Actor, request: FlushRequest) -> Result<()> {
        actor.require(Permission::Serve)?;
        let (asked, queue) = (Instant::now(), &self.0.tenant_queue);
        let FlushRequest { bucket: id, delay_seconds } = request;
        let found: Option<(String, i64)> =
            sqlx::query_as("select name, tenant_id from buckets where id = $1")
                .bind(id.0)
                .fetch_optional(&self.0.pool)
                .await
                .or_problem()?;
        let missing = || Problem::not_found(format!("There is no bucket {id}."));
        let (name, tenant) = found.ok_or_else(missing)?;
        let mut is_admitted: bool = false;
        let turn = loop {
            let turn = queue.await_turn(tenant).await?;
            if let Some(version) = queue.flush_since(id, asked).filter(|_| delay_seconds == 0) {
                drop(turn);
                return self.await_in_force(version).await.map(drop);
            } else if std::mem::replace(&mut is_admitted, true) {
                break turn;
            }
            let delay = queue.admit(Requester::Bucket(name.clone()), Instant::now())?;
            if delay.is_zero() {
                break turn;
            }
            // Other tenants do not wait with it.
            drop(turn);
            sleep(delay).await;
        };
        let (began, client) = (Instant::now(), Actor::system("cache client"));
        let mut change = self.change(&client).await?;
        let bucket = find(change.db(), &client, &name).await?;
        let message = if delay_seconds == 0 {
            renew_namespaces(change.db(), &[id.0]).await?;
            format!("Flushed the bucket {name} with flush_all.")
        } else {
            settle_delayed_flushes(change.db()).await?;
            // A namespace that is still to come is kept: a gateway whose clock is ahead may use it already.
            sqlx::query("update buckets set next_token = coalesce(next_token, $2), flush_at = $3 where id = $1")
                .bind(id.0)
                .bind(new_namespace())
                .bind(Utc::now() + TimeDelta::seconds(delay_seconds.into()))
                .execute(change.db())
                .await
                .or_problem()?;
            format!("Asked with flush_all to flush the bucket {name} in {delay_seconds} s.")
        };
        change.log(entry("bucket.flushed", &bucket, message)).await?;
        let version: u64 = commit_unpublished(change).await?;
        if delay_seconds == 0 {
            queue.note_flush(id, began, version);
        }
        drop(turn);
        self.await_in_force(version).await.map(drop)
    }

    /// A worker's step: records the delayed flushes whose time has come.
    pub(crate) async fn settle_flushes(&self) -> Result<()> {
        let now = Utc::now();
        let snapshot = self.0.hub.snapshot();
        if snapshot
            .buckets
            .iter()
            .filter_map(|bucket| bucket.scheduled_flush)
            .any(|flush| flush.at <= now)
        {
            let mut change = self.change(&Actor::WORKER).await?;
            settle_delayed_flushes(change.db()).await?;
            change.publish().await?;
        }
        Ok(())
    }
}
