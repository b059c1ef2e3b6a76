//! Lets tasks wait for a change. tokio's channels would wake them in an order of their own.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    task::{Context, Poll, Waker},
};

#[derive(Default)]
pub struct ChangeSignal {
    changes: Cell<u64>,
    waiting: RefCell<Vec<Waker>>,
}

impl ChangeSignal {
    pub fn notify(&self) {
        self.changes.set(self.changes.get() + 1);
        self.waiting.take().into_iter().for_each(Waker::wake);
    }

    /// How many changes there have been.
    pub fn count(&self) -> u64 {
        self.changes.get()
    }

    /// Has the running task polled again at the next change.
    pub fn register(&self, context: &Context<'_>) {
        let mut waiting = self.waiting.borrow_mut();
        if !waiting.iter().any(|waker| waker.will_wake(context.waker())) {
            waiting.push(context.waker().clone());
        }
    }

    /// Asks `look` now and after each change, until it finds something.
    pub async fn until<T>(&self, mut look: impl FnMut() -> Option<T>) -> T {
        poll_fn(|context| {
            look().map(Poll::Ready).unwrap_or_else(|| {
                self.register(context);
                Poll::Pending
            })
        })
        .await
    }

    pub async fn changed(&self) {
        let seen: u64 = self.changes.get();
        self.until(|| (self.changes.get() > seen).then_some(())).await;
    }
}
