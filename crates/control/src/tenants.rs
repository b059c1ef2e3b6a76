//! Creating, reading, changing and deleting tenants.

use memdeck_model::{
    buckets::MAX_QUOTA_MB,
    names::{DEFAULT_NAME, Name},
    people::Permission,
    problem::{Problem, in_range, parse_field},
    tenants::{NewTenant, Tenant, TenantChange},
};
use memdeck_store::{Db, Edits, NewEvent, Result, Store, tenants};

use crate::Actor;

pub struct TenantService {
    pub(crate) store: Store,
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
async fn free_name(db: &mut Db, name: &str, own: &str) -> Result<Name> {
    let name: Name = parse_field("name", name)?;
    let Some(taken) = tenants::namesake(db, name.as_str(), own).await? else { return Ok(name) };
    Err(Problem::conflict("name", format!("A tenant is already named {taken}.")))
}

impl TenantService {
    pub async fn list(&self, actor: &Actor) -> Result<Vec<Tenant>> {
        tenants::list(&mut *actor.read(&self.store, Permission::ViewBuckets).await?, actor.tenant())
            .await
    }

    /// The names of [`Self::list`], without the cost of their totals.
    pub async fn names(&self, actor: &Actor) -> Result<Vec<String>> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let rows = tenants::rows(&mut db, actor.tenant_id()).await?;
        Ok(rows.into_iter().map(|(_, name, _)| name).collect())
    }

    pub async fn get(&self, actor: &Actor, name: &str) -> Result<Tenant> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        tenants::find_for(&mut db, actor.tenant(), name).await
    }

    pub async fn create(&self, actor: &Actor, new: NewTenant) -> Result<Tenant> {
        let mut change = actor.change(&self.store, Permission::Administer).await?;
        let name = free_name(change.db(), &new.name, "").await?;
        tenants::insert(change.db(), name.as_str(), parse_quota(new.quota_mb)?).await?;
        let tenant = tenants::find(change.db(), name.as_str()).await?;
        let entry = NewEvent::new("tenant.created", &name, format!("Created the tenant {name}."));
        change.log(entry.tenant(name.as_str()).edits(facts(&tenant))).await?;
        change.commit().await?;
        Ok(tenant)
    }

    pub async fn update(&self, actor: &Actor, name: &str, wanted: TenantChange) -> Result<Tenant> {
        let mut change = actor.change(&self.store, Permission::Administer).await?;
        let before = tenants::find(change.db(), name).await?;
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
        tenants::update(change.db(), name, new_name.as_str(), quota_mb).await?;
        let event = NewEvent::new("tenant.changed", &new_name, message);
        change.log(event.tenant(new_name.as_str()).edits(edits)).await?;
        change.commit().await?;
        Ok(Tenant { name: new_name.to_string(), quota_mb, ..before })
    }

    /// Deletes a tenant that has no buckets and no users, and with it its tokens.
    pub async fn delete(&self, actor: &Actor, name: &str) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Administer).await?;
        let tenant = tenants::find(change.db(), name).await?;
        let user: Option<String> = tenants::first_user(change.db(), name).await?;
        let refusal: Option<String> = match tenant.buckets {
            _ if name == DEFAULT_NAME => Some("The default tenant cannot be deleted.".to_owned()),
            0 => user.map(|user| {
                format!(
                    "{name} still has the user {user}. Delete its users or give them another role \
                     first."
                )
            }),
            1 => Some(format!(
                "{name} still has a bucket. Delete it or give it to another tenant first."
            )),
            many => Some(format!(
                "{name} still has {many} buckets. Delete them or give them to another tenant first."
            )),
        };
        if let Some(refusal) = refusal {
            return Err(Problem::conflict("name", refusal));
        }
        tenants::delete(change.db(), name).await?;
        let event = NewEvent::new("tenant.deleted", name, format!("Deleted the tenant {name}."));
        change.log(event.edits(facts(&tenant).reversed())).await?;
        change.commit().await
    }
}
