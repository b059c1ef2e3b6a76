//! pymemcache's hashing: the server whose `label-key` hashes highest.

use crate::functions::Murmur3;

#[derive(Clone, Debug)]
pub(crate) struct Rendezvous {
    /// Each server's index, and the hash of `label-`. By label, since the greatest wins a tie.
    servers: Vec<(usize, Murmur3)>,
    /// Whether the program passes keys as `bytes`, which Python formats as `b'key'`.
    byte_keys: bool,
}

impl Rendezvous {
    pub(crate) fn new(servers: &[(&str, u32)], byte_keys: bool) -> Self {
        let mut order: Vec<usize> = (0..servers.len()).collect();
        order.sort_by_key(|index| servers[*index].0);
        let begun = |index: usize| with_text(Murmur3::new(0), servers[index].0).with(*b"-");
        Self { servers: order.into_iter().map(|index| (index, begun(index))).collect(), byte_keys }
    }

    /// The highest hash, and its server.
    pub(crate) fn highest(&self, key: &[u8]) -> (u32, usize) {
        // A key that is not UTF-8 can only have been passed as bytes.
        let text: Option<&str> = str::from_utf8(key).ok().filter(|_| !self.byte_keys);
        let scores = self.servers.iter().map(|(index, begun)| {
            let whole = text.map_or_else(|| with_repr(*begun, key), |text| with_text(*begun, text));
            (whole.finish(), *index)
        });
        scores.max_by_key(|(score, _)| *score).unwrap_or((0, 0))
    }
}

/// pymemcache hashes the low byte of each code point.
fn with_text(hash: Murmur3, text: &str) -> Murmur3 {
    hash.with(text.chars().map(|character| character as u8))
}

/// Adds Python's `repr` of the bytes.
fn with_repr(hash: Murmur3, key: &[u8]) -> Murmur3 {
    let quote: u8 = if key.contains(&b'\'') && !key.contains(&b'"') { b'"' } else { b'\'' };
    let add = |hash: Murmur3, byte: &u8| match byte {
        b'\'' | b'"' if *byte != quote => hash.with([*byte]),
        _ => hash.with(byte.escape_ascii()),
    };
    key.iter().fold(hash.with([b'b', quote]), add).with([quote])
}
