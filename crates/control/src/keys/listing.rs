//! Lists the keys of a bucket, or those outside buckets, as their clients wrote them.

use std::{borrow::Cow, io, ops::ControlFlow};

use memdeck_model::{names::NodeId, routing::Replica};
use memdeck_protocol::{
    admin::ListedItem,
    keys::{Form, StoredKey},
};

use super::{Holder, Space, trouble};
use crate::{
    Control, Result, nodes,
    scan::catalog::{Catalog, Owner},
    store::OrProblem,
};

/// One key of a space.
pub(super) struct Listed<'a> {
    pub key: Cow<'a, [u8]>,
    /// Whether `key` is only its head.
    pub shortened: bool,
    pub stored: &'a [u8],
    pub node: NodeId,
    pub item: ListedItem,
}

/// Takes a listing. It must not wait, as it runs on the runtime's threads.
pub(super) trait Visitor: Send {
    fn visit(&mut self, listed: Listed<'_>) -> ControlFlow<()>;
}

impl<F: FnMut(Listed<'_>) -> ControlFlow<()> + Send> Visitor for F {
    fn visit(&mut self, listed: Listed<'_>) -> ControlFlow<()> {
        self(listed)
    }
}

/// How a listing stands.
pub(super) enum Step<'a> {
    /// This many more keys were looked at, whoever's they are.
    Scanned(u64),
    /// The node, by name, whose crawler is busy with other work.
    Waiting(Option<&'a str>),
}

/// Progress is told after this many keys.
const LOT: u64 = 4096;

/// What a space has, as of one moment.
pub(super) struct Listing {
    pub catalog: Catalog,
    nodes: Vec<NodeId>,
    namespace: Option<u64>,
}

impl Control {
    pub(super) async fn listing(&self, space: &Space) -> Result<Listing> {
        let namespace = match space.holder {
            Holder::Bucket(bucket) => Some(self.namespace_of(bucket)?),
            Holder::Guests(_) | Holder::Outside => None,
        };
        let catalog = self.catalog(space.cluster).await?;
        let nodes: Vec<NodeId> = match space.holder {
            Holder::Bucket(_) => {
                namespace.map(|namespace| catalog.primaries(namespace)).unwrap_or_default()
            }
            Holder::Guests(node) => vec![node],
            Holder::Outside => {
                let mut db = self.0.pool.acquire().await.or_problem()?;
                let all = nodes::of_cluster(&mut db, space.cluster).await?;
                all.iter().map(|node| node.id).collect()
            }
        };
        Ok(Listing { catalog, nodes, namespace })
    }
}

impl Listing {
    pub fn nodes(&self) -> Vec<NodeId> {
        self.nodes.clone()
    }

    /// Whether `later` finds every key in the same place.
    pub fn agrees_with(&self, later: &Self) -> bool {
        self.namespace
            .is_none_or(|namespace| self.catalog.runs(namespace) == later.catalog.runs(namespace))
    }

    /// Hands each key that `node` decides to `visitor`, some perhaps twice, until that breaks off.
    pub async fn read(
        &self,
        node: NodeId,
        visitor: &mut impl Visitor,
        tell: &(dyn Fn(Step<'_>) + Sync),
    ) -> Result<ControlFlow<()>> {
        let (mut untold, mut flow): (u64, ControlFlow<()>) = (0, ControlFlow::Continue(()));
        let mut keep = |stored: &[u8], item: ListedItem| {
            untold += 1;
            if untold == LOT {
                tell(Step::Scanned(std::mem::take(&mut untold)));
            }
            if let Some((key, shortened)) = self.client_key(node, stored) {
                flow = visitor.visit(Listed { key, shortened, stored, node, item });
            }
            if flow.is_break() { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
        };
        let waiting = |busy: bool| tell(Step::Waiting(busy.then(|| self.catalog.name(node))));
        let dumped = self.catalog.dump(node, &mut keep, &waiting).await;
        tell(Step::Scanned(untold));
        match dumped {
            Err(setback) if flow.is_continue() => Err(trouble(&self.catalog, &setback)),
            _ => Ok(flow),
        }
    }

    fn client_key<'a>(&self, node: NodeId, stored: &'a [u8]) -> Option<(Cow<'a, [u8]>, bool)> {
        let Some(namespace) = self.namespace else {
            return matches!(self.catalog.owner(node, stored), Owner::Unmanaged)
                .then_some((stored.into(), false));
        };
        let key = StoredKey::parse(stored).filter(|key| key.place.namespace == namespace)?;
        let primary = self.catalog.run_of(namespace, key.place.slot)?.replicas.first()?;
        (*primary == Replica { node, epoch: key.place.epoch })
            .then(|| (key.client_key(), key.form == Form::Hashed))
    }
}
