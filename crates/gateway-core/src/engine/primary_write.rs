//! A change that a key's primary has made: where it is synced to and in which order, and how it ends.

use memdeck_model::{names::BucketId, routing::Replica};
use memdeck_protocol::{
    keys::{BARE, KeyPrefix, StoredKey, slot},
    limits::seconds_left,
    sync::{AssumedTtl, Cause, KeySync},
};

use super::{
    held_replies::{HeldReplies, HeldReply, PartialWrite, conclude_write},
    in_flight::{Mirroring, Origin},
    reply_writer::ReplyWriter,
    router::{NodeTarget, Router},
};
use crate::{messages::ChangeNotice, routing::ReplicaSetId};

/// The replicas that are synced side by side.
///
/// A mover copies from a replica that gets every write: to a mirror from the side that decides, and
/// within a mirror from its primary. A delete that reached the mover's target before its source
/// could be undone by the mover, so each stage waits for the one before it.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum SyncStage {
    #[default]
    NotBegun,
    Replicas,
    MirrorPrimary,
    MirrorReplicas,
}

/// How the syncs of one change stand.
#[derive(Default)]
pub struct SyncResults {
    pub stage: SyncStage,
    pub left: usize,
    /// The replicas whose nodes gave no reply. The write does without them if they are fenced.
    pub missed: Vec<Replica>,
    /// Whether a sync has failed in another way.
    pub failed: bool,
}

pub struct PrimaryWrite {
    pub origin: Origin,
    pub bucket: Option<BucketId>,
    pub set: ReplicaSetId,
    pub cause: Cause,
    /// The client's key, and where the primary has it.
    pub key: Vec<u8>,
    pub place: KeyPrefix,
    /// The expiry time that the change gave the item, if it gave one.
    pub expiry: Option<i32>,
    /// None if the client has had its reply.
    pub reply: Option<HeldReply>,
    pub notice: Option<ChangeNotice>,
    pub syncs: SyncResults,
}

/// Where `stored` is. No key that parses is ever stored bare.
pub fn place_of(stored: &[u8]) -> KeyPrefix {
    StoredKey::parse(stored).map_or(KeyPrefix { namespace: BARE, slot: 0, epoch: 0 }, |it| it.place)
}

impl PrimaryWrite {
    /// Goes on to the next stage, and hands `add` each of its syncs: the primary, the copy, where
    /// the key is there, and the sync. False if there is no further stage.
    pub fn begin_stage(
        &mut self,
        router: &Router,
        now: u64,
        mut add: impl FnMut(NodeTarget, NodeTarget, KeyPrefix, KeySync),
    ) -> bool {
        let (stage, positions) = match self.syncs.stage {
            SyncStage::NotBegun => (SyncStage::Replicas, 1..usize::MAX),
            _ if self.origin.mirroring == Mirroring::None => return false,
            SyncStage::Replicas => (SyncStage::MirrorPrimary, 0..1),
            SyncStage::MirrorPrimary => (SyncStage::MirrorReplicas, 1..usize::MAX),
            SyncStage::MirrorReplicas => return false,
        };
        self.syncs.stage = stage;
        let to = match stage {
            SyncStage::Replicas => Some((self.set, self.place, AssumedTtl::Known(None))),
            _ => self.mirror(router, now),
        };
        let primary = router.targets(self.origin.generation, self.set, true).next();
        let Some((primary, (set, place, ttl))) = primary.zip(to) else {
            self.syncs.failed = true;
            return false;
        };
        let targets = router.targets(self.origin.generation, set, true);
        for copy in targets.take(positions.end).skip(positions.start) {
            let place = KeyPrefix { epoch: copy.epoch, ..place };
            add(primary, copy, place, KeySync::new(self.cause).assuming(ttl));
            self.syncs.left += 1;
        }
        true
    }

    /// The key's mirror, in the routes that the request was routed by.
    fn mirror(&self, router: &Router, now: u64) -> Option<(ReplicaSetId, KeyPrefix, AssumedTtl)> {
        let bucket = router.routes_of(self.origin.generation).0.buckets.get(&self.bucket?)?;
        // No flush is scheduled for a bucket that has old servers.
        let own: u64 =
            if self.place.namespace == BARE { bucket.namespace } else { self.place.namespace };
        let slot: u16 = slot(bucket.slot_seed, &self.key);
        let mirror = bucket.route_of(&self.key, slot, own).mirror?;
        let left = |expiry: i32| seconds_left(expiry.into(), now.cast_signed()).max(0) as u64;
        let ttl: AssumedTtl = match (self.expiry, bucket.unknown_ttl_seconds()) {
            (None, Some(seconds)) => AssumedTtl::Unknown(seconds.into()),
            (expiry, _) => AssumedTtl::Known(expiry.filter(|expiry| *expiry != 0).map(left)),
        };
        Some((mirror.set.id, KeyPrefix { namespace: mirror.namespace, slot, epoch: 0 }, ttl))
    }

    /// For a sync that has ended. `silent` is its copy, if that gave no reply.
    pub fn note_end(&mut self, silent: Option<Replica>, has_failed: bool) {
        match silent.filter(|_| self.syncs.stage == SyncStage::Replicas) {
            Some(replica) => self.syncs.missed.push(replica),
            None => self.syncs.failed |= has_failed,
        }
        self.syncs.left -= 1;
    }

    pub fn conclude(self, router: &Router, held: &mut HeldReplies, writer: &mut ReplyWriter<'_>) {
        let Self { origin, bucket, set, place, mut reply, notice, syncs, .. } = self;
        let SyncResults { missed, failed, .. } = syncs;
        if !missed.is_empty()
            && !failed
            && let Some(bucket) = bucket
            && let Some(reply) = reply.take()
        {
            let replicas =
                router.targets(origin.generation, set, true).map(|to| router.replica(to));
            let reached: Vec<Replica> =
                replicas.filter(|replica| !missed.contains(replica)).collect();
            let slot = place.slot;
            let write = PartialWrite { origin, reply, notice, bucket, slot, reached, missed };
            return held.hold_partial(write);
        }
        conclude_write(origin, reply, notice, !failed && missed.is_empty(), writer);
    }
}
