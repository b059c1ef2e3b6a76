//! Where a node stands in a failover, and failing it over or bringing it back by hand.

use leptos::prelude::*;
use memdeck_model::{
    forecast::Risk,
    names::NodeId,
    nodes::{Node, NodeState},
    people::Permission::{Manage, View},
};

use super::{present, preview::losses};
use crate::{
    actions,
    format::{self, or_unknown},
    live::Live,
    ui::{Block, Button, Dialog, Look, Outcome, Tone, callout},
};

/// A few words on a node that does not serve its share. `now` is in Unix seconds.
pub fn standing(node: &Node, now: i64) -> Option<String> {
    if node.monitored_only {
        return Some("Monitored only: it gets no slots".to_owned());
    } else if node.state != NodeState::Down {
        return None;
    }
    Some(match (node.failed_over, time_held_out(node, now)) {
        (true, Some(left)) => format!("Held out, rejoins in {left}"),
        (true, None) => "Failed over to the other nodes".to_owned(),
        (false, _) => "Not failed over: it keeps its share".to_owned(),
    })
}

fn time_held_out(node: &Node, now: i64) -> Option<String> {
    Some(format::duration((node.rejoins_at?.timestamp() - now).max(1).unsigned_abs()))
}

/// What is wrong with a node, and what has been done about it.
pub fn trouble(live: Live, node: Memo<Node>) -> AnyView {
    let words = live.part(move |data| {
        let node = node.read();
        let problem = node.problem.clone()?;
        if node.state != NodeState::Down {
            return Some((Tone::Warning, problem));
        }
        let share = match (node.failed_over, time_held_out(&node, data.now)) {
            (true, Some(left)) => format!("The other nodes serve its share for another {left}."),
            (true, None) => "The other nodes serve its share.".to_owned(),
            _ if node.monitored_only => "It has no slots.".to_owned(),
            (false, _) => "It keeps its share until it is failed over.".to_owned(),
        };
        Some((Tone::Error, format!("{problem} {share}")))
    });
    let limitations = Memo::new(move |_| node.read().limitations.clone());
    let callouts = move || {
        let limitations = limitations.get().into_iter().map(|it| (it.severity.into(), it.message));
        let all = words.get().into_iter().chain(limitations);
        all.map(|(tone, words)| callout(tone, words.into_any(), None)).collect_view()
    };
    callouts.into_any()
}

/// "Fail over" or "Rejoin", whichever the node can do. One that is joining or only monitored
/// can do neither.
pub fn button(node: Memo<Node>) -> AnyView {
    let out = Memo::new(move |_| {
        node.with(|node| {
            (node.state != NodeState::Joining && !node.monitored_only).then_some(node.failed_over)
        })
    });
    let button = move || {
        Some(match out.get()? {
            true => Button::new("Rejoin").opens(Manage, move || rejoin(node.get())),
            false => Button::new("Fail over").opens(Manage, move || fail_over(node.get())),
        })
    };
    button.into_any()
}

/// Has the dialog say, as it opens, what the loss of the node would cost.
fn with_losses(dialog: Dialog, id: NodeId) -> Dialog {
    dialog.preview(
        "Check",
        Look::AtOnce,
        |_| false,
        async move |_| // A failover must not depend on its preview.
            Ok(match actions::preview_stop(id).await? {
                Ok(forecast) => {
                    let verdict = match forecast.risk {
                        Risk::Safe => "It is safe to stop.",
                        Risk::Loss => "It is not safe to stop.",
                        Risk::Uncertain => "It may not be safe to stop.",
                    };
                    let mut blocks = losses(&forecast);
                    if let Some(Block::Callout(_, text)) = blocks.first_mut() {
                        *text = format!("{verdict} {text}");
                    }
                    blocks
                }
                Err(problem) => {
                    let text = format!("It is not known what would be lost. {}", problem.message);
                    vec![Block::Callout(Tone::Warning, text)]
                }
            }),
    )
}

pub fn stop_button(node: Memo<Node>) -> AnyView {
    Button::new("Safe to stop?").opens(View, move || {
        let Node { id, name, .. } = node.get();
        let dialog = Dialog::new(format!("Is it safe to stop {name}?"))
            .text("This looks for its keys on the other nodes, and for room to refill their copies. It changes nothing.");
        with_losses(dialog, id)
    })
}

fn fail_over(node: Node) -> Dialog {
    with_losses(Dialog::new(format!("Fail over {}?", node.name)), node.id)
        .text("The other nodes serve its share at once, and nothing is copied first. It stays out until you let it rejoin.")
        .figures(vec![
            ("Its share of the keys", format::percent(node.share)),
            ("Items on it", or_unknown(present(&node, |facts| facts.items), format::count)),
        ])
        .destructive()
        .action("Fail over", async move |_| {
            actions::fail_over_node(node.id).await??;
            Ok(Outcome::done(format!("Failed over the node {}.", node.name)))
        })
}

fn rejoin(node: Node) -> Dialog {
    Dialog::new(format!("Let {} rejoin?", node.name))
        .text("Its share is copied back to it while traffic runs. Nothing that it held before is served again.")
        .action("Rejoin", async move |_| {
            actions::rejoin_node(node.id).await??;
            Ok(Outcome::done(format!("The node {} is rejoining.", node.name)))
        })
}
