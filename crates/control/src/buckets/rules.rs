//! What a bucket's settings must satisfy.

use memdeck_model::{
    buckets::Bucket,
    copies::Copies,
    limits::{BucketMode, Limits},
    people::Permission,
    problem::Problem,
};
use memdeck_planner::limitations::check_copies;
use memdeck_reconciler::edit::edit;
use memdeck_store::{ConfigTransaction, Db, Result, buckets, clusters, nodes, tenants};

use crate::{Actor, input::blame};

/// The settings of a bucket that hold a tenant in, or that belong to the whole installation.
#[derive(Default)]
pub(crate) struct OperatorSettings<'a> {
    pub tenant: &'a str,
    pub port: Option<i64>,
    pub anonymous: bool,
    pub limits: Limits,
    pub mode: BucketMode,
}

impl<'a> OperatorSettings<'a> {
    pub fn of(bucket: &'a Bucket) -> Self {
        let Bucket { anonymous, limits, mode, .. } = *bucket;
        Self { tenant: &bucket.tenant, port: bucket.port.map(i64::from), anonymous, limits, mode }
    }

    /// Only an operator may move them from `before`.
    pub fn authorize(&self, actor: &Actor, before: &Self) -> Result<()> {
        let suspended = |guarded: &Self| guarded.mode == BucketMode::Suspended;
        let moved = [
            ("tenant", self.tenant != before.tenant),
            ("port", self.port != before.port),
            ("anonymous", self.anonymous != before.anonymous),
            ("limits.ops_per_second", self.limits.ops_per_second != before.limits.ops_per_second),
            ("limits.connections", self.limits.connections != before.limits.connections),
            ("limits.value_bytes", self.limits.value_bytes != before.limits.value_bytes),
            ("mode", suspended(self) != suspended(before)),
        ];
        let Some((field, _)) = moved.into_iter().find(|(_, moved)| *moved) else { return Ok(()) };
        actor.require(Permission::Manage).map_err(|mut problem| {
            if field.starts_with("limits.") {
                problem.message +=
                    " As `limits` replaces them all, use `limit_changes` for the others.";
            }
            problem.at(field)
        })
    }
}

/// Readies the slot map for a bucket that has just been stored with `copies` and is empty, or
/// that is about to move there.
pub(crate) async fn provide_copies(
    change: &mut ConfigTransaction,
    cluster: &str,
    copies: Copies,
) -> Result<()> {
    let cluster = clusters::id_of(change.db(), cluster).await?;
    if copies != Copies::ONE {
        check_copies(&nodes::of_cluster(change.db(), cluster).await?)?;
    }
    if buckets::several_have_copies(change.db(), cluster, copies).await? {
        return Ok(());
    }
    edit(change, cluster, move |state| state.start_map(copies)).await
}

/// Checks that `quota_mb` fits the tenant and the cluster, in place of the bucket `replacing`.
pub(crate) async fn check_quota(
    db: &mut Db,
    tenant: &str,
    cluster: &str,
    quota_mb: u64,
    replacing: Option<&Bucket>,
) -> Result<()> {
    let has_quota: bool = tenants::has_quota(db, tenant).await.map_err(blame("tenant"))?;
    let cluster = clusters::find(db, cluster).await.map_err(blame("cluster"))?;
    let refuse = |message: String| Err(Problem::conflict("quota_mb", message));

    if has_quota
        && let tenant = tenants::find(db, tenant).await?
        && let Some(limit) = tenant.quota_mb
    {
        let own = replacing.filter(|old| old.tenant == tenant.name).map_or(0, |old| old.quota_mb);
        let room = (limit + own).saturating_sub(tenant.allocated_mb);
        if quota_mb > room {
            let name = tenant.name;
            return refuse(format!(
                "The tenant {name} has room for {room} MB of its {limit} MB. Ask for less, or raise its quota."
            ));
        }
    }

    // A cluster that lost nodes may be overfull. Its buckets can still shrink.
    let own = replacing.filter(|old| old.cluster == cluster.name).map_or(0, |old| old.quota_mb);
    let room = (cluster.usable_mb + own).saturating_sub(cluster.allocated_mb).max(own);
    let (name, total) = (cluster.name, cluster.usable_mb);
    if quota_mb <= room || cluster.overcommit {
        Ok(())
    } else if cluster.nodes == 0 {
        refuse(format!("The cluster {name} has no room, as it has no nodes. Add a node first."))
    } else {
        refuse(format!(
            "The cluster {name} has room for {room} MB of its {total} MB. Ask for less, add a node, or have an admin allow overcommit."
        ))
    }
}
