//! Deleting all keys outside buckets, on every node of a cluster.

use memdeck_model::{
    keys::{KeyJob, KeyJobKind, KeySpace, UnmanagedKeys},
    people::Permission,
    problem::Problem,
};
use memdeck_store::{Result, usage};

use super::service::KeyService;
use crate::access::actor::Actor;

impl KeyService {
    /// What [`Self::delete_outside_keys`] would delete.
    pub async fn outside_keys(&self, actor: &Actor, cluster: &str) -> Result<UnmanagedKeys> {
        actor.require(Permission::Manage)?;
        Ok(UnmanagedKeys::of(&usage::of_cluster(&mut *self.store.connect().await?, cluster).await?))
    }

    /// `confirm` must repeat the cluster's name.
    pub async fn delete_outside_keys(
        &self,
        actor: &Actor,
        cluster: &str,
        confirm: &str,
    ) -> Result<KeyJob> {
        let named = KeySpace::Outside(cluster.to_owned());
        let space = self.space(actor, &named, Permission::Manage).await?;
        if confirm != cluster {
            let message = format!("Give the cluster's name, {cluster}, to confirm.");
            return Err(Problem::invalid("confirm", message));
        }
        self.start_job(actor, named, space, KeyJobKind::Deletion, Vec::new())
    }
}
