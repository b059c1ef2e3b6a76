//! Gateways, as the console shows them.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

/// A gateway that has followed this control server.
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
    /// Set for a routing client: the one bucket that it serves, inside an application.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bucket: Option<String>,
    pub in_contact: bool,
    /// Whether it said that it was stopping, on its last call.
    pub stopped: bool,
    pub last_contact_at: DateTime<Utc>,
    /// The snapshot that it has acknowledged.
    pub snapshot: u64,
    /// Whether that is the newest.
    pub up_to_date: bool,
    /// Whether it gets only what changes, and not every snapshot whole. False unless it is in contact.
    #[serde(default)]
    pub follows_by_deltas: bool,
    /// Its last reported second. Null while it is out of contact.
    pub load: Option<GatewayLoad>,
    /// What it cannot do, such as open a port. Empty unless it is in contact.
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
    /// Null from a gateway of a version that has no memory budget.
    pub memory: Option<BufferMemory>,
    /// Connections closed by the idle timeout since it started. Null without that timeout.
    pub idle_closed: Option<u64>,
    /// Null from a gateway of a version that does not tell.
    pub failures: Option<TaskFailures>,
    /// Where it serves `/healthz`, `/readyz` and `/metrics`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admin_address: Option<String>,
    /// The folder on its host that has a Unix socket `BUCKET.sock` for each bucket.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub socket_dir: Option<String>,
    /// The only buckets that have such a socket. Empty is all.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub socket_buckets: Vec<String>,
    /// Whether it has been told to stop, and serves on until load balancers have noticed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub draining: bool,
    /// Its I/O back end: `io_uring`, `epoll` or `kqueue`. Null from a version that does not tell.
    pub io: Option<String>,
}

/// What a gateway holds of clients' unread replies and half-received requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct BufferMemory {
    pub budget_bytes: u64,
    pub used_bytes: u64,
    /// Values answered as misses since it started, as their client had too much unread.
    pub dropped_replies: u64,
    /// Connections closed since it started, to keep within the budget.
    pub closed_connections: u64,
}

/// Panics of a gateway's threads and loops. Each is restarted after a pause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct TaskFailures {
    /// Since the gateway started.
    pub total: u64,
    /// How many are waiting to restart.
    pub down: u64,
}

/// How far a change of routing has come when its call returns.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Applied {
    /// The gateways that have not acknowledged it. On all others it is in force.
    pub gateways_out_of_contact: Vec<String>,
}
