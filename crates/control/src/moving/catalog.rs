//! Where each of a cluster's stored keys belongs, as of one moment.

use std::collections::{BTreeSet, HashMap};

use memdeck_model::{
    copies::Copies,
    names::{ClusterId, NodeId},
    routing::{Home, NodeEndpoint},
};
use memdeck_protocol::keys::StoredKey;

use super::Setback;
use crate::{
    Control, Result,
    nodes::{
        self,
        admin::{Admin, within},
        stats::Reading,
    },
    routing::{self, Layout, Run},
    store::OrProblem,
};

/// The part of a token that a stored key holds.
const TOKEN_MASK: u64 = (1 << 48) - 1;

struct Known {
    name: String,
    endpoint: NodeEndpoint,
    incarnation: Option<String>,
}

pub(super) struct Catalog {
    layout: Layout,
    /// The live tokens, each with the index of its bucket's map.
    maps: HashMap<u64, usize>,
    nodes: HashMap<NodeId, Known>,
}

impl Control {
    pub(super) async fn catalog(&self, cluster: ClusterId) -> Result<Catalog> {
        let mut view = self.view().await?;
        let layout = routing::read(&mut view, cluster).await?;
        let tokens: Vec<(i64, i32)> = sqlx::query_as(
            "select live, copies from buckets, unnest(array[token, next_token]) as live
             where cluster_id = $1 and live is not null",
        )
        .bind(cluster.0)
        .fetch_all(&mut *view)
        .await
        .or_problem()?;
        let map_of = |(token, copies): (i64, i32)| {
            let index =
                layout.maps.iter().position(|map| i32::from(map.copies.code()) == copies)?;
            Some((token as u64 & TOKEN_MASK, index))
        };
        let nodes = nodes::of_cluster(&mut view, cluster).await?.into_iter().map(|node| {
            let endpoint = node.endpoint(&self.0.vault);
            (node.id, Known { name: node.name, endpoint, incarnation: node.incarnation })
        });
        let maps = tokens.into_iter().filter_map(map_of).collect();
        view.commit().await.or_problem()?;
        Ok(Catalog { maps, nodes: nodes.collect(), layout })
    }
}

impl Catalog {
    pub fn name(&self, node: NodeId) -> &str {
        self.nodes.get(&node).map_or("that was removed", |known| &known.name)
    }

    /// Whether any bucket has more than one copy.
    pub fn has_copies(&self) -> bool {
        self.layout.in_use().any(|map| map.copies != Copies::ONE)
    }

    /// The nodes that have keys to hand over.
    pub fn sources(&self) -> BTreeSet<NodeId> {
        self.layout.flows().iter().map(|flow| flow.from).collect()
    }

    /// None for a guest's key, and for one from before a flush.
    pub fn place<'k>(&self, stored: &'k [u8]) -> Option<(StoredKey<'k>, &Run)> {
        let key = StoredKey::parse(stored)?;
        let map = &self.layout.maps[*self.maps.get(&key.place.token)?];
        let run = map.run_of(key.place.slot)?;
        Some((key, run))
    }

    /// The slot of a key that `node` has to hand over, and how many nodes it goes to.
    pub fn copies_wanted(&self, node: NodeId, stored: &[u8]) -> Option<(u16, usize)> {
        let (key, run) = self.place(stored)?;
        let is_primary = run.homes.first() == Some(&Home { node, epoch: key.place.epoch });
        (is_primary && !run.filling.is_empty()).then_some((key.place.slot, run.filling.len()))
    }

    /// Whether a key on `node` is a live bucket's, at a home that is no more. Epochs are never
    /// given twice, so that stays true.
    pub fn is_garbage(&self, node: NodeId, stored: &[u8]) -> bool {
        self.place(stored).is_some_and(|(key, run)| {
            let home = Home { node, epoch: key.place.epoch };
            home.epoch <= self.layout.last_epoch()
                && !run.homes.contains(&home)
                && !run.filling.contains(&home)
        })
    }

    /// Connects to the process that the slot maps were made for, and to no successor of it.
    pub async fn connect(&self, node: NodeId) -> Result<(Admin, Reading), Setback> {
        let gone = || Setback::Passing(node, "It is no longer in the cluster.".to_owned());
        let known = self.nodes.get(&node).ok_or_else(gone)?;
        let greeting = async {
            let mut admin = Admin::connect(&known.endpoint, super::link::NODE_WAIT).await?;
            let reading = within(super::link::NODE_WAIT, admin.stats()).await?;
            Ok((admin, reading))
        };
        let (admin, reading) = greeting.await.map_err(Setback::of(node))?;
        if reading.incarnation() != known.incarnation {
            return Err(Setback::Passing(node, "It has restarted.".to_owned()));
        }
        Ok((admin, reading))
    }
}
