//! The control server's side of [`crate::feed`]: one log of all gateways' changes, and the time up to
//! which it is known to be complete. Losing it costs subscribers a gap, so it is kept in memory.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::feed::{FeedLog, FeedTimestamp, Publication};

const MAX_LOG_BYTES: usize = 16 << 20;

#[derive(Default)]
struct GatewayProgress {
    watermark: Option<Instant>,
    /// Whether it has stopped, and published all that it did.
    is_done: bool,
}

pub struct FeedRelay {
    pub log: FeedLog,
    began: Instant,
    publishers: BTreeMap<String, GatewayProgress>,
}

impl Default for FeedRelay {
    fn default() -> Self {
        let log = FeedLog::new(MAX_LOG_BYTES);
        Self { log, began: Instant::now(), publishers: BTreeMap::new() }
    }
}

impl FeedRelay {
    /// Takes a publication. `serving` are the ids of all gateways that may be serving, in contact
    /// or not, and `snapshot` is the newest version.
    pub fn take(
        &mut self,
        publication: Publication,
        serving: &[String],
        snapshot: u64,
    ) -> FeedTimestamp {
        let Publication { gateway, watermark, changes, last, .. } = publication;
        for (bucket, change) in changes {
            self.log.add(bucket, change);
        }
        let publisher = self.publishers.entry(gateway).or_default();
        // One with an older snapshot may not know of a flush, or that a bucket has notifications.
        let watermark = watermark
            .filter(|stamp| stamp.log == self.log.id() && publication.snapshot == snapshot)
            .and_then(|stamp| self.began.checked_add(Duration::from_millis(stamp.millis)))
            .filter(|time| *time <= Instant::now());
        publisher.watermark = publisher.watermark.max(watermark);
        publisher.is_done = last;
        self.review(serving);
        FeedTimestamp { log: self.log.id(), millis: self.began.elapsed().as_millis() as u64 }
    }

    fn review(&mut self, serving: &[String]) {
        let mut before = std::mem::take(&mut self.publishers);
        for id in serving {
            self.publishers.insert(id.clone(), before.remove(id).unwrap_or_default());
        }
        if before.values().any(|gone| !gone.is_done) {
            // It may have taken changes with it. A new log is a gap for everyone.
            self.log = FeedLog::new(MAX_LOG_BYTES);
            self.publishers.values_mut().for_each(|publisher| publisher.watermark = None);
        }
        let slowest = self.publishers.values().map(|publisher| publisher.watermark).min();
        self.log.complete_to = self.log.complete_to.max(slowest.flatten());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn publish(relay: &mut FeedRelay, gateway: &str, snapshot: u64, last: bool, serving: &[&str]) {
        let watermark = Some(FeedTimestamp { log: relay.log.id(), millis: 0 });
        let (gateway, changes) = (gateway.to_owned(), Vec::new());
        let serving: Vec<_> = serving.iter().map(ToString::to_string).collect();
        relay.take(Publication { gateway, snapshot, watermark, changes, last }, &serving, 2);
    }

    #[test]
    fn the_log_is_complete_only_once_every_gateway_has_a_watermark_under_the_newest_snapshot() {
        let mut relay = FeedRelay::default();
        for (gateway, snapshot, is_complete) in [("a", 2, false), ("b", 1, false), ("b", 2, true)] {
            publish(&mut relay, gateway, snapshot, false, &["a", "b"]);
            assert_eq!(relay.log.complete_to.is_some(), is_complete);
        }
    }

    #[test]
    fn a_gateway_that_goes_without_a_last_publication_is_a_gap() {
        for last in [true, false] {
            let mut relay = FeedRelay::default();
            let log = relay.log.id();
            publish(&mut relay, "b", 2, last, &["a", "b"]);
            publish(&mut relay, "a", 2, false, &["a"]);
            assert_eq!(relay.log.id() == log, last);
        }
    }
}
