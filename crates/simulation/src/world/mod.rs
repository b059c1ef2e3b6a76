//! The stand-ins for a clock, for processes and for a network. One seed decides all that they do.

mod network;
mod scheduler;
mod signal;

pub use network::{ByteStream, Network};
pub use scheduler::{Machine, Scheduler, address_of, host_at};
pub use signal::ChangeSignal;
