//! Relays the changes of buckets with notifications from each gateway to all.

use memdeck_model::{
    feed::{FeedBatch, FeedPoll, FeedTimestamp, Publication},
    names::BucketId,
};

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
        Ok(self.0.cached.feed.publish(&self.0.hub, publication))
    }

    /// Has a bucket's subscribers drop all that they hold, after changes that went past the gateways.
    pub(crate) fn publish_gap(&self, bucket: BucketId) {
        self.0.cached.feed.publish_gap(bucket);
    }

    /// Every gateway's changes to some buckets, as soon as there are any.
    pub async fn poll_changes(&self, actor: &Actor, poll: FeedPoll) -> Result<FeedBatch> {
        actor.require(Permission::Serve)?;
        Ok(self.0.cached.feed.poll(poll).await)
    }
}
