//! The key browser's service, and whose keys a call is about.

use std::sync::Arc;

use chrono::Utc;
use memdeck_dial::Stream;
use memdeck_distribution::{ChangeFeed, Hub};
use memdeck_model::{
    keys::KeySpace, names::BucketId, people::Permission, problem::Problem, routing::BucketRoute,
};
use memdeck_node_io::board::NodeBoard;
use memdeck_reconciler::catalogs::Catalogs;
use memdeck_store::{NewEvent, Result, Store, buckets, clusters, nodes};

use super::{KeyHolder, KeyJobs, KeyScope};
use crate::Actor;

#[derive(Clone)]
pub struct KeyService {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) catalogs: Arc<Catalogs>,
    pub(crate) feed: Arc<ChangeFeed>,
    pub(crate) jobs: Arc<KeyJobs>,
}

impl KeyService {
    /// Lets the key browser connect to a bucket within this process. Only the first call counts.
    pub fn use_gateway(
        &self,
        open: impl Fn(BucketId) -> Option<Box<dyn Stream>> + Send + Sync + 'static,
    ) {
        let _ = self.jobs.connector.set(Box::new(open));
    }

    /// A bucket takes `permission`. Unmanaged keys belong to no tenant, and take an operator.
    pub(super) async fn space(
        &self,
        actor: &Actor,
        space: &KeySpace,
        permission: Permission,
    ) -> Result<KeyScope> {
        let is_bucket: bool = matches!(space, KeySpace::Bucket(_));
        let db = &mut *actor
            .read(&self.store, if is_bucket { permission } else { Permission::Manage })
            .await?;
        let (holder, cluster, title, event) = match space {
            KeySpace::Bucket(name) => {
                let bucket = buckets::find(db, actor.tenant_id(), name).await?;
                // While it moves, its keys are not yet in the cluster that it shows.
                let cluster = match self.hub.snapshot().bucket(bucket.id).map(|route| route.cluster)
                {
                    Some(cluster) => cluster,
                    None => clusters::id_of(db, &bucket.cluster).await?,
                };
                let event = buckets::event("", &bucket, String::new());
                (KeyHolder::Bucket(bucket.id), cluster, format!("the bucket {name}"), event)
            }
            KeySpace::Guests(id) => {
                let node = nodes::find(db, *id).await?;
                let event = NewEvent::new("", id, String::new()).cluster(&node.cluster);
                (KeyHolder::Node(*id), node.cluster_id, format!("the node {}", node.name), event)
            }
            KeySpace::Outside(name) => {
                let cluster = clusters::id_of(db, name).await?;
                let event = NewEvent::new("", name, String::new()).cluster(name);
                (KeyHolder::Cluster, cluster, format!("the cluster {name}"), event)
            }
        };
        Ok(KeyScope { named: space.clone(), holder, cluster, event, title })
    }

    /// Refuses a bucket whose keys are not on its own nodes.
    pub(super) fn route_of(&self, bucket: BucketId) -> Result<BucketRoute> {
        match self.hub.snapshot().bucket(bucket) {
            None => Err(Problem::not_found("The bucket was deleted.")),
            Some(route) if route.old_servers.as_ref().is_some_and(|old| old.decides) => {
                let message = "The bucket's keys are on its old servers until it has taken over.";
                Err(Problem::conflict("adoption", message))
            }
            Some(route) => Ok(route.clone()),
        }
    }

    /// The namespace that the bucket's keys have now.
    pub(super) fn namespace_of(&self, bucket: BucketId) -> Result<u64> {
        let route: BucketRoute = self.route_of(bucket)?;
        let flush = route.scheduled_flush.filter(|flush| flush.at <= Utc::now());
        Ok(flush.map_or(route.namespace, |flush| flush.namespace))
    }
}
