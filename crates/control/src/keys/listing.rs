//! Lists the keys of a bucket, or the unmanaged ones, as their clients wrote them.

use std::{borrow::Cow, io, ops::ControlFlow};

use memdeck_model::{names::NodeId, routing::Replica};
use memdeck_node_io::catalog::{Catalog, KeyOwner};
use memdeck_protocol::{
    admin::ListedItem,
    keys::{Form, StoredKey},
};
use memdeck_store::{Result, nodes};

use super::{KeyHolder, KeyScope, KeyService, scan_problem};

/// One key of a space.
pub(crate) struct ListedKey<'a> {
    pub key: Cow<'a, [u8]>,
    /// Whether `key` is only its head.
    pub shortened: bool,
    pub stored: &'a [u8],
    pub node: NodeId,
    pub item: ListedItem,
}

/// How a listing stands.
pub(crate) enum ListingProgress<'a> {
    /// This many more keys were looked at, whoever's they are.
    Scanned(u64),
    /// The node, by name, whose crawler is busy with other work.
    Waiting(Option<&'a str>),
}

/// Progress is told after this many keys.
const KEYS_PER_REPORT: u64 = 4096;

/// What a space has, as of one moment.
pub(crate) struct SpaceListing {
    pub catalog: Catalog,
    pub nodes: Vec<NodeId>,
    namespace: Option<u64>,
}

impl KeyService {
    pub(super) async fn listing(&self, space: &KeyScope) -> Result<SpaceListing> {
        let (cluster, namespace) = match space.holder {
            KeyHolder::Bucket(id) => (self.route_of(id)?.cluster, Some(self.namespace_of(id)?)),
            KeyHolder::Node(_) | KeyHolder::Cluster => (space.cluster, None),
        };
        let catalog = self.catalogs.load(cluster).await?;
        let nodes: Vec<NodeId> = match space.holder {
            KeyHolder::Bucket(_) => namespace.map(|it| catalog.primaries(it)).unwrap_or_default(),
            KeyHolder::Node(node) => vec![node],
            KeyHolder::Cluster => {
                let mut db = self.store.connect().await?;
                let all = nodes::of_cluster(&mut db, space.cluster).await?;
                all.iter().map(|node| node.id).collect()
            }
        };
        Ok(SpaceListing { catalog, nodes, namespace })
    }
}

impl SpaceListing {
    /// Whether `later` finds every key in the same place.
    pub fn agrees_with(&self, later: &Self) -> bool {
        self.namespace
            .is_none_or(|namespace| self.catalog.runs(namespace) == later.catalog.runs(namespace))
    }

    /// Hands each key that `node` decides to `visitor`, some perhaps twice, until that breaks off.
    /// `visitor` must not wait, as it runs on the runtime's threads.
    pub async fn read(
        &self,
        node: NodeId,
        visitor: &mut (impl FnMut(ListedKey<'_>) -> ControlFlow<()> + Send),
        report: &(dyn Fn(ListingProgress<'_>) + Sync),
    ) -> Result<ControlFlow<()>> {
        let (mut unreported, mut flow): (u64, ControlFlow<()>) = (0, ControlFlow::Continue(()));
        let mut keep = |stored: &[u8], item: ListedItem| {
            unreported += 1;
            if unreported == KEYS_PER_REPORT {
                report(ListingProgress::Scanned(std::mem::take(&mut unreported)));
            }
            if let Some((key, shortened)) = self.client_key(node, stored) {
                flow = visitor(ListedKey { key, shortened, stored, node, item });
            }
            if flow.is_break() { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
        };
        let waiting =
            |busy: bool| report(ListingProgress::Waiting(busy.then(|| self.catalog.name(node))));
        let dumped = self.catalog.dump(node, &mut keep, &waiting).await;
        report(ListingProgress::Scanned(unreported));
        match dumped {
            Err(error) if flow.is_continue() => Err(scan_problem(&self.catalog, &error)),
            _ => Ok(flow),
        }
    }

    fn client_key<'a>(&self, node: NodeId, stored: &'a [u8]) -> Option<(Cow<'a, [u8]>, bool)> {
        let Some(namespace) = self.namespace else {
            return matches!(self.catalog.owner(node, stored), KeyOwner::Unmanaged)
                .then_some((stored.into(), false));
        };
        let key = StoredKey::parse(stored).filter(|key| key.place.namespace == namespace)?;
        let primary = self.catalog.run_of(namespace, key.place.slot)?.replicas.first()?;
        (*primary == Replica { node, epoch: key.place.epoch })
            .then(|| (key.client_key(), key.form == Form::Hashed))
    }
}
