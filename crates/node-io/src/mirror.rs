//! Where each key of a moving bucket is decided, and where its mirror is. No I/O.

use std::collections::BTreeSet;

use memdeck_model::{
    names::NodeId,
    routing::{BucketRoute, Mirror, Replica, SlotRun, Snapshot},
};
use memdeck_protocol::{
    keys::{KeyPrefix, StoredKey, slot},
    sync::AssumedTtl,
};

use crate::{
    batch::{KeyCopy, SyncBatch},
    old_keys::OldKeys,
    spool::SpooledKey,
};

/// What is to be copied to one bucket's mirror.
pub struct MirrorPlan {
    route: BucketRoute,
    mirror: Mirror,
    own_runs: Vec<SlotRun>,
    mirror_runs: Vec<SlotRun>,
    old: Option<OldKeys>,
}

fn run_of(runs: &[SlotRun], slot: u16) -> Option<&SlotRun> {
    runs.get(runs.partition_point(|run| run.last < slot))
}

fn written(run: &SlotRun) -> impl Iterator<Item = &Replica> {
    run.replicas.iter().chain(&run.backfilling)
}

impl MirrorPlan {
    /// An error is a sentence with the cause.
    pub fn new(snapshot: &Snapshot, route: &BucketRoute) -> Result<Self, String> {
        let mirror: Mirror = route.mirror.ok_or("The bucket has no mirror.")?;
        Ok(Self {
            own_runs: snapshot.runs(route.cluster, route.copies).to_vec(),
            mirror_runs: snapshot.runs(mirror.cluster, mirror.copies).to_vec(),
            old: route.old_servers.as_deref().map(OldKeys::new).transpose()?,
            route: route.clone(),
            mirror,
        })
    }

    pub fn route(&self) -> &BucketRoute {
        &self.route
    }

    /// The nodes and old servers whose keys are to be listed.
    pub fn sources(&self) -> BTreeSet<NodeId> {
        let primaries = self.own_runs.iter().filter_map(|run| Some(run.replicas.first()?.node));
        primaries.chain(self.old.iter().flat_map(OldKeys::listing)).collect()
    }

    /// The nodes that the mirror is on.
    pub fn receivers(&self) -> BTreeSet<NodeId> {
        self.mirror_runs.iter().flat_map(written).map(|it| it.node).collect()
    }

    /// The node or old server that decides a listed key, and the key's slot.
    fn source_of(&self, listed: &[u8]) -> Option<(NodeId, u16)> {
        let Some(StoredKey { place, .. }) = StoredKey::parse(listed) else {
            let server: NodeId = self.old.as_ref()?.server_of(listed)?;
            return Some((server, slot(self.route.slot_seed(), listed)));
        };
        let primary: &Replica = run_of(&self.own_runs, place.slot)?.replicas.first()?;
        let is_live: bool = self.route.namespaces().any(|live| live == place.namespace);
        (is_live && primary.epoch == place.epoch).then_some((primary.node, place.slot))
    }

    /// The slot of a key that `node` has to hand over, and how many nodes it goes to.
    pub fn copies_wanted(&self, node: NodeId, listed: &[u8]) -> Option<(u16, usize)> {
        let (_, slot) = self.source_of(listed).filter(|(source, _)| *source == node)?;
        Some((slot, written(run_of(&self.mirror_runs, slot)?).count()))
    }

    /// The syncs for keys that are wanted. `now` is Unix time.
    pub fn batch(&self, keys: &[SpooledKey], now: u64) -> SyncBatch {
        let mut jobs: Vec<KeyCopy> = Vec::with_capacity(keys.len());
        for SpooledKey { key, expires } in keys {
            let Some((from, slot)) = self.source_of(key) else { continue };
            let stored: Option<StoredKey<'_>> = StoredKey::parse(key);
            let own: u64 = stored.map_or(self.route.namespace, |it| it.place.namespace);
            let listed = AssumedTtl::Known(expires.map(|at| u64::from(at).saturating_sub(now)));
            for replica in run_of(&self.mirror_runs, slot).into_iter().flat_map(written) {
                let place =
                    KeyPrefix { namespace: own ^ self.mirror.salt, slot, epoch: replica.epoch };
                let mut new_key: Vec<u8> = Vec::with_capacity(key.len() + 20);
                match stored {
                    Some(stored) => {
                        StoredKey { place, ..stored }.write_at(place.epoch, &mut new_key)
                    }
                    None => place.write_key(key, &mut new_key),
                }
                jobs.push(KeyCopy::new((from, key.clone()), (replica.node, new_key), listed));
            }
        }
        SyncBatch::of(jobs, false)
    }
}
