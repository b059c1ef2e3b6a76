//! A load on a thread of its own, beside a test's steps.

use std::{
    sync::mpsc::{self, RecvTimeoutError},
    thread::{self, JoinHandle},
    time::Duration,
};

/// Dropping it stops the load too, but does not wait for it.
pub struct Background<T> {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<T>,
}

impl<T: Send + 'static> Background<T> {
    /// `work` gets a function that waits for `pause`, and tells whether it is to go on.
    pub fn start(
        pause: Duration,
        work: impl FnOnce(&dyn Fn() -> bool) -> T + Send + 'static,
    ) -> Self {
        let (stop, stopped) = mpsc::channel();
        let goes_on = move || stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout);
        Self { stop, thread: thread::spawn(move || work(&goes_on)) }
    }

    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    /// Panics if the load has.
    pub fn stop(self) -> T {
        drop(self.stop);
        self.thread.join().unwrap()
    }
}
