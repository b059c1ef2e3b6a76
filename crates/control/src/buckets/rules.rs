//! What a bucket's settings must satisfy.

use std::net::IpAddr;

use ipnet::IpNet;
use memdeck_model::{
    buckets::{Bucket, MAX_NETWORKS},
    copies::Copies,
    problem::{Problem, ProblemKind},
};
use sqlx::PgConnection;

use crate::{Result, clusters, tenants};
use crate::{operations::topology, store::OrProblem};

/// Reads addresses and CIDR blocks into their canonical spelling.
pub(super) fn parse_networks(typed: &[String]) -> Result<Vec<String>> {
    if typed.len() > MAX_NETWORKS {
        return Err(Problem::invalid("networks", format!("Give at most {MAX_NETWORKS} networks.")));
    }
    let parse = |text: &str| {
        let network = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(|network| network.trunc().to_string()).map_err(|_| {
            Problem::invalid(
                "networks",
                format!("{text} is not a network. Write one as 10.0.0.0/8."),
            )
        })
    };
    typed.iter().map(|text| text.trim()).filter(|text| !text.is_empty()).map(parse).collect()
}

/// Readies the slot map for a bucket that has just been stored with `copies`.
pub(super) async fn provide_copies(
    db: &mut PgConnection,
    cluster: &str,
    copies: Copies,
) -> Result<()> {
    let cluster = clusters::id_of(db, cluster).await?;
    let (users, without_cas): (i64, Option<String>) = sqlx::query_as(
        r#"select (select count(*) from buckets where cluster_id = $1 and copies = $2),
                  (select min(name) from nodes
                   where cluster_id = $1 and settings @> '[{"name": "cas_enabled", "value": "no"}]')"#,
    )
    .bind(cluster.0)
    .bind(i32::from(copies.code()))
    .fetch_one(&mut *db)
    .await
    .or_problem()?;
    if let Some(node) = without_cas.filter(|_| copies != Copies::ONE) {
        let message =
            format!("Copies need CAS, and the node {node} was started with --disable-cas.");
        return Err(Problem::conflict("copies", message));
    }
    if users == 1 { topology::settle(db, cluster).await } else { Ok(()) }
}

/// Checks that `quota_mb` fits the tenant and the cluster, in place of the bucket `replacing`.
pub(super) async fn check_room(
    db: &mut PgConnection,
    tenant: &str,
    cluster: &str,
    quota_mb: u64,
    replacing: Option<&Bucket>,
) -> Result<()> {
    let tenant = tenants::find(db, tenant).await.map_err(blame("tenant"))?;
    let cluster = clusters::find(db, cluster).await.map_err(blame("cluster"))?;
    let refuse = |message: String| Err(Problem::conflict("quota_mb", message));

    let own = replacing.filter(|old| old.tenant == tenant.name).map_or(0, |old| old.quota_mb);
    if let Some(limit) = tenant.quota_mb {
        let room = (limit + own).saturating_sub(tenant.allocated_mb);
        if quota_mb > room {
            let name = tenant.name;
            return refuse(format!(
                "The tenant {name} has room for {room} MB of its {limit} MB. Ask for less, or raise its quota."
            ));
        }
    }

    // A cluster that lost nodes may be overfull. Its buckets can still shrink.
    let own = replacing.map_or(0, |old| old.quota_mb);
    let room = (cluster.memory_mb + own).saturating_sub(cluster.allocated_mb).max(own);
    let (name, total) = (cluster.name, cluster.memory_mb);
    if quota_mb <= room {
        Ok(())
    } else if cluster.nodes == 0 {
        refuse(format!("The cluster {name} has no room, as it has no nodes. Add a node first."))
    } else {
        refuse(format!(
            "The cluster {name} has room for {room} MB of its {total} MB. Ask for less, or add a node."
        ))
    }
}

/// A missing tenant or cluster is a fault in the form, not a missing page.
fn blame(field: &'static str) -> impl Fn(Problem) -> Problem {
    move |problem| match problem.kind {
        ProblemKind::NotFound => Problem::invalid(field, problem.message),
        _ => problem,
    }
}
