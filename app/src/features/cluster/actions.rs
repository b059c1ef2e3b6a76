//! The server functions of clusters.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "create-cluster" fn create_cluster(cluster: NewCluster) -> Cluster {
        control.clusters.create(&actor, cluster).await
    }

    "change-cluster" fn change_cluster(name: String, change: ClusterChange) -> () {
        control.clusters.update(&actor, &name, change).await.map(drop)
    }

    "delete-cluster" fn delete_cluster(name: String) -> () {
        control.clusters.delete(&actor, &name).await
    }
}

pub async fn save(name: &str, change: ClusterChange) -> Result<Followup, Problem> {
    change_cluster(name.to_owned(), change).await?;
    Ok(Followup::done(format!("Saved the cluster {name}.")))
}
