//! A restart as it is stored: its plan, and how far it has come.

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::NodeId,
    restarts::{RestartProgress, RestartStage, RestartStep},
};
use serde::{Deserialize, Serialize};

/// It is stored, so only add to it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RestartOrder {
    pub steps: Vec<RestartStep>,
    pub steps_done: usize,
    pub stage: RestartStage,
    /// When that stage began.
    pub since: DateTime<Utc>,
    pub check_seconds: u32,
    /// In points.
    pub max_hit_ratio_fall: u32,
    /// The reads that each step's are compared with.
    pub baseline: Option<ReadCounts>,
    pub step: RestartStepState,
    /// Whether it ends, as cancelled, once the nodes of its step serve again.
    pub is_cancelled: bool,
    /// Likewise as failed, with the cause.
    pub failure: Option<String>,
}

/// What has been done in the present step.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RestartStepState {
    /// The nodes that it has put in maintenance, and so brings back.
    pub drained: Vec<NodeId>,
    /// Whether the agents have been given the new runs.
    pub is_ordered: bool,
    /// The holds that ended without a restart.
    pub lapsed_holds: u32,
    pub has_asked_return: bool,
    /// Why it is to stop after this step.
    pub trouble: Option<String>,
}

/// The reads of a cluster's buckets in some seconds that gateways have reported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReadCounts {
    pub seconds: u64,
    pub hits: u64,
    pub misses: u64,
}

impl RestartOrder {
    pub fn new(
        steps: Vec<RestartStep>,
        check_seconds: u32,
        max_hit_ratio_fall: u32,
        now: DateTime<Utc>,
    ) -> Self {
        Self {
            steps,
            steps_done: 0,
            stage: RestartStage::Waiting,
            since: now,
            check_seconds,
            max_hit_ratio_fall,
            baseline: None,
            step: RestartStepState::default(),
            is_cancelled: false,
            failure: None,
        }
    }

    /// Whether no further step is to begin.
    pub fn is_ending(&self) -> bool {
        self.is_cancelled || self.failure.is_some()
    }

    pub fn describe(self) -> RestartProgress {
        RestartProgress { steps: self.steps, steps_done: self.steps_done, stage: self.stage }
    }
}
