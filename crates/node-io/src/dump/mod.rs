//! Lists a node's keys with `lru_crawler metadump hash`, which misses none that is there throughout.
//! An old server that lacks it is asked for `metadump all`.

mod buffer;
mod reader;
pub mod sample;
pub mod watchdog;

use std::{io, time::Duration};

use memdeck_model::names::NodeId;
use memdeck_protocol::admin::{DumpLine, ListedItem};
use tokio::{
    task::yield_now,
    time::{Instant, sleep, timeout},
};

pub use self::reader::DUMP_COMMAND;
use self::reader::{DumpReader, endless};
use crate::{
    admin::{NODE_WAIT, NodeError},
    catalog::Catalog,
    error::ScanError,
};

/// A node lists its keys for one caller at a time.
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const BUSY_LIMIT: Duration = Duration::from_secs(600);
const MAX_LINE: usize = 4096;

/// Takes a stored key and its item.
type KeySink<'a> = &'a mut (dyn FnMut(&[u8], ListedItem) -> io::Result<()> + Send);

impl Catalog {
    /// Hands every key of `node` to `keep`, some perhaps twice. The node does not wait for `keep`.
    /// `waiting` hears whether the node is busy.
    pub async fn dump(
        &self,
        node: NodeId,
        keep: KeySink<'_>,
        waiting: &(dyn Fn(bool) + Sync),
    ) -> Result<(), ScanError> {
        let give_up = Instant::now() + BUSY_LIMIT;
        loop {
            let known = self.known(node)?;
            let reader = DumpReader::start(node, known.clone(), &self.scratch_folder).await?;
            if read(reader, DumpParser::new(node, known.why_unlisted), keep).await? {
                waiting(false);
                return Ok(());
            }
            if Instant::now() > give_up {
                let cause = "It has been listing its keys for someone else for ten minutes.";
                return Err(ScanError::Permanent(node, cause.to_owned()));
            }
            waiting(true);
            sleep(BUSY_PAUSE).await;
        }
    }
}

/// False if the node is busy.
async fn read(
    reader: DumpReader,
    mut parser: DumpParser,
    keep: KeySink<'_>,
) -> Result<bool, ScanError> {
    let mut input: Vec<u8> = Vec::new();
    while parser.rows < reader.max_rows {
        let taken = timeout(NODE_WAIT, reader.backlog.take(&mut input)).await;
        taken.map_err(|_| parser.broke_off(NodeError::Silent))??;
        match parser.parse(&mut input, keep)? {
            // A long backlog is always ready, and would keep the thread from all other work.
            DumpProgress::Partial => yield_now().await,
            DumpProgress::Complete => return Ok(true),
            DumpProgress::Busy => return Ok(false),
        }
    }
    Err(endless(parser.node))
}

/// Reads a node's reply to [`DUMP_COMMAND`], with no I/O.
pub struct DumpParser {
    node: NodeId,
    why_unlisted: &'static str,
    rows: u64,
}

#[derive(Debug, PartialEq)]
pub enum DumpProgress {
    Partial,
    Complete,
    /// The node lists its keys for someone else. Ask again.
    Busy,
}

impl DumpParser {
    pub fn new(node: NodeId, why_unlisted: &'static str) -> Self {
        Self { node, why_unlisted, rows: 0 }
    }

    fn broke_off(&self, error: NodeError) -> ScanError {
        ScanError::Transient(self.node, format!("Its list of keys broke off. {error}"))
    }

    /// Takes the whole lines out of `input`, and hands their keys to `keep`.
    pub fn parse(
        &mut self,
        input: &mut Vec<u8>,
        keep: KeySink<'_>,
    ) -> Result<DumpProgress, ScanError> {
        let mut key: Vec<u8> = Vec::new();
        let whole = input.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1);
        for line in input[..whole].split_inclusive(|byte| *byte == b'\n') {
            self.rows += 1;
            match DumpLine::parse(line, &mut key) {
                DumpLine::Item(item) => keep(&key, item).map_err(ScanError::Disk)?,
                DumpLine::Opening => {}
                DumpLine::End => return Ok(DumpProgress::Complete),
                DumpLine::Busy => return Ok(DumpProgress::Busy),
                DumpLine::Refused => return Err(ScanError::Unlisted(self.node, self.why_unlisted)),
            }
        }
        input.drain(..whole);
        if input.len() >= MAX_LINE {
            return Err(self.broke_off(NodeError::Foreign));
        }
        Ok(DumpProgress::Partial)
    }
}
