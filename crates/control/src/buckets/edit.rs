//! Creating, changing and deleting buckets, and rotating their secrets.

use chrono::{TimeDelta, Utc};
use memdeck_model::{
    buckets::{
        Bucket, BucketChange, BucketLogin, ChangedBucket, MAX_GRACE_SECONDS, MAX_QUOTA_MB,
        NewBucket, Rotation, parse_networks,
    },
    copies::Copies,
    format,
    gateways::Applied,
    limits::BucketMode,
    names::{DEFAULT_NAME, Name},
    operations::BucketAction,
    people::Permission,
    problem::{Problem, in_range, parse_field},
};
use memdeck_store::{
    ConfigTransaction, Edits, NewEvent, Result,
    adoptions::{self, NewAdoptionRow},
    buckets::{self, NewBucketRow},
    namespaces, secrets,
};

use super::{
    moves::cancel_operations,
    rules::{self, OperatorSettings},
    service::BucketService,
    transfer::BucketTransfer,
};
use crate::{Actor, adoption::check_overlap, input::given};

impl BucketService {
    pub async fn create(&self, actor: &Actor, new: NewBucket) -> Result<BucketLogin> {
        // Outside the change, so that a silent server holds up no one else.
        let pool: Option<NewAdoptionRow> = self.examine_old_servers(actor, &new).await?;
        let (mut change, permit) = self.begin(actor).await?;
        let name: Name = parse_field("name", &new.name)?;
        if let Some(taken) = buckets::namesake(change.db(), name.as_str()).await? {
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
        let guarded = OperatorSettings { tenant, port: new.port, anonymous, limits, mode };
        guarded.authorize(actor, &OperatorSettings { tenant: own_tenant, ..Default::default() })?;
        let cluster = given(&new.cluster).unwrap_or(DEFAULT_NAME);
        rules::check_quota(change.db(), tenant, cluster, quota_mb, None).await?;
        let port = self.ports.claim(change.db(), "port", None, Some(new.port)).await?;
        if anonymous {
            vacate_anonymous(&mut change).await?;
        }

        let row = NewBucketRow {
            name: name.as_str(),
            cluster,
            tenant,
            application: application.as_str(),
            quota_mb,
            port,
            networks,
            anonymous,
            copies,
            limits,
            mode,
            notifications: new.notifications.unwrap_or(false),
            coalesce_gets: new.coalesce_gets.unwrap_or(false),
            protected: new.protected.unwrap_or(false),
        };
        let secret = secrets::generate("");
        buckets::insert(change.db(), row, &secret).await?;
        rules::provide_copies(&mut change, cluster, copies).await?;
        let message = format!("Created the bucket {name} for {tenant}, with {quota_mb} MB.");
        let bucket = buckets::find(change.db(), actor.tenant_id(), name.as_str()).await?;
        let event = buckets::event("bucket.created", &bucket, message);
        change.log(event.edits(edits(None, &bucket))).await?;
        if let Some(row @ NewAdoptionRow { hashing, prefix, servers, .. }) = &pool {
            check_overlap(change.db(), prefix, servers).await?;
            adoptions::insert(change.db(), bucket.id, row).await?;
            let servers: String = format::plural(servers.len(), "old server");
            let message =
                format!("The bucket {name} shares the keys of {servers}, placed by {hashing}.");
            change.log(buckets::event("bucket.adoption", &bucket, message)).await?;
        }
        let operation_id = match given(&new.copy_from) {
            Some(original) => Some(self.fill_from(&mut change, actor, original, &bucket).await?),
            None => None,
        };
        let applied: Applied = self.apply(change, permit).await?;
        Ok(BucketLogin { name: bucket.name, secret, operation_id, applied })
    }

    async fn examine_old_servers(
        &self,
        actor: &Actor,
        new: &NewBucket,
    ) -> Result<Option<NewAdoptionRow>> {
        let Some(wanted) = &new.adopt else { return Ok(None) };
        actor.require(Permission::Administer).map_err(|problem| problem.at("adopt"))?;
        if given(&new.copy_from).is_some() {
            return Err(Problem::invalid("copy_from", "Adopt servers or copy a bucket, not both."));
        } else if let Some(cause) = self.why_gateways_cannot() {
            return Err(Problem::conflict("adopt", format!("Keys cannot be adopted. {cause}")));
        }
        self.adoption_previews.examine(wanted).await.map(Some)
    }

    pub async fn update(
        &self,
        actor: &Actor,
        name: &str,
        wanted: BucketChange,
    ) -> Result<ChangedBucket> {
        let (mut change, permit) = self.begin(actor).await?;
        let before = buckets::find(change.db(), actor.tenant_id(), name).await?;
        let guarded_before = OperatorSettings::of(&before);
        let guarded = OperatorSettings {
            tenant: given(&wanted.tenant).unwrap_or(&before.tenant),
            port: wanted.port.unwrap_or(guarded_before.port),
            anonymous: wanted.anonymous.unwrap_or(before.anonymous),
            limits: (wanted.limit_changes.unwrap_or_default())
                .applied_to(wanted.limits.unwrap_or(before.limits)),
            mode: wanted.mode.unwrap_or(before.mode),
        };
        guarded.authorize(actor, &guarded_before)?;
        guarded.limits.check()?;
        let application: Name =
            parse_field("application", given(&wanted.application).unwrap_or(&before.application))?;
        let quota_mb: i64 = wanted.quota_mb.unwrap_or(before.quota_mb as i64);
        let mut after = Bucket {
            cluster: given(&wanted.cluster).unwrap_or(&before.cluster).to_owned(),
            quota_mb: in_range("quota_mb", quota_mb, 1..=MAX_QUOTA_MB)?,
            tenant: guarded.tenant.to_owned(),
            application: application.to_string(),
            port: self.ports.claim(change.db(), "port", before.port, wanted.port).await?,
            networks: parse_networks(wanted.networks.as_ref().unwrap_or(&before.networks))?,
            anonymous: guarded.anonymous,
            limits: guarded.limits,
            mode: guarded.mode,
            copies: wanted.copies.unwrap_or(before.copies),
            notifications: wanted.notifications.unwrap_or(before.notifications),
            coalesce_gets: wanted.coalesce_gets.unwrap_or(before.coalesce_gets),
            protected: wanted.protected.unwrap_or(before.protected),
            operation_id: None,
            ..before.clone()
        };
        let transfer = BucketTransfer::of(&wanted, &before, &after)?;
        let edits = edits(Some(&before), &after);
        let Some(message) = edits.sentence(&format!("the bucket {name}")) else {
            return Ok(ChangedBucket { bucket: after, secret: None, applied: Applied::default() });
        };
        let flushes: bool = transfer.as_ref().map_or(wanted.flush == Some(true), |it| it.flushes);
        if flushes && before.adoption.is_some() {
            let message =
                format!("The bucket {name} is adopting keys. Flush it in a step of its own.");
            return Err(Problem::conflict("flush", message));
        } else if (&after.cluster, after.copies) != (&before.cluster, before.copies) {
            after.operation_id = self.relocate(&mut change, &before, &after, flushes).await?;
        } else {
            let Bucket { tenant, cluster, quota_mb, .. } = &after;
            rules::check_quota(change.db(), tenant, cluster, *quota_mb, Some(&before)).await?;
        }
        if transfer.is_some() {
            // Else a copy that its old tenant asked for would get the new tenant's writes.
            cancel_operations(&mut change, after.id, |action, can| {
                can && action == BucketAction::Copy
            })
            .await?;
        }
        if flushes {
            namespaces::renew(change.db(), &[after.id.0]).await?;
        }
        let tenant: &String = &after.tenant;
        if after.anonymous && !before.anonymous {
            vacate_anonymous(&mut change).await?;
        }

        buckets::update(change.db(), &after).await?;
        let logged =
            NewEvent::new("bucket.changed", name, message).cluster(&after.cluster).edits(edits);
        // One that names two tenants is for neither's eyes.
        change.log(if *tenant == before.tenant { logged.tenant(tenant) } else { logged }).await?;
        let secret = match &transfer {
            Some(transfer) => transfer.carry_out(&mut change, &before, &after).await?,
            None => None,
        };
        let applied = self.apply(change, permit).await?;
        if transfer.is_some() {
            self.key_jobs.forget_bucket(actor, after.id);
        }
        Ok(ChangedBucket { bucket: after, secret, applied })
    }

    /// Deletes a bucket, closes its connections and puts its data out of reach.
    pub async fn delete(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let (mut change, permit) = self.begin(actor).await?;
        let bucket = buckets::find(change.db(), actor.tenant_id(), name).await?;
        if bucket.mode == BucketMode::Suspended {
            // Else its tenant could end the suspension by creating it again.
            actor.require(Permission::Manage).map_err(|problem| problem.at("mode"))?;
        }
        if bucket.protected {
            let message =
                format!("The bucket {name} is protected from deletion. Turn that off first.");
            return Err(Problem::conflict("protected", message));
        }
        cancel_operations(&mut change, bucket.id, |_, _| true).await?;
        namespaces::renew(change.db(), &[bucket.id.0]).await?;
        buckets::delete(change.db(), bucket.id).await?;
        let event =
            buckets::event("bucket.deleted", &bucket, format!("Deleted the bucket {name}."));
        change.log(event.edits(edits(None, &bucket).reversed())).await?;
        self.apply(change, permit).await
    }

    /// Replaces the secret. Only the one that it replaces can have a grace period.
    pub async fn rotate_secret(
        &self,
        actor: &Actor,
        name: &str,
        rotation: Rotation,
    ) -> Result<BucketLogin> {
        let (mut change, permit) = self.begin(actor).await?;
        let bucket = buckets::find(change.db(), actor.tenant_id(), name).await?;
        let grace: u32 =
            in_range("grace_seconds", rotation.grace_seconds.unwrap_or(0), 0..=MAX_GRACE_SECONDS)?;
        let end = (grace > 0).then(|| Utc::now() + TimeDelta::seconds(grace.into()));
        let secret = secrets::generate("");
        buckets::set_secret(change.db(), bucket.id, &secret, end).await?;
        let old = match end {
            Some(end) => format!("stays valid until {}", end.format("%Y-%m-%d %H:%M:%S UTC")),
            None => "is revoked".to_owned(),
        };
        let message = format!("Rotated the secret of the bucket {name}. The old one {old}.");
        change.log(buckets::event("bucket.secret-rotated", &bucket, message)).await?;
        let applied: Applied = self.apply(change, permit).await?;
        Ok(BucketLogin { name: bucket.name, secret, operation_id: None, applied })
    }

    /// Revokes the old secret now, and closes the connections that used it.
    pub async fn end_grace(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let (mut change, permit) = self.begin(actor).await?;
        let bucket = buckets::find(change.db(), actor.tenant_id(), name).await?;
        buckets::revoke_old_secret(change.db(), bucket.id).await?;
        if bucket.old_secret_expires_at.is_some() {
            let message = format!("Revoked the old secret of the bucket {name}.");
            change.log(buckets::event("bucket.secret-revoked", &bucket, message)).await?;
        }
        self.apply(change, permit).await
    }
}

fn edits(before: Option<&Bucket>, after: &Bucket) -> Edits {
    let number = |value: Option<u32>| value.map(|value| value.to_string()).unwrap_or_default();
    let switch = |is_on: bool| if is_on { "on" } else { "off" }.to_owned();
    let fields = |bucket: &Bucket| {
        [
            ("quota in MB", bucket.quota_mb.to_string()),
            ("cluster", bucket.cluster.clone()),
            ("copies", bucket.copies.to_string()),
            ("tenant", bucket.tenant.clone()),
            ("application", bucket.application.clone()),
            ("port", number(bucket.port.map(u32::from))),
            ("networks", bucket.networks.join(" ")),
            ("anonymous", bucket.anonymous.to_string()),
            ("notifications", switch(bucket.notifications)),
            ("coalescing", switch(bucket.coalesce_gets)),
            ("protection", switch(bucket.protected)),
            ("mode", bucket.mode.to_string()),
            ("most ops a second", number(bucket.limits.ops_per_second)),
            ("most connections", number(bucket.limits.connections)),
            ("largest value in bytes", number(bucket.limits.value_bytes)),
            ("default TTL in seconds", number(bucket.limits.default_ttl_seconds)),
            ("longest TTL in seconds", number(bucket.limits.max_ttl_seconds)),
        ]
    };
    Edits::between(before.map(fields), fields(after))
}

/// The shared port has at most one anonymous bucket.
async fn vacate_anonymous(change: &mut ConfigTransaction) -> Result<()> {
    if let Some(name) = buckets::clear_anonymous(change.db()).await? {
        let message = format!("The bucket {name} is no longer the anonymous one.");
        let bucket = buckets::find(change.db(), None, &name).await?;
        change.log(buckets::event("bucket.changed", &bucket, message)).await?;
    }
    Ok(())
}
