//! The agent, as `memdeck agent` and inside `memdeck serve`.

mod embedded;
pub mod standalone;

pub use embedded::EmbeddedAgent;
