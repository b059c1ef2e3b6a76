//! The real memcached and the real Postgres, started, broken and started again.
#![allow(clippy::unwrap_used)]

mod host;
mod memcached;
mod postgres;
