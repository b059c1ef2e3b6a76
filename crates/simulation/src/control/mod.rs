//! The control server. The planner, the rollout and the batches of syncs decide, and these modules
//! wait and carry bytes for them as the reconciler's tasks do.

mod database;
mod driver;
mod fences;
mod health;
mod mover;
mod port;
mod process;

pub use database::SimulatedDatabase;
pub use port::ControlPort;
pub use process::ControlProcess;
