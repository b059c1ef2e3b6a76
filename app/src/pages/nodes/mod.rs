//! Nodes: the list, a node's page and their dialogs.

mod capture;
mod changes;
mod dialogs;
mod failover;
mod import;
mod list;
mod page;
mod preview;
mod removed;
mod slabs;

pub use changes::{add, several};
pub use failover::standing;
pub use import::import;
use leptos::prelude::*;
#[cfg(feature = "ssr")]
pub use list::MOST_TRENDS;
pub use list::{list, summary};
use memdeck_model::{
    events::Severity,
    nodes::{Limitation, LimitationKind, Node, NodeFacts, NodeState},
};
pub use page::page;
pub use removed::removed;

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

type Figure = fn(&NodeFacts) -> Option<u64>;

fn fill_gauge(node: Memo<Node>, used: Figure, limit: Figure) -> AnyView {
    gauge(move || {
        let node = node.read();
        let (used, limit) = (present(&node, used), limit(&node.facts));
        let fill = used.zip(limit).map(|(used, limit)| used as f64 / limit as f64);
        let [used, limit] = [used, limit].map(|bytes| format::or_unknown(bytes, format::bytes));
        (format!("{used} of {limit}"), fill)
    })
}

pub fn memory_gauge(node: Memo<Node>) -> AnyView {
    fill_gauge(node, |facts| facts.bytes, |facts| facts.limit_bytes)
}

fn flash_gauge(node: Memo<Node>) -> AnyView {
    fill_gauge(node, |facts| facts.flash_bytes, |facts| facts.flash_limit_bytes)
}

fn has(node: &Node, is: fn(&Limitation) -> bool) -> bool {
    node.limitations.iter().any(is)
}

/// Whether clients or buckets suffer from something that it cannot do.
pub fn is_limited(node: &Node) -> bool {
    has(node, |it| it.severity != Severity::Info)
}

pub fn state_badge(node: Memo<Node>) -> AnyView {
    let state = Memo::new(move |_| match node.read().state {
        NodeState::Down => (Tone::Error, "Down"),
        _ if node.read().problem.is_some() => (Tone::Warning, "Out of sight"),
        _ if has(&node.read(), |it| it.kind == LimitationKind::ConnectionLimit) => {
            (Tone::Warning, "At -c limit")
        }
        _ if node.read().monitored_only => (Tone::Neutral, "No slots"),
        NodeState::Active if is_limited(&node.read()) => (Tone::Warning, "Limited"),
        NodeState::Active => (Tone::Good, "Active"),
        NodeState::Joining => (Tone::Neutral, "Joining"),
        NodeState::Draining => (Tone::Neutral, "Draining"),
    });
    (move || badge(state.get().0, state.get().1)).into_any()
}
