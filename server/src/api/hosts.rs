//! Routes for hosts, and for starting nodes on them.

use memdeck_model::{
    hosts::{Host, HostToken, NewManagedNode},
    names::HostId,
    nodes::NodeOperation,
    page::{Page, PageRequest},
};
use serde::Deserialize;
use utoipa::ToSchema;

use super::handler::api_routes;

/// A join token has no settings.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewHostToken {}

api_routes! {
    fn routes(control, actor);

    /// Create a token with which one host can join, within a day.
    #[route(post, "/host-tokens", CREATED)]
    async fn create_host_token(Body(_new: NewHostToken)) -> HostToken {
        control.hosts.create_token(&actor).await?
    }

    /// List hosts.
    #[route(get, "/hosts", OK)]
    async fn list_hosts(Query(page: PageRequest)) -> Page<Host> {
        page.cut(control.hosts.list(&actor).await?, |host| format!("{:019}", host.id))
    }

    /// Read a host.
    #[route(get, "/hosts/{id}", OK)]
    async fn get_host(Path(id: HostId)) -> Host {
        control.hosts.get(&actor, id).await?
    }

    /// Remove a host that has no managed nodes.
    #[route(delete, "/hosts/{id}", NO_CONTENT)]
    async fn remove_host(Path(id: HostId)) {
        control.hosts.remove(&actor, id).await?;
    }

    /// Revoke a host's credential. Its nodes run on.
    #[route(post, "/hosts/{id}/revoke", OK)]
    async fn revoke_host(Path(id: HostId)) -> Host {
        control.hosts.revoke(&actor, id).await?
    }

    /// Start a node on a host, and add it to a cluster.
    #[route(post, "/hosts/{id}/nodes", ACCEPTED)]
    async fn start_node(Path(id: HostId), Body(new: NewManagedNode)) -> NodeOperation {
        control.hosts.start_node(&actor, id, new).await?
    }
}
