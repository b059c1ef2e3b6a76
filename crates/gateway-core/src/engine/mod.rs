//! The state machines: an [`Engine`] for each thread, and for the gateway a [`SnapshotFollower`]
//! and a [`FlushQueue`].
//!
//! An engine owns its clients and its own connections to every node, so a request meets no lock that
//! another thread wants. The exceptions are the rare store that draws credit, a change to a bucket
//! that has a change feed, and commands that name no key.

mod budget;
mod buffers;
mod client;
mod client_events;
mod coalescer;
mod commands;
mod context;
mod dispatcher;
mod fan_out;
mod flushes;
mod follower;
mod forward;
mod handover;
mod handshake;
mod held_replies;
mod in_flight;
mod journal;
mod large_gets;
mod large_keys;
mod link;
mod link_events;
mod primary_write;
mod probes;
mod quota;
mod replica_choice;
mod replicator;
mod replies;
mod reply_writer;
mod restart_hold;
mod router;
mod session;
mod stats;
mod transition;
mod turn;

pub use self::{
    context::RequestPause,
    flushes::{FlushQueue, FlushStep},
    follower::{
        BRIEF_CALL, FollowError, FollowStep, HEARTBEAT_LIMIT, SAVE_WAIT, SavedSnapshot,
        SnapshotFollower,
    },
    handover::HandoverObstacle,
    handshake::{Handshake, HandshakeError, NodeHello},
    journal::CommandJournal,
    turn::Engine,
};
