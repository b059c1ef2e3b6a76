//! Browsing keys: one item, searches and deletions by prefix, and captures of a node's traffic.
//!
//! Keys and values may hold any bytes. They travel as [`key_text`], which loses none.

use std::fmt::Write;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{
    format::{self, counted, plural},
    names::NodeId,
    usage::{Amount, ClusterUsage},
};

/// The most keys that a search keeps.
pub const MAX_FOUND_KEYS: usize = 10_000;
/// The largest value that is shown.
pub const MAX_SHOWN_BYTES: u64 = 1 << 20;
/// The largest value that can be written from the console.
pub const MAX_EDITED_BYTES: usize = 32 << 10;
/// How long a capture may run.
pub const CAPTURE_SECONDS: std::ops::RangeInclusive<u32> = 1..=300;

/// Printable UTF-8 stays as it is. Any other byte becomes `\xNN`, and a backslash `\\`.
pub fn key_text(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let escape = |bytes: &[u8], text: &mut String| {
        bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => text.push_str("\\\\"),
                c if is_unseen(c) => escape(c.encode_utf8(&mut [0; 4]).as_bytes(), &mut text),
                c => text.push(c),
            }
        }
        escape(chunk.invalid(), &mut text);
    }
    text
}

/// Also what has no width, or turns the text around, so that two keys never look alike through it.
fn is_unseen(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// The reverse of [`key_text`]. A backslash that begins no escape stands for itself.
pub fn key_bytes(text: &str) -> Vec<u8> {
    let (mut bytes, mut rest): (Vec<u8>, &[u8]) = (Vec::new(), text.as_bytes());
    loop {
        let byte;
        (byte, rest) = match rest {
            [b'\\', b'\\', rest @ ..] => (b'\\', rest),
            [b'\\', b'x', high, low, after @ ..] => match hex_byte(*high, *low) {
                Some(byte) => (byte, after),
                None => (b'\\', &rest[1..]),
            },
            [byte, rest @ ..] => (*byte, rest),
            [] => return bytes,
        };
        bytes.push(byte);
    }
}

fn hex_byte(high: u8, low: u8) -> Option<u8> {
    Some((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8)
}

/// Two lower-case digits for each byte.
pub fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::with_capacity(bytes.len() * 2), |mut text, byte| {
        _ = write!(text, "{byte:02x}");
        text
    })
}

/// White space between the digits is passed over.
pub fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digits: Vec<u8> = text.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
    digits.chunks(2).map(|pair| hex_byte(pair[0], *pair.get(1)?)).collect()
}

/// Whose keys are browsed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum KeySpace {
    Bucket(String),
    /// The keys that clients wrote straight to this node.
    Guests(NodeId),
    /// Those on all nodes of this cluster.
    Outside(String),
}

/// A cluster's unmanaged keys, as the last sweep counted them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = OutsideKeys))]
pub struct UnmanagedKeys {
    /// Null if no node has been counted.
    pub amount: Option<Amount>,
    /// The nodes that hold any.
    pub nodes: Vec<NodeId>,
    /// The nodes that are down or have not been swept. They may hold more.
    pub uncounted_nodes: Vec<NodeId>,
    /// The oldest of the counts. A sweep follows each change on a node.
    pub counted_at: Option<DateTime<Utc>>,
}

impl UnmanagedKeys {
    pub fn of(usage: &ClusterUsage) -> Self {
        let mut found = Self { amount: usage.split.map(|split| split.outside), ..Self::default() };
        for node in &usage.nodes {
            match node.split {
                None => found.uncounted_nodes.push(node.node),
                Some(split) if split.outside.items > 0 => found.nodes.push(node.node),
                Some(_) => {}
            }
        }
        Self { counted_at: usage.nodes.iter().filter_map(|node| node.swept_at).min(), ..found }
    }

    /// What there is to delete.
    pub fn summary(&self) -> String {
        let Some(Amount { items, bytes }) = self.amount else {
            return "No node has been counted, so how many keys there are is not known.".to_owned();
        };
        let (keys, size) = (counted(items, "unmanaged key"), format::bytes(bytes));
        let nodes = plural(self.nodes.len(), "node");
        let found = format!("The last sweep found {keys} ({size}), on {nodes}.");
        if self.uncounted_nodes.is_empty() {
            return found;
        }
        let others = plural(self.uncounted_nodes.len(), "node");
        format!("{found} There may be more on {others} that it could not count.")
    }
}

/// An item, without its value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Item {
    pub key: String,
    /// The node that decides it.
    pub node: NodeId,
    /// To a tenant's roles, only `node` and its id.
    pub node_name: String,
    pub value_bytes: u64,
    /// Null if it never expires.
    pub ttl_seconds: Option<u64>,
    pub flags: u32,
    /// Its CAS value, for [`ItemChange::version`].
    pub version: u64,
    /// Since it was last used.
    pub idle_seconds: Option<u64>,
}

crate::word_enum! {
    /// How a value is spelled.
    Encoding {
        Text = "text",
        Hex = "hex",
    }
}

/// An item with its value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ItemValue {
    pub item: Item,
    /// `text` if the value is UTF-8 with no control character but tabs and line feeds.
    pub encoding: Encoding,
    pub value: String,
}

