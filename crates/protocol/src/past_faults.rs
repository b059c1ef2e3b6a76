//! Faults that Memdeck once had, which the simulation's tests put back to show that it finds them.
//! A release build has no way to put one back, and none of their code.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PastFault {
    /// A sync reads the primary, writes the copy, and reads the primary again.
    SimplerSyncOrder,
    /// A gateway whose release is overdue writes to a slot's new primary.
    UnreleasedSwitch,
    /// A gateway that restarts takes its saved snapshot for a released one.
    ReleaseAtRestart,
}

thread_local!(static PUT_BACK: Cell<Option<PastFault>> = const { Cell::new(None) });

impl PastFault {
    /// For this thread only.
    #[cfg(debug_assertions)]
    pub fn put_back(self) {
        PUT_BACK.set(Some(self));
    }

    #[inline]
    pub fn is_back(self) -> bool {
        cfg!(debug_assertions) && PUT_BACK.get() == Some(self)
    }
}
