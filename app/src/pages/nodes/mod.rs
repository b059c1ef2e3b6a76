//! Nodes: the list, a node's page and their dialogs.

mod capture;
mod changes;
mod dialogs;
mod failover;
mod import;
mod list;
mod page;
mod preview;
mod slabs;

pub use changes::{add, several};
pub use failover::standing;
pub use import::import;
use leptos::prelude::*;
#[cfg(feature = "ssr")]
pub use list::MOST_TRENDS;
pub use list::{list, summary};
use memdeck_model::nodes::{Node, NodeFacts, NodeState};
pub use page::page;

use crate::{
    format,
    ui::{Tone, badge, gauge},
};

/// A figure that is only true while the node answers.
fn present(node: &Node, pick: fn(&NodeFacts) -> Option<u64>) -> Option<u64> {
    pick(&node.facts).filter(|_| node.state != NodeState::Down && node.problem.is_none())
}

/// Bytes used and bytes allowed.
pub fn memory(node: &Node) -> Option<(u64, u64)> {
    present(node, |facts| facts.bytes).zip(node.facts.limit_bytes)
}

pub fn memory_gauge(node: Memo<Node>) -> AnyView {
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

pub fn state_badge(node: Memo<Node>) -> AnyView {
    let state = Memo::new(move |_| match node.read().state {
        NodeState::Down => (Tone::Error, "Down"),
        _ if node.read().problem.is_some() => (Tone::Warning, "Out of sight"),
        NodeState::Active => (Tone::Good, "Active"),
        NodeState::Joining => (Tone::Neutral, "Joining"),
        NodeState::Draining => (Tone::Neutral, "Draining"),
    });
    (move || badge(state.get().0, state.get().1)).into_any()
}
