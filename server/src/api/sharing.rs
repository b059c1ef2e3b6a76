//! Routes for memory sharing and proposed quotas.

use memdeck_model::{
    gateways::Applied,
    sharing::{MemorySharing, QuotaChanges},
};

use super::handler::{api_routes, refuse_history};

api_routes! {
    fn routes(control, actor);

    /// Read who has borrowed and lent memory, or with sharing off which quotas would miss less.
    #[route(get, "/clusters/{cluster}/memory-sharing", OK)]
    async fn get_memory_sharing(Path(cluster: String), Head(head)) -> MemorySharing {
        refuse_history(head)?;
        control.sharing.of_cluster(&actor, &cluster).await?
    }

    /// Change several buckets' quotas in one step, unless one of them has changed meanwhile.
    #[route(post, "/clusters/{cluster}/quotas", OK)]
    async fn set_quotas(Path(cluster: String), Body(changes: QuotaChanges)) -> Applied {
        control.sharing.set_quotas(&actor, &cluster, changes).await?
    }
}
