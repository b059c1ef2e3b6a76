//! The checker's calls in each of memcached's protocols. It shares no code with the gateway, so
//! that the two cannot agree on a mistake.

mod binary;
mod client;
mod item;
mod text;

pub use client::TestClient;
pub use item::{LARGE, OpReply, OpRequest};
