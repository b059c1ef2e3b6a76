//! Reads the requests out of a node's `watch` log, for captures and for direct sampling.

use std::collections::HashMap;

use memdeck_model::key_samples::RequestKind;
use memdeck_node_io::{
    admin::{AdminConnection, NodeError},
    stats::StatsReading,
};
use memdeck_protocol::admin::watch::WatchLine;

/// With more connections than this, their last look-ups are counted at once.
const MAX_PENDING: usize = 16_384;

/// Has the node send its events of `kinds` on `admin` from now on.
pub(crate) async fn open_watch(admin: &mut AdminConnection, kinds: &str) -> Result<(), NodeError> {
    let is_open: bool = admin.ask(&format!("watch {kinds}\r\n")).await? == b"OK";
    if is_open { Ok(()) } else { Err(NodeError::Refused) }
}

pub(crate) fn why_unwatchable(error: &NodeError) -> String {
    let is_refused: bool = matches!(error, NodeError::Refused);
    format!("{error}{}", if is_refused { " It does so if started with -W." } else { "" })
}

/// The lines that the node's threads had no room for. Its log does not mention them.
pub(crate) fn dropped_lines(stats: &StatsReading) -> u64 {
    stats.stat("log_worker_dropped").unwrap_or(0)
}

pub(crate) struct WatchedRequest {
    pub key: Vec<u8>,
    pub kind: RequestKind,
    /// Of the value that was found or stored.
    pub size: u64,
    pub ttl: u64,
}

/// Each connection's last look-up, which is no read if a store of that key follows.
#[derive(Default)]
pub(crate) struct PendingReads(HashMap<u64, WatchedRequest>);

impl PendingReads {
    /// The requests that are known once `line`, which is about `key`, has been read.
    pub fn take(&mut self, line: &WatchLine, key: &[u8]) -> Vec<WatchedRequest> {
        match *line {
            WatchLine::Get { connection, found, size } => {
                let mut known =
                    if self.0.len() == MAX_PENDING { self.finish() } else { Vec::new() };
                let (kind, size) =
                    if found { (RequestKind::Hit, size) } else { (RequestKind::Miss, 0) };
                let read = WatchedRequest { key: key.to_vec(), kind, size, ttl: 0 };
                known.extend(self.0.insert(connection, read));
                known
            }
            WatchLine::Store { connection, size, ttl } => {
                let read = self.0.remove(&connection).filter(|read| read.key != key);
                let store =
                    WatchedRequest { key: key.to_vec(), kind: RequestKind::Store, size, ttl };
                read.into_iter().chain([store]).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Takes the look-ups that are left for reads.
    pub fn finish(&mut self) -> Vec<WatchedRequest> {
        std::mem::take(&mut self.0).into_values().collect()
    }
}
