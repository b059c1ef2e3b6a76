//! What a change of nodes, or the stop of one, would lose.

use serde::{Deserialize, Serialize};

use crate::clusters::ClusterNotice;

crate::word_enum! {
    /// Whether keys would be lost.
    Risk {
        /// Nothing is lost or evicted, as the nodes are now.
        Safe = "safe",
        /// It cannot be told, or there is no room to spare.
        Uncertain = "uncertain",
        Loss = "loss",
    }
}

/// What would be lost, from where the copies are and what the nodes hold when it is asked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Forecast {
    pub risk: Risk,
    /// The buckets that would lose keys because those have no other copy.
    pub buckets: Vec<BucketAtRisk>,
    /// About how many items the nodes would evict or refuse for lack of room, whoever's they are.
    pub evictions: u64,
    /// Whether the figures are from a sample of the keys, and not from all.
    pub sampled: bool,
    /// The same in words, with the causes.
    pub sentences: Vec<ClusterNotice>,
}

/// What one bucket would lose.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BucketAtRisk {
    pub bucket: String,
    /// Null if a node that has them could not list them.
    pub keys: Option<u64>,
    /// Of the bucket's keys, from 0 to 1. An estimate.
    pub share: f64,
}

impl Forecast {
    /// All of its sentences, as one paragraph.
    pub fn text(&self) -> String {
        let texts: Vec<&str> = self.sentences.iter().map(|it| it.text.as_str()).collect();
        texts.join(" ")
    }
}
