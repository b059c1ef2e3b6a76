//! The replies of memcached's administrative commands.

/// One line of a reply to `stats`.
#[derive(Debug, PartialEq, Eq)]
pub enum StatsLine<'a> {
    /// The value is the rest of the line, and may be empty or hold spaces.
    Stat {
        name: &'a [u8],
        value: &'a [u8],
    },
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
        for (line, expected) in [
            (
                "STAT version 1.6.9 (Distro)\r\n",
                StatsLine::Stat { name: b"version", value: b"1.6.9 (Distro)" },
            ),
            ("STAT inter \r\n", StatsLine::Stat { name: b"inter", value: b"" }),
            ("STAT inter\n", StatsLine::Stat { name: b"inter", value: b"" }),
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

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn a_stat_reads_back(name in "[!-~]{1,20}", value in "([ -~é]{0,30}[!-~])?") {
            let line = format!("STAT {name} {value}\r\n");
            let expected = StatsLine::Stat { name: name.as_bytes(), value: value.as_bytes() };
            prop_assert_eq!(StatsLine::parse(line.as_bytes()), expected);
        }
    }
}
