//! Adopting the keys that applications keep on memcached servers today.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{address::NodeAddress, names::NodeId};

/// For how long a take-over copies the keys that are read, where a server cannot list them all.
pub const DEFAULT_WARM_SECONDS: u32 = 600;
/// The time to live of a copy whose old server cannot tell the original's.
pub const DEFAULT_UNKNOWN_TTL_SECONDS: u32 = 3600;
/// The most for either: 30 days.
pub const MAX_TAKE_OVER_SECONDS: u32 = 30 * 24 * 3600;

crate::word_enum! {
    /// Where an adopting bucket's keys are read and written.
    AdoptionState {
        /// On the old servers alone, where direct clients use them too.
        Sharing = "sharing",
        /// The old servers decide, and writes also go to the bucket's own nodes.
        Copying = "copying",
        /// The bucket's own nodes decide, and writes also go to the old servers.
        TakenOver = "taken_over",
    }
}

crate::word_enum! {
    /// How much of its keys an old server lists.
    KeyListing {
        /// All of them: memcached 1.6.9 and later.
        Complete = "complete",
        /// It can miss keys that are in use meanwhile: 1.4.31 to 1.6.8.
        Partial = "partial",
        /// It is older, or its key dumps are off.
        Unavailable = "unavailable",
    }
}

/// The servers whose keys a new bucket is to adopt. Give `servers` or `text`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct NewAdoption {
    /// Each as `host:port`, spelled and ordered as the clients have them.
    pub servers: Option<Vec<String>>,
    /// A list of servers, or twemproxy's file.
    pub text: Option<String>,
    /// The pool, if the file has several.
    pub pool: Option<String>,
    /// How the clients pick a key's server. By default it is detected.
    pub hashing: Option<String>,
    /// Only keys that begin with it are adopted. They keep it.
    pub prefix: Option<String>,
}

/// A server whose keys are being adopted. It is stored, so only add to it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct OldServer {
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub address: NodeAddress,
    /// What the clients' hashing calls it.
    pub label: String,
    pub weight: u32,
    /// Its memcached's, when it was adopted.
    pub version: Option<String>,
    pub listing: KeyListing,
}

impl OldServer {
    /// What gateways know it by: negative, so that it is no node's, and the same in every bucket.
    pub fn id(&self) -> NodeId {
        let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        let fnv1a: u64 = self.address.to_string().bytes().fold(0xcbf2_9ce4_8422_2325, mix);
        NodeId(-1 - ((fnv1a ^ (fnv1a >> 52)) & ((1 << 52) - 1)).cast_signed())
    }
}

impl NodeId {
    /// Whether it is from [`OldServer::id`].
    pub fn is_old_server(self) -> bool {
        self.0 < 0
    }
}

/// A bucket's link to the servers whose keys it adopts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Adoption {
    pub state: AdoptionState,
    pub hashing: String,
    /// Empty adopts every key.
    pub prefix: String,
    /// Empty for a tenant's users.
    pub servers: Vec<OldServer>,
    /// What the servers held for it when it began. Null if they could not tell.
    pub keys: Option<u64>,
    pub bytes: Option<u64>,
    /// Null until it has been measured, and while a server or a gateway does not report.
    #[serde(default)]
    pub direct: Option<DirectTraffic>,
    pub created_at: DateTime<Utc>,
}

/// What reaches a bucket's old servers from anyone but Memdeck, over the last ten seconds.
///
/// A server's direct reads show if in every second they are above 2% of the reads that gateways send
/// it, or in all above a fifth. So do its writes: with none from gateways, a single one shows. A
/// touch is a write. Servers count
/// commands and not whose keys they name, so other applications' direct traffic is included, with a
/// prefix too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct DirectTraffic {
    pub reads_per_second: f64,
    pub writes_per_second: f64,
    /// What gateways sent to the same servers meanwhile.
    pub gateway_ops_per_second: f64,
}

/// How to move the keys into the bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct TakeOver {
    /// The throttle. By default there is none.
    pub keys_per_second: Option<i64>,
    /// Where a server cannot list all its keys: for how long those that are read are copied,
    /// before the bucket takes over. By default 600.
    pub warm_seconds: Option<i64>,
    /// The time to live of a copy, where a server before 1.6.13 does not tell the original's. By
    /// default 3600.
    pub unknown_ttl_seconds: Option<i64>,
}

/// How to end the link to the old servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct FinishAdoption {
    /// Deletes the adopted keys from the old servers, one by one. By default they stay.
    pub delete_old_keys: Option<bool>,
}
