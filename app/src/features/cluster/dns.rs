//! The DNS name whose addresses a cluster keeps as its nodes.

use super::actions::save;
use crate::features::prelude::*;

pub fn dns(cluster: Memo<Cluster>) -> AnyView {
    let follows = memo(move || cluster.read().follows.is_some());
    let problem = text(move || cluster.get().follow_problem.unwrap_or_default());
    let facts = facts(vec![
        ("Follows", text(move || cluster.get().follows.unwrap_or_default())),
        ("Nodes from it", text(move || cluster.read().followed_addresses.len().to_string())),
    ]);
    let body = any_view! {
        <div class="body">
            <p class="muted" hidden=follows>
                "The cluster can follow a name, such as a Kubernetes headless service, and add and drain nodes as its records change."
            </p>
            <div hidden=move || !follows.get()>{facts}</div>
            <div hidden=move || cluster.read().follow_problem.is_none()>{callout(Tone::Warning, problem, None)}</div>
        </div>
    };
    let set = Button::new("Set name").opens(Manage, move || edit(cluster.get()));
    card("DNS name", vec![set], body)
}

fn edit(cluster: Cluster) -> Dialog {
    let name = Field::text("follows", "DNS name")
        .value(cluster.follows.unwrap_or_default())
        .placeholder("memcached.cache.svc.cluster.local")
        .hint(
            "With the nodes' port, if that is not 11211. Left blank, the nodes stay as they are.",
        );
    let cluster = cluster.name;
    Dialog::new(format!("Have {cluster} follow a name"))
        .text("Each of its addresses becomes a node, and is drained when it leaves the name. An empty or failed answer removes nothing.")
        .field(name)
        .action("Save", async move |values| {
            let follows = values.if_changed("follows", values.optional("follows"));
            let change = ClusterChange { follows, ..ClusterChange::default() };
            save(&cluster, change).await
        })
}
