//! How much a bucket has grown through this gateway since a sweep counted it, and how much it may.
//!
//! A thread draws bytes in lots of random size, and pays for its stores from them without a lock.
//! The store that needs a new lot is a sample: its node is asked what it replaces, and the whole lot
//! is taken to grow the bucket in the same proportion. So overwriting uses up no room.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use memdeck_model::{MB, link::Census};

const MIN_OVERSHOOT: u64 = 2 * MB;
/// The lots of all threads together are at most the room divided by this.
const LOTS_IN_A_ROOM: u64 = 64;
const MAX_LOT: u64 = 512 << 10;
/// The lot while there is no room to keep to.
const UNCHECKED_LOT: u64 = 64 << 10;
/// One sample that shrinks its item gives back at most this many times its lot.
const MAX_REFUND: i64 = 16;

/// The answer to a thread that has run out of bytes.
#[derive(Debug, PartialEq)]
pub enum Draw {
    /// The bytes that it needs, and `spare` more. If `sampled`, it must [`Growth::settle`] them.
    Granted {
        spare: u64,
        sampled: bool,
    },
    Full {
        since: Instant,
    },
}

#[derive(Default)]
pub struct Growth(Mutex<Account>);

#[derive(Default)]
struct Account {
    /// None while the quota is not enforced.
    room: Option<u64>,
    /// [`Census::begun`] and [`Census::finished`].
    sweeps: (u64, u64),
    /// What the last finished sweep may have missed.
    uncounted: u64,
    /// What the next may miss.
    since_census: u64,
    /// Drawn, and waiting for a sample's answer.
    unsettled: u64,
    has_called: bool,
    full_since: Option<Instant>,
}

impl Account {
    fn add(&mut self, bytes: i64) {
        self.uncounted = self.uncounted.saturating_add_signed(bytes);
        self.since_census = self.since_census.saturating_add_signed(bytes);
    }

    fn is_full(&self) -> bool {
        self.room.is_some_and(|room| self.uncounted.saturating_add(self.unsettled) >= room)
    }
}

impl Growth {
    fn account(&self) -> MutexGuard<'_, Account> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes in a census, or a new quota under the same one. Both figures are in bytes.
    pub fn heed(&self, census: &Census, quota: u64, used: u64) {
        let mut account = self.account();
        if census.finished != account.sweeps.1 {
            account.uncounted = account.since_census;
            account.has_called = false;
        }
        if (census.begun, census.finished) != account.sweeps {
            account.sweeps = (census.begun, census.finished);
            account.since_census = 0;
        }
        let overshoot = (quota / 100).saturating_mul(census.overshoot_percent.into());
        let shared = quota.saturating_sub(used).saturating_add(overshoot.max(MIN_OVERSHOOT));
        account.room = census.enforced.then(|| shared.div_ceil(census.gateways.max(1).into()));
        if !account.is_full() {
            account.full_since = None;
        }
    }

    /// While any room is left, a store of any size fits.
    pub fn draw(&self, needed: u64, threads: usize, in_contact: bool, now: Instant) -> Draw {
        let mut account = self.account();
        let Some(room) = account.room.filter(|_| in_contact) else {
            account.full_since = None;
            account.add((needed + UNCHECKED_LOT).cast_signed());
            return Draw::Granted { spare: UNCHECKED_LOT, sampled: false };
        };
        if account.is_full() {
            return Draw::Full { since: *account.full_since.get_or_insert(now) };
        }
        let spare = rand::random_range(0..=MAX_LOT.min(room / LOTS_IN_A_ROOM / threads as u64));
        account.full_since = None;
        account.unsettled += needed + spare;
        Draw::Granted { spare, sampled: true }
    }

    /// Books the bytes `drawn` for a sample of `size`, which proved to add `growth`.
    pub fn settle(&self, drawn: u64, size: usize, growth: i64) {
        let size = size.max(1) as i64;
        let share = growth.max(-MAX_REFUND * size) as f64 / size as f64;
        let mut account = self.account();
        account.unsettled -= drawn;
        account.add((drawn as f64 * share) as i64);
    }

    /// True once for each finished sweep, when half the room is gone.
    pub fn wants_a_sweep(&self) -> bool {
        let mut account = self.account();
        let wants =
            !account.has_called && account.room.is_some_and(|room| account.uncounted >= room / 2);
        account.has_called |= wants;
        wants
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A full bucket of 10 MB, with a room of 2 MB.
    fn heed(growth: &Growth, begun: u64, finished: u64) {
        let census = Census { begun, finished, enforced: true, ..Census::default() };
        growth.heed(&census, 10 * MB, 10 * MB);
    }

    /// How many of `count` new items of 256 KB fit.
    fn fill(growth: &Growth, count: usize) -> usize {
        let fits = |_: &usize| {
            let draw = growth.draw(MB / 4, usize::MAX, true, Instant::now());
            let granted = draw == Draw::Granted { spare: 0, sampled: true };
            if granted {
                growth.settle(MB / 4, 1, 1);
            }
            granted
        };
        (0..count).take_while(fits).count()
    }

    #[test]
    fn growth_counts_from_a_sweeps_beginning_or_else_from_the_census_before() {
        let growth = Growth::default();
        heed(&growth, 1, 1);
        assert_eq!((fill(&growth, 3), growth.wants_a_sweep()), (3, false));
        assert_eq!((fill(&growth, 2), growth.wants_a_sweep()), (2, true));
        heed(&growth, 2, 1);
        assert_eq!((fill(&growth, 99), growth.wants_a_sweep()), (3, false));
        heed(&growth, 2, 2);
        assert_eq!((fill(&growth, 99), growth.wants_a_sweep()), (5, true));
        heed(&growth, 3, 3);
        assert_eq!(fill(&growth, 99), 3);
    }

    #[test]
    fn gateways_share_what_is_left_of_the_quota_and_the_overshoot() {
        let growth = Growth::default();
        let census =
            Census { enforced: true, gateways: 4, overshoot_percent: 10, ..Census::default() };
        growth.heed(&census, 100 * MB, 70 * MB);
        assert_eq!(fill(&growth, 99), 40);
    }
}
