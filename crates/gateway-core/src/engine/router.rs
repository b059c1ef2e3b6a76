//! Finds a replica's link, and takes the links from one snapshot to the next.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    sync::Arc,
    time::{Instant, SystemTime},
};

use memdeck_model::{names::NodeId, routing::Replica};
use slab::Slab;

use super::{
    in_flight::{InFlightQueue, NodeRequest},
    link::NodeLink,
    restart_hold::RestartHold,
    transition::SnapshotTransition,
};
use crate::{
    messages::{EngineOutput, OutputQueue},
    routing::{Incarnation, ReplicaSetId, RoutedReplica, Routes},
};

/// The routes before the last swap. Requests that began under them end under them.
#[derive(Default)]
struct FormerRoutes {
    routes: Arc<Routes>,
    link_of: Vec<usize>,
}

/// A replica, as this engine reaches it. It holds until its routes have drained.
#[derive(Clone, Copy)]
pub struct NodeTarget {
    pub link: usize,
    pub epoch: u32,
    incarnation: Option<Incarnation>,
}

impl NodeTarget {
    #[inline]
    fn new(replica: &RoutedReplica, link_of: &[usize]) -> Self {
        let RoutedReplica { index, epoch, incarnation, .. } = *replica;
        Self { link: link_of[index], epoch, incarnation }
    }
}

pub struct Router {
    pub routes: Arc<Routes>,
    pub transition: SnapshotTransition,
    pub restart_hold: RestartHold,
    /// Counts the swaps that requests in flight must end before.
    pub generation: u32,
    /// Whether requests from before the last swap may be left.
    pub is_draining: bool,
    pub links: Slab<NodeLink>,
    /// The wall clock as it was read, which nodes' clocks are measured against.
    pub wall: SystemTime,
    former: FormerRoutes,
    /// The link of each of [`Routes::nodes`].
    link_of: Vec<usize>,
    /// Links to nodes that have left, which go when the draining ends.
    retired: Vec<usize>,
    to_write: VecDeque<usize>,
}

impl Router {
    pub fn new(wall: SystemTime) -> Self {
        let (routes, transition, links, former, link_of, retired, to_write) = Default::default();
        let (generation, is_draining) = (0, false);
        Self {
            routes,
            transition,
            restart_hold: RestartHold::default(),
            generation,
            is_draining,
            links,
            wall,
            former,
            link_of,
            retired,
            to_write,
        }
    }

    /// For a replica of the present routes.
    #[inline]
    pub fn target(&self, replica: &RoutedReplica) -> NodeTarget {
        NodeTarget::new(replica, &self.link_of)
    }

    /// The routes that a request of `generation` was routed by, and the link of each of their nodes.
    pub fn routes_of(&self, generation: u32) -> (&Routes, &[usize]) {
        if generation == self.generation {
            (&self.routes, &self.link_of)
        } else {
            (&self.former.routes, &self.former.link_of)
        }
    }

    /// The replicas of a set that a request of `generation` was routed by, primary first.
    pub fn targets(
        &self,
        generation: u32,
        set: ReplicaSetId,
        with_backfilling: bool,
    ) -> impl Iterator<Item = NodeTarget> {
        let (routes, link_of) = self.routes_of(generation);
        let replicas = routes
            .replica_set(set)
            .map(|set| if with_backfilling { &set.all } else { set.replicas() });
        replicas.unwrap_or_default().iter().map(|replica| NodeTarget::new(replica, link_of))
    }

    #[inline]
    pub fn can_use(&self, target: NodeTarget) -> bool {
        self.links[target.link].is_usable(target.incarnation)
    }

    /// The same replica, by its node's link for large values. None unless that can take a get at once.
    /// It is then dialled, so that no get waits for that, or fails where the first link would serve.
    pub fn second_link(
        &mut self,
        first: NodeTarget,
        now: Instant,
        out: &mut OutputQueue,
    ) -> Option<NodeTarget> {
        let link: usize = self.links[first.link].second.unwrap_or_else(|| {
            let node = Arc::clone(&self.links[first.link].node);
            let second =
                NodeLink { is_second: true, ..NodeLink::new(self.links.vacant_key(), node) };
            self.links.insert(second)
        });
        self.links[first.link].second = Some(link);
        let second = NodeTarget { link, ..first };
        if self.links[link].needs_dial(now) && self.can_use(second) {
            self.links[link].connect(now, out);
        }
        (self.links[link].is_open() && self.can_use(second)).then_some(second)
    }

