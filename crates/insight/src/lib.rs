//! Tells why gets miss, groups keys into families, and explains a fall of the hit ratio. It has no
//! I/O and no clock.

pub mod direct_sample;
pub mod explain;
pub mod families;
pub mod key_history;
pub mod patterns;
pub mod routing_history;
pub mod sums;
