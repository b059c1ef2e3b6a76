//! What a request needs when its key has several replicas, and what its answer obliges a gateway
//! to.

use crate::{
    binary_op::BinaryOp,
    keys::PLACEHOLDER_FLAGS,
    node::{NodeItem, NodeOutcome, StatusLine},
    reply::{KeyReply, ReplyContext},
    request::{KeyAction, MetaRequest, Style, Verb},
    sync::Cause,
    words::Words,
};

/// How a request uses its item. All but a write can fall back to a copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReplicaUse {
    /// Any replica answers it equally well.
    Read,
    /// It returns what differs between replicas, such as the CAS value. The primary's is the one to
    /// have.
    ReadPrimary,
    /// It also touches the item, creates it, or may win the right to recache it.
    ReadAndMark,
    Write,
}

impl KeyAction<'_> {
    pub fn access(&self, style: Style) -> ReplicaUse {
        match self {
            Self::Get { cas: false } => ReplicaUse::Read,
            Self::Get { cas: true } => ReplicaUse::ReadPrimary,
            Self::GetAndTouch { .. } => match style {
                Style::Binary { opcode, .. } if opcode.operation() == Some(BinaryOp::Touch) => {
                    ReplicaUse::Write
                }
                _ => ReplicaUse::ReadAndMark,
            },
            Self::Meta(meta) if meta.verb.is_read() => {
                let has = |letters: &[u8]| Words(meta.flags).any(|word| letters.contains(&word[0]));
                if has(b"TNR") {
                    ReplicaUse::ReadAndMark
                } else if has(b"cC") || meta.verb == Verb::Inspect {
                    ReplicaUse::ReadPrimary
                } else {
                    ReplicaUse::Read
                }
            }
            _ => ReplicaUse::Write,
        }
    }

    /// The same read, for a replica other than the primary. Only the primary creates an item.
    pub fn for_a_copy(self) -> Self {
        match self {
            Self::Meta(meta) => Self::Meta(MetaRequest { at_primary: false, ..meta }),
            other => other,
        }
    }
}

impl<'a> ReplyContext<'a> {
    /// The read that was asked. `ttl` is that of a `gat`, which a reply has no need of.
    pub fn read_again(&self, ttl: i32) -> KeyAction<'a> {
        match self.verb {
            Verb::Get => {
                KeyAction::Get { cas: !matches!(self.style, Style::Value { cas: false, .. }) }
            }
            Verb::GetAndTouch => KeyAction::GetAndTouch { ttl },
            verb => KeyAction::Meta(MetaRequest::new(verb, self.meta_flags, &[])),
        }
    }

    /// Why the copies need a sync after the primary's `answer`, if they do.
    pub fn sync_after(&self, answer: &KeyReply<'_>) -> Option<Cause> {
        let outcome = match answer {
            KeyReply::Hit(_) | KeyReply::Silent => NodeOutcome::Done,
            KeyReply::Miss | KeyReply::Failed(_) => return None,
            // A node that has no room for a value drops the old one.
            KeyReply::Status(status) if status.line.starts_with(b"SERVER_ERROR") => {
                return (!self.verb.is_read()).then_some(Cause::Deleted);
            }
            KeyReply::Status(status) => status.outcome,
        };
        match (self.verb, outcome) {
            (Verb::Get | Verb::MetaGet | Verb::Inspect, _) => None,
            (Verb::Delete, NodeOutcome::Done)
                if MetaRequest::new(self.verb, self.meta_flags, &[]).empties() =>
            {
                Some(Cause::Written)
            }
            // The primary may have evicted what a copy still has.
            (Verb::Delete | Verb::Discard(_), NodeOutcome::Done | NodeOutcome::NotFound) => {
                Some(Cause::Deleted)
            }
            (_, NodeOutcome::Done) => Some(Cause::Written),
            _ => None,
        }
    }
}

impl<'a> KeyReply<'a> {
    /// Whether it answers a read that found its item.
    pub fn is_hit(&self) -> bool {
        match self {
            Self::Status(status) => status.outcome == NodeOutcome::Done,
            other => matches!(other, Self::Hit(_)),
        }
    }

    /// Whether it refuses a write in the words that a missing item would get.
    pub fn may_lack_its_item(&self) -> bool {
        use NodeOutcome::{NotFound, NotStored};
        matches!(self, Self::Status(StatusLine { outcome: NotFound | NotStored, .. }))
    }

    /// A node's `VALUE`. A sync's placeholder is a miss.
    #[inline]
    pub fn of_item(item: NodeItem<'a>) -> Self {
        if item.flags == PLACEHOLDER_FLAGS { Self::Miss } else { Self::Hit(item) }
    }

    /// A node's other answers. An `mg` always asks for the flags that tell a placeholder.
    #[inline]
    pub fn of_status(verb: Verb, status: StatusLine<'a>) -> Self {
        if verb.is_meta_get() && status.flag(b'f') == Some(PLACEHOLDER_FLAGS.into()) {
            Self::Miss
        } else {
            Self::Status(status)
        }
    }
}
