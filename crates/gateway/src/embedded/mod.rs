//! The runtime of a routing client: an engine for one bucket, on the application's own runtime.

mod client;
mod follow;
mod leased_worker;

pub use self::{client::RoutingClient, leased_worker::LeasedEngine};
