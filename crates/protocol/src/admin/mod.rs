//! The replies of memcached's administrative commands.

pub mod browse;
pub mod watch;

use crate::words::digits;

/// Whether `line` is what a node at its connection limit writes before it closes a new connection.
pub fn is_connection_limit(line: &[u8]) -> bool {
    line.trim_ascii_end() == crate::refusal::TOO_MANY_CONNECTIONS.line.as_bytes()
}

/// Whether `line` is a refusal that a gateway gives a new connection, and no memcached does.
pub fn is_gateway_refusal(line: &[u8]) -> bool {
    use crate::refusal::{DISCOVERY_ONLY, FORBIDDEN_NETWORK, NOT_READY, SUSPENDED, TLS_REQUIRED};
    let refusals = [DISCOVERY_ONLY, FORBIDDEN_NETWORK, NOT_READY, SUSPENDED, TLS_REQUIRED];
    refusals.iter().any(|refusal| line.trim_ascii_end() == refusal.line.as_bytes())
}

/// One line of a reply to `stats`.
#[derive(Debug, PartialEq, Eq)]
pub enum StatsLine<'a> {
    /// The value is the rest of the line, and may be empty or hold spaces.
    Stat { name: &'a [u8], value: &'a [u8] },
    /// The reply is complete.
    End,
    /// The node wants a login first.
    Unauthenticated,
    /// `ERROR`, `CLIENT_ERROR …` or `SERVER_ERROR …`, which ends the reply.
    Refused,
    /// What a web server answers.
    Web,
    /// Anything else.
    Foreign,
}

impl<'a> StatsLine<'a> {
    /// Reads `line`, with or without its line ending.
    pub fn parse(line: &'a [u8]) -> Self {
        let line = line.trim_ascii_end();
        let (word, rest) = split_word(line);
        match word {
            b"STAT" if !rest.is_empty() => {
                let (name, value) = split_word(rest);
                Self::Stat { name, value }
            }
            b"END" => Self::End,
            b"CLIENT_ERROR" if rest.starts_with(b"unauthenticated") => Self::Unauthenticated,
            b"ERROR" | b"CLIENT_ERROR" | b"SERVER_ERROR" => Self::Refused,
            _ if word.starts_with(b"HTTP/") || word.starts_with(b"<") => Self::Web,
            _ => Self::Foreign,
        }
    }
}

/// What a key dump says of an item. A figure that it leaves out is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ListedItem {
    /// With its key and header.
    pub size: u32,
    /// Unix time.
    pub last_access: u32,
    /// Unix time. None is never.
    pub expires: Option<u32>,
    pub cas: u64,
    /// Whether it has been read since it was written.
    pub fetched: bool,
    /// Its slab class.
    pub class: u8,
}

/// One line of a reply to `lru_crawler metadump`.
#[derive(Debug, PartialEq, Eq)]
pub enum DumpLine {
    Item(ListedItem),
    /// The `OK` with which some versions begin.
    Opening,
    End,
    /// The crawler has other work. Ask again later.
    Busy,
    /// Anything else, which ends the reply.
    Refused,
}

impl DumpLine {
    /// Reads `line`, with or without its line ending. An item's key is decoded into `key`.
    pub fn parse(line: &[u8], key: &mut Vec<u8>) -> Self {
        let (word, rest) = split_word(line.trim_ascii_end());
        if let Some(encoded) = word.strip_prefix(b"key=") {
            key.clear();
            key.extend(percent_encoding::percent_decode(encoded));
            let mut item = ListedItem::default();
            let number = |word: &[u8]| digits(word).unwrap_or(0);
            for field in rest.split(|byte| *byte == b' ') {
                match field {
                    [b'l', b'a', b'=', at @ ..] => item.last_access = number(at) as u32,
                    [b'e', b'x', b'p', b'=', at @ ..] => {
                        item.expires = digits(at).map(|at| at as u32)
                    }
                    [b'c', b'a', b's', b'=', cas @ ..] => item.cas = number(cas),
                    [b's', b'i', b'z', b'e', b'=', size @ ..] => item.size = number(size) as u32,
                    [b'c', b'l', b's', b'=', class @ ..] => item.class = number(class) as u8,
                    b"fetch=yes" => item.fetched = true,
                    _ => {}
                }
            }
            return Self::Item(item);
        }
        match word {
            b"OK" => Self::Opening,
            b"END" => Self::End,
            b"BUSY" => Self::Busy,
            b"ERROR" if rest.starts_with(b"locked") => Self::Busy,
            _ => Self::Refused,
        }
    }
}

fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(b' ', text) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (text, &[]),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn each_kind_of_line_is_told_apart() {
        let stat = |name: &'static [u8], value: &'static [u8]| StatsLine::Stat { name, value };
        for (line, expected) in [
            ("STAT version 1.6.9 (Distro)\r\n", stat(b"version", b"1.6.9 (Distro)")),
            ("STAT inter \r\n", stat(b"inter", b"")),
            ("STAT inter\n", stat(b"inter", b"")),
            ("END\r\n", StatsLine::End),
            ("ERROR\r\n", StatsLine::Refused),
            ("CLIENT_ERROR unauthenticated\r\n", StatsLine::Unauthenticated),
            ("HTTP/1.1 400 Bad Request\r\n", StatsLine::Web),
            ("<html>\r\n", StatsLine::Web),
            ("-ERR unknown command\r\n", StatsLine::Foreign),
            ("STAT\r\n", StatsLine::Foreign),
        ] {
            assert_eq!(StatsLine::parse(line.as_bytes()), expected, "{line:?}");
        }
    }

    #[test]
    fn each_kind_of_line_in_a_dump_is_told_apart() {
        let sized = |size| DumpLine::Item(ListedItem { size, ..ListedItem::default() });
        let (expires, fetched) = (Some(77), true);
        let full = ListedItem { size: 70, last_access: 9, expires, cas: 2, fetched, class: 1 };
        let full_line = "key=user%3A7%2Fa%25b exp=77 la=9 cas=2 fetch=yes cls=1 size=70\n";
        for (line, expected, expected_key) in [
            (full_line, DumpLine::Item(full), "user:7/a%b"),
            ("key=gr%C3%B6%C3%9Fe size=9 flags=0\n", sized(9), "größe"),
            ("key=%2541\n", sized(0), "%41"),
            ("OK\r\n", DumpLine::Opening, ""),
            ("END\r\n", DumpLine::End, ""),
            ("BUSY currently processing crawler request\r\n", DumpLine::Busy, ""),
            ("ERROR locked try again later\r\n", DumpLine::Busy, ""),
            ("ERROR metadump not allowed\r\n", DumpLine::Refused, ""),
        ] {
            let mut key = Vec::new();
            assert_eq!(DumpLine::parse(line.as_bytes(), &mut key), expected, "{line:?}");
            assert_eq!(key, expected_key.as_bytes());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn a_dumped_key_reads_back(key in prop::collection::vec(any::<u8>(), 1..250), size: u32) {
            let encoded: String = key.iter().map(|byte| format!("%{byte:02X}")).collect();
            let mut decoded = Vec::new();
            let line = DumpLine::parse(format!("key={encoded} exp=-1 size={size}\n").as_bytes(), &mut decoded);
            prop_assert_eq!((line, decoded), (DumpLine::Item(ListedItem { size, ..ListedItem::default() }), key));
        }

        #[test]
        fn a_stat_reads_back(name in "[!-~]{1,20}", value in "([ -~é]{0,30}[!-~])?") {
            let line = format!("STAT {name} {value}\r\n");
            let expected = StatsLine::Stat { name: name.as_bytes(), value: value.as_bytes() };
            prop_assert_eq!(StatsLine::parse(line.as_bytes()), expected);
        }
    }
}
