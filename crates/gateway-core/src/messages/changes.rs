//! Which answers are changes, and where they wait to be published.

use std::{collections::BTreeSet, mem, sync::Mutex};

use memdeck_model::{feed::FeedChange, names::BucketId};
use memdeck_protocol::{
    node::NodeOutcome,
    reply::{KeyReply, ReplyContext},
    request::Verb,
};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::commands::{EngineOutput, OutputQueue};
use crate::lock;

/// Past this, a change becomes a gap in its bucket's feed.
const MAX_BYTES: usize = 1 << 20;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// A change that a node has made, or may have.
pub struct ChangeNotice {
    bucket: BucketId,
    change: FeedChange,
    /// False if the node did not answer, and so may still make it.
    is_settled: bool,
}

impl ChangeNotice {
    /// None if `answer` shows that nothing has changed.
    pub fn of(bucket: BucketId, asked: &ReplyContext<'_>, answer: &KeyReply<'_>) -> Option<Self> {
        use Verb::*;
        let kind: fn(String) -> FeedChange = match asked.verb {
            Get | MetaGet | Inspect => return None,
            Touch | GetAndTouch | MetaGetAndTouch => FeedChange::Touch,
            Delete | Discard(_) => FeedChange::Delete,
            Store | CompareAndStore | Increment | Decrement => FeedChange::Set,
        };
        let kind = match answer {
            KeyReply::Hit(_) | KeyReply::Silent | KeyReply::Failed(_) => kind,
            KeyReply::Miss => return None,
            KeyReply::Status(status) => match (status.outcome, asked.verb) {
                // What a node has evicted may live on in a subscriber's own cache.
                (NodeOutcome::Done, _) | (NodeOutcome::NotFound, Delete | Discard(_)) => kind,
                // A node that has no room for a value drops the old one.
                (NodeOutcome::Error, _) if status.line.starts_with(b"SERVER_ERROR") => {
                    FeedChange::Delete
                }
                _ => return None,
            },
        };
        let change = kind(escape(asked.key));
        Some(Self { bucket, change, is_settled: !matches!(answer, KeyReply::Failed(_)) })
    }

    /// For a delete that could be sent to no node.
    pub fn of_delete(bucket: BucketId, key: &[u8]) -> Self {
        Self { bucket, change: FeedChange::Delete(escape(key)), is_settled: true }
    }
}

fn escape(key: &[u8]) -> String {
    percent_encode(key, ESCAPED).to_string()
}

#[derive(Default)]
pub struct ChangeOutbox(Mutex<PendingChanges>);

#[derive(Default)]
struct PendingChanges {
    changes: Vec<(BucketId, FeedChange)>,
    bytes: usize,
    lost: BTreeSet<BucketId>,
    /// Buckets with writes that a node may yet apply, unseen.
    unsettled: BTreeSet<BucketId>,
}

impl ChangeOutbox {
    /// Call when every replica has the change, and before its client can hear of it.
    pub fn add(&self, notice: ChangeNotice, out: &mut OutputQueue) {
        let ChangeNotice { bucket, change, is_settled } = notice;
        let mut waiting = lock(&self.0);
        out.extend(waiting.changes.is_empty().then_some(EngineOutput::PublishChanges));
        if !is_settled {
            waiting.unsettled.insert(bucket);
        }
        if waiting.bytes < MAX_BYTES {
            waiting.bytes += change.size();
            waiting.changes.push((bucket, change));
        } else {
            waiting.lost.insert(bucket);
        }
    }

    /// The changes, and the buckets that have lost some.
    pub fn take(&self) -> (Vec<(BucketId, FeedChange)>, BTreeSet<BucketId>) {
        let mut waiting = lock(&self.0);
        waiting.bytes = 0;
        (mem::take(&mut waiting.changes), mem::take(&mut waiting.lost))
    }

    pub fn take_unsettled(&self) -> BTreeSet<BucketId> {
        mem::take(&mut lock(&self.0).unsettled)
    }
}
