//! Sends the gets of large values by a second link to their node, where they delay no small reply.
//!
//! A link's replies come in order. So a client changes links only when it awaits no reply, and its
//! requests still run in the order that it sent them. Writes always take the first link.

use memdeck_protocol::copies::ReplicaUse;

use super::{context::Context, in_flight::KeyRequest, replies::ReplyQueue, router::NodeTarget};
use crate::metrics::RequestSummary;

/// Keys that share one of these places displace each other.
const PLACES: usize = 4096;

/// The hashes of keys whose value was large when it was last read.
pub struct LargeKeys {
    large_bytes: usize,
    /// Empty until there is such a key.
    hashes: Vec<u64>,
}

impl LargeKeys {
    pub fn new(large_bytes: usize) -> Self {
        Self { large_bytes, hashes: Vec::new() }
    }

    /// Call with the length of each value that a node returns.
    #[inline]
    pub fn note(&mut self, request: &RequestSummary, length: usize) {
        if length >= self.large_bytes {
            self.hashes.resize(PLACES, 0);
            self.hashes[request.hash() as usize % PLACES] = request.hash();
        } else if length > 0 && self.contains(request) {
            self.hashes[request.hash() as usize % PLACES] = 0;
        }
    }

    #[inline]
    pub fn is_in_use(&self) -> bool {
        !self.hashes.is_empty()
    }

    #[inline]
    fn contains(&self, request: &RequestSummary) -> bool {
        self.hashes.get(request.hash() as usize % PLACES) == Some(&request.hash())
    }
}

/// Which link a client's awaited gets went by.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum LinkInUse {
    #[default]
    First,
    Second,
}

impl LinkInUse {
    /// Which of its links `target` is asked by, for the client with `replies`. None if the request
    /// has to wait.
    #[inline(never)]
    pub fn choose(
        &mut self,
        target: NodeTarget,
        (request, summary): (KeyRequest<'_>, &RequestSummary),
        replies: &ReplyQueue,
        cx: &mut Context,
    ) -> Option<NodeTarget> {
        let access: ReplicaUse = request.action.access(request.style);
        let only_reads: bool = matches!(access, ReplicaUse::Read | ReplicaUse::ReadPrimary);
        let mut second = || cx.router.second_link(target, cx.now, &mut cx.outputs);
        if replies.all_answered() {
            let is_large: bool = only_reads && cx.large_keys.contains(summary);
            *self = if is_large && second().is_some() { Self::Second } else { Self::First };
        }
        if *self == Self::First {
            return Some(target);
        }
        let second: Option<NodeTarget> = only_reads.then(second).flatten();
        second.filter(|second| !cx.router.links[second.link].is_full())
    }
}
