//! The agent with real memcached, and a scripted console on loopback.
#![cfg(test)]

mod console;
mod joining;
mod nodes;
mod refusals;
mod reports;
mod restarts;
mod rig;
