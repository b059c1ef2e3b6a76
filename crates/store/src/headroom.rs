//! How much quota a cluster's nodes can hold without evicting.

use memdeck_model::{MB, clusters::Cluster, names::NodeId, nodes::NodeFacts, usage::UsageSplit};
use memdeck_planner::forecast::slabs::FILLABLE_PERCENT;
use sqlx::types::Json;

use crate::{Db, Result, clusters, sql};

/// A node that counts as room.
struct NodeCapacity {
    weight: f64,
    /// Memory and flash, in bytes.
    capacity: f64,
    outside: f64,
}

/// The quotas that fit, in MB. Keys are spread by weight, so the node that fills first decides.
fn fitting_mb(nodes: &[NodeCapacity]) -> u64 {
    let weights: f64 = nodes.iter().map(|node| node.weight).sum();
    let allows = |node: &NodeCapacity| {
        (node.capacity * FILLABLE_PERCENT as f64 / 100.0 - node.outside) * weights / node.weight
    };
    nodes.iter().map(allows).reduce(f64::min).map_or(0, |bytes| bytes as u64 / MB)
}

/// Fills in `outside_mb` and `fitting_mb`, from what each node said last.
pub async fn measure(
    db: &mut Db,
    clusters: &mut [Cluster],
    facts: impl Fn(NodeId) -> Option<NodeFacts>,
) -> Result<()> {
    type Row = (i64, i64, i32, Option<Json<UsageSplit>>);
    let query = sql!(
        "select cluster_id, n.id, weight, split from nodes n left join node_usage on node_id = n.id,
         lateral (select coalesce(bool_or(n.id = any(joining)), false) as joins,
             coalesce(bool_or(n.id = any(leaving)), false) as leaves
             from operations where cluster_id = n.cluster_id and state = 'running') o
         where cluster_id = any($1) and (placement is not null or joins)
             and not failed_over and not leaves",
        clusters.iter().map(|cluster| cluster.id.0).collect::<Vec<i64>>()
    );
    let rows: Vec<Row> = query.all(db).await?;
    for cluster in clusters {
        let quotas = cluster.allocated_mb as f64 * MB as f64;
        let space = |(_, id, weight, split): &Row| {
            let facts = facts(NodeId(*id))?;
            let held = facts.stored_bytes()? as f64;
            // What buckets cannot account for has come from outside since the sweep.
            let outside = split.as_ref().map_or(held, |split| {
                let own = quotas + split.buckets.bytes as f64 + split.garbage.bytes as f64;
                (split.outside.bytes as f64).min(held).max(held - own)
            });
            let capacity = facts.capacity_bytes()? as f64;
            Some(NodeCapacity { weight: f64::from(*weight), capacity, outside })
        };
        let own = rows.iter().filter(|(id, ..)| *id == cluster.id.0);
        let Some(nodes) = own.map(space).collect::<Option<Vec<NodeCapacity>>>() else { continue };
        let outside: f64 = nodes.iter().map(|node| node.outside).sum();
        cluster.outside_mb = Some((outside / MB as f64).round() as u64);
        cluster.fitting_mb = Some(fitting_mb(&nodes));
    }
    Ok(())
}

/// [`clusters::find`], with its headroom.
pub async fn measured(
    db: &mut Db,
    name: &str,
    facts: impl Fn(NodeId) -> Option<NodeFacts>,
) -> Result<Cluster> {
    let mut cluster = clusters::find(db, name).await?;
    measure(db, std::slice::from_mut(&mut cluster), facts).await?;
    Ok(cluster)
}
