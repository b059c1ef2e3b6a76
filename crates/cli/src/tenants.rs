//! `memdeck tenant` and `memdeck application`: the two ways in which buckets are grouped.

use clap::Subcommand;
use memdeck_model::{
    applications::Application,
    format::{self, megabytes, or_unknown},
    tenants::{NewTenant, Tenant, TenantChange},
};

use crate::{
    buckets::{DestructiveFlags, hit_ratio, ops},
    capacity::{self, UsageFlags},
    failure::Result,
    input::{ConfirmFlag, OrNone, patch},
    print::columns,
    session::{ApiSession, part},
};

#[derive(Subcommand)]
pub enum TenantVerb {
    /// List tenants
    List,
    /// Show a tenant
    Show { name: String },
    /// Show what each tenant used in a month
    Usage(UsageFlags),
    /// Create a tenant
    Add {
        name: String,
        /// What its buckets' quotas may add up to. By default there is no limit
        #[arg(long, value_name = "MB")]
        quota_mb: Option<i64>,
    },
    /// Change a tenant
    Set {
        tenant: String,
        /// Its new name
        #[arg(long)]
        name: Option<String>,
        /// What its buckets' quotas may add up to, or `none`
        #[arg(long, value_name = "MB")]
        quota_mb: Option<OrNone<i64>>,
    },
    /// Empty all of a tenant's buckets
    Flush(DestructiveFlags),
    /// Delete a tenant that has no buckets and no users, and with it its tokens
    Remove {
        name: String,
        #[command(flatten)]
        consent: ConfirmFlag,
    },
}

pub(crate) fn run(session: &ApiSession, verb: TenantVerb) -> Result {
    let path = |name: &str| format!("/tenants/{}", part(name));
    match verb {
        TenantVerb::List => session.list(
            "/tenants",
            columns! { |tenant: Tenant|
                "NAME" => tenant.name,
                "BUCKETS" => tenant.buckets,
                "USED" => format::bytes(tenant.usage.bytes),
                "ALLOCATED" => megabytes(tenant.allocated_mb),
                "QUOTA" => or_unknown(tenant.quota_mb, megabytes),
            },
        ),
        TenantVerb::Show { name } => session.show(&path(&name)),
        TenantVerb::Usage(flags) => capacity::usage(session, flags),
        TenantVerb::Add { name, quota_mb } => {
            let done = format!("Created the tenant {name}.");
            session.done(&session.post("/tenants", NewTenant { name, quota_mb })?, &done)
        }
        TenantVerb::Set { tenant, name, quota_mb } => {
            let answer =
                session.patch(&path(&tenant), TenantChange { name, quota_mb: patch(quota_mb) })?;
            session.done(&answer, &format!("Saved the tenant {tenant}."))
        }
        TenantVerb::Flush(tenant) => {
            let path = path(&tenant.name);
            tenant.ask(session, &path, "Flush all buckets of")?;
            let done = format!("Flushed the buckets of {}.", tenant.name);
            session.trigger(&format!("{path}/flush"), &done)
        }
        TenantVerb::Remove { name, consent } => {
            consent.ask(|| Ok(format!("Delete {name}, and its tokens?")))?;
            session.remove(&path(&name), &format!("Deleted the tenant {name}."))
        }
    }
}

#[derive(Subcommand)]
pub enum ApplicationVerb {
    /// List applications
    List,
    /// Empty an application's buckets, across all tenants
    Flush(DestructiveFlags),
}

pub(crate) fn run_for_application(session: &ApiSession, verb: ApplicationVerb) -> Result {
    match verb {
        ApplicationVerb::List => session.list(
            "/applications",
            columns! { |application: Application|
                "NAME" => application.name,
                "TENANTS" => application.tenant_count,
                "BUCKETS" => application.buckets,
                "USED" => format::bytes(application.usage.bytes),
                "QUOTA" => megabytes(application.quota_mb),
                "OPS" => ops(application.activity.as_ref()),
                "HIT RATIO" => hit_ratio(application.activity.as_ref()),
            },
        ),
        ApplicationVerb::Flush(DestructiveFlags { name, consent }) => {
            consent.ask(|| Ok(format!("Flush all buckets of {name}?")))?;
            let done = format!("Flushed the buckets of {name}.");
            session.trigger(&format!("/applications/{}/flush", part(&name)), &done)
        }
    }
}
