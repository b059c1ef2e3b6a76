//! Holds a record of cache calls against Memdeck's promises, for the tests, the simulation and the soak.

pub mod check;
pub mod record;
pub mod wire;
