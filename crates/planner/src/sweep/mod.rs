//! What a sweep makes of the keys that a node lists.

pub mod attribution;
pub mod victims;
