//! Changing a cluster's set of nodes, from any page that offers it.

pub mod actions;
mod changes;
mod import;
mod preview;

pub use changes::{add, add_button, change_button, edit, remove, replace};
pub use import::import;
pub use preview::losses;
