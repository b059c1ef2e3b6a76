//! What a pool of old servers holds and how it is hashed, before anything is adopted.

use serde::{Deserialize, Serialize};

use crate::{
    adoption::{KeyListing, NewAdoption},
    copies::Copies,
};

/// The servers to look at, and the bucket that would adopt their keys. Give `servers` or `text`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct NewAdoptionPreview {
    /// Each as `host:port`, spelled and ordered as the clients have them.
    pub servers: Option<Vec<String>>,
    /// A list of servers, or twemproxy's file.
    pub text: Option<String>,
    /// The pool, if the file has several.
    pub pool: Option<String>,
    /// A scheme to check against the keys. By default it is detected.
    pub hashing: Option<String>,
    /// Only keys that begin with it are looked at.
    pub prefix: Option<String>,
    /// The bucket's cluster. By default `default`.
    pub cluster: Option<String>,
    /// The bucket's copies. By default as for a new bucket.
    pub copies: Option<Copies>,
    /// The bucket's quota. By default the one that the keys need.
    pub quota_mb: Option<i64>,
}

impl NewAdoptionPreview {
    /// What a new bucket takes as `adopt`.
    pub fn adoption(&self) -> NewAdoption {
        let Self { servers, text, pool, hashing, prefix, .. } = self.clone();
        NewAdoption { servers, text, pool, hashing, prefix }
    }
}

/// What adopting would find. No figure counts Memdeck's own stored keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct AdoptionPreview {
    /// The scheme. Null if none fits, and the first of `notes` says why.
    pub hashing: Option<String>,
    /// The scheme, for people.
    pub hashing_title: Option<String>,
    /// Whether Memdeck's tests compare the scheme with its real client.
    pub hashing_tried: Option<bool>,
    /// The share of the sampled keys that are where the scheme, or else the best one, looks for
    /// them: 0 to 1. It is 0 if `sampled` is.
    pub matched: f64,
    /// How many keys the schemes were tried on.
    pub sampled: u64,
    /// The keys to adopt. Null if a server cannot tell.
    pub keys: Option<u64>,
    /// Their items' size on the old servers.
    pub bytes: Option<u64>,
    /// Whether `keys` and `bytes` are estimated from a part of the keys.
    pub estimated: bool,
    pub servers: Vec<PreviewedServer>,
    /// The cluster that `fits` and the memory figures are about.
    pub cluster: Option<String>,
    /// The quota that the keys need in the bucket, with their longer names and all their copies.
    pub quota_needed_mb: Option<u64>,
    /// Whether the quota holds the keys, and the cluster has room for it. Null if that is unknown.
    pub fits: Option<bool>,
    /// Where old servers are the cluster's own nodes: the memory that it needs on top of what it
    /// holds, since keys are held twice until the old ones are deleted. Otherwise null.
    pub extra_bytes: Option<u64>,
    /// Whether the cluster's nodes have `extra_bytes` free. Null if that is null, or unknown.
    pub extra_is_free: Option<bool>,
    /// What else the operator should know, in sentences.
    pub notes: Vec<String>,
}

/// One of the old servers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct PreviewedServer {
    pub address: String,
    /// What the scheme calls it.
    pub label: String,
    pub weight: u32,
    pub version: Option<String>,
    pub listing: KeyListing,
    /// Its keys to adopt. Null if it cannot tell.
    pub keys: Option<u64>,
    /// Whether it is one of the cluster's nodes, under this address or another.
    pub own_node: bool,
}
