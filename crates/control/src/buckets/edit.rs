//! Creating, changing and deleting buckets.

use memdeck_model::{
    buckets::{
        Bucket, BucketChange, BucketLogin, ChangedBucket, MAX_QUOTA_MB, NewBucket, parse_networks,
    },
    copies::Copies,
    gateways::Applied,
    limits::BucketMode,
    names::{DEFAULT_NAME, Name},
    problem::{Problem, in_range, parse_field},
};
use sqlx::types::Json;

use super::{
    entry, find, flush,
    rules::{self, Walls},
    transfer::Transfer,
};
use crate::{
    Actor, Control, Result,
    access::{Permission, secrets},
    events::{Edits, Entry},
    given,
    store::{Change, OrProblem},
};

impl Control {
    pub async fn create_bucket(&self, actor: &Actor, new: NewBucket) -> Result<BucketLogin> {
        let mut change = self.change_buckets(actor).await?;
        let name: Name = parse_field("name", &new.name)?;
        let taken: Option<String> =
            sqlx::query_scalar("select name from buckets where lower(name) = lower($1)")
                .bind(name.as_str())
                .fetch_optional(change.db())
                .await
                .or_problem()?;
        if let Some(taken) = taken {
            return Err(Problem::conflict("name", format!("A bucket is already named {taken}.")));
        }
        let quota_mb: u64 = in_range("quota_mb", new.quota_mb, 1..=MAX_QUOTA_MB)?;
        let application: Name =
            parse_field("application", given(&new.application).unwrap_or(name.as_str()))?;
        let networks = parse_networks(&new.networks.unwrap_or_default())?;
        let copies = new.copies.unwrap_or(Copies::ONE);
        let (limits, mode) = (new.limits.unwrap_or_default(), new.mode.unwrap_or_default());
        limits.check()?;
        let own_tenant = actor.tenant().unwrap_or(DEFAULT_NAME);
        let tenant = given(&new.tenant).unwrap_or(own_tenant);
        let anonymous = new.anonymous.unwrap_or(false);
        let walls = Walls { tenant, port: new.port, anonymous, limits, mode };
        walls.authorize(actor, &Walls { tenant: own_tenant, ..Walls::default() })?;
        let cluster = given(&new.cluster).unwrap_or(DEFAULT_NAME);
        rules::check_room(change.db(), tenant, cluster, quota_mb, None).await?;
        let port = self.claim_port(change.db(), "port", None, Some(new.port)).await?;
        if anonymous {
            vacate_anonymous(&mut change).await?;
        }

        let secret = secrets::generate("");
        sqlx::query(
            "insert into buckets
                 (name, cluster_id, tenant_id, application, quota_mb, port, networks, anonymous, token, secret_hash,
                  copies, limits, mode, notifications, protected)
             values ($1, (select id from clusters where name = $2), (select id from tenants where name = $3),
                     $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15)",
        )
        .bind(name.as_str())
        .bind(cluster)
        .bind(tenant)
        .bind(application.as_str())
        .bind(quota_mb as i64)
        .bind(port.map(i32::from))
        .bind(networks)
        .bind(anonymous)
        .bind(flush::new_namespace())
        .bind(secrets::hash(&secret))
        .bind(i32::from(copies.code()))
        .bind(Json(limits))
        .bind(mode.as_str())
        .bind(new.notifications.unwrap_or(false))
        .bind(new.protected.unwrap_or(false))
        .execute(change.db())
        .await
        .or_problem()?;
        rules::provide_copies(change.db(), cluster, copies).await?;
        let message = format!("Created the bucket {name} for {tenant}, with {quota_mb} MB.");
        let bucket = find(change.db(), actor, name.as_str()).await?;
        change
            .log(entry("bucket.created", &bucket, message).edits(edits(None, Some(&bucket))))
            .await?;
        Ok(BucketLogin { name: name.to_string(), secret, applied: change.apply().await? })
    }

