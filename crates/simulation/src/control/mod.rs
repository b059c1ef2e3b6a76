//! The control server. The planner, the rollout and the batches of syncs decide, and these modules
//! wait and carry bytes for them as the reconciler's tasks do.

mod agents;
mod bucket_driver;
mod database;
mod driver;
mod fences;
mod flush;
mod health;
mod mover;
mod port;
mod process;
mod restarts;
mod stored;

pub use database::SimulatedDatabase;
pub use flush::OVERTAKEN_FLUSHES;
pub use port::ControlPort;
pub use process::ControlProcess;
pub use restarts::MANAGED_CLUSTER;
pub use stored::StoredCluster;
