//! The change feed between gateways and their console: each gateway *publishes* the changes that
//! it has made, and *polls* for everyone's. [`crate::relay`] is the control server's side.
//!
//! Gateways of other versions speak this format. Only add to it, with `#[serde(default)]`.

use std::{
    collections::VecDeque,
    fmt,
    hash::{BuildHasher, RandomState},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::names::BucketId;

/// How often a gateway publishes when it has no changes, and how long a poll waits for some.
pub const BEAT: Duration = Duration::from_millis(150);
/// An answer ends with the change that takes it past this size.
const MAX_ANSWER_BYTES: usize = 256 << 10;
/// A key of 250 bytes, all of them escaped.
const MAX_KEY_CHARS: usize = 750;

/// Something that has happened to a bucket. In a key, `%` and every byte that is not graphic
/// ASCII is written `%XX`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FeedChange {
    Set(String),
    Delete(String),
    Touch(String),
    Flush,
    /// Changes may have been lost.
    Gap,
}

impl FeedChange {
    pub fn key(&self) -> Option<&str> {
        match self {
            Self::Set(key) | Self::Delete(key) | Self::Touch(key) => Some(key),
            Self::Flush | Self::Gap => None,
        }
    }

    /// Roughly what it takes, in memory and in JSON alike.
    pub fn size(&self) -> usize {
        48 + self.key().map_or(0, str::len)
    }

    /// Whether it is safe as a line of the text protocol.
    fn is_well_formed(&self) -> bool {
        self.key().is_none_or(|key| {
            (1..=MAX_KEY_CHARS).contains(&key.len()) && key.bytes().all(|b| b.is_ascii_graphic())
        })
    }
}

/// As a subscriber reads it.
impl fmt::Display for FeedChange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Set(key) => write!(out, "SET {key}"),
            Self::Delete(key) => write!(out, "DELETE {key}"),
            Self::Touch(key) => write!(out, "TOUCH {key}"),
            Self::Flush => out.write_str("FLUSH"),
            Self::Gap => out.write_str("GAP"),
        }
    }
}

/// A gateway's changes since its last publication. It is never sent twice.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Publication {
    /// Its [`crate::link::GatewayIdentity::id`].
    pub gateway: String,
    /// The version of the snapshot that says which buckets it reports on.
    pub snapshot: u64,
    /// The answer to an earlier publication. With this one, the control server has every change
    /// that the gateway had acknowledged by then. No two clocks are compared, and no delay can make
    /// it untrue.
    #[serde(rename = "vouches_for")]
    pub watermark: Option<FeedTimestamp>,
    #[cfg_attr(feature = "openapi", schema(value_type = Vec<Object>))]
    pub changes: Vec<(BucketId, FeedChange)>,
    /// True once it has stopped serving.
    pub last: bool,
}

/// A moment on the control server's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Stamp))]
pub struct FeedTimestamp {
    /// Another one means that the control server has lost what was published before.
    pub log: u64,
    pub millis: u64,
}

/// A place in a [`FeedLog`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Cursor))]
pub struct FeedCursor {
    #[cfg_attr(feature = "openapi", schema(format = "uint64"))]
    pub log: u64,
    #[cfg_attr(feature = "openapi", schema(format = "uint64"))]
    pub position: u64,
}

/// A gateway's call for changes. It is answered as soon as there are some, or after a [`BEAT`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Poll))]
pub struct FeedPoll {
    /// From the last answer.
    pub cursor: FeedCursor,
    /// Those that have subscribers.
    pub buckets: Vec<BucketId>,
}

/// What a [`FeedLog`] holds after a cursor.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = News))]
pub struct FeedBatch {
    pub cursor: FeedCursor,
    /// True if the log does not reach back to the cursor that was given.
    pub gap: bool,
    #[cfg_attr(feature = "openapi", schema(value_type = Vec<Object>))]
    pub changes: Vec<(BucketId, FeedChange)>,
    /// The caller now has every change that was acknowledged this long before it asked, or
    /// earlier. Null promises nothing.
    pub lag_ms: Option<u64>,
}

