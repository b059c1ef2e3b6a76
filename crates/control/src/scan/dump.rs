//! Lists a node's keys with `lru_crawler metadump hash`, which misses none that is there throughout.

use std::{io, time::Duration};

use memdeck_model::names::NodeId;
use memdeck_protocol::admin::{DumpLine, ListedItem};
use tokio::{
    task::yield_now,
    time::{Instant, sleep, timeout},
};

use super::{
    Setback, Unlisted,
    catalog::Catalog,
    link::NODE_WAIT,
    reader::{Reader, endless},
};
use crate::nodes::admin::NodeError;

/// A node lists its keys for one caller at a time.
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const BUSY_LIMIT: Duration = Duration::from_secs(600);
const MAX_LINE: usize = 4096;

/// Takes a stored key and its item.
type Keep<'a> = &'a mut (dyn FnMut(&[u8], ListedItem) -> io::Result<()> + Send);

impl Catalog {
    /// Hands every key of `node` to `keep`, some perhaps twice. The node does not wait for `keep`.
    /// `waiting` hears whether the node is busy.
    pub async fn dump(
        &self,
        node: NodeId,
        keep: Keep<'_>,
        waiting: &(dyn Fn(bool) + Sync),
    ) -> Result<(), Setback> {
        let give_up = Instant::now() + BUSY_LIMIT;
        loop {
            let known = self.known(node)?;
            let reader = Reader::start(node, known.clone(), &self.scratch_folder).await?;
            if read(reader, Unlisted { node, cause: known.why_unlisted }, keep).await? {
                waiting(false);
                return Ok(());
            }
            if Instant::now() > give_up {
                let cause = "It has been listing its keys for someone else for ten minutes.";
                return Err(Setback::Lasting(node, cause.to_owned()));
            }
            waiting(true);
            sleep(BUSY_PAUSE).await;
        }
    }
}

/// False if the node is busy.
async fn read(reader: Reader, if_refused: Unlisted, keep: Keep<'_>) -> Result<bool, Setback> {
    let node = if_refused.node;
    let broke_off =
        |error: NodeError| Setback::Passing(node, format!("Its list of keys broke off. {error}"));
    let (mut input, mut key): (Vec<u8>, Vec<u8>) = Default::default();
    let mut rows: u64 = 0;
    while rows < reader.max_rows {
        let taken = timeout(NODE_WAIT, reader.backlog.take(&mut input)).await;
        taken.map_err(|_| broke_off(NodeError::Silent))??;
        let whole = input.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1);
        for line in input[..whole].split_inclusive(|byte| *byte == b'\n') {
            rows += 1;
            match DumpLine::parse(line, &mut key) {
                DumpLine::Item(item) => keep(&key, item).map_err(Setback::Disk)?,
                DumpLine::Opening => {}
                DumpLine::End => return Ok(true),
                DumpLine::Busy => return Ok(false),
                DumpLine::Refused => return Err(Setback::Unlisted(if_refused)),
            }
        }
        input.drain(..whole);
        if input.len() >= MAX_LINE {
            return Err(broke_off(NodeError::Foreign));
        }
        // A long backlog is always ready, and would keep the thread from all other work.
        yield_now().await;
    }
    Err(endless(node))
}
