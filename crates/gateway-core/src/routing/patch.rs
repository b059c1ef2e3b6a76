//! Takes routes from one snapshot to the next. If only buckets have changed, only those are compiled.

use memdeck_delta::DigestedSnapshot;
use memdeck_model::routing::BucketRoute;

use super::{compile::NodeIndex, routes::Routes};

impl Routes {
    /// The routes of `source` for a gateway in `zone`. Nodes and metrics carry over from `self`.
    pub fn succeeded_by(
        &self,
        source: &DigestedSnapshot,
        threads: usize,
        zone: Option<&str>,
    ) -> Self {
        self.patched(source, threads).unwrap_or_else(|| self.recompiled(source, threads, zone))
    }

    /// None if the change reaches past its buckets: to nodes, which old servers are too, or to a
    /// conflict, whose winner depends on all the others.
    pub(super) fn patched(&self, source: &DigestedSnapshot, threads: usize) -> Option<Self> {
        let (before, snapshot) = (self.source.snapshot(), source.snapshot());
        if self.has_conflicts
            || self.installation != snapshot.installation
            || !snapshot.clusters.changes_since(&before.clusters).is_empty()
        {
            return None;
        }
        let changes = snapshot.buckets.changes_since(&before.buckets);
        let old = || changes.iter().filter_map(|(old, _)| *old);
        let new = || changes.iter().filter_map(|(_, new)| *new);
        if old().chain(new()).any(|route| route.old_servers.is_some()) {
            return None;
        }
        let mut routes = Self {
            source: source.clone(),
            version: snapshot.version,
            is_overdue: false,
            ..self.clone()
        };
        // All go first, as one may pass its port or its name to another.
        old().for_each(|route| routes.remove_bucket(route));
        new().for_each(|route| routes.add_bucket(route, self, &NodeIndex::new(), threads));
        routes.continues = routes.keeps_every_bucket_of(self).then_some(self.version);
        (!routes.has_conflicts).then_some(routes)
    }

    fn remove_bucket(&mut self, route: &BucketRoute) {
        self.buckets.remove(&route.id);
        self.notifying.remove(&route.id);
        self.logins.remove(route.name.as_bytes());
        self.anonymous.take_if(|_| route.anonymous);
        if let Some(port) = route.port {
            self.ports.remove(&port);
        }
    }
}
