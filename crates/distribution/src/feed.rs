//! Relays the changes of buckets with notifications from each gateway to all.

use std::{collections::HashSet, time::Instant};

use memdeck_model::{
    feed::{BEAT, FeedBatch, FeedChange, FeedPoll, FeedTimestamp, Publication},
    names::BucketId,
    relay::FeedRelay,
    routing_clients::bucket_of_client,
};
use tokio::{sync::watch, time::timeout_at};

use crate::hub::Hub;

#[derive(Default)]
pub struct ChangeFeed(watch::Sender<FeedRelay>);

impl ChangeFeed {
    /// Takes the changes that a gateway has made.
    pub fn publish(&self, hub: &Hub, mut publication: Publication) -> FeedTimestamp {
        let mut stamp = FeedTimestamp::default();
        self.0.send_modify(|relay| {
            stamp = hub.read(|rollout| {
                let gateways = rollout.contacts.values().filter(|it| it.bucket().is_none());
                let running = gateways.filter(|contact| !contact.stopped);
                let serving: Vec<String> = running.map(|it| it.identity.id.clone()).collect();
                if let Some(bucket) = bucket_of_client(&publication.gateway) {
                    publication.snapshot = rollout.version_for_client(bucket, publication.snapshot);
                }
                relay.note_clients(rollout.notifying_clients(), Instant::now());
                relay.take(publication, &serving, rollout.snapshot().version)
            });
        });
        stamp
    }

    /// Has a bucket's subscribers drop all that they hold, after changes that went past the gateways.
    pub fn publish_gap(&self, bucket: BucketId) {
        self.0.send_modify(|relay| relay.log.add(bucket, FeedChange::Gap));
    }

    /// Every gateway's changes to some buckets, as soon as there are any.
    pub async fn poll(&self, poll: FeedPoll) -> FeedBatch {
        let (asked, mut cursor) = (Instant::now(), poll.cursor);
        let wanted: HashSet<BucketId> = poll.buckets.into_iter().collect();
        let mut relay = self.0.subscribe();
        loop {
            let news = relay.borrow_and_update().log.read(cursor, asked, |id| wanted.contains(&id));
            if !news.is_empty() || asked.elapsed() >= BEAT {
                return news;
            }
            cursor = news.cursor;
            timeout_at((asked + BEAT).into(), relay.changed()).await.ok();
        }
    }
}
