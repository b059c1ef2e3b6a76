//! Routes for nodes, and for importing a list of them.

use memdeck_model::{
    inventory::{ImportPreview, Imported, NodeImport},
    names::NodeId,
    nodes::{ChangedNode, NewNode, Node, NodeChange, NodeOperation, NodeSetting, Probe, Removal},
    page::{Page, PageRequest},
    problem::Problem,
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// List a cluster's nodes.
    #[route(get, "/clusters/{cluster}/nodes", OK)]
    async fn list_nodes(Path(cluster: String), Query(page: PageRequest)) -> Page<Node> {
        let nodes = control.nodes.list(&actor, &cluster).await?;
        page.cut(nodes, |node| format!("{:019}", node.id))
    }

    /// Probe a node and add it.
    #[route(post, "/clusters/{cluster}/nodes", ACCEPTED)]
    async fn add_node(Path(cluster: String), Body(new: NewNode)) -> NodeOperation {
        control.nodes.add(&actor, &cluster, new).await?
    }

    /// Probe a node without adding it.
    #[route(post, "/probes", OK)]
    async fn probe_node(Body(new: NewNode)) -> Probe {
        control.nodes.probe(&actor, &new).await?
    }

    /// Read a node.
    #[route(get, "/nodes/{id}", OK)]
    async fn get_node(Path(id: NodeId)) -> Node {
        control.nodes.get(&actor, id).await?
    }

    /// Change a node's name, zone, weight or memory limit.
    #[route(patch, "/nodes/{id}", OK)]
    async fn change_node(Path(id: NodeId), Body(change: NodeChange)) -> ChangedNode {
        control.nodes.update(&actor, id, change).await?
    }

    /// Move a node's keys to the others, and remove it.
    #[route(delete, "/nodes/{id}", ACCEPTED)]
    async fn remove_node(Path(id: NodeId), Query(removal: Removal)) -> NodeOperation {
        control.nodes.remove(&actor, id, removal).await?
    }

    /// List a node's `stats settings`.
    #[route(get, "/nodes/{id}/settings", OK)]
    async fn list_node_settings(Path(id: NodeId), Query(page: PageRequest)) -> Page<NodeSetting> {
        let settings = control.nodes.settings(&actor, id).await?;
        let settings =
            settings.ok_or_else(|| Problem::not_found("This node does not give its settings."))?;
        page.cut(settings, |setting| setting.name.clone())
    }

    /// Read a list of nodes and probe each, without adding any.
    #[route(post, "/clusters/{cluster}/import-previews", OK)]
    async fn preview_import(Path(cluster: String), Body(import: NodeImport)) -> ImportPreview {
        control.imports.preview(&actor, &cluster, import).await?
    }

    /// Add a list's nodes in one rebalance, or none if any row is refused.
    #[route(post, "/clusters/{cluster}/imports", ACCEPTED)]
    async fn import_nodes(Path(cluster: String), Body(import: NodeImport)) -> Imported {
        control.imports.apply(&actor, &cluster, import).await?
    }
}
