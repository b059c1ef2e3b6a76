//! Finds a key's place and its link, and takes a worker from one snapshot to the next.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use memdeck_model::{
    names::{BucketId, NodeId},
    routing,
};
use memdeck_protocol::{copies::Access, sync};
use slab::Slab;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::{
    copies::Copies,
    courier::Sorter,
    ledger::{Job, Ledger},
    link::Link,
    wire::{ReadyList, Source},
};
use crate::{
    console::fence::MAX_HOLD,
    greeting::Incarnation,
    routes::{Bucket, Node, Replica, Routes, Run, RunId},
};

/// More than one takes a console that sends snapshots, and dies again before it releases any.
const MAX_LAPSED: usize = 8;

/// Routes that another gateway may still be serving. Those before this worker's first are unknown.
struct Superseded {
    routes: Arc<Routes>,
    /// The version whose release ends that.
    by: u64,
    at: Instant,
}

/// The routes before the last swap. Requests that began under them end under them.
#[derive(Default)]
struct Former {
    routes: Arc<Routes>,
    link_of: Vec<usize>,
}

/// A replica, as this worker reaches it. It holds until its routes have drained.
#[derive(Clone, Copy)]
pub struct Target {
    pub link: usize,
    pub epoch: u32,
    incarnation: Option<Incarnation>,
}

impl Target {
    #[inline]
    fn new(replica: &Replica, link_of: &[usize]) -> Self {
        Self {
            link: link_of[replica.index],
            epoch: replica.epoch,
            incarnation: replica.incarnation,
        }
    }
}

#[derive(Default)]
pub struct Router {
    pub routes: Arc<Routes>,
    /// Counts the swaps that requests in flight must end before.
    pub generation: u32,
    former: Former,
    superseded: VecDeque<Superseded>,
    /// Those whose release is overdue. They hold nothing, but other gateways may still serve them.
    lapsed: VecDeque<Superseded>,
    /// Dropped when no request from before the last swap is left.
    draining: Option<TaskTrackerToken>,
    links: Slab<Link>,
    /// The link of each of [`Routes::nodes`].
    link_of: Vec<usize>,
    /// Links to nodes that have left, which go when the draining ends.
    retired: Vec<usize>,
    to_write: Vec<usize>,
}

impl Router {
    /// Whether gateways may be serving different snapshots.
    #[inline]
    pub fn is_changing(&self) -> bool {
        !(self.superseded.is_empty() && self.lapsed.is_empty())
    }

    /// Whether another gateway may still take a different replica of the slot for its primary. Two
    /// primaries would lose increments and give a lock twice, and only the release rules them out.
    pub fn is_contested(&self, bucket: &Bucket, slot: u16) -> bool {
        let Some((primary, others)) = bucket.run(slot).all.split_first() else { return false };
        self.lapsed.iter().any(|earlier| match earlier.routes.buckets.get(&bucket.id) {
            Some(before) => before
                .run(slot)
                .all
                .split_first()
                .is_some_and(|(former, rest)| others.contains(former) || rest.contains(primary)),
            None => !earlier.routes.is_known() && !others.is_empty(),
        })
    }

    /// Whether `test` holds for the slot in every snapshot that a gateway in contact may be serving.
    pub fn holds_everywhere(
        &self,
        bucket: BucketId,
        slot: u16,
        test: impl Fn(&Run) -> bool,
    ) -> bool {
        let earlier = self.superseded.iter().chain(&self.lapsed).map(|earlier| &earlier.routes);
        earlier.chain([&self.routes]).all(|routes| {
            routes.buckets.get(&bucket).map_or(routes.is_known(), |bucket| test(bucket.run(slot)))
        })
    }

    /// Whether a request must wait, because gateways may disagree on where its slot is.
    pub fn holds(&self, bucket: &Bucket, slot: u16, time: SystemTime, access: Access) -> bool {
        let now = bucket.run(slot);
        let agrees = |before: &Run| match access {
            // Whoever still serves the earlier snapshot keeps these replicas up to date too.
            Access::Read | Access::ReadPrimary => {
                now.replicas() == before.replicas()
                    || now.replicas().iter().all(|replica| before.all.contains(replica))
            }
            Access::ReadAndMark | Access::Write => {
                now.all == before.all && now.replicas().len() == before.replicas().len()
            }
        };
        self.superseded.iter().any(|earlier| {
            earlier.routes.buckets.get(&bucket.id).is_none_or(|before| {
                before.namespace_at(time) != bucket.namespace_at(time) || !agrees(before.run(slot))
            })
        })
    }

    /// For a replica of the present routes.
    #[inline]
    pub fn target(&self, replica: &Replica) -> Target {
        Target::new(replica, &self.link_of)
    }

    /// The replicas of a run that a request of `generation` was routed by, primary first.
    pub fn targets(
        &self,
        generation: u32,
        run: RunId,
        with_backfilling: bool,
    ) -> impl Iterator<Item = Target> {
        let (routes, link_of) = if generation == self.generation {
            (&self.routes, &self.link_of)
        } else {
            (&self.former.routes, &self.former.link_of)
        };
        let replicas =
            routes.run(run).map(|run| if with_backfilling { &run.all } else { run.replicas() });
        replicas.unwrap_or_default().iter().map(|replica| Target::new(replica, link_of))
    }

