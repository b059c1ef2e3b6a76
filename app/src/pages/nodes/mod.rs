//! Nodes: the list, a node's page and their dialogs.

mod dialogs;
mod list;
mod page;

pub use dialogs::add;
use leptos::prelude::*;
pub use list::{list, summary};
use memdeck_model::nodes::{Node, NodeFacts, NodeState};
pub use page::page;

use crate::{
    format,
    ui::{Tone, badge, gauge},
};

/// A figure that is only true while the node answers.
fn present(node: &Node, pick: fn(&NodeFacts) -> Option<u64>) -> Option<u64> {
    pick(&node.facts).filter(|_| node.state != NodeState::Down)
}

/// Bytes used and bytes allowed.
pub fn memory(node: &Node) -> Option<(u64, u64)> {
    present(node, |facts| facts.bytes).zip(node.facts.limit_bytes)
}

fn memory_gauge(node: Memo<Node>) -> AnyView {
    gauge(move || {
        let node = node.read();
        let used = format::or_unknown(present(&node, |facts| facts.bytes), format::bytes);
        let limit = format::or_unknown(node.facts.limit_bytes, format::bytes);
        (
            format!("{used} of {limit}"),
            memory(&node).map(|(used, limit)| used as f64 / limit as f64),
        )
    })
}

fn state_badge(node: Memo<Node>) -> AnyView {
    let state = Memo::new(move |_| node.read().state);
    let badge = move || match state.get() {
        NodeState::Active => badge(Tone::Good, "Active"),
        NodeState::Joining => badge(Tone::Neutral, "Joining"),
        NodeState::Draining => badge(Tone::Neutral, "Draining"),
        NodeState::Down => badge(Tone::Error, "Down"),
    };
    badge.into_any()
}