    pub fn replica(&self, target: NodeTarget) -> Replica {
        Replica { node: self.links[target.link].node.id, epoch: target.epoch }
    }

    /// The queue of the connection on which `node` has yet to answer writes that timed out.
    pub fn queue_in_doubt(&mut self, node: NodeId) -> Option<&mut InFlightQueue> {
        let (index, _) =
            self.links.iter().find(|(_, link)| link.node.id == node && link.is_in_doubt())?;
        self.list(index);
        Some(&mut self.links[index].in_flight)
    }

    /// Queues a request for one key.
    #[inline]
    pub fn queue(&mut self, target: NodeTarget, request: &NodeRequest<'_>) {
        let (wall, link) = (self.wall, self.link_to_write(target));
        link.in_flight.add(request, || link.node.info.clocks(wall));
    }

    /// Where to queue a command. It is written with all the others of this turn.
    #[inline]
    pub fn link_to_write(&mut self, target: NodeTarget) -> &mut NodeLink {
        self.list(target.link);
        let link = &mut self.links[target.link];
        if let Some(incarnation) = target.incarnation {
            link.assume(incarnation);
        }
        link
    }

    /// Has the link written to in this turn.
    #[inline]
    pub fn list(&mut self, index: usize) {
        if !mem::replace(&mut self.links[index].is_listed, true) {
            self.to_write.push_back(index);
        }
    }

    #[inline]
    pub fn next_to_write(&mut self) -> Option<&mut NodeLink> {
        let link = &mut self.links[self.to_write.pop_front()?];
        link.is_listed = false;
        Some(link)
    }

    /// The last swap must have finished draining.
    pub fn swap(&mut self, routes: Arc<Routes>, now: Instant) {
        let before = mem::replace(&mut self.routes, routes);
        self.former = FormerRoutes { routes: Arc::clone(&before), link_of: self.link_of.clone() };
        if !self.routes.has_nodes_of(&before) {
            self.relink(&before);
        }

        // Otherwise a node that hangs would hold up every change of a setting.
        if self.routes.continues != Some(before.version) {
            self.generation = self.generation.wrapping_add(1);
        }
        self.restart_hold.swap(&before, &self.routes, now);
        self.transition.begin(before, &self.routes, now);
        self.is_draining = true;
    }

    /// Gives each node of the present routes a link, and retires the others.
    fn relink(&mut self, before: &Routes) {
        let mut unused: BTreeMap<NodeId, usize> =
            before.nodes.iter().map(|node| node.id).zip(self.link_of.drain(..)).collect();
        for node in &self.routes.nodes {
            let is_same = |link: &usize| Arc::ptr_eq(&self.links[*link].node, node);
            let kept = unused.get(&node.id).is_some_and(is_same).then(|| unused.remove(&node.id));
            self.link_of.push(kept.flatten().unwrap_or_else(|| {
                self.links.insert(NodeLink::new(self.links.vacant_key(), Arc::clone(node)))
            }));
        }
        self.retired.extend(unused.into_values());
    }

    /// Lets the last swap be acknowledged, if no request from before it is left. No link may be
    /// listed.
    pub fn finish_draining(&mut self, out: &mut OutputQueue) {
        if !self.links.iter().any(|(_, link)| link.in_flight.predates(self.generation)) {
            (self.is_draining, self.former) = (false, FormerRoutes::default());
            for index in self.retired.drain(..) {
                let second: Option<usize> = self.links.remove(index).second;
                second.inspect(|second| drop(self.links.remove(*second)));
                out.extend(second.into_iter().chain([index]).map(EngineOutput::HangUp));
            }
            out.push_back(EngineOutput::Drained);
        }
    }
}
