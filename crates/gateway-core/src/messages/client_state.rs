//! A client's connection between two requests, as one gateway process gives it to the next.
//!
//! Processes of other versions read this format. Only add to it, with `#[serde(default)]`.

use std::net::IpAddr;

use memdeck_model::names::BucketId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClientState {
    pub login: ClientLogin,
    pub bucket: Option<BucketId>,
    pub peer: IpAddr,
    /// Whether it has yet to name a key.
    pub is_fresh: bool,
    /// Whether it is to be closed once it has its `output`.
    pub is_ending: bool,
    pub idle_ms: u64,
    /// These three are a [`memdeck_protocol::decoder::StreamPosition`].
    pub is_binary: Option<bool>,
    pub skip_bytes: usize,
    pub skip_line: bool,
    /// What it has sent, and has not been served. It travels beside the JSON, as does `output`.
    #[serde(skip)]
    pub input: Vec<u8>,
    /// Replies that it has not been sent.
    #[serde(skip)]
    pub output: Vec<u8>,
}

/// By what right it is open.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClientLogin {
    Pending { ms_left: u64, has_failed: bool },
    Anonymous,
    Secret { sha256: [u8; 32] },
    Port(u16),
    Socket,
    Refused,
}
