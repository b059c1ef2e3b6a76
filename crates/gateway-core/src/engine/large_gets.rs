//! Sends the gets of large values by a second link to their node, where they delay no small reply.
//!
//! A link's replies come in order. So a client changes links only when it awaits no reply, and its
//! requests still run in the order that it sent them. Writes always take the first link.

use memdeck_protocol::copies::ReplicaUse;

use super::{
    context::Context, in_flight::KeyRequest, link::LinkInUse, replies::ReplyQueue,
    router::NodeTarget,
};
use crate::metrics::RequestSummary;

/// Which of its links `target` is asked by, for the client with `in_use` and `replies`. None if the
/// request has to wait.
#[inline(never)]
pub fn choose_link(
    target: NodeTarget,
    (request, summary): (KeyRequest<'_>, &RequestSummary),
    (in_use, replies): (&mut LinkInUse, &ReplyQueue),
    cx: &mut Context,
) -> Option<NodeTarget> {
    let access: ReplicaUse = request.action.access(request.style);
    let only_reads: bool = matches!(access, ReplicaUse::Read | ReplicaUse::ReadPrimary);
    let mut second = || cx.router.second_link(target, cx.now, &mut cx.outputs);
    if replies.all_answered() {
        let is_large: bool = only_reads && cx.large_keys.contains(summary);
        *in_use = if is_large && second().is_some() { LinkInUse::Second } else { LinkInUse::First };
    }
    if *in_use == LinkInUse::First {
        return Some(target);
    }
    let second: Option<NodeTarget> = only_reads.then(second).flatten();
    second.filter(|second| !cx.router.links[second.link].is_full())
}
