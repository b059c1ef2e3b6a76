//! Routes for clusters.

use memdeck_model::{
    clusters::{Cluster, ClusterChange, NewCluster},
    page::{Page, PageRequest},
    usage::ClusterUsage,
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// List clusters.
    #[route(get, "/clusters", OK)]
    async fn list_clusters(Query(page: PageRequest)) -> Page<Cluster> {
        page.cut(control.clusters.list(&actor).await?, |cluster| cluster.name.clone())
    }

    /// Create a cluster.
    #[route(post, "/clusters", CREATED)]
    async fn create_cluster(Body(new: NewCluster)) -> Cluster {
        control.clusters.create(&actor, new).await?
    }

    /// Read a cluster.
    #[route(get, "/clusters/{cluster}", OK)]
    async fn get_cluster(Path(cluster: String)) -> Cluster {
        control.clusters.get(&actor, &cluster).await?
    }

    /// Change a cluster.
    #[route(patch, "/clusters/{cluster}", OK)]
    async fn change_cluster(Path(cluster: String), Body(change: ClusterChange)) -> Cluster {
        control.clusters.update(&actor, &cluster, change).await?
    }

    /// Delete an empty cluster.
    #[route(delete, "/clusters/{cluster}", NO_CONTENT)]
    async fn delete_cluster(Path(cluster: String)) {
        control.clusters.delete(&actor, &cluster).await?;
    }

    /// Read whose the items on a cluster's nodes are.
    #[route(get, "/clusters/{cluster}/usage", OK)]
    async fn get_usage(Path(cluster: String)) -> ClusterUsage {
        control.clusters.usage(&actor, &cluster).await?
    }
}
