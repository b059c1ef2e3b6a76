//! Where a node stands in a failover, and failing it over or bringing it back by hand.

use super::{actions, data::NodeData};
use crate::features::{prelude::*, rebalance};

/// What is wrong with a node, and what has been done about it.
pub fn trouble(live: Live<NodeData>, node: Memo<Node>) -> AnyView {
    callouts(live.part(move |data| {
        let node: Node = node.get();
        let standing = standing(&node, data.now);
        let Node { limitations, differences, .. } = node;
        let limitations = limitations.into_iter().map(|it| (it.severity.into(), it.message));
        let differences = (!differences.is_empty()).then(|| (Tone::Neutral, differences.join(" ")));
        standing.into_iter().chain(limitations).chain(differences).collect()
    }))
}

/// None for a node that is in sight, and not in maintenance.
fn standing(node: &Node, now: i64) -> Option<(Tone, String)> {
    if let Some(words) = maintenance_text(node) {
        return Some((Tone::Neutral, words.to_owned()));
    }
    let problem = node.problem.clone().filter(|_| node_status::is_unseen(node))?;
    if node.state != NodeState::Down {
        return Some((Tone::Warning, problem));
    }
    let share = match (node.failed_over, node_status::time_held_out(node, now)) {
        (true, Some(left)) => format!("The other nodes serve its share for another {left}."),
        (true, None) => "The other nodes serve its share.".to_owned(),
        _ if node.monitored_only => "It has no slots.".to_owned(),
        (false, _) => "It keeps its share until it is failed over.".to_owned(),
    };
    Some((Tone::Error, format!("{problem} {share}")))
}

/// None also for a node that went down while its keys were on their way, which is trouble.
fn maintenance_text(node: &Node) -> Option<&'static str> {
    Some(match (node.maintenance?, node.state == NodeState::Down) {
        (MaintenanceState::On, false) => {
            "It is in maintenance: it has no slots and raises no alerts, so it can be stopped."
        }
        (MaintenanceState::On, true) => {
            "It is in maintenance, and does not answer. It can get its share back once it does."
        }
        (_, true) => return None,
        (MaintenanceState::Entering, _) => {
            "It is entering maintenance. Let it run until its keys are on the other nodes."
        }
        (MaintenanceState::Leaving, _) => {
            "It is leaving maintenance, and its share is being copied back to it."
        }
    })
}

/// "Fail over" or "Rejoin", whichever the node can do. One that is joining, in maintenance or only monitored
/// can do neither.
pub fn button(node: Memo<Node>) -> AnyView {
    let has_slots = |node: &Node| {
        node.state != NodeState::Joining
            && !node.monitored_only
            && !node_status::is_in_maintenance(node)
    };
    let out = memo(move || node.with(|node| has_slots(node).then_some(node.failed_over)));
    dynamic(move || {
        Some(match out.get()? {
            true => Button::new("Rejoin").opens_on(Manage, node, rejoin),
            false => Button::new("Fail over").opens_on(Manage, node, fail_over),
        })
    })
}

/// Has the dialog say, as it opens, what the loss of the node would cost.
fn with_losses(dialog: Dialog, id: NodeId) -> Dialog {
    dialog.preview("Check", PreviewWhen::AtOnce, |_| false, async move |_| Ok(losses(id).await))
}

/// It cannot fail, as a failover must not depend on its preview.
async fn losses(id: NodeId) -> Vec<Block> {
    let forecast = match actions::preview_stop(id).await {
        Ok(forecast) => forecast,
        Err(problem) => {
            let text = format!("It is not known what would be lost. {}", problem.message);
            return vec![Block::Callout(Tone::Warning, text)];
        }
    };
    let verdict = match forecast.risk {
        Risk::Safe => "It is safe to stop.",
        Risk::Loss => "It is not safe to stop.",
        Risk::Uncertain => "It may not be safe to stop.",
    };
    let mut blocks = rebalance::losses(&forecast);
    if let Some(Block::Callout(_, text)) = blocks.first_mut() {
        *text = format!("{verdict} {text}");
    }
    blocks
}

pub fn stop_button(node: Memo<Node>) -> AnyView {
    Button::new("Safe to stop?").opens_on(View, node, |Node { id, name, .. }| {
        let dialog = Dialog::new(format!("Is it safe to stop {name}?"))
            .text("This looks for its keys on the other nodes, and for room to refill their copies. It changes nothing.");
        with_losses(dialog, id)
    })
}

fn fail_over(node: Node) -> Dialog {
    let done = format!("Failed over the node {}.", node.name);
    with_losses(Dialog::new(format!("Fail over {}?", node.name)), node.id)
        .text("The other nodes serve its share at once, and nothing is copied first. It stays out until you let it rejoin.")
        .figures(vec![
            ("Its share of the keys", format::percent(node.share)),
            ("Items on it", or_unknown(node_status::present(&node, |facts| facts.items), format::count)),
        ])
        .confirm("Fail over", done, move || actions::fail_over_node(node.id))
}

fn rejoin(node: Node) -> Dialog {
    Dialog::new(format!("Let {} rejoin?", node.name))
        .text("Its share is copied back to it while traffic runs. Nothing that it held before is served again.")
        .action("Rejoin", async move |_| {
            actions::rejoin_node(node.id).await?;
            Ok(Followup::done(format!("The node {} is rejoining.", node.name)))
        })
}
