//! Putting a node in maintenance, and ending that.

use super::actions;
use super::preview::{self, ClusterNodes};
use crate::features::prelude::*;

/// Whichever of the two the node can do. While its keys are on their way, it can do neither.
pub fn maintenance_button(node: Memo<Node>, nodes: Live<[Node]>) -> AnyView {
    let can_start = |node: &Node| {
        node.maintenance.is_none() && matches!(node.state, NodeState::Active | NodeState::Down)
    };
    let start = Button::new("Start maintenance")
        .opens(Manage, move || start(node.get(), nodes.peek(ClusterNodes::of)));
    let end = Button::primary("End maintenance").opens_on(Manage, node, end);
    any_view! {
        {hidden_if(move || !node.with(can_start), start)}
        {hidden_if(move || !node.with(node_status::is_in_maintenance), end)}
    }
}

/// The same keys move as in a removal, so it shows the preview of that.
fn start(Node { id, name, .. }: Node, scope: ClusterNodes) -> Dialog {
    Dialog::new(format!("Put {name} in maintenance?"))
        .text("Its keys move to the other nodes. Then it can be stopped, and raises no alerts. When you end the maintenance, it gets its share back.")
        .preview("Preview", PreviewWhen::AtOnce, |_| false, async move |_| {
            let found = preview::of(&scope, Rebalance { remove: vec![id], ..Rebalance::default() });
            let found = found.await?;
            let alone = "No other node could take its keys. Add a node first.";
            Ok(if found.leaves_no_node() { vec![Block::Obstacle(alone.to_owned())] } else { found.effects() })
        })
        .action("Start maintenance", async move |_| {
            actions::enter_maintenance(id).await?;
            Ok(Followup::done(format!("Started the maintenance of {name}.")))
        })
}

fn end(Node { id, name, .. }: Node) -> Dialog {
    Dialog::new(format!("End the maintenance of {name}?"))
        .text("Its share is copied back to it while traffic runs, so it returns warm. Its memcached must be running.")
        .action("End maintenance", async move |_| {
            actions::leave_maintenance(id).await?;
            Ok(Followup::done(format!("The node {name} is getting its share back.")))
        })
}
