//! A model of memcached: the commands that the simulated gateways and control server send it.
//! It shares no code with them, and a differential test holds it to the real one.

mod commands;
mod items;
mod meta;
mod server;

pub use commands::MemcachedModel;
pub use server::SimulatedNode;
