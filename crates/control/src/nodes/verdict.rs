//! Whether a node that does not answer the console is down, and whether to fail it over. No I/O.

/// What is known of a node that has been silent for long enough to be down.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Evidence {
    /// Most of its cluster is silent too, or was a moment ago.
    pub blackout: bool,
    /// Its host refuses connections, so the way there is open.
    pub refused: bool,
    /// A node without slots has no keys to lose, and only the console can fill it.
    pub has_slots: bool,
    pub reached_by_a_gateway: bool,
    /// A gateway other than a console's own reaches other nodes, and not this one.
    pub missed_from_elsewhere: bool,
    /// The same of a console's own gateway, while it has clients.
    pub missed_by_a_console_with_clients: bool,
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
        // A failover costs keys, and is worth it only if it gives some client its service back.
        let fails_clients = self.missed_from_elsewhere || self.missed_by_a_console_with_clients;
        match self {
            Self { blackout: true, reached_by_a_gateway: true, .. } => Verdict::Unseen,
            Self { has_slots: true, reached_by_a_gateway: true, .. } if !fails_clients => {
                Verdict::Unseen
            }
            Self { blackout: false, .. }
            | Self { refused: true, .. }
            | Self { missed_from_elsewhere: true, .. } => Verdict::Down,
            _ => Verdict::Doubtful,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_serves_every_client_keeps_its_slots() {
        let silent = Evidence { has_slots: true, ..Evidence::default() };
        let reached = Evidence { reached_by_a_gateway: true, ..silent };
        for (evidence, expected) in [
            (silent, Verdict::Down),
            (reached, Verdict::Unseen),
            (Evidence { refused: true, ..reached }, Verdict::Unseen),
            (Evidence { missed_from_elsewhere: true, ..reached }, Verdict::Down),
            (Evidence { missed_by_a_console_with_clients: true, ..reached }, Verdict::Down),
            (Evidence { has_slots: false, ..reached }, Verdict::Down),
        ] {
            assert_eq!(evidence.verdict(), expected, "{evidence:?}");
        }
    }

    #[test]
    fn in_a_blackout_the_consoles_word_alone_is_not_enough() {
        let blackout = Evidence { blackout: true, has_slots: true, ..Evidence::default() };
        for (evidence, expected) in [
            (blackout, Verdict::Doubtful),
            (Evidence { missed_by_a_console_with_clients: true, ..blackout }, Verdict::Doubtful),
            (Evidence { refused: true, ..blackout }, Verdict::Down),
            (Evidence { missed_from_elsewhere: true, ..blackout }, Verdict::Down),
            (Evidence { refused: true, reached_by_a_gateway: true, ..blackout }, Verdict::Unseen),
        ] {
            assert_eq!(evidence.verdict(), expected, "{evidence:?}");
        }
    }
}
