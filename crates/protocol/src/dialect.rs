//! How the meta commands differ between versions of memcached, and what to send an older node of a
//! cluster instead.

use memchr::memchr;

use crate::words::{Put, Words, length};

/// Shows whether a node skips the value of an `ms` that it refuses. It stores nothing, and counts
/// in no statistic. The first line of the reply is an error. A node that took the length answers
/// `MN` next. Any other runs the value as a command, and has a line for that before the `MN`.
///
/// The fault is in a flag's number. For a flag that is no letter, 1.6.45 refuses the whole line.
pub const PROBE: &[u8] = b"ms memdeck-probe 7 T!\r\nversion\r\nmn\r\n";

/// Stands in for a command that the node must not be sent. It keeps the replies in step, and
/// [`crate::node::read_reply`] reads its reply as [`crate::refusal::NODE_TOO_OLD`].
const STAND_IN: &[u8] = b"version\r\n";

/// The numbers of a version such as `1.6.9 (Distro)`. A missing third one is zero.
pub fn release(version: &str) -> Option<[u32; 3]> {
    let mut numbers = version.split(|c: char| !c.is_ascii_digit()).map_while(|n| n.parse().ok());
    Some([numbers.next()?, numbers.next()?, numbers.next().unwrap_or(0)])
}

/// Which of the meta commands that Memdeck sends a node carries out correctly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    /// Before 1.6.10, the length in `ms KEY LENGTH` is a bad flag, and the value is run as
    /// commands.
    pub meta_set: bool,
    /// Before 1.6.13, `md` takes every CAS value for a mismatch.
    pub meta_delete_cas: bool,
    /// Set for an old server that is sent none at all, through [`crate::classic`].
    pub classic: Option<ClassicCommands>,
}

/// How the classic commands of one server differ from another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClassicCommands {
    /// From 1.5.3.
    pub has_gats: bool,
}

impl Dialect {
    /// `meta_set` is the outcome of [`PROBE`]. `md` goes by the version, because trying it takes an
    /// item, and storing one can evict an unmanaged key.
    pub fn new(version: Option<&str>, meta_set: bool) -> Self {
        let is_older = version.and_then(release).is_some_and(|release| release < [1, 6, 13]);
        Self { meta_set, meta_delete_cas: meta_set && !is_older, classic: None }
    }

    /// For a server whose keys a bucket adopts. It may be too old for [`PROBE`], so this goes by the
    /// version alone, and takes an unknown one for the oldest.
    pub fn of_old_server(version: Option<&str>) -> Self {
        let release: [u32; 3] = version.and_then(release).unwrap_or_default();
        let is_current: bool = release >= [1, 6, 13];
        let classic = (!is_current).then_some(ClassicCommands { has_gats: release >= [1, 5, 3] });
        Self { meta_set: is_current, meta_delete_cas: is_current, classic }
    }

    pub fn is_current(self) -> bool {
        self.meta_set && self.meta_delete_cas
    }
}

/// The length of the value that follows a command's `line`, with its ending. Zero if none does.
pub(crate) fn block_length(line: &[u8]) -> usize {
    let mut words = Words(line);
    let size: Option<&[u8]> = match words.next().unwrap_or_default() {
        b"ms" => words.nth(1),
        b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas" => words.nth(3),
        _ => None,
    };
    size.and_then(length).map_or(0, |size| size + 2)
}

/// Rewrites the commands that Memdeck writes, in pieces of any size, for a node that is not
/// [current](Dialect::is_current). Each still gets exactly one reply.
#[derive(Debug)]
pub struct Rewriter {
    dialect: Dialect,
    /// The start of a line. Memdeck's own are at most a few kilobytes.
    line: Vec<u8>,
    /// What is still to come of a value and its line ending.
    value_left: usize,
    keeps_value: bool,
}

impl Rewriter {
    pub fn new(dialect: Dialect) -> Self {
        Self { dialect, line: Vec::new(), value_left: 0, keeps_value: true }
    }

    /// Appends what the node is to get for `input`.
    pub fn rewrite(&mut self, mut input: &[u8], out: &mut Vec<u8>) {
        while !input.is_empty() {
            let part;
            if self.value_left > 0 {
                (part, input) = input.split_at(self.value_left.min(input.len()));
                self.value_left -= part.len();
                if self.keeps_value {
                    out.put(part);
                }
            } else {
                (part, input) =
                    input.split_at(memchr(b'\n', input).map_or(input.len(), |at| at + 1));
                self.line.extend_from_slice(part);
                if part.ends_with(b"\n") {
                    self.rewrite_line(out);
                    self.line.clear();
                }
            }
        }
    }

    fn rewrite_line(&mut self, out: &mut Vec<u8>) {
        let mut words = Words(self.line.trim_ascii_end());
        let (name, key) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        self.value_left = block_length(self.line.trim_ascii_end());
        self.keeps_value = name != b"ms" || self.dialect.meta_set;
        let mut flags = words;
        let cas = flags.find_map(|flag| flag.strip_prefix(b"C"));
        match cas.filter(|_| name == b"md" && !self.dialect.meta_delete_cas) {
            // To store an item that has expired already is to delete it.
            Some(cas) if words.count() == 1 => {
                out.put(b"cas ").put(key).put(b" 0 -1 0 ").put(cas).end_line().end_line()
            }
            None if self.keeps_value => out.put(&self.line),
            _ => out.put(STAND_IN),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaviour_decides_on_ms_and_the_version_on_md() {
        for (version, meta_set, expected) in [
            (Some("1.6.9 (Distro)"), false, (false, false)),
            (Some("1.6.9"), true, (true, false)),
            (Some("1.6.12-1"), true, (true, false)),
            (Some("1.6.13"), true, (true, true)),
            (Some("1.6.40"), false, (false, false)),
            (Some("1.10"), true, (true, true)),
            (None, true, (true, true)),
        ] {
            let Dialect { meta_set, meta_delete_cas, .. } = Dialect::new(version, meta_set);
            assert_eq!((meta_set, meta_delete_cas), expected, "{version:?}");
        }
    }

    #[test]
    fn values_are_never_taken_for_commands_however_the_bytes_are_cut() {
        let input = "get a C1\r\nms k 11 c C4\r\nflush_all\r\n\r\nset k 0 0 8\r\nms k 1\r\n\r\n\
                     md Ck\r\nmd k C7\r\nmd k I C7\r\nmn\r\n";
        for (meta_set, store) in
            [(false, "version\r\n"), (true, "ms k 11 c C4\r\nflush_all\r\n\r\n")]
        {
            let expected = format!(
                "get a C1\r\n{store}set k 0 0 8\r\nms k 1\r\n\r\n\
                 md Ck\r\ncas k 0 -1 0 7\r\n\r\nversion\r\nmn\r\n"
            );
            for size in 1..=input.len() {
                let mut rewriter = Rewriter::new(Dialect::new(Some("1.6.12"), meta_set));
                let mut out: Vec<u8> = Vec::new();
                input.as_bytes().chunks(size).for_each(|piece| rewriter.rewrite(piece, &mut out));
                assert_eq!(String::from_utf8(out).unwrap(), expected, "in pieces of {size}");
            }
        }
    }
}
