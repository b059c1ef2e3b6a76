//! Creating, changing and deleting buckets.

use memdeck_model::{
    buckets::{Bucket, BucketChange, BucketLogin, ChangedBucket, MAX_QUOTA_MB, NewBucket},
    copies::Copies,
    gateways::Applied,
    names::{DEFAULT_NAME, Name},
    problem::{Problem, in_range, parse_field},
};

use super::{entry, find, flush, rules};
use crate::{
    Actor, Control, Result,
    access::secrets,
    events::{Edits, Entry},
    store::{Change, OrProblem},
};

/// An optional field that was left blank counts as not given.
fn given(text: &Option<String>) -> Option<&str> {
    text.as_deref().map(str::trim).filter(|text| !text.is_empty())
}

impl Control {
    pub async fn create_bucket(&self, actor: &Actor, new: NewBucket) -> Result<BucketLogin> {
        let mut change = self.change(actor).await?;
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
        let networks = rules::parse_networks(&new.networks.unwrap_or_default())?;
        let copies = new.copies.unwrap_or(Copies::ONE);
        let tenant = given(&new.tenant).unwrap_or(DEFAULT_NAME);
        let cluster = given(&new.cluster).unwrap_or(DEFAULT_NAME);
        rules::check_room(change.db(), tenant, cluster, quota_mb, None).await?;
        let port = self.claim_port(change.db(), "port", None, Some(new.port)).await?;
        let anonymous = new.anonymous.unwrap_or(false);
        if anonymous {
            vacate_anonymous(&mut change).await?;
        }

        let secret = secrets::generate("");
        sqlx::query(
            "insert into buckets
                 (name, cluster_id, tenant_id, application, quota_mb, port, networks, anonymous, token, secret_hash, copies)
             values ($1, (select id from clusters where name = $2), (select id from tenants where name = $3),
                     $4, $5, $6, $7, $8, $9, $10, $11)",
        )
        .bind(name.as_str())
        .bind(cluster)
        .bind(tenant)
        .bind(application.as_str())
        .bind(quota_mb as i64)
        .bind(port.map(i32::from))
        .bind(networks)
        .bind(anonymous)
        .bind(flush::new_token())
        .bind(secrets::hash(&secret))
        .bind(i32::from(copies.code()))
        .execute(change.db())
        .await
        .or_problem()?;
        rules::provide_copies(change.db(), cluster, copies).await?;
        let message = format!("Created the bucket {name} for {tenant}, with {quota_mb} MB.");
        change.log(Entry::new("bucket.created", &name, message).cluster(cluster)).await?;
        Ok(BucketLogin { name: name.to_string(), secret, applied: change.apply().await? })
    }

    pub async fn change_bucket(
        &self,
        actor: &Actor,
        name: &str,
        wanted: BucketChange,
    ) -> Result<ChangedBucket> {
        let mut change = self.change(actor).await?;
        let before = find(change.db(), name).await?;
        let application: Name =
            parse_field("application", given(&wanted.application).unwrap_or(&before.application))?;
        let after = Bucket {
            quota_mb: in_range(
                "quota_mb",
                wanted.quota_mb.unwrap_or(before.quota_mb as i64),
                1..=MAX_QUOTA_MB,
            )?,
            tenant: given(&wanted.tenant).unwrap_or(&before.tenant).to_owned(),
            application: application.to_string(),
            port: self.claim_port(change.db(), "port", before.port, wanted.port).await?,
            networks: rules::parse_networks(wanted.networks.as_ref().unwrap_or(&before.networks))?,
            anonymous: wanted.anonymous.unwrap_or(before.anonymous),
            copies: wanted.copies.unwrap_or(before.copies),
            ..before.clone()
        };
        let Some(message) = describe_edits(&before, &after) else {
            return Ok(ChangedBucket { bucket: before, applied: Applied::default() });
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
                 quota_mb = $4, port = $5, networks = $6, anonymous = $7, copies = $8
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
        .execute(change.db())
        .await
        .or_problem()?;
        if after.copies != before.copies {
            // Its keys are under another slot map now, and must not come back with the old one.
            flush::renew_tokens(change.db(), &[after.id.0]).await?;
            rules::provide_copies(change.db(), &after.cluster, after.copies).await?;
        }
        change.log(entry("bucket.changed", &after, message)).await?;
        Ok(ChangedBucket { bucket: after, applied: change.apply().await? })
    }

    /// Deletes a bucket, closes its connections and puts its data out of reach.
    pub async fn delete_bucket(&self, actor: &Actor, name: &str) -> Result<Applied> {
        let mut change = self.change(actor).await?;
        let bucket = find(change.db(), name).await?;
        flush::renew_tokens(change.db(), &[bucket.id.0]).await?;
        sqlx::query("delete from buckets where id = $1")
            .bind(bucket.id.0)
            .execute(change.db())
            .await
            .or_problem()?;
        change.log(entry("bucket.deleted", &bucket, format!("Deleted the bucket {name}."))).await?;
        change.apply().await
    }
}

fn describe_edits(before: &Bucket, after: &Bucket) -> Option<String> {
    let mut edits = Edits::default();
    edits.note("quota in MB", before.quota_mb, after.quota_mb);
    edits.note("copies", before.copies, after.copies);
    edits.note("tenant", &before.tenant, &after.tenant);
    edits.note("application", &before.application, &after.application);
    edits.note_optional("port", before.port, after.port);
    edits.note("networks", before.networks.join(" "), after.networks.join(" "));
    edits.note("anonymous", before.anonymous, after.anonymous);
    edits.sentence(&format!("the bucket {}", before.name))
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
        change.log(Entry::new("bucket.changed", name, message)).await?;
    }
    Ok(())
}
