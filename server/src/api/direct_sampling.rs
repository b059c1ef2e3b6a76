//! Routes for sampling the traffic that goes straight to a node.

use memdeck_model::{
    direct_sampling::{DirectSampling, DirectSamplingChange},
    names::NodeId,
};

use super::handler::{api_routes, refuse_history};

api_routes! {
    fn routes(control, actor);

    /// The hot keys and families of a node's direct clients, and what sampling them costs.
    #[route(get, "/nodes/{id}/direct-sampling", OK)]
    async fn get_direct_sampling(Path(id: NodeId), Head(head)) -> DirectSampling {
        refuse_history(head)?;
        control.direct_sampling.of_node(&actor, id).await?
    }

    /// Turn the sampling of a node's direct clients on or off.
    #[route(patch, "/nodes/{id}/direct-sampling", OK)]
    async fn change_direct_sampling(Path(id: NodeId), Body(change: DirectSamplingChange)) -> DirectSampling {
        control.direct_sampling.change(&actor, id, change).await?
    }
}
