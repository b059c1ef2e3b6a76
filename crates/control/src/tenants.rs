//! Tenants.

use chrono::{DateTime, Utc};
use memdeck_model::{
    buckets::MAX_QUOTA_MB,
    names::{DEFAULT_NAME, Name},
    problem::{Problem, in_range, parse_field},
    tenants::{NewTenant, Tenant, TenantChange},
};
use sqlx::{FromRow, PgConnection};

use crate::{
    Actor, Control, Result,
    access::Permission,
    buckets::UsageRow,
    events::{Edits, Entry},
    store::OrProblem,
};

#[derive(FromRow)]
struct TenantRow {
    name: String,
    quota_mb: Option<i64>,
    created_at: DateTime<Utc>,
    buckets: i64,
    allocated_mb: i64,
    #[sqlx(flatten)]
    usage: UsageRow,
}

async fn select(db: &mut PgConnection, name: Option<&str>) -> Result<Vec<Tenant>> {
    let rows: Vec<TenantRow> = sqlx::query_as(
        "select t.*, b.* from tenants t,
         lateral (select count(*) as buckets, coalesce(sum(quota_mb), 0)::bigint as allocated_mb,
                         sum(items)::bigint as items, sum(bytes)::bigint as bytes, sum(evictions)::bigint as evictions,
                         sum(node_evictions)::bigint as node_evictions
                  from buckets left join bucket_usage on bucket_id = id where tenant_id = t.id) b
         where $1::text is null or t.name = $1 order by t.name",
    )
    .bind(name)
    .fetch_all(db)
    .await
    .or_problem()?;
    let tenant = |row: TenantRow| Tenant {
        name: row.name,
        quota_mb: row.quota_mb.map(|quota| quota as u64),
        allocated_mb: row.allocated_mb as u64,
        buckets: row.buckets as u32,
        usage: row.usage.into(),
        created_at: row.created_at,
    };
    Ok(rows.into_iter().map(tenant).collect())
}

pub(crate) async fn find(db: &mut PgConnection, name: &str) -> Result<Tenant> {
    select(db, Some(name)).await?.pop().ok_or_else(|| missing(name))
}

/// To a tenant's people, no other tenant exists.
pub(crate) async fn find_for(db: &mut PgConnection, actor: &Actor, name: &str) -> Result<Tenant> {
    if actor.tenant().is_some_and(|own| own != name) {
        return Err(missing(name));
    }
    find(db, name).await
}

fn missing(name: &str) -> Problem {
    Problem::not_found(format!("There is no tenant named {name}."))
}

fn facts(tenant: &Tenant) -> Edits {
    let mut facts = Edits::default();
    facts.note_optional("quota in MB", None, tenant.quota_mb);
    facts
}

fn parse_quota(quota_mb: Option<i64>) -> Result<Option<u64>> {
    quota_mb.map(|quota| in_range("quota_mb", quota, 1..=MAX_QUOTA_MB)).transpose()
}

/// Parses a name that no tenant but `own` has, in any letter case.
async fn free_name(db: &mut PgConnection, name: &str, own: &str) -> Result<Name> {
    let name: Name = parse_field("name", name)?;
    let taken: Option<String> =
        sqlx::query_scalar("select name from tenants where lower(name) = lower($1) and name <> $2")
            .bind(name.as_str())
            .bind(own)
            .fetch_optional(db)
            .await
            .or_problem()?;
    match taken {
        Some(taken) => {
            Err(Problem::conflict("name", format!("A tenant is already named {taken}.")))
        }
        None => Ok(name),
    }
}

impl Control {
    pub async fn tenants(&self, actor: &Actor) -> Result<Vec<Tenant>> {
        select(&mut *self.read_with(actor, Permission::ViewBuckets).await?, actor.tenant()).await
    }

