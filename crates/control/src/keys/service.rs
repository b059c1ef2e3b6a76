//! The key browser's service, and whose keys a call is about.

use std::sync::Arc;

use chrono::Utc;
use memdeck_dial::Stream;
use memdeck_distribution::{ChangeFeed, Hub};
use memdeck_model::{keys::KeySpace, names::BucketId, people::Permission, problem::Problem};
use memdeck_node_io::board::NodeBoard;
use memdeck_reconciler::catalogs::Catalogs;
use memdeck_store::{Result, Store, buckets, clusters, nodes};

use super::{
    background::KeyJobs,
    space::{AuthorizedSpace, KeyHolder},
};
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
    ) -> Result<AuthorizedSpace> {
        Ok(match space {
            KeySpace::Bucket(name) => {
                let mut db = actor.read(&self.store, permission).await?;
                let bucket = buckets::find(&mut db, actor.tenant_id(), name).await?;
                AuthorizedSpace {
                    holder: KeyHolder::Bucket(bucket.id),
                    cluster: clusters::id_of(&mut db, &bucket.cluster).await?,
                    cluster_name: bucket.cluster,
                    tenant: Some(bucket.tenant),
                    title: format!("the bucket {}", bucket.name),
                    subject: bucket.name,
                }
            }
            KeySpace::Guests(id) => {
                let mut db = actor.read(&self.store, Permission::Manage).await?;
                let node = nodes::find(&mut db, *id).await?;
                AuthorizedSpace {
                    holder: KeyHolder::Node(node.id),
                    cluster: node.cluster_id,
                    cluster_name: node.cluster,
                    tenant: None,
                    title: format!("the node {}", node.name),
                    subject: node.id.to_string(),
                }
            }
            KeySpace::Outside(name) => {
                let mut db = actor.read(&self.store, Permission::Manage).await?;
                AuthorizedSpace {
                    holder: KeyHolder::Cluster,
                    cluster: clusters::id_of(&mut db, name).await?,
                    cluster_name: name.clone(),
                    tenant: None,
                    title: format!("the cluster {name}"),
                    subject: name.clone(),
                }
            }
        })
    }

    /// The namespace that the bucket's keys have now.
    pub(super) fn namespace_of(&self, bucket: BucketId) -> Result<u64> {
        let snapshot = self.hub.snapshot();
        let route = snapshot.buckets.iter().find(|route| route.id == bucket);
        let route = route.ok_or_else(|| Problem::not_found("The bucket was deleted."))?;
        let flush = route.scheduled_flush.filter(|flush| flush.at <= Utc::now());
        Ok(flush.map_or(route.namespace, |flush| flush.namespace))
    }
}
