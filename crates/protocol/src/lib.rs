//! memcached's wire formats. No I/O: bytes in, messages and bytes consumed out.

pub mod admin;
pub mod binary;
mod binary_op;
pub mod classic;
pub mod clock;
pub mod coalescing;
pub mod copies;
pub mod decoder;
pub mod dialect;
pub mod keys;
pub mod limits;
pub mod node;
pub mod past_faults;
pub mod refusal;
pub mod reply;
pub mod request;
pub mod sync;
mod words;
