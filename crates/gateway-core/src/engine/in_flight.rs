//! What one node connection has been asked and has yet to answer, and whom each answer is for.

use std::{collections::VecDeque, mem};

use memdeck_model::names::NodeId;
use memdeck_protocol::{
    clock::Clocks,
    keys::KeyPrefix,
    node::{self, MalformedReply, NodeReply},
    refusal,
    reply::{KeyReply, ReplyContext},
    request::{KeyAction, Style, Verb},
};

use super::buffers::ByteQueue;
use crate::{metrics::RequestSummary, routing::ReplicaSetId};

/// Gets that follow one another share a line up to this length, whoever sent them: a node spends
/// far less on one line of many keys, and answers it in one write.
const MAX_GET_LINE: usize = 8 * 1024;

/// A client's request for one key.
#[derive(Clone, Copy)]
pub struct KeyRequest<'a> {
    pub key: &'a [u8],
    pub action: &'a KeyAction<'a>,
    pub style: Style,
}

/// One on its way to a node.
pub struct NodeRequest<'a> {
    pub origin: Origin,
    pub request: KeyRequest<'a>,
    pub place: KeyPrefix,
}

/// Where an answer goes.
#[derive(Clone, Copy)]
pub struct Origin {
    pub client: usize,
    pub ticket: u64,
    /// The engine's clock in microseconds, which wraps.
    pub asked_at: u32,
    /// When it was queued for this node, on the same clock.
    pub sent_at: u32,
    pub summary: RequestSummary,
    /// Which of the engine's snapshots the request was routed by.
    pub generation: u32,
    pub continuation: Continuation,
    pub mirroring: Mirroring,
}

/// What the key's mirror needs once the request is answered.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Mirroring {
    /// The key has no mirror.
    #[default]
    None,
    /// Any change.
    Changes,
    /// Any change, and the item if it is only read.
    ChangesAndHits,
}

/// What an answer may call for, besides a reply.
#[derive(Clone, Copy)]
pub enum Continuation {
    /// The key has one replica.
    None,
    /// If it fails, the replicas from position `next` on are tried. `ttl` is that of a `gat`.
    Read { set: ReplicaSetId, next: u16, ttl: i32, at_primary: bool },
    /// The other replicas are brought into line first.
    Write { set: ReplicaSetId },
    /// It is a command of the sync with this index, and no client's.
    Sync(usize),
    /// It is the probe with this index, which asks what a store replaces.
    Probe(usize),
    /// It is the trip with this index, whose gets each have a continuation of their own.
    Coalesced(usize),
    /// It is a write that this node has not answered, and may yet apply.
    InDoubt(NodeId),
}

impl Continuation {
    /// For a read of the replica at `position`, when those before it have failed.
    pub fn read(set: ReplicaSetId, position: usize, ttl: i32) -> Self {
        let next = u16::try_from(position + 1).unwrap_or(u16::MAX);
        Self::Read { set, next, ttl, at_primary: position == 0 }
    }
}

/// A node's reply for one key, or the failure that stands in for it, with what was asked.
pub struct ReceivedReply<'a> {
    pub origin: Origin,
    pub asked: ReplyContext<'a>,
    /// The key at the node.
    pub stored: &'a [u8],
    pub reply: &'a KeyReply<'a>,
}

struct InFlightEntry {
    origin: Origin,
    verb: Verb,
    style: Style,
    epoch: u32,
    /// The lengths of its stored key, its client's key and its meta flags in
    /// [`InFlightQueue::notes`].
    notes: [u16; 3],
    /// False if the next entry's key is on the same line.
    ends_line: bool,
}

impl InFlightEntry {
    /// `notes` start with its own.
    #[inline]
    fn deliver(&self, notes: &[u8], reply: &KeyReply<'_>, to: &mut impl FnMut(&ReceivedReply<'_>)) {
        let [stored, key, flags] = self.notes.map(usize::from);
        let (key, meta_flags) = notes[stored..stored + key + flags].split_at(key);
        let asked =
            ReplyContext { verb: self.verb, style: self.style, key, meta_flags, epoch: self.epoch };
        to(&ReceivedReply { origin: self.origin, asked, stored: &notes[..stored], reply });
    }

    fn notes_length(&self) -> usize {
        self.notes.into_iter().map(usize::from).sum()
    }
}

#[derive(Default)]
pub struct InFlightQueue {
    /// Commands that are still to be written.
    pub unsent: ByteQueue,
    entries: VecDeque<InFlightEntry>,
    notes: ByteQueue,
    /// The `get` or `gets` that `unsent` ends with: whether it is `gets`, and its length.
    open_get: Option<(bool, usize)>,
    /// The `END` or `MN` that closes the reply that was delivered last.
    closing: Option<NodeReply<'static>>,
    /// Whether the clients have had a failure in place of every answer that is owed.
    abandoned: bool,
}

