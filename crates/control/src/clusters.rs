//! Creating, reading, changing and deleting clusters.

use std::sync::Arc;

use memdeck_model::{
    clusters::{Cluster, ClusterChange, DOWN_AFTER_SECONDS, NewCluster},
    names::{DEFAULT_NAME, Name},
    people::Permission,
    problem::{Problem, ProblemKind, in_range, parse_field},
    usage::ClusterUsage,
};
use memdeck_node_io::board::NodeBoard;
use memdeck_reconciler::{Publisher, dns::parse_followed_name};
use memdeck_store::{Db, Edits, NewEvent, Result, Store, clusters, headroom, usage};

use crate::{Actor, ports::GatewayPorts};

pub struct ClusterService {
    pub(crate) store: Store,
    pub(crate) publisher: Publisher,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) ports: GatewayPorts,
}

impl ClusterService {
    async fn find(&self, db: &mut Db, name: &str) -> Result<Cluster> {
        headroom::measured(db, name, |id| self.board.facts(id)).await
    }

    pub async fn list(&self, actor: &Actor) -> Result<Vec<Cluster>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        let mut clusters = clusters::all(&mut db).await?;
        headroom::measure(&mut db, &mut clusters, |id| self.board.facts(id)).await?;
        Ok(clusters)
    }

    /// What a tenant's people may know of the clusters, in order to place a bucket.
    pub async fn names(&self, actor: &Actor) -> Result<Vec<String>> {
        clusters::names(&mut *actor.read(&self.store, Permission::ViewBuckets).await?).await
    }

    pub async fn get(&self, actor: &Actor, name: &str) -> Result<Cluster> {
        self.find(&mut *actor.read(&self.store, Permission::View).await?, name).await
    }

    pub async fn create(&self, actor: &Actor, new: NewCluster) -> Result<Cluster> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let name: Name = parse_field("name", &new.name)?;
        let is_new: bool = clusters::insert(change.db(), name.as_str()).await?;
        if !is_new {
            return Err(Problem::conflict("name", format!("A cluster is already named {name}.")));
        }
        let entry = NewEvent::new("cluster.created", &name, format!("Created the cluster {name}."));
        change.log(entry.cluster(name.as_str())).await?;
        let cluster = self.find(change.db(), name.as_str()).await?;
        self.publisher.publish(change).await?;
        Ok(cluster)
    }

    pub async fn update(
        &self,
        actor: &Actor,
        name: &str,
        wanted: ClusterChange,
    ) -> Result<Cluster> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let before = self.find(change.db(), name).await?;
        let (open, port) = (before.discovery_port, wanted.discovery_port);
        let down_after: i64 = wanted.down_after_seconds.unwrap_or(before.down_after_seconds.into());
        let mut after = Cluster {
            discovery_port: self.ports.claim(change.db(), "discovery_port", open, port).await?,
            auto_failover: wanted.auto_failover.unwrap_or(before.auto_failover),
            down_after_seconds: in_range("down_after_seconds", down_after, DOWN_AFTER_SECONDS)?,
            overcommit: wanted.overcommit.unwrap_or(before.overcommit),
            share_memory: wanted.share_memory.unwrap_or(before.share_memory),
            ..before.clone()
        };
        if after.overcommit != before.overcommit {
            actor.require(Permission::Administer).map_err(|problem| problem.at("overcommit"))?;
        }
        if let Some(text) = wanted.follows {
            after.follows = parse_followed_name(text.as_deref())?;
        }
        let mut edits = Edits::default();
        edits.note_optional("followed name", before.follows.as_ref(), after.follows.as_ref());
        edits.note("overcommit", before.overcommit, after.overcommit);
        edits.note("memory sharing", before.share_memory, after.share_memory);
        edits.note("automatic failover", before.auto_failover, after.auto_failover);
        edits.note("seconds until a node is down", before.down_after_seconds.into(), down_after);
        edits.note_optional("discovery port", before.discovery_port, after.discovery_port);
        let Some(message) = edits.sentence(&format!("the cluster {name}")) else {
            return Ok(before);
        };
        clusters::update(change.db(), &after).await?;
        let event = NewEvent::new("cluster.changed", name, message).cluster(name).edits(edits);
        change.log(event).await?;
        let after = self.find(change.db(), name).await?;
        self.publisher.apply(change).await?;
        Ok(after)
    }

    /// Deletes a cluster that has no nodes and no buckets.
    pub async fn delete(&self, actor: &Actor, name: &str) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let Cluster { id, nodes, buckets, .. } = clusters::find(change.db(), name).await?;
        if name == DEFAULT_NAME {
            let message = "The default cluster cannot be deleted.";
            return Err(Problem::new(ProblemKind::Conflict, message));
        }
        if nodes > 0 || buckets > 0 {
            let message = format!(
                "{name} is not empty (nodes: {nodes}, buckets: {buckets}). Remove them first."
            );
            return Err(Problem::conflict("name", message));
        }
        clusters::delete(change.db(), id).await?;
        let event = NewEvent::new("cluster.deleted", name, format!("Deleted the cluster {name}."));
        change.log(event).await?;
        self.publisher.apply(change).await.map(drop)
    }

    /// Whose the items on a cluster's nodes are. A node that is down has no figures.
    pub async fn usage(&self, actor: &Actor, cluster: &str) -> Result<ClusterUsage> {
        usage::of_cluster(&mut *actor.read(&self.store, Permission::View).await?, cluster).await
    }
}