impl FeedBatch {
    pub fn is_empty(&self) -> bool {
        !self.gap && self.changes.is_empty()
    }
}

/// The latest changes, in the order of their arrival.
pub struct FeedLog {
    /// Of the oldest change that is kept.
    first: FeedCursor,
    changes: VecDeque<(BucketId, FeedChange)>,
    bytes: usize,
    max_bytes: usize,
    /// Every change that was acknowledged before this has been added, or a gap in its place.
    pub complete_to: Option<Instant>,
}

impl FeedLog {
    pub fn new(max_bytes: usize) -> Self {
        // Never 0, which is the default cursor's, and exact as a float, for any reader of JSON.
        let first = FeedCursor { log: RandomState::new().hash_one(()) >> 12 | 1, position: 0 };
        Self { first, changes: VecDeque::new(), bytes: 0, max_bytes, complete_to: None }
    }

    pub fn id(&self) -> u64 {
        self.first.log
    }

    pub fn add(&mut self, bucket: BucketId, change: FeedChange) {
        let change = if change.is_well_formed() { change } else { FeedChange::Gap };
        self.bytes += change.size();
        self.changes.push_back((bucket, change));
        while self.bytes > self.max_bytes
            && let Some((_, oldest)) = self.changes.pop_front()
        {
            self.bytes -= oldest.size();
            self.first.position += 1;
        }
    }

    /// The `wanted` changes after `cursor`, for a call that arrived at `asked`.
    pub fn read(
        &self,
        cursor: FeedCursor,
        asked: Instant,
        wanted: impl Fn(BucketId) -> bool,
    ) -> FeedBatch {
        let end = self.first.position + self.changes.len() as u64;
        let gap =
            cursor.log != self.id() || !(self.first.position..=end).contains(&cursor.position);
        let mut cursor = if gap { FeedCursor { position: end, ..self.first } } else { cursor };
        let (mut changes, mut bytes) = (Vec::new(), 0);
        for entry in self.changes.range((cursor.position - self.first.position) as usize..) {
            if bytes > MAX_ANSWER_BYTES {
                break;
            }
            cursor.position += 1;
            if wanted(entry.0) {
                bytes += entry.1.size();
                changes.push(entry.clone());
            }
        }
        let lag = |to: Instant| asked.saturating_duration_since(to).as_millis() as u64 + 1;
        let lag_ms = self.complete_to.filter(|_| cursor.position == end).map(lag);
        FeedBatch { cursor, gap, changes, lag_ms }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHOP: BucketId = BucketId(1);

    fn read(log: &FeedLog, cursor: FeedCursor) -> FeedBatch {
        log.read(cursor, Instant::now(), |_| true)
    }

    #[test]
    fn a_reader_gets_every_change_in_order_or_a_gap() {
        let mut log = FeedLog::new(1 << 20);
        log.complete_to = Some(Instant::now());
        let start = read(&log, FeedCursor::default());
        assert!(start.gap);
        let changes: Vec<_> = (0..10_000).map(|n| (SHOP, FeedChange::Set(n.to_string()))).collect();
        changes.iter().for_each(|(bucket, change)| log.add(*bucket, change.clone()));

        let first = read(&log, start.cursor);
        let second = read(&log, first.cursor);
        assert!(first.lag_ms.is_none(), "a part of the log promises nothing");
        assert!(second.lag_ms.is_some() && !first.gap && !second.gap);
        assert_eq!([first.changes, second.changes].concat(), changes);

        log.add(SHOP, FeedChange::Set("a\r\nFLUSH".into()));
        assert_eq!(read(&log, second.cursor).changes, [(SHOP, FeedChange::Gap)]);
        (0..30_000).for_each(|_| log.add(SHOP, FeedChange::Flush));
        assert!(read(&log, second.cursor).gap);
    }
}
