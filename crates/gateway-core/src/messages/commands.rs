//! What an engine is told, and what it asks of its runtime. Clients and links are numbered by the
//! engine, which gives a number again once it has asked for that connection to be closed.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use memdeck_model::{
    link::{DumpRequest, FlushRequest},
    names::BucketId,
};
use memdeck_protocol::{refusal::Refusal, request::Style};

use crate::routing::{RoutedNode, Routes};

#[derive(Clone)]
pub enum EngineCommand {
    /// New routes. The last must have [drained](EngineOutput::Drained).
    Swap(Arc<Routes>),
    /// Every gateway in contact has acknowledged this version.
    Release(u64),
    /// The end of service unless the control server is heard from again. None is never.
    ServeUntil(Option<Instant>),
    /// A usage report has come, which may give buckets headroom.
    UsageChanged,
    Flushed(ReplyTo, FlushOutcome),
    /// The reply to a client's `changes` or `stats cachedump`.
    Reply(ReplyTo, Vec<u8>),
    Stop,
}

pub enum EngineOutput {
    /// The client may send more.
    ReadClient(usize),
    /// Write what it is owed, even if that is nothing, and tell the engine how far that got.
    WriteClient(usize),
    /// It has more to do. Wake it in the next turn.
    WakeClient(usize),
    /// All is written. Closing a socket with input unread would reset it, and the client could lose
    /// the end. So shut it down, and throw away what it still sends until it closes too.
    ShutDownClient(usize),
    CloseClient(usize),
    /// Connect this link and make the handshake, each within the node timeout.
    Dial(usize, Arc<RoutedNode>),
    WriteNode(usize),
    /// Drop the link's connection, with whatever is unsent.
    HangUp(usize),
    /// No request from before the last swap is left.
    Drained,
    /// There are new writes in doubt to fence.
    FenceWrites,
    /// There are new failed nodes to fence.
    FenceNodes,
    /// The change feed has something to publish.
    PublishChanges,
    /// The bucket is running out of headroom.
    Sweep(BucketId),
    Flush(ReplyTo, FlushJob),
    Dump(ReplyTo, DumpRequest),
    /// A client's `changes`, with its cursor.
    Changes(ReplyTo, BucketId, Vec<u8>),
}

pub type OutputQueue = VecDeque<EngineOutput>;

/// A request that waits for the control server.
#[derive(Clone, Copy)]
pub struct ReplyTo {
    pub(crate) client: usize,
    pub(crate) ticket: u64,
    pub(crate) style: Style,
}

/// One client's `flush_all`. A client has at most one at a time.
pub struct FlushJob {
    pub(crate) request: FlushRequest,
    /// The namespace that the flush is to replace.
    pub(crate) namespace: u64,
    pub(crate) asked: Instant,
}

/// Ok once the flush is in force.
pub type FlushOutcome = Result<(), &'static Refusal>;
