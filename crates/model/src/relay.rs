//! The control server's side of [`crate::feed`]: one log of all gateways' changes, and the time up to
//! which it is known to be complete. Losing it costs subscribers a gap, so it is kept in memory.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::{
    feed::{FeedChange, FeedLog, FeedTimestamp, Publication},
    names::BucketId,
    routing_clients::bucket_of_client,
};

const MAX_LOG_BYTES: usize = 16 << 20;
/// The most lag that a routing client can cause. It is well below what local caches tolerate.
const MAX_CLIENT_LAG: Duration = Duration::from_secs(1);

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
    clients: BTreeMap<(String, BucketId), GatewayProgress>,
}

impl Default for FeedRelay {
    fn default() -> Self {
        let log = FeedLog::new(MAX_LOG_BYTES);
        Self { log, began: Instant::now(), publishers: BTreeMap::new(), clients: BTreeMap::new() }
    }
}

impl FeedRelay {
    /// Call before [`Self::take`], with the routing clients that may be writing to buckets with
    /// notifications. One that falls behind, or goes without a last publication, is a gap in its
    /// own bucket. That stands for all that it has done so far, so other buckets need not wait.
    pub fn note_clients(&mut self, serving: Vec<(String, BucketId)>, now: Instant) {
        let mut before = std::mem::take(&mut self.clients);
        for client in serving {
            let mut progress: GatewayProgress = before.remove(&client).unwrap_or_default();
            if progress.watermark.is_none_or(|watermark| watermark + MAX_CLIENT_LAG < now) {
                self.log.add(client.1, FeedChange::Gap);
                progress.watermark = Some(now);
            }
            self.clients.insert(client, progress);
        }
        for ((_, bucket), _) in before.into_iter().filter(|(_, gone)| !gone.is_done) {
            self.log.add(bucket, FeedChange::Gap);
        }
    }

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
        let mut unlisted = GatewayProgress::default();
        let publisher: &mut GatewayProgress = match bucket_of_client(&gateway) {
            Some(bucket) => self.clients.get_mut(&(gateway, bucket)).unwrap_or(&mut unlisted),
            None => self.publishers.entry(gateway).or_default(),
        };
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
        let all = self.publishers.values().chain(self.clients.values());
        let slowest = all.map(|publisher| publisher.watermark).min();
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
    fn a_routing_client_that_falls_silent_or_vanishes_is_a_gap_in_its_own_bucket_alone() {
        let (mut relay, own) = (FeedRelay::default(), BucketId(1));
        let client = vec![(crate::routing_clients::client_id(own, "a"), own)];
        let (start, mut cursor) = (Instant::now(), Default::default());
        let mut gaps = |relay: &mut FeedRelay, serving: &[(String, BucketId)], after: Duration| {
            cursor = relay.log.read(cursor, start, |_| true).cursor;
            relay.note_clients(serving.to_vec(), start + after);
            let news = relay.log.read(cursor, start, |_| true);
            assert!(!news.gap && news.changes.iter().all(|it| *it == (own, FeedChange::Gap)));
            news.changes.len()
        };
        assert_eq!(gaps(&mut relay, &client, Duration::ZERO), 1);
        assert_eq!(gaps(&mut relay, &client, MAX_CLIENT_LAG), 0);
        assert_eq!(gaps(&mut relay, &client, 2 * MAX_CLIENT_LAG), 1);
        assert_eq!(gaps(&mut relay, &[], 2 * MAX_CLIENT_LAG), 1);
        gaps(&mut relay, &client, Duration::ZERO);
        publish(&mut relay, &client[0].0, 2, true, &[]);
        assert_eq!(gaps(&mut relay, &[], Duration::ZERO), 0);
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
