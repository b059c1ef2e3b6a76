//! The service of the capacity page.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Instant,
};

use memdeck_model::names::ClusterId;
use memdeck_node_io::board::NodeBoard;
use memdeck_planner::capacity::trend::PastGrowth;
use memdeck_store::{Store, history::Retention};
use memdeck_telemetry::insight::sizing::SizingModels;

pub struct CapacityService {
    /// The history's connections.
    pub(crate) store: Store,
    pub(crate) retention: Retention,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) models: Arc<SizingModels>,
    /// Each cluster's last fit and its time, as a page asks every second.
    pub(crate) fits: Mutex<HashMap<ClusterId, (Instant, Option<PastGrowth>)>>,
}
