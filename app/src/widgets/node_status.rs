//! How a node stands, as every page that shows nodes says it.

use super::layout::{Tone, gauge, live_badge, subject_link, text};
use super::words::bytes_of;
use crate::prelude::*;

/// A figure that is only true while the node answers.
pub fn present(node: &Node, pick: fn(&NodeFacts) -> Option<u64>) -> Option<u64> {
    pick(&node.facts).filter(|_| node.state != NodeState::Down && node.problem.is_none())
}

/// Whether it has given up its slots for maintenance. Nothing that befalls it then is trouble.
pub fn is_in_maintenance(node: &Node) -> bool {
    node.maintenance == Some(MaintenanceState::On)
}

/// Whether it is down, and should not be.
pub fn is_down(node: &Node) -> bool {
    node.state == NodeState::Down && !is_in_maintenance(node)
}

/// Whether the control server cannot reach it, and should.
pub fn is_unseen(node: &Node) -> bool {
    node.problem.is_some() && !is_in_maintenance(node) && !node.restarting
}

/// None unless an agent runs it.
pub fn managed_settings(node: &Node) -> Option<MemcachedSettings> {
    node.host.as_ref()?.settings
}

/// Bytes used and bytes allowed.
pub fn memory(node: &Node) -> Option<(u64, u64)> {
    present(node, |facts| facts.bytes).zip(node.facts.limit_bytes)
}

type NodeFigure = fn(&NodeFacts) -> Option<u64>;

fn fill_gauge(node: Memo<Node>, used: NodeFigure, limit: NodeFigure) -> AnyView {
    gauge(move || node.with(|node| bytes_of(present(node, used), limit(&node.facts))))
}

pub fn memory_gauge(node: Memo<Node>) -> AnyView {
    fill_gauge(node, |facts| facts.bytes, |facts| facts.limit_bytes)
}

pub fn flash_gauge(node: Memo<Node>) -> AnyView {
    fill_gauge(node, |facts| facts.flash_bytes, |facts| facts.flash_limit_bytes)
}

/// Whether clients or buckets suffer from something that it cannot do.
pub fn is_limited(node: &Node) -> bool {
    !is_in_maintenance(node) && node.limitations.iter().any(|it| it.severity != Severity::Info)
}

/// Its name, as a link to its page.
pub fn link(node: Memo<Node>) -> AnyView {
    let page: Route = routes::node(node.read_untracked().id);
    subject_link(text(move || node.read().name.clone()), &page)
}

pub fn state_badge(node: Memo<Node>) -> AnyView {
    live_badge(move || node.with(state))
}

pub fn state(node: &Node) -> (Tone, &'static str) {
    let is_full = node.limitations.iter().any(|it| it.kind == LimitationKind::ConnectionLimit);
    match node.state {
        _ if node.restarting => (Tone::Neutral, "Restarting"),
        _ if is_in_maintenance(node) => (Tone::Neutral, "Maintenance"),
        NodeState::Down => (Tone::Error, "Down"),
        _ if node.problem.is_some() => (Tone::Warning, "Out of sight"),
        _ if is_full => (Tone::Warning, "At -c limit"),
        _ if node.maintenance == Some(MaintenanceState::Entering) => {
            (Tone::Neutral, "To maintenance")
        }
        _ if node.maintenance.is_some() => (Tone::Neutral, "Returning"),
        _ if node.monitored_only => (Tone::Neutral, "No slots"),
        NodeState::Active if is_limited(node) => (Tone::Warning, "Limited"),
        NodeState::Active => (Tone::Good, "Active"),
        NodeState::Joining => (Tone::Neutral, "Joining"),
        NodeState::Draining => (Tone::Neutral, "Draining"),
    }
}

/// Marks a node whose settings or version are not those of its cluster.
pub fn difference_mark(node: Memo<Node>) -> AnyView {
    let sentences = memo(move || node.read().differences.join(" "));
    dynamic(move || {
        let sentences = Some(sentences.get()).filter(|it| !it.is_empty())?;
        Some(view! { <span class="tag" title=sentences>"Differs"</span> })
    })
}

/// A few words on a node that does not serve its share. `now` is in Unix seconds.
pub fn status_text(node: &Node, now: i64) -> Option<String> {
    if node.restarting {
        return Some("Gateways hold its requests".to_owned());
    } else if is_in_maintenance(node) {
        let is_up: bool = node.state != NodeState::Down;
        return Some(
            if is_up { "No slots: it can be stopped" } else { "No slots, and stopped" }.into(),
        );
    } else if node.monitored_only {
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

pub fn time_held_out(node: &Node, now: i64) -> Option<String> {
    Some(format::duration((node.rejoins_at?.timestamp() - now).max(1).unsigned_abs()))
}
