//! Where one key is decided and where else it is written, also while its bucket moves or adopts.

use memdeck_model::adoption::KeyListing;
use memdeck_protocol::keys::BARE;

use super::routes::{BucketMove, ReplicaSet, RoutedBucket, RoutedReplica};

/// Some replicas, and the namespace that a key has there. On an old server that is [`BARE`].
#[derive(Clone, Copy)]
pub struct KeyPlace<'a> {
    pub set: &'a ReplicaSet,
    pub namespace: u64,
}

#[derive(Clone, Copy)]
pub struct KeyRoute<'a> {
    pub deciding: KeyPlace<'a>,
    /// It gets every write, and serves no read.
    pub mirror: Option<KeyPlace<'a>>,
    /// Whether the mover may not find the key, so that a read must copy it to the mirror.
    pub warms: bool,
}

impl<'a> KeyRoute<'a> {
    /// The replicas that may be read, primary first, each with its namespace.
    pub fn readable(self) -> impl Iterator<Item = (&'a RoutedReplica, u64)> {
        self.written().take(self.deciding.set.replicas().len())
    }

    /// Likewise all that get the key's writes.
    pub fn written(self) -> impl Iterator<Item = (&'a RoutedReplica, u64)> {
        let places = [self.deciding].into_iter().chain(self.mirror);
        places.flat_map(|place| place.set.all.iter().map(move |it| (it, place.namespace)))
    }
}

impl RoutedBucket {
    /// `namespace` is the bucket's own at the time.
    #[inline]
    pub fn route_of(&self, key: &[u8], slot: u16, namespace: u64) -> KeyRoute<'_> {
        let own = KeyPlace { set: self.replica_set(slot), namespace };
        match &self.moving {
            None => KeyRoute { deciding: own, mirror: None, warms: false },
            Some(moving) => moving.route_of(key, slot, own),
        }
    }
}

impl BucketMove {
    #[inline(never)]
    fn route_of<'a>(&'a self, key: &[u8], slot: u16, own: KeyPlace<'a>) -> KeyRoute<'a> {
        let mirror = (self.mirror.as_ref()).map(|(mirror, map)| KeyPlace {
            set: map.replica_set(slot),
            namespace: own.namespace ^ mirror.salt,
        });
        let unadopted = KeyRoute { deciding: own, mirror, warms: false };
        let Some(old) = &self.old_servers else { return unadopted };
        // With a hashing that this gateway does not know, no key has a place.
        let server: Option<usize> = match old.keys.as_ref().map(|keys| keys.server_of(key)) {
            Some(None) => return unadopted,
            found => found.flatten(),
        };
        let set: &ReplicaSet = &old.table.sets[server.map_or(0, |index| index + 1)];
        let bare = KeyPlace { set, namespace: BARE };
        match server.map(|index| old.route.servers[index].listing) {
            Some(_) if !old.route.decides => KeyRoute { mirror: Some(bare), ..unadopted },
            listing => {
                KeyRoute { deciding: bare, mirror, warms: listing != Some(KeyListing::Complete) }
            }
        }
    }
}
