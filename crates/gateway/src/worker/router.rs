//! Finds a key's place and its link, and takes a worker from one snapshot to the next.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use memdeck_model::link::CONTACT_LIMIT;
use slab::Slab;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::{
    ledger::{Deliver, Job},
    link::Link,
    wire::{ReadyList, Source},
};
use crate::routes::{Bucket, Home, Node, Routes};

/// How long requests are held for a release. A console that is up sends it sooner, because it
/// waits for no gateway beyond [`CONTACT_LIMIT`].
const MAX_HOLD: Duration = CONTACT_LIMIT.saturating_add(Duration::from_secs(1));

/// Routes that another gateway may still be serving.
struct Superseded {
    routes: Arc<Routes>,
    /// The version whose release ends that.
    by: u64,
    at: Instant,
}

#[derive(Default)]
pub struct Router {
    pub routes: Arc<Routes>,
    /// Counts swaps.
    pub generation: u32,
    superseded: VecDeque<Superseded>,
    /// Dropped when no request from before the last swap is left.
    draining: Option<TaskTrackerToken>,
    links: Slab<Link>,
    /// The link of each of [`Routes::nodes`].
    link_of: Vec<usize>,
    /// Links to nodes that have left, which go once they owe nothing.
    retired: Vec<usize>,
    to_write: Vec<usize>,
}

impl Router {
    /// Whether requests for `slot` must wait, because gateways may disagree on where it is.
    #[inline]
    pub fn holds(&self, bucket: &Bucket, slot: u16, time: SystemTime) -> bool {
        self.superseded.iter().any(|earlier| {
            earlier.routes.buckets.get(&bucket.id).is_none_or(|before| {
                before.token_at(time) != bucket.token_at(time)
                    || before.homes(slot) != bucket.homes(slot)
            })
        })
    }

    #[inline]
    pub fn link(&self, home: &Home) -> &Link {
        &self.links[self.link_of[home.index]]
    }

    /// Queues `job`. It is written with all the others of this turn.
    #[inline]
    pub fn submit(&mut self, home: &Home, job: &Job<'_>) {
        let index = self.link_of[home.index];
        self.links[index].ledger.add(job);
        self.list(index);
    }

    #[inline]
    fn list(&mut self, index: usize) {
        if !std::mem::replace(&mut self.links[index].listed, true) {
            self.to_write.push(index);
        }
    }

    pub fn receive(&mut self, index: usize, to: &mut impl Deliver) {
        if let Some(link) = self.links.get_mut(index) {
            link.receive(to);
            self.list(index);
        }
    }

    pub fn send(&mut self, to: &mut impl Deliver) {
        for index in self.to_write.drain(..) {
            if let Some(link) = self.links.get_mut(index) {
                link.listed = false;
                link.send(to);
            }
        }
        if self.draining.is_some()
            && !self.links.iter().any(|(_, link)| link.ledger.predates(self.generation))
        {
            self.draining = None;
        }
    }

    pub fn tick(&mut self, now: Instant, to: &mut impl Deliver) {
        for (_, link) in &mut self.links {
            link.tick(to);
        }
        self.retired.retain(|index| {
            let owes = self.links[*index].ledger.predates(self.generation);
            if !owes {
                self.links.remove(*index);
            }
            owes
        });
        if self.draining.is_none() {
            self.superseded.retain(|earlier| now < earlier.at + MAX_HOLD);
        }
    }

    pub fn swap(
        &mut self,
        routes: Arc<Routes>,
        draining: TaskTrackerToken,
        ready: &Arc<ReadyList>,
        patience: Duration,
    ) {
        let mut before = std::mem::replace(&mut self.routes, routes);
        let address = |node: &Arc<Node>| Arc::as_ptr(node);
        let mut unused: HashMap<*const Node, usize> =
            before.nodes.iter().map(address).zip(self.link_of.drain(..)).collect();
        for node in &self.routes.nodes {
            self.link_of.push(unused.remove(&address(node)).unwrap_or_else(|| {
                let waker = ready.waker(Source::Link(self.links.vacant_key()));
                self.links.insert(Link::new(Arc::clone(node), waker, patience))
            }));
        }
        self.retired.extend(unused.into_values());

        if before.installation != self.routes.installation {
            self.superseded.clear();
            before = Arc::default();
        }
        let (by, at) = (self.routes.version, Instant::now());
        self.superseded.push_back(Superseded { routes: before, by, at });
        self.generation = self.generation.wrapping_add(1);
        self.draining = Some(draining);
    }

    pub fn release(&mut self, version: u64) {
        self.superseded.retain(|earlier| earlier.by > version);
    }
}
