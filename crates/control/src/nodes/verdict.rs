//! Whether a node that does not answer the console is down, and whether to fail it over. No I/O.

/// What is known of a node that has been silent for long enough to be down.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Evidence {
    /// Most of its cluster is silent too, or was a moment ago.
    pub blackout: bool,
    /// Its host refuses connections, so the way there is open.
    pub refused: bool,
    pub reached_by_a_gateway: bool,
    /// A gateway other than the console's own is in contact, and cannot reach it either.
    pub missed_from_elsewhere: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    /// The fault is on the console's side.
    Unseen,
    /// It may be; its slots stay where they are.
    Doubtful,
    Down,
}

impl Evidence {
    pub fn verdict(self) -> Verdict {
        match self {
            Self { blackout: false, .. } => Verdict::Down,
            Self { reached_by_a_gateway: true, .. } => Verdict::Unseen,
            Self { refused: true, .. } | Self { missed_from_elsewhere: true, .. } => Verdict::Down,
            _ => Verdict::Doubtful,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_a_blackout_the_consoles_word_alone_is_not_enough() {
        let blackout = Evidence { blackout: true, ..Evidence::default() };
        for (evidence, expected) in [
            (Evidence { reached_by_a_gateway: true, ..Evidence::default() }, Verdict::Down),
            (blackout, Verdict::Doubtful),
            (Evidence { refused: true, ..blackout }, Verdict::Down),
            (Evidence { missed_from_elsewhere: true, ..blackout }, Verdict::Down),
            (Evidence { refused: true, reached_by_a_gateway: true, ..blackout }, Verdict::Unseen),
        ] {
            assert_eq!(evidence.verdict(), expected, "{evidence:?}");
        }
    }
}
