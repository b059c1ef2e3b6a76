//! Takes this gateway's changes to the console, and vouches that there are no others.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    sync::{Arc, atomic::Ordering},
    time::SystemTime,
};

use memdeck_model::{
    feed::{BEAT, FeedChange, FeedTimestamp, Publication},
    names::BucketId,
};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout},
};

use super::{CALL_LIMIT, Outbox, PAUSE};
use crate::{Console, routes::Routes};

pub struct Publisher<'a> {
    gateway: String,
    outbox: &'a Outbox,
    routes: watch::Receiver<Arc<Routes>>,
    /// What the last survey saw: the snapshot's version, and each notifying bucket's namespace.
    version: u64,
    namespaces: HashMap<BucketId, u64>,
    flushed: Vec<BucketId>,
    /// Buckets whose next publication ends in a gap.
    lost: BTreeSet<BucketId>,
    /// The console's last answer, and its last before the last survey.
    stamp: Option<FeedTimestamp>,
    surveyed: Option<FeedTimestamp>,
}

impl<'a> Publisher<'a> {
    pub fn new(gateway: String, outbox: &'a Outbox, routes: watch::Receiver<Arc<Routes>>) -> Self {
        let (namespaces, flushed, lost) = Default::default();
        let (stamp, surveyed) = (None, None);
        Self { gateway, outbox, routes, version: 0, namespaces, flushed, lost, stamp, surveyed }
    }

    /// Never returns. While no bucket has notifications it makes no call.
    pub async fn run(&mut self, console: &impl Console) {
        loop {
            self.survey();
            let next_survey = Instant::now() + BEAT;
            if self.namespaces.is_empty() {
                if self.routes.changed().await.is_err() {
                    sleep_until(next_survey).await;
                }
                continue;
            }
            loop {
                let began = Instant::now();
                let pause = if self.publish(console, false).await { PAUSE } else { BEAT };
                sleep_until(began + pause).await;
                tokio::select! {
                    biased;
                    Ok(()) = self.routes.changed() => break,
                    () = sleep_until(next_survey) => break,
                    () = self.outbox.bell.notified() => {}
                }
            }
        }
    }

    /// Call once the workers have stopped. It spares subscribers a gap.
    pub async fn finish(&mut self, console: &impl Console) {
        self.survey();
        if !self.namespaces.is_empty() {
            self.publish(console, true).await;
        }
    }

    /// Looks for the changes that no worker reports. A flush is one when it is in force here: until
    /// then a subscriber could read the old data again through this gateway.
    fn survey(&mut self) {
        self.surveyed = self.stamp;
        let (routes, time) = (Arc::clone(&self.routes.borrow_and_update()), SystemTime::now());
        let before = mem::take(&mut self.namespaces);
        for bucket in routes.buckets.values().filter(|bucket| bucket.notifications) {
            let namespace = bucket.namespace_at(time);
            self.namespaces.insert(bucket.id, namespace);
            match before.get(&bucket.id) {
                // Nobody has reported on it so far, or an earlier run of this gateway has.
                None => drop(self.lost.insert(bucket.id)),
                Some(earlier) if *earlier != namespace => self.flushed.push(bucket.id),
                Some(_) => {}
            }
        }
        self.version = routes.version;
        if routes.nodes.iter().all(|node| node.doubts.load(Ordering::Acquire) == 0) {
            self.lost.append(&mut self.outbox.take_unsettled());
        }
    }

    /// False if the call fails. Its changes may or may not have arrived, and become gaps.
    async fn publish(&mut self, console: &impl Console, last: bool) -> bool {
        let (mut changes, mut overflowed) = self.outbox.take();
        self.lost.append(&mut overflowed);
        changes.extend(self.flushed.drain(..).map(|bucket| (bucket, FeedChange::Flush)));
        changes.extend(self.lost.iter().map(|bucket| (*bucket, FeedChange::Gap)));
        self.lost.extend(changes.iter().map(|(bucket, _)| *bucket));
        let (gateway, snapshot, watermark) = (self.gateway.clone(), self.version, self.surveyed);
        let publication = Publication { gateway, snapshot, watermark, changes, last };
        let Ok(Ok(stamp)) = timeout(CALL_LIMIT, console.publish(publication)).await else {
            return false;
        };
        self.lost.clear();
        if self.stamp.replace(stamp).is_some_and(|earlier| earlier.log != stamp.log) {
            // Another console may have taken changes after its subscribers had left it.
            self.lost.extend(self.namespaces.keys());
        }
        true
    }
}
