//! Changing a cluster's set of nodes, from any page that offers it.

pub mod actions;
mod changes;
mod import;
mod maintenance;
mod preview;
mod starts;

pub use changes::{add_at, change_button, edit, node_button, remove, replace};
pub use import::import;
pub use maintenance::maintenance_button;
pub use preview::losses;
pub use starts::{FirstNodes, add_button, add_node_button, first_buttons};
