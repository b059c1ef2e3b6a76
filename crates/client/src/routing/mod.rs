//! The feature `routing`: a gateway's engine runs in this process, and talks straight to the nodes.

mod control_server;
mod pipe;
mod router;

pub use router::InProcessRouter;
