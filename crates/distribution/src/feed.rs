//! Relays the changes of buckets with notifications from each gateway to all.

use std::{collections::HashSet, time::Instant};

use memdeck_model::{
    feed::{BEAT, FeedBatch, FeedChange, FeedPoll, FeedTimestamp, Publication},
    names::BucketId,
    relay::FeedRelay,
};
use tokio::{sync::watch, time::timeout_at};

use crate::hub::Hub;

#[derive(Default)]
pub struct ChangeFeed(watch::Sender<FeedRelay>);

impl ChangeFeed {
    /// Takes the changes that a gateway has made.
    pub fn publish(&self, hub: &Hub, publication: Publication) -> FeedTimestamp {
        let mut stamp = FeedTimestamp::default();
        self.0.send_modify(|relay| {
            let running = hub.contacts().into_iter().filter(|contact| !contact.stopped);
            let serving: Vec<String> = running.map(|contact| contact.identity.id).collect();
            stamp = relay.take(publication, &serving, hub.snapshot().version);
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