    pub async fn change_bucket(
        &self,
        actor: &Actor,
        name: &str,
        wanted: BucketChange,
    ) -> Result<ChangedBucket> {
        let mut change = self.change_buckets(actor).await?;
        let before = find(change.db(), actor, name).await?;
        let old_walls = Walls::of(&before);
        let walls = Walls {
            tenant: given(&wanted.tenant).unwrap_or(&before.tenant),
            port: wanted.port.unwrap_or(old_walls.port),
            anonymous: wanted.anonymous.unwrap_or(before.anonymous),
            limits: (wanted.limit_changes.unwrap_or_default())
                .applied_to(wanted.limits.unwrap_or(before.limits)),
            mode: wanted.mode.unwrap_or(before.mode),
        };
        walls.authorize(actor, &old_walls)?;
        walls.limits.check()?;
        let application: Name =
            parse_field("application", given(&wanted.application).unwrap_or(&before.application))?;
        let after = Bucket {
            quota_mb: in_range(
                "quota_mb",
                wanted.quota_mb.unwrap_or(before.quota_mb as i64),
                1..=MAX_QUOTA_MB,
            )?,
            tenant: walls.tenant.to_owned(),
            application: application.to_string(),
            port: self.claim_port(change.db(), "port", before.port, wanted.port).await?,
            networks: parse_networks(wanted.networks.as_ref().unwrap_or(&before.networks))?,
            anonymous: walls.anonymous,
            limits: walls.limits,
            mode: walls.mode,
            copies: wanted.copies.unwrap_or(before.copies),
            notifications: wanted.notifications.unwrap_or(before.notifications),
            protected: wanted.protected.unwrap_or(before.protected),
            ..before.clone()
        };
        let transfer = Transfer::of(&wanted, &before, &after)?;
        let edits = edits(Some(&before), Some(&after));
        let Some(message) = edits.sentence(&format!("the bucket {name}")) else {
            return Ok(ChangedBucket { bucket: before, secret: None, applied: Applied::default() });
        };
        rules::check_room(
            change.db(),
            &after.tenant,
            &after.cluster,
            after.quota_mb,
            Some(&before),
        )
        .await?;
        if after.anonymous && !before.anonymous {
            vacate_anonymous(&mut change).await?;
        }

        sqlx::query(
            "update buckets set tenant_id = (select id from tenants where name = $2), application = $3,
                 quota_mb = $4, port = $5, networks = $6, anonymous = $7, copies = $8, limits = $9, mode = $10,
                 notifications = $11, protected = $12
             where id = $1",
        )
        .bind(after.id.0)
        .bind(&after.tenant)
        .bind(&after.application)
        .bind(after.quota_mb as i64)
        .bind(after.port.map(i32::from))
        .bind(&after.networks)
        .bind(after.anonymous)
        .bind(i32::from(after.copies.code()))
        .bind(Json(after.limits))
        .bind(after.mode.as_str())
        .bind(after.notifications)
        .bind(after.protected)
        .execute(change.db())
        .await
        .or_problem()?;
        if after.copies != before.copies {
            // Its keys are under another slot map now, and must not come back with the old one.
            flush::renew_namespaces(change.db(), &[after.id.0]).await?;
            rules::provide_copies(change.db(), &after.cluster, after.copies).await?;
        }
        let logged =
            Entry::new("bucket.changed", name, message).cluster(&after.cluster).edits(edits);
        // One that names two tenants is for neither's eyes.
        change
            .log(if after.tenant == before.tenant { logged.tenant(&after.tenant) } else { logged })
            .await?;
        let secret = match &transfer {
            Some(transfer) => transfer.carry_out(&mut change, &before, &after).await?,
            None => None,
        };
        let applied = change.apply().await?;
        if transfer.is_some() {
            self.forget_key_jobs(actor, after.id);
        }
        Ok(ChangedBucket { bucket: after, secret, applied })
    }

    /// Deletes a bucket, closes its connections and puts its data out of reach.
    pub async fn delete_bucket(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let mut change = self.change_buckets(actor).await?;
        let bucket = find(change.db(), actor, name).await?;
        if bucket.mode == BucketMode::Suspended {
            // Else its tenant could end the suspension by creating it again.
            actor.require(Permission::Manage).map_err(|problem| problem.at("mode"))?;
        }
        if bucket.protected {
            let message =
                format!("The bucket {name} is protected from deletion. Turn that off first.");
            return Err(Problem::conflict("protected", message));
        }
        flush::renew_namespaces(change.db(), &[bucket.id.0]).await?;
        sqlx::query("delete from buckets where id = $1")
            .bind(bucket.id.0)
            .execute(change.db())
            .await
            .or_problem()?;
        change
            .log(
                entry("bucket.deleted", &bucket, format!("Deleted the bucket {name}."))
                    .edits(edits(Some(&bucket), None)),
            )
            .await?;
        change.apply().await
    }
}

/// None is a bucket that does not exist yet, or any more.
fn edits(before: Option<&Bucket>, after: Option<&Bucket>) -> Edits {
    let mut edits = Edits::default();
    let mut note = |field: &str, value: fn(&Bucket) -> Option<String>| {
        edits.note_optional(field, before.and_then(value), after.and_then(value));
    };
    fn text(value: Option<impl ToString>) -> Option<String> {
        value.map(|value| value.to_string())
    }
    note("quota in MB", |bucket| text(Some(bucket.quota_mb)));
    note("copies", |bucket| text(Some(bucket.copies)));
    note("tenant", |bucket| text(Some(&bucket.tenant)));
    note("application", |bucket| text(Some(&bucket.application)));
    note("port", |bucket| text(bucket.port));
    note("networks", |bucket| Some(bucket.networks.join(" ")));
    note("anonymous", |bucket| text(Some(bucket.anonymous)));
    note("notifications", |bucket| text(Some(if bucket.notifications { "on" } else { "off" })));
    note("protection", |bucket| text(Some(if bucket.protected { "on" } else { "off" })));
    note("mode", |bucket| text(Some(bucket.mode)));
    note("most ops a second", |bucket| text(bucket.limits.ops_per_second));
    note("most connections", |bucket| text(bucket.limits.connections));
    note("largest value in bytes", |bucket| text(bucket.limits.value_bytes));
    note("default TTL in seconds", |bucket| text(bucket.limits.default_ttl_seconds));
    note("longest TTL in seconds", |bucket| text(bucket.limits.max_ttl_seconds));
    edits
}

/// The shared port has at most one anonymous bucket.
async fn vacate_anonymous(change: &mut Change<'_>) -> Result<()> {
    let previous: Option<String> =
        sqlx::query_scalar("update buckets set anonymous = false where anonymous returning name")
            .fetch_optional(change.db())
            .await
            .or_problem()?;
    if let Some(name) = previous {
        let message = format!("The bucket {name} is no longer the anonymous one.");
        let bucket = find(change.db(), &Actor::WORKER, &name).await?;
        change.log(entry("bucket.changed", &bucket, message)).await?;
    }
    Ok(())
}
