//! Drives the real binary, with a Postgres and memcached nodes of each test's own.
#![allow(clippy::unwrap_used, reason = "a failed step of a test should panic")]

mod access;
mod analytics;
mod buckets;
mod console_access;
mod harness;
mod history;
mod moving;
mod nodes;
mod outages;
mod probes;
mod running;
mod walls;
