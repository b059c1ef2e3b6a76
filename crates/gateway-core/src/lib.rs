//! All that a gateway decides. It takes bytes, events and the time, and gives bytes and timers.
//!
//! It has no socket, thread or channel, reads no clock, and draws random numbers only from a seed,
//! so the same inputs give the same outputs. Each module below uses only the ones after it:
//! [`engine`], [`messages`], [`routing`], [`metrics`].

pub mod engine;
pub mod messages;
pub mod metrics;
pub mod routing;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks `mutex` even after a panic, as the other threads serve on.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
