//! Memdeck's own health: its workers, its disks, and the heartbeat for an outside monitor.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{events::Severity, names::Secret};

/// How Memdeck itself is doing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SystemHealth {
    /// The worst first.
    pub troubles: Vec<SystemTrouble>,
    /// The leader's.
    pub workers: Vec<WorkerStatus>,
    /// Null if none is set.
    pub heartbeat: Option<Heartbeat>,
}

/// Something that is wrong with Memdeck itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SystemTrouble {
    pub severity: Severity,
    pub message: String,
}

crate::word_enum! {
    /// How a worker is doing.
    WorkerState {
        /// It has not finished a run yet.
        Starting = "starting",
        Running = "running",
        /// Its last run ended in an error or a panic.
        Failing = "failing",
        /// Its run did not end in time.
        Stalled = "stalled",
    }
}

/// A background job of the control server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Worker))]
pub struct WorkerStatus {
    pub name: String,
    /// Whether the control server is not ready without it.
    pub vital: bool,
    pub state: WorkerState,
    /// When a run last ended well.
    pub last_run_at: Option<DateTime<Utc>>,
    /// It stays after the worker has recovered.
    pub last_error: Option<String>,
    pub last_error_at: Option<DateTime<Utc>>,
    /// Runs that failed, since the control server started.
    pub errors: u64,
    /// Those of them that panicked or stalled.
    pub restarts: u64,
}

crate::word_enum! {
    /// How much room a disk has.
    DiskState {
        Ok = "ok",
        Low = "low",
        Full = "full",
    }
}

/// The disk that holds a control server's data folder.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Disk {
    pub state: DiskState,
    pub free_bytes: u64,
    pub total_bytes: u64,
}

/// A URL that the leader calls for as long as it is ready.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Heartbeat {
    /// The URL's host. The rest is a secret, and is not shown.
    pub target: String,
    pub interval_seconds: u32,
    /// When a call of this control server's last arrived.
    pub last_sent_at: Option<DateTime<Utc>>,
    /// Why the last call failed or was left out, if it was.
    pub problem: Option<String>,
}

/// A heartbeat to set, with `url`, or what to change in it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct HeartbeatChange {
    pub url: Option<Secret>,
    /// From 1 to 3600. At first 60.
    pub interval_seconds: Option<i64>,
}
