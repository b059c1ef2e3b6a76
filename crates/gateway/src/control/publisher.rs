//! Takes this gateway's changes to the control server, with a watermark up to which there are no
//! others.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    sync::{Arc, atomic::Ordering},
    time::SystemTime,
};

use memdeck_gateway_core::routing::Routes;
use memdeck_model::{
    feed::{BEAT, FeedChange, FeedTimestamp, Publication},
    names::BucketId,
};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout},
};

use super::{
    calls::ControlCalls,
    server::ControlApi,
    subscriptions::{FEED_CALL_LIMIT, FEED_PAUSE},
};

pub struct ChangePublisher<'a> {
    gateway: String,
    calls: &'a ControlCalls,
    routes: watch::Receiver<Arc<Routes>>,
    /// What the last survey saw: the snapshot's version, and each notifying bucket's namespace.
    version: u64,
    namespaces: HashMap<BucketId, u64>,
    flushed: Vec<BucketId>,
    /// Buckets whose next publication ends in a gap.
    lost: BTreeSet<BucketId>,
    /// The control server's last answer, and its last before the last survey.
    stamp: Option<FeedTimestamp>,
    surveyed: Option<FeedTimestamp>,
}

impl<'a> ChangePublisher<'a> {
    pub fn new(
        gateway: String,
        calls: &'a ControlCalls,
        routes: watch::Receiver<Arc<Routes>>,
    ) -> Self {
        let (namespaces, flushed, lost) = Default::default();
        let (stamp, surveyed) = (None, None);
        Self { gateway, calls, routes, version: 0, namespaces, flushed, lost, stamp, surveyed }
    }

    /// Never returns. While no bucket has notifications it makes no call.
    pub async fn run(&mut self, control: &impl ControlApi) {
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
                let pause = if self.publish(control, false).await { FEED_PAUSE } else { BEAT };
                sleep_until(began + pause).await;
                tokio::select! {
                    biased;
                    Ok(()) = self.routes.changed() => break,
                    () = sleep_until(next_survey) => break,
                    () = self.calls.new_changes.notified() => {}
                }
            }
        }
    }

    /// Call once the workers have stopped. It spares subscribers a gap.
    pub async fn finish(&mut self, control: &impl ControlApi) {
        self.survey();
        if !self.namespaces.is_empty() {
            self.publish(control, true).await;
        }
    }

    /// Looks for the changes that no worker reports. A flush is one when it is in force here: until
    /// then a subscriber could read the old data again through this gateway.
    fn survey(&mut self) {
        self.surveyed = self.stamp;
        let (routes, time) = (Arc::clone(&self.routes.borrow_and_update()), SystemTime::now());
        let before = mem::take(&mut self.namespaces);
        for bucket in routes.notifying.values() {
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
        if routes.nodes.iter().all(|node| node.write_fences.load(Ordering::Acquire) == 0) {
            self.lost.append(&mut self.calls.shared.changes.take_unsettled());
        }
    }

    /// False if the call fails. Its changes may or may not have arrived, and become gaps.
    async fn publish(&mut self, control: &impl ControlApi, last: bool) -> bool {
        let (mut changes, mut overflowed) = self.calls.shared.changes.take();
        self.lost.append(&mut overflowed);
        changes.extend(self.flushed.drain(..).map(|bucket| (bucket, FeedChange::Flush)));
        changes.extend(self.lost.iter().map(|bucket| (*bucket, FeedChange::Gap)));
        self.lost.extend(changes.iter().map(|(bucket, _)| *bucket));
        let (gateway, snapshot, watermark) = (self.gateway.clone(), self.version, self.surveyed);
        let publication = Publication { gateway, snapshot, watermark, changes, last };
        let Ok(Ok(stamp)) = timeout(FEED_CALL_LIMIT, control.publish(publication)).await else {
            return false;
        };
        self.lost.clear();
        if self.stamp.replace(stamp).is_some_and(|earlier| earlier.log != stamp.log) {
            // Another control server may have taken changes after its subscribers had left it.
            self.lost.extend(self.namespaces.keys());
        }
        true
    }
}