impl InFlightQueue {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.closing.is_none()
    }

    /// Whether an answer is awaited to a request routed before `generation`.
    pub fn predates(&self, generation: u32) -> bool {
        !self.abandoned && self.entries.iter().any(|e| e.origin.generation != generation)
    }

    /// Whether an unanswered command can change a value.
    pub fn has_writes(&self) -> bool {
        self.entries.iter().any(|entry| !entry.verb.is_read())
    }

    /// What is to be written. No later key may join a line, once some of it may have been.
    pub fn seal(&mut self) -> &[u8] {
        self.open_get = None;
        self.unsent.bytes()
    }

    #[inline(always)]
    pub fn add(&mut self, job: &NodeRequest<'_>, clocks: impl Fn() -> Clocks) {
        let NodeRequest { origin, request: KeyRequest { key, action, style }, place } = *job;
        let notes = self.notes.back();
        let start = notes.len();
        place.write_placed_key(key, notes);
        let stored = &notes[start..];

        match (*action, &mut self.open_get, self.entries.back_mut()) {
            (KeyAction::Get { cas }, Some((open_cas, length)), Some(previous))
                if cas == *open_cas && *length < MAX_GET_LINE =>
            {
                node::extend_get(stored, self.unsent.back());
                *length += stored.len() + 1;
                previous.ends_line = false;
            }
            (action, ..) => {
                let out: &mut Vec<u8> = self.unsent.back();
                node::write_command(&action, style, (stored, place.epoch), clocks, out);
                self.open_get = match action {
                    KeyAction::Get { cas } => Some((cas, stored.len())),
                    _ => None,
                };
            }
        }

        let flags = action.meta_flags();
        let lengths = [stored.len(), key.len(), flags.len()].map(|length| length as u16);
        notes.extend_from_slice(key);
        notes.extend_from_slice(flags);
        let (verb, epoch) = (action.verb(), place.epoch);
        let entry = InFlightEntry { origin, verb, style, epoch, notes: lengths, ends_line: true };
        self.entries.push_back(entry);
    }

    /// Adds a sync's command, which `write` appends. If it times out it needs no fence: what it
    /// writes is fenced by a CAS value, so it can overtake nothing.
    pub fn add_sync_command(&mut self, origin: Origin, write: impl FnOnce(&mut Vec<u8>)) {
        write(self.unsent.back());
        self.open_get = None;
        let (verb, style, notes) = (Verb::Inspect, Style::LINE, [0; 3]);
        let entry = InFlightEntry { origin, verb, style, epoch: 0, notes, ends_line: true };
        self.entries.push_back(entry);
    }

    /// Adds a delete behind commands that have been abandoned. Nobody gets its answer.
    pub fn add_unawaited_delete(&mut self, origin: Origin, stored: &[u8]) {
        if self.abandoned {
            self.add_sync_command(origin, |out| out.extend([b"delete ", stored, b"\r\n"].concat()));
        }
    }

    /// Delivers the whole replies in `input`, and returns their length. Anything unexpected is an
    /// error, after which the connection cannot be trusted to be in step.
    pub fn deliver_replies(
        &mut self,
        input: &[u8],
        to: &mut impl FnMut(&ReceivedReply<'_>),
    ) -> Result<usize, MalformedReply> {
        let mut at: usize = 0;
        loop {
            // Most replies are a hit of the next key.
            if let Some(entry) = self.entries.front().filter(|entry| entry.verb.lists_items())
                && self.closing.is_none()
                && let stored = &self.notes.bytes()[..usize::from(entry.notes[0])]
                && let Some((item, length)) = node::read_item_of(stored, &input[at..])
            {
                at += length;
                self.closing = entry.ends_line.then_some(NodeReply::End);
                self.close_first(&KeyReply::of_item(item), to);
                continue;
            }
            let Some((reply, length)) = node::read_reply(&input[at..])? else { break };
            at += length;
            match self.closing.take() {
                Some(closing) if closing == reply => {}
                Some(_) => return Err(MalformedReply),
                None => self.answer(reply, to)?,
            }
        }
        self.abandoned &= !self.is_empty();
        Ok(at)
    }

    #[inline]
    fn answer(
        &mut self,
        reply: NodeReply<'_>,
        to: &mut impl FnMut(&ReceivedReply<'_>),
    ) -> Result<(), MalformedReply> {
        loop {
            let entry = self.entries.front().ok_or(MalformedReply)?;
            let (ends_line, lists) = (entry.ends_line, entry.verb.lists_items());
            let quiet = node::may_be_silent(entry.verb, entry.style);
            let stored_key = &self.notes.bytes()[..usize::from(entry.notes[0])];
            let (answer, closing) = match reply {
                NodeReply::Item(item) if lists && item.key == stored_key => {
                    (KeyReply::of_item(item), ends_line.then_some(NodeReply::End))
                }
                // Hits come in the order of their keys, so a key that is passed over has missed.
                NodeReply::Item(_) | NodeReply::End if !ends_line => {
                    self.close_first(&KeyReply::Miss, to);
                    continue;
                }
                NodeReply::End if lists => (KeyReply::Miss, None),
                NodeReply::Status(status) if !lists => {
                    (KeyReply::of_status(entry.verb, status), quiet.then_some(NodeReply::Noop))
                }
                NodeReply::Noop if quiet => (KeyReply::Silent, None),
                _ => return Err(MalformedReply),
            };
            self.closing = closing;
            self.close_first(&answer, to);
            return Ok(());
        }
    }

    #[inline(always)]
    fn close_first(&mut self, answer: &KeyReply<'_>, to: &mut impl FnMut(&ReceivedReply<'_>)) {
        if let Some(entry) = self.entries.pop_front() {
            if !self.abandoned {
                entry.deliver(self.notes.bytes(), answer, to);
            }
            self.notes.consume(entry.notes_length());
        }
    }

    /// Fails every request. The entries stay, to tell when the node has caught up.
    /// `sent_to` is the node, if it may have been sent them.
    pub fn abandon(&mut self, sent_to: Option<NodeId>, to: &mut impl FnMut(&ReceivedReply<'_>)) {
        if mem::replace(&mut self.abandoned, true) {
            return;
        }
        let mut notes = self.notes.bytes();
        for entry in &mut self.entries {
            if let Some(node) = sent_to.filter(|_| !entry.verb.is_read()) {
                entry.origin.continuation = Continuation::InDoubt(node);
            }
            entry.deliver(notes, &KeyReply::Failed(&refusal::NODE_FAILED), to);
            notes = &notes[entry.notes_length()..];
        }
    }
}
