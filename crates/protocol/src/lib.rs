//! memcached's wire formats. No I/O: bytes in, messages and bytes consumed out.

pub mod admin;
