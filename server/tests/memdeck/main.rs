//! Drives the real binary, with a Postgres and memcached nodes of each test's own.
#![allow(clippy::unwrap_used, reason = "a failed step of a test should panic")]

mod access;
mod adoption;
mod alerts;
mod analytics;
mod buckets;
mod client;
mod connecting;
mod console_access;
mod forecast;
mod guarantees;
mod harness;
mod health;
mod history;
mod hosts;
mod insight;
mod keys;
mod logins;
mod metrics;
mod moving;
mod nodes;
mod operating;
mod outages;
mod prelude;
mod probes;
mod released;
mod running;
mod scripting;
mod tenancy;
