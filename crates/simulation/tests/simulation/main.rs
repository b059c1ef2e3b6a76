//! The simulation, and the test that holds its memcached to the real one.

#![cfg(test)]

mod differential;
#[cfg(debug_assertions)]
mod past_faults;
mod seeds;
