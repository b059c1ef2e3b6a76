//! Whether a node that does not answer the control server is down, and whether to fail it over.

/// What is known of a node that has been silent for long enough to be down.
#[derive(Clone, Copy, Debug, Default)]
pub struct OutageEvidence {
    /// Most of its cluster is silent too, or was a moment ago.
    pub blackout: bool,
    /// Its host refuses connections, so the way there is open.
    pub refused: bool,
    /// A node without slots has no keys to lose, and only the control server can fill it.
    pub has_slots: bool,
    pub reached_by_a_gateway: bool,
    /// A standalone gateway reaches other nodes, and not this one.
    pub missed_from_elsewhere: bool,
    /// The same of an embedded gateway, while it has clients.
    pub missed_by_a_busy_embedded_gateway: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OutageVerdict {
    /// The fault is on the control server's side.
    Unseen,
    /// It may be; its slots stay where they are.
    Doubtful,
    Down,
}

impl OutageEvidence {
    pub fn verdict(self) -> OutageVerdict {
        // A failover costs keys, and is worth it only if it gives some client its service back.
        let fails_clients = self.missed_from_elsewhere || self.missed_by_a_busy_embedded_gateway;
        match self {
            Self { blackout: true, reached_by_a_gateway: true, .. } => OutageVerdict::Unseen,
            Self { has_slots: true, reached_by_a_gateway: true, .. } if !fails_clients => {
                OutageVerdict::Unseen
            }
            Self { blackout: false, .. }
            | Self { refused: true, .. }
            | Self { missed_from_elsewhere: true, .. } => OutageVerdict::Down,
            _ => OutageVerdict::Doubtful,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_serves_every_client_keeps_its_slots() {
        let silent = OutageEvidence { has_slots: true, ..OutageEvidence::default() };
        let reached = OutageEvidence { reached_by_a_gateway: true, ..silent };
        for (evidence, expected) in [
            (silent, OutageVerdict::Down),
            (reached, OutageVerdict::Unseen),
            (OutageEvidence { refused: true, ..reached }, OutageVerdict::Unseen),
            (OutageEvidence { missed_from_elsewhere: true, ..reached }, OutageVerdict::Down),
            (
                OutageEvidence { missed_by_a_busy_embedded_gateway: true, ..reached },
                OutageVerdict::Down,
            ),
            (OutageEvidence { has_slots: false, ..reached }, OutageVerdict::Down),
        ] {
            assert_eq!(evidence.verdict(), expected, "{evidence:?}");
        }
    }

    #[test]
    fn in_a_blackout_the_control_servers_word_alone_is_not_enough() {
        let blackout =
            OutageEvidence { blackout: true, has_slots: true, ..OutageEvidence::default() };
        for (evidence, expected) in [
            (blackout, OutageVerdict::Doubtful),
            (
                OutageEvidence { missed_by_a_busy_embedded_gateway: true, ..blackout },
                OutageVerdict::Doubtful,
            ),
            (OutageEvidence { refused: true, ..blackout }, OutageVerdict::Down),
            (OutageEvidence { missed_from_elsewhere: true, ..blackout }, OutageVerdict::Down),
            (
                OutageEvidence { refused: true, reached_by_a_gateway: true, ..blackout },
                OutageVerdict::Unseen,
            ),
        ] {
            assert_eq!(evidence.verdict(), expected, "{evidence:?}");
        }
    }
}
