//! The buckets of a run, and what is to become of each.

use memdeck_model::{
    adoption::KeyListing,
    names::BucketId,
    routing::{ALL_COPIES, BucketRoute, SecretHash},
};
use sha2::{Digest, Sha256};

use crate::world::Scheduler;

/// Every bucket has this secret.
pub const SECRET: &str = "simulation";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scenario {
    /// One cluster, whose buckets stay as they are.
    Nodes,
    /// Two clusters. One bucket adopts, two move, and one of those is copied into a fourth.
    Buckets,
    /// One cluster, whose nodes are restarted and put in maintenance. One bucket may move.
    Restarts,
    /// As `Nodes`, with as many gateways as a control server admits.
    Fleet,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BucketFate {
    Stays,
    /// With the worst listing among its old servers.
    Adopts(KeyListing),
    Moves,
    /// It is made during the run, from the bucket with this index.
    CopyOf(usize),
}

#[derive(Clone, Copy, Debug)]
pub struct BucketPlan {
    pub name: &'static str,
    /// Those that it starts with. It never has fewer.
    pub copies: u8,
    /// Such a bucket has only registers, as the checker knows of no way to delete the others.
    pub is_flushed: bool,
    pub fate: BucketFate,
}

impl Scenario {
    pub(crate) fn buckets(self, clock: &Scheduler) -> [BucketPlan; 4] {
        use {BucketFate::*, KeyListing::*};
        let bucket = |name, copies, is_flushed, fate| BucketPlan { name, copies, is_flushed, fate };
        if self != Self::Buckets {
            return [
                bucket("single", 1, false, Stays),
                bucket("double", 2, false, Stays),
                bucket("many", clock.pick(&[3, ALL_COPIES, ALL_COPIES]), false, Stays),
                match self == Self::Restarts && clock.chance(0.5) {
                    true => bucket("moving", clock.pick(&[1, 2]), false, Moves),
                    false => bucket("flushed", clock.pick(&[1, 2]), true, Stays),
                },
            ];
        }
        let listing: KeyListing = clock.pick(&[Complete, Complete, Complete, Partial, Unavailable]);
        // The flush of a bucket whose old servers cannot list all their keys is refused.
        let is_flushed: bool = listing == Complete && clock.chance(0.35);
        let adopting = bucket("adopting", clock.pick(&[1, 2]), is_flushed, Adopts(listing));
        let moving =
            [bucket("moving", 1, clock.chance(0.4), Moves), bucket("replicated", 2, false, Moves)];
        let original: usize = clock.below(2);
        let twin = BucketPlan { name: "twin", fate: CopyOf(1 + original), ..moving[original] };
        [adopting, moving[0], moving[1], twin]
    }
}

/// Of a bucket that is there from the start.
pub fn bucket_id(index: usize) -> BucketId {
    BucketId(index as i64 + 1)
}

impl BucketPlan {
    pub fn route(&self, id: BucketId) -> BucketRoute {
        let sha256: String = Sha256::digest(SECRET).iter().map(|it| format!("{it:02x}")).collect();
        BucketRoute {
            id,
            name: self.name.to_owned(),
            copies: self.copies,
            quota_mb: 1,
            namespace: id.0.cast_unsigned(),
            // Each scenario has buckets of both kinds.
            coalesce_gets: id.0 % 2 == 0,
            secrets: vec![SecretHash { sha256, expires_at: None }],
            ..BucketRoute::default()
        }
    }

    pub fn is_copy(&self) -> bool {
        matches!(self.fate, BucketFate::CopyOf(_))
    }
}