impl ItemValue {
    pub fn new(item: Item, bytes: &[u8]) -> Self {
        let is_plain = |text: &&str| !text.contains(|c| is_unseen(c) && !matches!(c, '\t' | '\n'));
        match str::from_utf8(bytes).ok().filter(is_plain) {
            Some(text) => Self { item, encoding: Encoding::Text, value: text.to_owned() },
            None => Self { item, encoding: Encoding::Hex, value: to_hex(bytes) },
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.encoding.decode(&self.value).unwrap_or_default()
    }
}

impl Encoding {
    /// None for what is not hex.
    pub fn decode(self, value: &str) -> Option<Vec<u8>> {
        match self {
            Self::Text => Some(value.as_bytes().to_vec()),
            Self::Hex => from_hex(value),
        }
    }
}

/// An item to store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct ItemChange {
    pub key: String,
    /// Up to 32 KB.
    pub value: String,
    /// By default `text`.
    pub encoding: Option<Encoding>,
    /// By default 0.
    pub flags: Option<i64>,
    /// By default, and with 0, it never expires.
    pub ttl_seconds: Option<i64>,
    /// Stores it only if the item still has this version.
    pub version: Option<u64>,
    /// In place of `ttl_seconds`: the item must exist, and expires when it would have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_ttl: Option<bool>,
    /// Stores it only if there is no item with this key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub if_absent: Option<bool>,
}

crate::word_enum! {
    /// What is done with the keys that have a prefix.
    KeyJobKind {
        Search = "search",
        Deletion = "deletion",
    }
}

/// A search or a deletion. It is kept for ten minutes after its end, in memory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct KeyJob {
    pub id: i64,
    pub kind: KeyJobKind,
    pub space: KeySpace,
    pub prefix: String,
    pub state: crate::operations::OperationState,
    /// From 0 to 1.
    pub progress: f64,
    /// The keys looked at so far, whoever's they are.
    pub scanned: u64,
    pub found: u64,
    pub deleted: u64,
    /// Whether a search stopped at 10,000 keys.
    pub truncated: bool,
    /// What it waits for, or why it failed.
    pub problem: Option<String>,
    pub started_at: DateTime<Utc>,
}

/// A key that a search found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct FoundKey {
    pub key: String,
    /// Whether `key` is only the head of a very long key, whose tail the nodes do not keep.
    pub shortened: bool,
    pub node: NodeId,
    /// To a tenant's roles, only `node` and its id.
    pub node_name: String,
    /// With its key and header.
    pub bytes: u64,
    /// Null if it never expires.
    pub expires_at: Option<DateTime<Utc>>,
}

/// The items whose size, or time to live, is at most `up_to` and above the band before.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Band {
    /// Bytes or seconds. Null in the last band.
    pub up_to: Option<u64>,
    pub amount: Amount,
}

/// The items whose keys begin alike.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Prefix {
    /// Empty for the keys that have none.
    pub prefix: String,
    pub amount: Amount,
}

/// What a bucket holds, with each item counted once however many copies it has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Contents))]
pub struct BucketContents {
    /// Null until the first count has ended. Asking starts one, if the last is old.
    pub counted_at: Option<DateTime<Utc>>,
    /// Null while `counted_at` is, as is `never_expiring`.
    pub total: Option<Amount>,
    pub sizes: Vec<Band>,
    /// By the time left to live.
    pub ttls: Vec<Band>,
    pub never_expiring: Option<Amount>,
    /// The 20 with the most bytes.
    pub prefixes: Vec<Prefix>,
    /// Why some node's items are left out.
    pub problem: Option<String>,
}

/// A key in a capture.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct CapturedKey {
    pub key: String,
    pub ops_per_second: f64,
    /// Null if it was not read.
    pub hit_ratio: Option<f64>,
    pub misses_per_second: f64,
    pub bytes_per_second: f64,
    /// Its largest value.
    pub value_bytes: u64,
}

/// An item that a node evicted during a capture.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct EvictedKey {
    pub key: String,
    /// Null for an unmanaged key, and for garbage.
    pub bucket: Option<String>,
    pub value_bytes: u64,
    pub idle_seconds: u64,
    pub was_read: bool,
}

/// What a node's `watch` showed of the traffic that goes straight to it, and of its evictions.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Capture {
    pub started_at: DateTime<Utc>,
    /// How long it was asked to run.
    pub seconds: u32,
    pub running: bool,
    pub ops: u64,
    /// Lines that the node dropped, as it logged faster than it could send. Rates are then too low.
    pub lost: u64,
    /// Each has up to 20 keys.
    pub hottest: Vec<CapturedKey>,
    pub most_missed: Vec<CapturedKey>,
    pub largest: Vec<CapturedKey>,
    pub evictions: u64,
    pub evictions_never_read: u64,
    /// The last 20, newest first.
    pub evicted: Vec<EvictedKey>,
    /// Why it ended early.
    pub problem: Option<String>,
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_key_is_shown_as_written_and_what_cannot_be_seen_is_spelled_out() {
        for (bytes, text) in [
            ("user:7/a%b größe".as_bytes(), "user:7/a%b größe"),
            (b"a\r\n\xff\\", r"a\x0d\x0a\xff\\"),
            ("\u{202e}x".as_bytes(), r"\xe2\x80\xaex"),
        ] {
            assert_eq!(key_text(bytes), text);
        }
        assert_eq!(key_bytes(r"App\Models\xyz\"), br"App\Models\xyz\");
        assert_eq!(
            (from_hex("00 fF\n"), from_hex("0"), from_hex("+1")),
            (Some(vec![0, 255]), None, None)
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn any_bytes_read_back(bytes in prop::collection::vec(prop_oneof![any::<u8>(), Just(b'\\'), Just(b'x'), Just(b'4')], 0..40)) {
            prop_assert_eq!(&key_bytes(&key_text(&bytes)), &bytes);
            prop_assert_eq!(from_hex(&to_hex(&bytes)), Some(bytes));
        }
    }
}
