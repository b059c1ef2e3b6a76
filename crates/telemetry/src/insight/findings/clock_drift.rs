//! The finding about a node whose clock is not the console's.

use memdeck_model::{
    events::Severity,
    findings::{Finding, FindingKind},
    format::duration,
};
use memdeck_store::nodes::NodeRow;

use super::{Weighed, finding};
use crate::insight::Insight;

const NOTABLE_SECONDS: u64 = 30;

impl Insight {
    pub(super) fn clock_drift(&self, node: &NodeRow) -> Option<Weighed> {
        let ahead: i64 = self.board.clock_ahead(node.id)?;
        let seconds: u64 = Some(ahead.unsigned_abs()).filter(|it| *it >= NOTABLE_SECONDS)?;
        // To the nearest minute, so that the words stay the same from one reading to the next.
        let drift = duration(if seconds < 60 { seconds } else { (seconds + 30) / 60 * 60 });
        let (side, effect) = if ahead > 0 { ("ahead", "early") } else { ("behind", "late") };
        let words = [
            format!("The clock of {} is {drift} {side}", node.name),
            format!(
                "That is by the console's clock. An item that a direct client stores to expire at a \
                 Unix time goes {drift} {effect}. Gateways correct for it."
            ),
            "memcached reads the time only when it starts. Check the clock of its host, and then \
             restart it, which empties it."
                .to_owned(),
        ];
        let found = finding(FindingKind::ClockDrift, Severity::Warning, words);
        Some((seconds as f64, Finding { node: Some(node.id), ..found }))
    }
}
