//! Lists a node's keys with `lru_crawler metadump hash`, which misses none that is there throughout.

use std::{io, time::Duration};

use memdeck_model::names::NodeId;
use memdeck_protocol::admin::{DumpLine, ListedItem};
use tokio::time::{Instant, sleep};

use super::{Setback, catalog::Catalog, link::NODE_WAIT};
use crate::nodes::admin::{Admin, within};

/// A node lists its keys for one caller at a time.
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const BUSY_LIMIT: Duration = Duration::from_secs(600);
/// A list may be twice as long as the node's count of items, and this much more.
const SPARE_ROWS: u64 = 100_000;
/// For a node that does not count its items.
const ASSUMED_ITEMS: u64 = 500_000_000;

/// Takes a stored key and its item.
type Keep<'a> = &'a mut (dyn FnMut(&[u8], ListedItem) -> io::Result<()> + Send);

impl Catalog {
    /// Hands every key of `node` to `keep`, some perhaps twice. The node's crawler stalls on a slow
    /// reader, so `keep` must not wait. `waiting` hears whether the node is busy.
    pub async fn dump(
        &self,
        node: NodeId,
        keep: Keep<'_>,
        waiting: &(dyn Fn(bool) + Sync),
    ) -> Result<(), Setback> {
        let give_up = Instant::now() + BUSY_LIMIT;
        loop {
            let (mut admin, reading) = self.connect(node).await?;
            let items = reading.facts.items.unwrap_or(ASSUMED_ITEMS);
            if read(&mut admin, node, items.saturating_mul(2).saturating_add(SPARE_ROWS), keep)
                .await?
            {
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
async fn read(
    admin: &mut Admin,
    node: NodeId,
    max_rows: u64,
    keep: Keep<'_>,
) -> Result<bool, Setback> {
    let ask = async { Ok(admin.send(b"lru_crawler metadump hash\r\n").await?) };
    within(NODE_WAIT, ask).await.map_err(Setback::of(node))?;
    let mut key: Vec<u8> = Vec::new();
    for _ in 0..max_rows {
        let line = within(NODE_WAIT, admin.read_line()).await.map_err(|error| {
            Setback::Passing(node, format!("Its list of keys broke off. {error}"))
        })?;
        match DumpLine::parse(line, &mut key) {
            DumpLine::Item(item) => keep(&key, item).map_err(Setback::Disk)?,
            DumpLine::Opening => {}
            DumpLine::End => return Ok(true),
            DumpLine::Busy => return Ok(false),
            DumpLine::Refused => return Err(Setback::Unlisted(node)),
        }
    }
    Err(Setback::Passing(node, "Its list of keys does not end.".to_owned()))
}
