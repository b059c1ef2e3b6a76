//! Asks nodes what the items are that requests replace, and books the difference to their buckets.

use std::sync::Arc;

use memdeck_protocol::{
    limits::{Demand, value_length},
    request::StoreMode,
};
use slab::Slab;

use super::{client::LookupResult, in_flight::ReceivedReply, reply_writer::ReplyWriter};
use crate::{
    messages::{EngineOutput, OutputQueue},
    metrics::{ItemEffect, ItemSize},
    routing::RoutedBucket,
};

/// What a request would do to the item that a probe asks about.
#[derive(Clone, Copy)]
pub enum ItemUpdate {
    Store { demand: Demand, expires: Option<u32> },
    Touch { expires: Option<u32> },
    Remove,
}

impl ItemUpdate {
    /// `held` is the length of the value of `before`, if there is such an item.
    fn effect(self, stored: &[u8], before: ItemSize, held: Option<usize>) -> ItemEffect {
        let after: ItemSize = match self {
            Self::Remove => ItemSize::default(),
            Self::Touch { expires } => ItemSize { expires, ..before },
            Self::Store { demand, expires } => ItemSize {
                bytes: before.bytes + demand.growth(stored, held),
                expires: match demand.mode {
                    _ if held.is_none() => expires,
                    StoreMode::Add | StoreMode::Append | StoreMode::Prepend => before.expires,
                    // It may not take effect, so the later of the two counts.
                    _ if demand.compares => before.expires.zip(expires).map(|(a, b)| a.max(b)),
                    _ => expires,
                },
            },
        };
        ItemEffect { before, after }
    }
}

/// An `me` that is at its node.
pub struct ItemProbe {
    pub change: ItemUpdate,
    pub unix_time: u32,
    pub purpose: ProbePurpose,
}

pub enum ProbePurpose {
    /// A client's [`super::client::ItemLookup`].
    Lookup,
    /// The store that drew new credit, which stands for all of that credit.
    Sample { bucket: Arc<RoutedBucket>, drawn: u64, size: usize },
    /// A request that draws nothing.
    Record { bucket: Arc<RoutedBucket>, copies: usize },
}

#[derive(Default)]
pub struct ItemProbes(pub Slab<ItemProbe>);

impl ItemProbes {
    pub fn note(&mut self, index: usize, answer: &ReceivedReply<'_>, writer: &mut ReplyWriter<'_>) {
        let ReceivedReply { origin, stored, reply: answer, .. } = *answer;
        let Some(ItemProbe { change, unix_time, purpose }) = self.0.try_remove(index) else {
            return;
        };
        let item: Option<(u32, Option<u32>)> = answer.inspected_item();
        let held: Option<usize> = item.map(|(size, _)| value_length(stored, size));
        let before: ItemSize = item.map_or(ItemSize::default(), |(size, left)| ItemSize {
            bytes: size.into(),
            expires: left.map(|left| unix_time.saturating_add(left)),
        });
        let effect: ItemEffect = change.effect(stored, before, held);
        match purpose {
            ProbePurpose::Sample { bucket, drawn, size } => {
                bucket.metrics.headroom.settle(drawn, size, effect, unix_time);
                sweep_if_due(&bucket, writer.outputs);
            }
            ProbePurpose::Record { bucket, copies } => {
                bucket.metrics.headroom.record(effect, copies, unix_time)
            }
            ProbePurpose::Lookup => {
                let Some(client) = writer.clients.activate(origin.client) else { return };
                client.replies.fill(origin.ticket, writer.pool, |_| {});
                if let Some(lookup) = client.lookup.as_mut().filter(|it| it.ticket == origin.ticket)
                {
                    lookup.result = Some(LookupResult { held, effect });
                }
            }
        }
    }
}

impl Drop for ItemProbes {
    /// The samples of an engine that has panicked would otherwise take up headroom for good.
    fn drop(&mut self) {
        for ItemProbe { purpose, unix_time, .. } in self.0.drain() {
            if let ProbePurpose::Sample { bucket, drawn, size } = purpose {
                let after = ItemSize { bytes: size as i64, expires: None };
                let effect = ItemEffect { after, ..ItemEffect::default() };
                bucket.metrics.headroom.settle(drawn, size, effect, unix_time);
            }
        }
    }
}

pub fn sweep_if_due(bucket: &RoutedBucket, out: &mut OutputQueue) {
    out.extend(bucket.metrics.headroom.wants_a_sweep().then_some(EngineOutput::Sweep(bucket.id)));
}