    /// The names of [`Self::tenants`], without the cost of their totals.
    pub async fn tenant_names(&self, actor: &Actor) -> Result<Vec<String>> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let query = sqlx::query_scalar(
            "select name from tenants where $1::bigint is null or id = $1 order by name",
        );
        query.bind(actor.tenant_id()).fetch_all(&mut *db).await.or_problem()
    }

    pub async fn tenant(&self, actor: &Actor, name: &str) -> Result<Tenant> {
        find_for(&mut *self.read_with(actor, Permission::ViewBuckets).await?, actor, name).await
    }

    pub async fn create_tenant(&self, actor: &Actor, new: NewTenant) -> Result<Tenant> {
        let mut change = self.change_with(actor, Permission::Administer).await?;
        let name = free_name(change.db(), &new.name, "").await?;
        sqlx::query("insert into tenants (name, quota_mb) values ($1, $2)")
            .bind(name.as_str())
            .bind(parse_quota(new.quota_mb)?.map(|quota| quota as i64))
            .execute(change.db())
            .await
            .or_problem()?;
        let tenant = find(change.db(), name.as_str()).await?;
        let entry = Entry::new("tenant.created", &name, format!("Created the tenant {name}."));
        change.log(entry.tenant(name.as_str()).edits(facts(&tenant))).await?;
        change.commit().await?;
        Ok(tenant)
    }

    pub async fn change_tenant(
        &self,
        actor: &Actor,
        name: &str,
        wanted: TenantChange,
    ) -> Result<Tenant> {
        let mut change = self.change_with(actor, Permission::Administer).await?;
        let before = find(change.db(), name).await?;
        let new_name = free_name(change.db(), wanted.name.as_deref().unwrap_or(name), name).await?;
        if name == DEFAULT_NAME && new_name.as_str() != name {
            return Err(Problem::conflict("name", "The default tenant cannot be renamed."));
        }
        let quota_mb = wanted.quota_mb.map_or(Ok(before.quota_mb), parse_quota)?;
        if quota_mb.is_some_and(|quota| quota < before.allocated_mb) {
            let message = format!(
                "Its buckets' quotas add up to {} MB. Give at least that, or lower theirs first.",
                before.allocated_mb
            );
            return Err(Problem::conflict("quota_mb", message));
        }
        let mut edits = Edits::default();
        edits.note("name", name, new_name.as_str());
        edits.note_optional("quota in MB", before.quota_mb, quota_mb);
        let Some(message) = edits.sentence(&format!("the tenant {name}")) else {
            return Ok(before);
        };
        sqlx::query("update tenants set name = $2, quota_mb = $3 where name = $1")
            .bind(name)
            .bind(new_name.as_str())
            .bind(quota_mb.map(|quota| quota as i64))
            .execute(change.db())
            .await
            .or_problem()?;
        change
            .log(
                Entry::new("tenant.changed", &new_name, message)
                    .tenant(new_name.as_str())
                    .edits(edits),
            )
            .await?;
        change.commit().await?;
        Ok(Tenant { name: new_name.to_string(), quota_mb, ..before })
    }

    /// Deletes a tenant that has no buckets and no users, and with it its tokens.
    pub async fn delete_tenant(&self, actor: &Actor, name: &str) -> Result<()> {
        let mut change = self.change_with(actor, Permission::Administer).await?;
        let tenant = find(change.db(), name).await?;
        let user = sqlx::query_scalar(
            "select min(u.name) from users u join tenants t on t.id = tenant_id where t.name = $1",
        );
        let user: Option<String> = user.bind(name).fetch_one(change.db()).await.or_problem()?;
        let refusal = match tenant.buckets {
            _ if name == DEFAULT_NAME => "The default tenant cannot be deleted.".to_owned(),
            0 => user.map_or(String::new(), |user| format!("{name} still has the user {user}. Delete its users or give them another role first.")),
            1 => {
                format!("{name} still has a bucket. Delete it or give it to another tenant first.")
            }
            many => format!(
                "{name} still has {many} buckets. Delete them or give them to another tenant first."
            ),
        };
        if !refusal.is_empty() {
            return Err(Problem::conflict("name", refusal));
        }
        sqlx::query("delete from tenants where name = $1")
            .bind(name)
            .execute(change.db())
            .await
            .or_problem()?;
        change
            .log(
                Entry::new("tenant.deleted", name, format!("Deleted the tenant {name}."))
                    .edits(facts(&tenant).reversed()),
            )
            .await?;
        change.commit().await
    }
}
