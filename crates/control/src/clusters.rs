//! Clusters.

use memdeck_model::{
    clusters::{Cluster, ClusterChange, DOWN_AFTER_SECONDS, NewCluster},
    names::{ClusterId, DEFAULT_NAME, Name},
    problem::{Problem, ProblemKind, in_range, parse_field},
};
use sqlx::{FromRow, PgConnection};

use crate::{
    Actor, Control, Result,
    access::Permission,
    events::{Edits, Entry},
    inventory::parse_followed_name,
    store::OrProblem,
};

#[derive(FromRow)]
struct ClusterRow {
    id: i64,
    name: String,
    discovery_port: Option<i32>,
    auto_failover: bool,
    down_after_seconds: i32,
    nodes: i64,
    nodes_down: i64,
    memory_mb: i64,
    flash_mb: i64,
    usable_mb: i64,
    overcommit: bool,
    buckets: i64,
    allocated_mb: i64,
    follows: Option<String>,
    followed_addresses: Vec<String>,
    follow_problem: Option<String>,
}

async fn select(db: &mut PgConnection, name: Option<&str>) -> Result<Vec<Cluster>> {
    let rows: Vec<ClusterRow> = sqlx::query_as(
        "select c.id, c.name, c.discovery_port, c.auto_failover, c.down_after_seconds, c.overcommit,
                c.follows, c.followed_addresses, c.follow_problem, n.*, b.*
         from clusters c,
         lateral (select count(*) as nodes, count(*) filter (where down or failed_over) as nodes_down,
                         least(coalesce(sum(mb), 0), 1e15)::bigint as memory_mb,
                         least(coalesce(sum(flash) filter (where mb is not null), 0), 1e15)::bigint as flash_mb,
                         least(coalesce(sum(mb + flash) filter (where not failed_over and not leaves), 0), 1e15)::bigint as usable_mb
                  from nodes,
                       lateral (select case when placement is not null
                                                   or exists (select from operations o where o.cluster_id = c.id and state = 'running'
                                                                                         and nodes.id = any(joining))
                                            then (facts ->> 'limit_bytes')::numeric / 1048576 end as mb,
                                       coalesce((facts ->> 'flash_limit_bytes')::numeric / 1048576, 0) as flash,
                                       exists (select from operations o where o.cluster_id = c.id and state = 'running'
                                                                          and nodes.id = any(leaving)) as leaves) as one
                  where cluster_id = c.id) n,
         lateral (select count(*) as buckets, coalesce(sum(quota_mb), 0)::bigint as allocated_mb
                  from buckets where cluster_id = c.id) b
         where $1::text is null or c.name = $1 order by c.name <> 'default', c.name",
    )
    .bind(name)
    .fetch_all(db)
    .await
    .or_problem()?;
    let cluster = |row: ClusterRow| Cluster {
        id: ClusterId(row.id),
        name: row.name,
        nodes: row.nodes as u32,
        nodes_down: row.nodes_down as u32,
        buckets: row.buckets as u32,
        memory_mb: row.memory_mb as u64,
        flash_mb: row.flash_mb as u64,
        usable_mb: row.usable_mb as u64,
        outside_mb: None,
        fitting_mb: None,
        overcommit: row.overcommit,
        allocated_mb: row.allocated_mb as u64,
        discovery_port: row.discovery_port.map(|port| port as u16),
        auto_failover: row.auto_failover,
        down_after_seconds: row.down_after_seconds as u32,
        follows: row.follows,
        followed_addresses: row.followed_addresses,
        follow_problem: row.follow_problem,
    };
    Ok(rows.into_iter().map(cluster).collect())
}

pub(crate) async fn all(db: &mut PgConnection) -> Result<Vec<Cluster>> {
    select(db, None).await
}

pub(crate) async fn find(db: &mut PgConnection, name: &str) -> Result<Cluster> {
    select(db, Some(name)).await?.pop().ok_or_else(|| missing(name))
}

/// Cheaper than [`find`], where the id is enough.
pub(crate) async fn id_of(db: &mut PgConnection, name: &str) -> Result<ClusterId> {
    let query = sqlx::query_scalar("select id from clusters where name = $1").bind(name);
    query.fetch_optional(db).await.or_problem()?.map(ClusterId).ok_or_else(|| missing(name))
}

fn missing(name: &str) -> Problem {
    Problem::not_found(format!("There is no cluster named {name}."))
}

impl Control {
    pub async fn clusters(&self, actor: &Actor) -> Result<Vec<Cluster>> {
        let mut db = self.read(actor).await?;
        let mut clusters = all(&mut db).await?;
        self.measure_room(&mut db, &mut clusters).await?;
        Ok(clusters)
    }

