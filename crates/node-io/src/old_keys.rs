//! The keys that a bucket adopts on its old servers, and deleting them there. It is one by one, as
//! `flush_all` would take other applications' keys too.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use memdeck_hashing::AdoptedKeys;
use memdeck_model::{
    adoption::KeyListing, names::NodeId, operations::Copied, routing::OldServersRoute,
};
use memdeck_protocol::{admin::ListedItem, keys::slot, node::NodeOutcome};

use crate::{
    catalog::Catalog,
    error::ScanError,
    meter::CommandMeters,
    pipeline::Pipelines,
    spool::{KeySpool, SpooledKey},
};

const SERVERS_AT_ONCE: usize = 4;
const DELETES_AT_ONCE: usize = 512;

/// The keys that a bucket adopts, and the old server that each belongs on.
pub struct OldKeys {
    keys: AdoptedKeys,
    pub route: OldServersRoute,
}

impl OldKeys {
    pub fn new(route: &OldServersRoute) -> Result<Self, String> {
        let servers: Vec<(&str, u32)> =
            route.servers.iter().map(|server| (server.label.as_str(), server.weight)).collect();
        let keys = AdoptedKeys::new(&route.hashing, &route.prefix, &servers)?;
        Ok(Self { keys, route: route.clone() })
    }

    /// None for a key that is not adopted. One that is found on any other server is a leftover.
    pub fn server_of(&self, key: &[u8]) -> Option<NodeId> {
        Some(self.route.servers.get(self.keys.server_of(key)?)?.node.id)
    }

    /// The servers that list keys at all.
    pub fn listing(&self) -> impl Iterator<Item = NodeId> {
        let servers = self.route.servers.iter();
        servers.filter(|it| it.listing != KeyListing::Unavailable).map(|it| it.node.id)
    }

    /// A number below 16,384 by which to spread a listed key over stripes. None if the key is not
    /// adopted, or does not belong on `server`.
    pub fn stripe_of(&self, server: NodeId, key: &[u8]) -> Option<u16> {
        (self.server_of(key) == Some(server)).then(|| slot(0, key))
    }

    pub async fn delete(
        &self,
        keys: &[SpooledKey],
        pipelines: &mut Pipelines<'_>,
    ) -> Result<Copied, ScanError> {
        let mut commands: BTreeMap<NodeId, (Vec<u8>, usize)> = BTreeMap::new();
        for SpooledKey { key, .. } in keys {
            let Some(server) = self.server_of(key) else { continue };
            let (bytes, count) = commands.entry(server).or_default();
            bytes.extend([b"md ", &key[..], b"\r\n"].into_iter().flatten());
            *count += 1;
        }
        for (server, (bytes, count)) in commands {
            let mut is_refused: bool = false;
            let deleting = pipelines.exchange(server, &bytes, count, |_, reply, counted| {
                counted.deletes += 1;
                is_refused |= reply.outcome == NodeOutcome::Error;
            });
            deleting.await?;
            if is_refused {
                return Err(ScanError::Transient(server, "It refused to delete a key.".to_owned()));
            }
        }
        Ok(Copied { keys_done: keys.len() as u64, ..Copied::default() })
    }

    /// Deletes every adopted key that was on its server when this began, and that the server lists.
    pub async fn delete_all(
        &self,
        catalog: &Catalog,
        meters: &CommandMeters,
    ) -> Result<(), ScanError> {
        let servers = stream::iter(self.listing().collect::<Vec<NodeId>>()).map(Ok);
        servers.try_for_each_concurrent(SERVERS_AT_ONCE, |it| self.empty(it, catalog, meters)).await
    }

    async fn empty(
        &self,
        server: NodeId,
        catalog: &Catalog,
        meters: &CommandMeters,
    ) -> Result<(), ScanError> {
        let spool = KeySpool::new(&catalog.scratch_folder, &[]).map_err(ScanError::Disk)?;
        let mut keep = |key: &[u8], _: ListedItem| match self.stripe_of(server, key) {
            Some(_) => spool.add(0, key, ListedItem::default()).map(drop),
            None => Ok(()),
        };
        catalog.dump(server, &mut keep, &|_| ()).await?;
        let mut pipelines = Pipelines::new(catalog, meters);
        for mut stripe in spool.into_stripes().map_err(ScanError::Disk)? {
            while let keys @ [_, ..] =
                &stripe.next_batch(DELETES_AT_ONCE).map_err(ScanError::Disk)?[..]
            {
                self.delete(keys, &mut pipelines).await?;
            }
        }
        Ok(())
    }
}
