//! Seeded property tests of the wire formats.
#![allow(clippy::unwrap_used, reason = "a failed step of a test should panic")]

mod classic;
mod commands;
mod invariants;
mod keys;
mod streams;

use proptest::test_runner::{Config, RngSeed};

fn seeded() -> Config {
    let rng_seed = RngSeed::Fixed(1);
    Config { cases: 1000, rng_seed, failure_persistence: None, ..Config::default() }
}