    /// What a tenant's people may know of the clusters, in order to place a bucket.
    pub async fn cluster_names(&self, actor: &Actor) -> Result<Vec<String>> {
        let query =
            sqlx::query_scalar("select name from clusters order by name <> 'default', name");
        query
            .fetch_all(&mut *self.read_with(actor, Permission::ViewBuckets).await?)
            .await
            .or_problem()
    }

    pub async fn cluster(&self, actor: &Actor, name: &str) -> Result<Cluster> {
        self.measured(&mut *self.read(actor).await?, name).await
    }

    /// [`find`], with the figures of its room.
    pub(crate) async fn measured(&self, db: &mut PgConnection, name: &str) -> Result<Cluster> {
        let mut cluster = find(db, name).await?;
        self.measure_room(db, std::slice::from_mut(&mut cluster)).await?;
        Ok(cluster)
    }

    pub async fn create_cluster(&self, actor: &Actor, new: NewCluster) -> Result<Cluster> {
        let mut change = self.change(actor).await?;
        let name: Name = parse_field("name", &new.name)?;
        let inserted =
            sqlx::query("insert into clusters (name) values ($1) on conflict do nothing")
                .bind(name.as_str())
                .execute(change.db())
                .await
                .or_problem()?;
        if inserted.rows_affected() == 0 {
            return Err(Problem::conflict("name", format!("A cluster is already named {name}.")));
        }
        let entry = Entry::new("cluster.created", &name, format!("Created the cluster {name}."));
        change.log(entry.cluster(name.as_str())).await?;
        let cluster = self.measured(change.db(), name.as_str()).await?;
        change.publish().await?;
        Ok(cluster)
    }

    pub async fn change_cluster(
        &self,
        actor: &Actor,
        name: &str,
        wanted: ClusterChange,
    ) -> Result<Cluster> {
        let mut change = self.change(actor).await?;
        let before = self.measured(change.db(), name).await?;
        let port = self
            .claim_port(change.db(), "discovery_port", before.discovery_port, wanted.discovery_port)
            .await?;
        let auto_failover = wanted.auto_failover.unwrap_or(before.auto_failover);
        let down_after_seconds =
            wanted.down_after_seconds.unwrap_or(before.down_after_seconds.into());
        let down_after_seconds =
            in_range("down_after_seconds", down_after_seconds, DOWN_AFTER_SECONDS)?;
        let overcommit = wanted.overcommit.unwrap_or(before.overcommit);
        if overcommit != before.overcommit {
            actor.require(Permission::Administer).map_err(|problem| problem.at("overcommit"))?;
        }
        let follows = match wanted.follows {
            Some(text) => parse_followed_name(text.as_deref())?,
            None => before.follows.clone(),
        };
        let mut edits = Edits::default();
        edits.note_optional("followed name", before.follows.as_ref(), follows.as_ref());
        edits.note("overcommit", before.overcommit, overcommit);
        edits.note("automatic failover", before.auto_failover, auto_failover);
        edits.note("seconds until a node is down", before.down_after_seconds, down_after_seconds);
        edits.note_optional("discovery port", before.discovery_port, port);
        let Some(message) = edits.sentence(&format!("the cluster {name}")) else {
            return Ok(before);
        };
        // The nodes of a name that is replaced stay followed, and so give way to the new name's.
        sqlx::query(
            "update clusters
             set discovery_port = $2, auto_failover = $3, down_after_seconds = $4, overcommit = $5, follows = $6,
                 followed_addresses = case when $6 is null then '{}' else followed_addresses end,
                 follow_problem = case when follows = $6 then follow_problem end
             where id = $1",
        )
            .bind(before.id.0)
            .bind(port.map(i32::from))
            .bind(auto_failover)
            .bind(down_after_seconds as i32)
            .bind(overcommit)
            .bind(follows)
            .execute(change.db())
            .await
            .or_problem()?;
        change.log(Entry::new("cluster.changed", name, message).cluster(name).edits(edits)).await?;
        let after = self.measured(change.db(), name).await?;
        change.apply().await?;
        Ok(after)
    }

    /// Deletes a cluster that has no nodes and no buckets.
    pub async fn delete_cluster(&self, actor: &Actor, name: &str) -> Result<()> {
        let mut change = self.change(actor).await?;
        let Cluster { id, nodes, buckets, .. } = find(change.db(), name).await?;
        if name == DEFAULT_NAME {
            return Err(Problem::new(
                ProblemKind::Conflict,
                "The default cluster cannot be deleted.",
            ));
        }
        if nodes > 0 || buckets > 0 {
            let message = format!(
                "{name} is not empty (nodes: {nodes}, buckets: {buckets}). Remove them first."
            );
            return Err(Problem::conflict("name", message));
        }
        sqlx::query("delete from clusters where id = $1")
            .bind(id.0)
            .execute(change.db())
            .await
            .or_problem()?;
        change
            .log(Entry::new("cluster.deleted", name, format!("Deleted the cluster {name}.")))
            .await?;
        change.apply().await.map(drop)
    }
}
