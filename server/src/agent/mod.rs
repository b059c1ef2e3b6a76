//! The agent, as `memdeck agent` and inside `memdeck serve`.

pub mod standalone;
