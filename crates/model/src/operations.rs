//! Operations: changes of topology, stored with their progress.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::names::OperationId;

crate::word_enum! {
    /// How far an operation has come.
    OperationState {
        Running = "running",
        Done = "done",
        Failed = "failed",
        Cancelled = "cancelled",
    }
}

/// A change of a cluster's topology.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Operation {
    pub id: OperationId,
    pub cluster: String,
    /// What it does, in words.
    pub summary: String,
    pub state: OperationState,
    /// From 0 to 1.
    pub progress: f64,
    pub created_at: DateTime<Utc>,
    pub finished_at: Option<DateTime<Utc>>,
}