    #[inline]
    pub fn can_use(&self, target: Target) -> bool {
        let link = &self.links[target.link];
        link.is_up() && !target.incarnation.is_some_and(|run| link.has_restarted_since(run))
    }

    #[inline]
    pub fn is_full(&self, target: Target) -> bool {
        self.links[target.link].is_full()
    }

    #[inline]
    pub fn needs_dial(&self, target: Target) -> bool {
        self.links[target.link].needs_dial()
    }

    pub fn connect(&mut self, target: Target) {
        self.links[target.link].connect();
    }

    pub fn replica(&self, target: Target) -> routing::Replica {
        routing::Replica { node: self.links[target.link].node.id, epoch: target.epoch }
    }

    /// The ledger of the connection on which `node` has yet to answer writes that timed out.
    pub fn ledger_in_doubt(&mut self, node: NodeId) -> Option<&mut Ledger> {
        let (index, _) =
            self.links.iter().find(|(_, link)| link.node.id == node && link.is_in_doubt())?;
        self.list(index);
        Some(&mut self.links[index].ledger)
    }

    /// Where to queue a command. It is written with all the others of this turn.
    #[inline]
    pub fn ledger(&mut self, target: Target) -> &mut Ledger {
        &mut self.link_to_write(target).ledger
    }

    /// Queues a request for one key.
    #[inline]
    pub fn queue(&mut self, target: Target, job: &Job<'_>) {
        let link = self.link_to_write(target);
        link.ledger.add(job, &link.node.info);
    }

    /// The time by the node's clock, when it is `unix_time` by the gateway's.
    #[inline]
    pub fn time_at(&self, target: Target, unix_time: u64) -> u64 {
        unix_time.saturating_add_signed(self.links[target.link].node.info.seconds_ahead())
    }

    #[inline]
    fn link_to_write(&mut self, target: Target) -> &mut Link {
        self.list(target.link);
        let link = &mut self.links[target.link];
        if let Some(incarnation) = target.incarnation {
            link.assume(incarnation);
        }
        link
    }

    pub fn count_copying(&self, link: usize, tally: sync::SyncCommands) {
        self.links[link].node.copying.add(tally);
    }

    #[inline]
    fn list(&mut self, index: usize) {
        if !std::mem::replace(&mut self.links[index].listed, true) {
            self.to_write.push(index);
        }
    }

    pub fn receive(&mut self, index: usize, to: &mut Sorter<'_>) {
        if let Some(link) = self.links.get_mut(index) {
            link.receive(to);
            self.list(index);
        }
    }

    /// False if a connection broke, so that its requests have failed.
    pub fn send(&mut self, to: &mut Sorter<'_>) -> bool {
        let mut all_sent = true;
        for index in self.to_write.drain(..) {
            if let Some(link) = self.links.get_mut(index) {
                link.listed = false;
                all_sent &= link.send(to);
            }
        }
        all_sent
    }

    pub fn hang_up(&mut self, to: &mut Sorter<'_>) {
        self.links.iter_mut().for_each(|(_, link)| link.hang_up(to));
    }

    /// Lets the last swap be acknowledged, if no request and no sync from before it is left.
    pub fn finish_draining(&mut self, copies: &Copies) {
        if self.draining.is_some()
            && !copies.predates(self.generation)
            && !self.links.iter().any(|(_, link)| link.ledger.predates(self.generation))
        {
            self.draining = None;
            self.former = Former::default();
            for index in self.retired.drain(..) {
                self.links.remove(index);
            }
        }
    }

    pub fn tick(&mut self, now: Instant, to: &mut Sorter<'_>) {
        for (_, link) in &mut self.links {
            link.tick(to);
        }
        to.copies.fencing.wake();
        if self.draining.is_none() {
            let overdue = self.superseded.partition_point(|earlier| now >= earlier.at + MAX_HOLD);
            let may_route = |earlier: &Superseded| {
                !earlier.routes.is_known() || !earlier.routes.buckets.is_empty()
            };
            self.lapsed.extend(self.superseded.drain(..overdue).filter(may_route));
            self.lapsed.truncate(MAX_LAPSED);
        }
    }

    /// The last swap must have finished draining.
    pub fn swap(
        &mut self,
        routes: Arc<Routes>,
        draining: TaskTrackerToken,
        ready: &Arc<ReadyList>,
        patience: Duration,
    ) {
        let mut before = std::mem::replace(&mut self.routes, routes);
        self.former = Former { routes: Arc::clone(&before), link_of: self.link_of.clone() };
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

        // Otherwise a node that hangs would hold up every change of a setting.
        if self.routes.continues != Some(before.version) {
            self.generation = self.generation.wrapping_add(1);
        }
        if before.installation != self.routes.installation {
            self.superseded.clear();
            self.lapsed.clear();
            before = Arc::default();
        }
        let (by, at) = (self.routes.version, Instant::now());
        let list = if self.routes.is_overdue { &mut self.lapsed } else { &mut self.superseded };
        list.push_back(Superseded { routes: before, by, at });
        self.draining = Some(draining);
    }

    pub fn release(&mut self, version: u64) {
        self.superseded.retain(|earlier| earlier.by > version);
        self.lapsed.retain(|earlier| earlier.by > version);
    }
}
