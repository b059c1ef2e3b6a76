//! The lines that a node sends after `watch fetchers mutations evictions`.

use crate::words::{Words, digits};

/// One line of the log. A figure that it leaves out is zero.
#[derive(Debug, PartialEq, Eq)]
pub enum WatchLine {
    /// A look-up. A store makes one too, just before it, on the same `connection`.
    Get { connection: u64, found: bool, size: u64 },
    /// It is logged whether or not it took effect. `ttl` is zero for an item that never expires.
    Store { connection: u64, size: u64, ttl: u64 },
    /// `fetched` is whether the item was ever read.
    Eviction { fetched: bool, idle_seconds: u64, size: u64 },
    /// The node left out this many lines, as they were not read in time.
    Skipped(u64),
    /// An event of another kind, or no event.
    Other,
}

impl WatchLine {
    /// Reads `line`, with or without its line ending. Its key is decoded into `key`.
    pub fn parse(line: &[u8], key: &mut Vec<u8>) -> Self {
        let field =
            |name: &[u8]| Words(line.trim_ascii_end()).find_map(|word| word.strip_prefix(name));
        let number = |name: &[u8]| field(name).and_then(digits).unwrap_or(0);
        let is = |name: &[u8], value: &[u8]| field(name) == Some(value);
        key.clear();
        let (Some(kind), Some(encoded)) = (field(b"type="), field(b"key=")) else {
            return field(b"skipped=").and_then(digits).map_or(Self::Other, Self::Skipped);
        };
        key.extend(percent_encoding::percent_decode(encoded));
        let (connection, size) = (number(b"cfd="), number(b"size="));
        match kind {
            b"item_get" => Self::Get { connection, found: is(b"status=", b"found"), size },
            b"item_store" => Self::Store { connection, size, ttl: number(b"ttl=") },
            b"eviction" => {
                let fetched: bool = is(b"fetch=", b"yes");
                Self::Eviction { fetched, idle_seconds: number(b"la="), size }
            }
            _ => Self::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn each_kind_of_line_is_told_apart() {
        for (line, expected, expected_key) in [
            (
                "ts=1.7 gid=4 type=item_get key=gr%C3%B6%C3%9Fe status=found clsid=1 cfd=12 size=3\n",
                WatchLine::Get { connection: 12, found: true, size: 3 },
                "größe",
            ),
            (
                "ts=1.7 gid=5 type=item_store key=a%2541 status=stored cmd=set ttl=30 clsid=1 cfd=9\n",
                WatchLine::Store { connection: 9, size: 0, ttl: 30 },
                "a%41",
            ),
            (
                "ts=1.7 gid=6 type=eviction key=k fetch=no ttl=-1 la=7 clsid=32 size=100\n",
                WatchLine::Eviction { fetched: false, idle_seconds: 7, size: 100 },
                "k",
            ),
            ("skipped=41\n", WatchLine::Skipped(41), ""),
            ("ts=1.7 gid=7 type=conn_new cfd=3\n", WatchLine::Other, ""),
        ] {
            let mut key = Vec::new();
            assert_eq!(WatchLine::parse(line.as_bytes(), &mut key), expected, "{line:?}");
            assert_eq!(key, expected_key.as_bytes());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn a_watched_key_reads_back(key in prop::collection::vec(any::<u8>(), 1..250), size: u64) {
            let encoded: String = key.iter().map(|byte| format!("%{byte:02X}")).collect();
            let mut decoded = Vec::new();
            let line = WatchLine::parse(format!("type=item_store key={encoded} size={size}\n").as_bytes(), &mut decoded);
            prop_assert_eq!((line, decoded), (WatchLine::Store { connection: 0, size, ttl: 0 }, key));
        }
    }
}
