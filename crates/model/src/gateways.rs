//! Gateways, as the console shows them.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

/// A gateway that has followed this console.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Gateway {
    pub id: String,
    pub name: String,
    pub version: String,
    /// Its shared port's address.
    pub address: String,
    /// Whether it runs inside `memdeck serve`.
    pub embedded: bool,
    pub in_contact: bool,
    /// Whether it said that it was stopping, on its last call.
    pub stopped: bool,
    pub last_contact_at: DateTime<Utc>,
    /// The snapshot that it has acknowledged.
    pub snapshot: u64,
    /// Whether that is the newest.
    pub up_to_date: bool,
    /// Its last reported second. Null while it is out of contact.
    pub load: Option<GatewayLoad>,
    /// What it cannot do, such as open a port.
    pub problems: Vec<String>,
}

/// One second of a gateway's work.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct GatewayLoad {
    pub connections: u64,
    pub ops: u64,
    /// From reading a request to having its reply. Null without requests.
    pub latency_p50_us: Option<u64>,
    pub latency_p99_us: Option<u64>,
}

/// How far a change of routing has come when its call returns.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Applied {
    /// The gateways that have not acknowledged it. On all others it is in force.
    pub gateways_out_of_contact: Vec<String>,
}
