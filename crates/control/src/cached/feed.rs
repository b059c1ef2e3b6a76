//! Relays the changes of buckets with notifications from each gateway to all.

use std::{collections::HashSet, time::Instant};

use memdeck_model::{
    feed::{BEAT, FeedBatch, FeedChange, FeedPoll, FeedTimestamp, Publication},
    names::BucketId,
};
use tokio::time::timeout_at;

use crate::{Actor, Control, Result, access::Permission, gateways};

impl Control {
    /// Takes the changes that a gateway has made.
    pub fn publish_changes(
        &self,
        actor: &Actor,
        publication: Publication,
    ) -> Result<FeedTimestamp> {
        actor.require(Permission::Serve)?;
        gateways::check_id(actor, &publication.gateway)?;
        let mut stamp = FeedTimestamp::default();
        self.0.cached.relay.send_modify(|relay| {
            let running = self.0.hub.contacts().into_iter().filter(|contact| !contact.stopped);
            let serving: Vec<String> = running.map(|contact| contact.identity.id).collect();
            stamp = relay.take(publication, &serving, self.0.hub.snapshot().version);
        });
        Ok(stamp)
    }

    /// Has a bucket's subscribers drop all that they hold, after changes that went past the gateways.
    pub(crate) fn publish_gap(&self, bucket: BucketId) {
        self.0.cached.relay.send_modify(|relay| relay.log.add(bucket, FeedChange::Gap));
    }

    /// Every gateway's changes to some buckets, as soon as there are any.
    pub async fn poll_changes(&self, actor: &Actor, poll: FeedPoll) -> Result<FeedBatch> {
        actor.require(Permission::Serve)?;
        let (asked, mut cursor) = (Instant::now(), poll.cursor);
        let wanted: HashSet<BucketId> = poll.buckets.into_iter().collect();
        let mut relay = self.0.cached.relay.subscribe();
        loop {
            let news = relay.borrow_and_update().log.read(cursor, asked, |id| wanted.contains(&id));
            if !news.is_empty() || asked.elapsed() >= BEAT {
                return Ok(news);
            }
            cursor = news.cursor;
            timeout_at((asked + BEAT).into(), relay.changed()).await.ok();
        }
    }
}
