//! Flushing. A flush is a new namespace: no node is told, whatever the bucket holds. Only keys on old
//! servers have no namespace, and are deleted.

use std::time::Instant;

use chrono::{TimeDelta, Utc};
use memdeck_model::{
    adoption::{KeyListing, OldServer},
    gateways::Applied,
    limits::BucketMode,
    link::FlushRequest,
    names::BucketId,
    problem::{Problem, ProblemKind},
};
use memdeck_node_io::old_keys::OldKeys;
use memdeck_store::{
    Author, NewEvent, Result,
    adoptions::{self, AdoptionRow},
    buckets, internal, namespaces, tenants,
};
use tokio::time::sleep;

use super::{
    service::{Begun, BucketService},
    tenant_queue::{Requester, admit},
};
use crate::Actor;

fn taken_over(rows: &[AdoptionRow]) -> Vec<BucketId> {
    rows.iter().filter(|row| row.has_taken_over()).map(|row| row.bucket_id).collect()
}

impl BucketService {
    /// Renews the namespaces of `buckets`. Where one has old servers, it first commits, deletes the
    /// adopted keys there, and begins another change, without the place in the queue.
    ///
    /// The renewal before the deleting keeps a write from syncing an earlier value back to its old
    /// server. The one after it drops what a take-over has copied meanwhile.
    async fn empty<'a>(
        &self,
        (mut change, permit): Begun<'a>,
        buckets: &[i64],
    ) -> Result<Begun<'a>> {
        let mut linked = adoptions::select(change.db(), Some(buckets)).await?;
        linked.retain(|row| !row.is_finished());
        let is_listed = |server: &OldServer| server.listing == KeyListing::Complete;
        if let Some(row) = linked.iter().find(|row| !row.servers.iter().all(is_listed)) {
            let message = format!(
                "The bucket {} is adopting keys from a server that cannot list them all, so they \
                 cannot be deleted. Nothing was flushed. Finish the adoption first.",
                row.name
            );
            return Err(Problem::conflict("adoption", message));
        }
        namespaces::renew(change.db(), buckets).await?;
        if linked.is_empty() || self.store.is_dry_run() {
            return Ok((change, permit));
        }
        for row in &linked {
            let bucket = buckets::find(change.db(), None, &row.name).await?;
            let message =
                format!("Began to flush the bucket {}, on its old servers too.", row.name);
            change.log(buckets::event("bucket.adoption", &bucket, message)).await?;
        }
        let author: Author = change.author().clone();
        self.apply(change, permit).await?;
        let snapshot = self.publisher.hub.snapshot();
        let had_taken_over: Vec<BucketId> = taken_over(&linked);
        for row in linked {
            let name: String = row.name.clone();
            let route = row.into_route(snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes));
            let old = OldKeys::new(&route).map_err(internal)?;
            let catalog = self.catalogs.of_nodes(&[], Some(&route)).await?;
            old.delete_all(&catalog, &self.catalogs.meters).await.map_err(|error| {
                let cause: String = error.cause();
                let message = format!(
                    "The bucket {name} is flushed only in part, as an old server failed. {cause}"
                );
                Problem::new(ProblemKind::Unavailable, message)
            })?;
        }
        let mut change = self.store.change(author).await?;
        if taken_over(&adoptions::select(change.db(), Some(buckets)).await?) != had_taken_over {
            let message = "A bucket took over or went back meanwhile, and is flushed only in part. Try again.";
            return Err(Problem::conflict("adoption", message));
        }
        namespaces::renew(change.db(), buckets).await.map(|()| (change, None))
    }

    pub async fn flush(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let (mut change, mut permit) = if actor.holds_secret_of(name) {
            self.begin_as(actor, Some(Requester::Bucket(name.to_owned()))).await?
        } else {
            self.begin(actor).await?
        };
        let bucket = buckets::find(change.db(), actor.tenant_id(), name).await?;
        if actor.holds_secret_of(name) && bucket.mode != BucketMode::ReadWrite {
            let message =
                format!("The bucket {name} is {}, so its secret cannot flush it.", bucket.mode);
            return Err(Problem::conflict("mode", message));
        }
        (change, permit) = self.empty((change, permit), &[bucket.id.0]).await?;
        change
            .log(buckets::event("bucket.flushed", &bucket, format!("Flushed the bucket {name}.")))
            .await?;
        self.apply(change, permit).await
    }

    /// Flushes all of a tenant's buckets in one step.
    pub async fn flush_tenant(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let (mut change, mut permit) = self.begin(actor).await?;
        tenants::find_for(change.db(), actor.tenant(), name).await?;
        let buckets: Vec<i64> = buckets::ids_of_tenant(change.db(), name).await?;
        (change, permit) = self.empty((change, permit), &buckets).await?;
        let message = format!("Flushed every bucket of the tenant {name}.");
        let event = NewEvent::new("tenant.flushed", name, message).tenant(name).buckets(&buckets);
        change.log(event).await?;
        self.apply(change, permit).await
    }

    /// Flushes an application's buckets, across all tenants that `actor` sees, in one step.
    pub async fn flush_application(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let (mut change, mut permit) = self.begin(actor).await?;
        let found: Vec<(String, Vec<i64>)> =
            buckets::ids_of_application(change.db(), name, actor.tenant_id()).await?;
        let buckets: Vec<i64> = found.iter().flat_map(|(_, own)| own).copied().collect();
        if buckets.is_empty() {
            let message = format!("No bucket belongs to an application named {name}.");
            return Err(Problem::not_found(message));
        }
        (change, permit) = self.empty((change, permit), &buckets).await?;
        for (tenant, own) in found {
            let message =
                format!("Flushed every bucket that {tenant} has of the application {name}.");
            let entry = NewEvent::new("application.flushed", name, message);
            change.log(entry.tenant(&tenant).buckets(&own)).await?;
        }
        self.apply(change, permit).await
    }

    /// A client's `flush_all`, passed on by its gateway. Those that wait together share one flush.
    pub async fn flush_for_gateway(&self, actor: &Actor, request: FlushRequest) -> Result<()> {
        actor.require_serving([request.bucket])?;
        let (asked, queue) = (Instant::now(), &self.queue);
        let FlushRequest { bucket: id, delay_seconds } = request;
        let found: Option<(String, i64)> =
            buckets::name_and_tenant(&mut *self.store.connect().await?, id).await?;
        let missing = || Problem::not_found(format!("There is no bucket {id}."));
        let (name, tenant) = found.ok_or_else(missing)?;
        let mut is_admitted: bool = false;
        let mut permit = loop {
            let permit = queue.acquire(tenant).await?;
            if let Some(version) = queue.flush_since(id, asked).filter(|_| delay_seconds == 0) {
                drop(permit);
                return self.publisher.await_in_force(version).await.map(drop);
            } else if std::mem::replace(&mut is_admitted, true) {
                break Some(permit);
            }
            let delay = admit(&queue.limiter, Requester::Bucket(name.clone()))?;
            if delay.is_zero() {
                break Some(permit);
            }
            // Other tenants do not wait with it.
            drop(permit);
            sleep(delay).await;
        };
        let (began, client) = (Instant::now(), Author::named("cache client"));
        let mut change = self.store.change(client).await?;
        let bucket = buckets::find(change.db(), None, &name).await?;
        let message = if delay_seconds == 0 {
            (change, permit) = self.empty((change, permit), &[id.0]).await?;
            format!("Flushed the bucket {name} with flush_all.")
        } else if bucket.adoption.is_some() {
            let message =
                format!("The bucket {name} is adopting keys, so a flush cannot be delayed.");
            return Err(Problem::conflict("delay_seconds", message));
        } else {
            namespaces::apply_due_flushes(change.db()).await?;
            let at = Utc::now() + TimeDelta::seconds(delay_seconds.into());
            namespaces::schedule_flush(change.db(), id, at).await?;
            format!("Asked with flush_all to flush the bucket {name} in {delay_seconds} s.")
        };
        change.log(buckets::event("bucket.flushed", &bucket, message)).await?;
        let version: u64 = change.commit_unpublished().await?;
        if delay_seconds == 0 {
            queue.note_flush(id, began, version);
        }
        drop(permit);
        self.publisher.await_in_force(version).await.map(drop)
    }
}
