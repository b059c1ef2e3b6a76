//! Samples and counts the keys that a bucket would adopt on one server, within bounds of rows and
//! time.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
    path::Path,
    time::Duration,
};

use memdeck_hashing::is_adopted;
use memdeck_model::{adoption::KeyListing, names::NodeId};
use memdeck_protocol::admin::ListedItem;
use tokio::time::{Instant, sleep, timeout_at};

use super::{BUSY_PAUSE, DumpParser, DumpProgress, reader::DumpReader};
use crate::{
    admin::{AdminConnection, NODE_WAIT, NodeError},
    catalog::CatalogNode,
    error::ScanError,
};

const MAX_ROWS: usize = 500_000;
/// For the dump, and again for `stats cachedump`.
const SAMPLE_WAIT: Duration = Duration::from_secs(6);
/// `stats cachedump` holds a class's lock while it writes its answer.
const ROWS_OF_CLASS: u64 = 2000;
const MAX_CLASSES: usize = 255;
/// An item's header, CAS value and line ends, which `stats cachedump` leaves out of its size.
const ITEM_OVERHEAD: u32 = 59;

/// What has been seen of a server's keys.
#[derive(Default)]
pub struct OldKeySample {
    prefix: Vec<u8>,
    most: usize,
    /// Hashes of all listed keys, as a dump can repeat one.
    seen: HashSet<u64>,
    hasher: RandomState,
    /// Of the adopted keys among those.
    count: u64,
    bytes: u64,
    /// An even sample of them.
    pub keys: Vec<Vec<u8>>,
    /// Whether the listing came to its end.
    pub is_complete: bool,
    /// Whether the server refused `lru_crawler metadump`.
    pub is_refused: bool,
}

impl OldKeySample {
    /// Keeps at most `most` keys. What fails or is late leaves the sample as far as it came.
    pub async fn take(
        server: &CatalogNode,
        prefix: &str,
        most: usize,
        folder: &Path,
        deadline: Instant,
    ) -> Self {
        let mut sample = Self { prefix: prefix.into(), most, ..Self::default() };
        let until = || deadline.min(Instant::now() + SAMPLE_WAIT);
        if server.listing != KeyListing::Unavailable {
            let dumped = timeout_at(until(), sample.read_dump(server, folder)).await;
            sample.is_refused = matches!(dumped, Ok(Err(ScanError::Unlisted(..))));
        }
        if sample.seen.is_empty() && !sample.is_complete {
            let _ = timeout_at(until(), sample.read_classes(server)).await;
        }
        sample
    }

    /// The number and the bytes of the adopted keys on a server that has `items` in all.
    pub fn totals(&self, items: Option<u64>) -> Option<(u64, u64)> {
        if self.is_complete || items == Some(0) {
            return Some((self.count, self.bytes));
        }
        let listed: usize = Some(self.seen.len()).filter(|listed| *listed > 0)?;
        let scale: f64 = (items? as f64 / listed as f64).max(1.0);
        Some(((self.count as f64 * scale).round() as u64, (self.bytes as f64 * scale) as u64))
    }

    fn add(&mut self, key: &[u8], size: u32) {
        if !self.seen.insert(self.hasher.hash_one(key)) || !is_adopted(&self.prefix, key) {
            return;
        }
        self.count += 1;
        self.bytes += u64::from(size);
        if self.keys.len() < self.most {
            self.keys.push(key.to_vec());
        } else if let Some(kept) = self.keys.get_mut(rand::random_range(0..self.count) as usize) {
            key.clone_into(kept);
        }
    }

    async fn read_dump(&mut self, server: &CatalogNode, folder: &Path) -> Result<(), ScanError> {
        // It is no node yet, and no error is shown.
        let node = NodeId(-1);
        loop {
            let reader = DumpReader::start(node, server.clone(), folder).await?;
            let (mut parser, mut input) = (DumpParser::new(node, server.why_unlisted), Vec::new());
            let mut progress = DumpProgress::Partial;
            while progress == DumpProgress::Partial && parser.rows < MAX_ROWS as u64 {
                tokio::task::yield_now().await;
                reader.backlog.take(&mut input).await?;
                progress = parser.parse(&mut input, &mut |key: &[u8], item: ListedItem| {
                    self.add(key, item.size);
                    Ok(())
                })?;
            }
            if progress != DumpProgress::Busy {
                self.is_complete = progress == DumpProgress::Complete;
                return Ok(());
            }
            sleep(BUSY_PAUSE).await;
        }
    }

    /// Lists the head of each slab class.
    async fn read_classes(&mut self, server: &CatalogNode) -> Result<(), NodeError> {
        let mut admin = AdminConnection::connect(&server.endpoint, NODE_WAIT).await?;
        let mut classes: Vec<(u8, u64)> = admin.class_figures("number").await?;
        classes.truncate(MAX_CLASSES);
        let largest: u64 = classes.iter().map(|(_, items)| *items).max().unwrap_or(0);
        for (id, items) in &classes {
            // The same share of each class, so that the estimate is not skewed to small ones.
            let rows: u64 = items.div_ceil(largest.div_ceil(ROWS_OF_CLASS).max(1)).max(1);
            admin.send(format!("stats cachedump {id} {rows}\r\n").as_bytes()).await?;
            for row in 0..=rows {
                match admin.read_line().await?.trim_ascii_end() {
                    b"END" => break,
                    line => {
                        let item = cachedump_item(line).filter(|_| row < rows);
                        let (key, size) = item.ok_or(NodeError::Refused)?;
                        self.add(key, size);
                    }
                }
            }
        }
        let items: u64 = classes.iter().fold(0, |sum, (_, items)| items.saturating_add(sum));
        self.is_complete = self.seen.len() as u64 >= items;
        Ok(())
    }
}

/// The key and the item's size, from `ITEM key [5 b; 0 s]`.
fn cachedump_item(line: &[u8]) -> Option<(&[u8], u32)> {
    let rest: &[u8] = line.strip_prefix(b"ITEM ")?;
    let (key, figures) = rest.split_at(rest.windows(2).rposition(|pair| pair == b" [")?);
    let value: u32 = str::from_utf8(&figures[2..]).ok()?.split(' ').next()?.parse().ok()?;
    Some((key, value.saturating_add(key.len() as u32 + ITEM_OVERHEAD)))
}
