//! Which gets of one key can be answered by one command, and what its reply is to each of them.

use crate::{
    node::{NodeItem, NodeOutcome, StatusLine},
    reply::KeyReply,
    request::{KeyAction, Verb},
    words::{Put, Words},
};

/// The flags of `mg` that change nothing, and whose answer does not tell of the read before.
const SHARED_FLAGS: &[u8] = b"cfkstuvO";
/// Those that no node is sent.
const LOCAL_FLAGS: &[u8] = b"bqLP";

/// Gets of one key can share a command if they have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GetForm(u64);

impl KeyAction<'_> {
    /// None unless it only reads. A `gets` answers `get` and the binary gets too, so those have one
    /// form. That of an `mg` is its flags in their order, four bits for each.
    pub fn get_form(&self) -> Option<GetForm> {
        match self {
            Self::Get { .. } => Some(GetForm(0)),
            Self::Meta(meta) if meta.verb == Verb::MetaGet => {
                let mut sent = Words(meta.flags).filter(|word| !LOCAL_FLAGS.contains(&word[0]));
                let add = |form: u64, word: &[u8]| {
                    Some(form << 4 | SHARED_FLAGS.iter().position(|flag| *flag == word[0])? as u64)
                };
                sent.try_fold(1, add).map(GetForm)
            }
            _ => None,
        }
    }
}

impl<'a> KeyReply<'a> {
    /// What the node would have answered to a get with `meta_flags` right after this answer. It has
    /// that get's own opaque. And any `mg` can win the right to recache a stale item, which only the
    /// first does. `line` is scratch space.
    pub fn for_a_follower(self, meta_flags: &[u8], line: &'a mut Vec<u8>) -> Self {
        let status: StatusLine<'a> = match self {
            Self::Status(status) if status.outcome != NodeOutcome::Error => status,
            _ => return self,
        };
        let mut words = Words(status.line);
        line.clear();
        line.put(words.next().unwrap_or_default());
        for word in words {
            line.put(b" ").put(match word {
                b"W" => b"Z",
                [b'O', ..] => Words(meta_flags).find(|own| own[0] == b'O').unwrap_or(word),
                _ => word,
            });
        }
        Self::Status(StatusLine { line, ..status })
    }
}

/// A hit that outlasts the buffer that it was read into.
pub struct OwnedHit {
    /// The rest of the item's line, or the whole status line, and from `head` on the value.
    bytes: Vec<u8>,
    head: usize,
    /// The flags and the CAS value of a classic item.
    classic: Option<(u32, Option<u64>)>,
}

impl OwnedHit {
    /// None if `reply` has no value.
    pub fn of(reply: &KeyReply<'_>) -> Option<Self> {
        let (head, value, classic) = match *reply {
            KeyReply::Hit(item) => (item.after_key, item.value, Some((item.flags, item.cas))),
            KeyReply::Status(status) => (status.line, status.value?, None),
            _ => return None,
        };
        Some(Self { bytes: [head, value].concat(), head: head.len(), classic })
    }

    /// The buffer that the value of [`Self::reply`] lies in.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn reply(&self) -> KeyReply<'_> {
        let (head, value) = self.bytes.split_at(self.head);
        match self.classic {
            Some((flags, cas)) => {
                KeyReply::Hit(NodeItem { key: &[], flags, cas, value, after_key: head })
            }
            None => {
                let outcome = NodeOutcome::Done;
                KeyReply::Status(StatusLine { outcome, line: head, value: Some(value) })
            }
        }
    }
}
