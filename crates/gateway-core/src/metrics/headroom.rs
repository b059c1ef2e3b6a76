//! How much a bucket has grown through this gateway since a sweep counted it, and how much it may.
//!
//! A thread draws credit in random amounts, and pays for its stores from that without a lock. The
//! store that needs new credit is a sample: its node is asked what it replaces, and the whole
//! credit is taken to change the bucket in the same way. So overwriting uses up no headroom.
//!
//! While no sweep can be had, items that have expired since the last one give their headroom back.

use std::{sync::Mutex, time::Instant};

use memdeck_model::{
    expiries::Expiries,
    link::{SweepUsage, overshoot},
};
use rand::{RngExt, rngs::SmallRng};
use serde::{Deserialize, Serialize};

use crate::lock;

/// The credits of all threads together are at most the headroom divided by this.
const CREDITS_IN_HEADROOM: u64 = 64;
const MAX_CREDIT: u64 = 512 << 10;
/// The credit while there is no headroom to keep to.
const UNCHECKED_CREDIT: u64 = 64 << 10;
/// One sample that shrinks its item gives back at most this many times its credit.
const MAX_REFUND: i64 = 16;

/// The answer to a thread that has run out of bytes.
#[derive(Debug, PartialEq)]
pub enum CreditGrant {
    /// The bytes that it needs, and `spare` more. If `sampled`, it must [`Headroom::settle`] them.
    Granted { spare: u64, sampled: bool },
    /// A sweep may make room.
    Full { since: Instant },
    /// No sweep is to be expected.
    Exhausted,
}

/// An item on a node, with its key and header.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ItemSize {
    pub bytes: i64,
    /// Unix time. None is never.
    pub expires: Option<u32>,
}

/// What a request does to its item. One that is not there has no bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ItemEffect {
    pub before: ItemSize,
    pub after: ItemSize,
}

impl ItemEffect {
    pub fn growth(&self) -> i64 {
        self.after.bytes - self.before.bytes
    }
}

/// When a thread draws.
#[derive(Clone, Copy)]
pub struct DrawTime {
    pub now: Instant,
    pub unix_time: u32,
    pub in_contact: bool,
}

#[derive(Default)]
pub struct Headroom(pub Mutex<QuotaAccount>);

/// Bytes, and when those of them that expire do.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct ExpiringBytes {
    bytes: i64,
    expiries: Expiries,
}

impl ExpiringBytes {
    fn add(&mut self, effect: ItemEffect, weight: f64, unix_time: u32) {
        let weighed = |bytes: i64| (bytes as f64 * weight) as i64;
        self.bytes = self.bytes.saturating_add(weighed(effect.growth()));
        for (item, sign) in [(effect.before, -1), (effect.after, 1)] {
            if let Some(at) = item.expires {
                self.expiries.add(at, sign * weighed(item.bytes), unix_time);
            }
        }
    }
}

/// All that is known of one bucket. By default it is empty, and has this gateway alone. It is kept
/// on disk, so only add to it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct QuotaAccount {
    /// [`SweepUsage::begun`] and [`SweepUsage::finished`].
    sweeps: (u64, u64),
    /// What the last finished sweep found.
    counted: ExpiringBytes,
    /// The part of that which stands for memory lent to other buckets.
    #[serde(skip_serializing_if = "Option::is_none")]
    lent: Option<u64>,
    /// What it may have missed.
    uncounted: ExpiringBytes,
    /// What the next may miss.
    #[serde(rename = "since_census")]
    since_report: ExpiringBytes,
    gateways: u32,
    overshoot_percent: u32,
    /// Whether its nodes refuse to be swept.
    unenforced: bool,
    /// [`SweepUsage::stalled`].
    #[serde(skip)]
    stalled: bool,
    #[serde(skip)]
    quota: u64,
    /// Drawn, and waiting for a sample's answer.
    #[serde(skip)]
    unsettled: u64,
    #[serde(skip)]
    has_called: bool,
    #[serde(skip)]
    full_since: Option<Instant>,
}

impl QuotaAccount {
    fn add(&mut self, effect: ItemEffect, weight: f64, unix_time: u32) {
        self.uncounted.add(effect, weight, unix_time);
        self.since_report.add(effect, weight, unix_time);
    }

    /// False if nothing is lent.
    fn take_back_lent(&mut self) -> bool {
        let Some(lent) = self.lent.take() else { return false };
        self.counted.bytes = self.counted.bytes.saturating_sub_unsigned(lent).max(0);
        true
    }

    /// This gateway's part of `bytes`.
    fn share(&self, bytes: i64) -> i64 {
        bytes / i64::from(self.gateways.max(1))
    }

    fn headroom(&self) -> i64 {
        let overshoot: u64 = overshoot(self.quota, self.overshoot_percent.into());
        let left: u64 = self.quota.saturating_sub(self.counted.bytes.unsigned_abs());
        self.share(left.saturating_add(overshoot).try_into().unwrap_or(i64::MAX))
    }

    /// With what has expired at the given time taken off, if one is given.
    fn is_full(&self, unix_time: Option<u32>) -> bool {
        let expired: i64 = unix_time.map_or(0, |time| {
            let counted: i64 = self.share(self.counted.expiries.expired_by(time));
            counted.saturating_add(self.uncounted.expiries.expired_by(time)).max(0)
        });
        let grown: i64 = self.uncounted.bytes.saturating_sub(expired);
        grown.saturating_add_unsigned(self.unsettled) >= self.headroom()
    }
}

impl Headroom {
    /// In bytes.
    pub fn set_quota(&self, quota: u64) {
        lock(&self.0).quota = quota;
    }

    /// Takes in a usage report, and the bucket's figures in it, such as its routing `clients`.
    pub fn update(
        &self,
        sweep: &SweepUsage,
        used: u64,
        lent: Option<u64>,
        expiries: Option<&Expiries>,
        clients: u32,
    ) {
        let account: &mut QuotaAccount = &mut lock(&self.0);
        (account.gateways, account.stalled) =
            (sweep.gateways.saturating_add(clients), sweep.stalled);
        // A control server that has just started knows less than its last usage report did.
        let finished: u64 = if sweep.finished == 0 { account.sweeps.1 } else { sweep.finished };
        if sweep.finished != 0 {
            let bytes: i64 = used.try_into().unwrap_or(i64::MAX);
            account.counted =
                ExpiringBytes { bytes, expiries: expiries.cloned().unwrap_or_default() };
            account.lent = lent;
            account.overshoot_percent = sweep.overshoot_percent;
            account.unenforced = !sweep.enforced && !sweep.stalled;
        }
        if finished != account.sweeps.1 {
            account.uncounted = account.since_report.clone();
            // The sweep has seen some of what shrank while it ran.
            account.uncounted.bytes = account.uncounted.bytes.max(0);
            account.has_called = false;
        }
        if (sweep.begun, finished) != account.sweeps {
            account.sweeps = (sweep.begun, finished);
            account.since_report = ExpiringBytes::default();
        }
        if !account.is_full(None) {
            account.full_since = None;
        }
    }

    /// While any headroom is left, a store of any size fits.
    pub fn draw(
        &self,
        needed: u64,
        threads: usize,
        moment: DrawTime,
        random: &mut SmallRng,
    ) -> CreditGrant {
        let mut account = lock(&self.0);
        if account.unenforced {
            let after =
                ItemSize { bytes: (needed + UNCHECKED_CREDIT).cast_signed(), expires: None };
            account.full_since = None;
            account.add(ItemEffect { after, ..ItemEffect::default() }, 1.0, moment.unix_time);
            return CreditGrant::Granted { spare: UNCHECKED_CREDIT, sampled: false };
        }
        let is_swept: bool = moment.in_contact && !account.stalled;
        if is_swept && account.is_full(None) {
            return CreditGrant::Full { since: *account.full_since.get_or_insert(moment.now) };
        }
        account.full_since = None;
        if !is_swept {
            account.take_back_lent();
        }
        if !is_swept && account.is_full(Some(moment.unix_time)) {
            return CreditGrant::Exhausted;
        }
        let longest: u64 = account.headroom().unsigned_abs() / CREDITS_IN_HEADROOM / threads as u64;
        let spare: u64 = random.random_range(0..=MAX_CREDIT.min(longest));
        account.unsettled += needed + spare;
        CreditGrant::Granted { spare, sampled: true }
    }

    /// For a store that no sweep has made room for in time. A quota is a guarantee, so what is lent
    /// of it becomes headroom again. False if nothing is.
    pub fn take_back_lent(&self) -> bool {
        lock(&self.0).take_back_lent()
    }

    /// Books the bytes `drawn` for a sample of `size`, which proved to have `effect`.
    pub fn settle(&self, drawn: u64, size: usize, mut effect: ItemEffect, unix_time: u32) {
        let size = size.max(1) as i64;
        effect.before.bytes = effect.before.bytes.min(effect.after.bytes + MAX_REFUND * size);
        let mut account = lock(&self.0);
        account.unsettled -= drawn;
        account.add(effect, drawn as f64 / size as f64, unix_time);
    }

    /// Books a request that drew nothing, to an item that has so many `copies`.
    pub fn record(&self, effect: ItemEffect, copies: usize, unix_time: u32) {
        lock(&self.0).add(effect, copies as f64, unix_time);
    }

    /// True once for each finished sweep, when half the headroom is gone.
    pub fn wants_a_sweep(&self) -> bool {
        let mut account = lock(&self.0);
        let wants: bool = !account.has_called
            && !account.unenforced
            && account.uncounted.bytes >= account.headroom() / 2;
        account.has_called |= wants;
        wants
    }

    pub fn is_stalled(&self) -> bool {
        lock(&self.0).stalled
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::MB;
    use rand::SeedableRng;

    use super::*;

    const NOW: u32 = 1_800_000_000;
    const SIZE: u64 = MB / 4;

    fn with_quota(quota: u64) -> Headroom {
        let headroom = Headroom::default();
        headroom.set_quota(quota);
        headroom
    }

    fn swept(begun: u64, finished: u64) -> SweepUsage {
        SweepUsage { begun, finished, enforced: true, ..SweepUsage::default() }
    }

    /// A full bucket of 10 MB, with a headroom of 2 MB.
    fn update(headroom: &Headroom, begun: u64, finished: u64) {
        headroom.update(&swept(begun, finished), 10 * MB, None, None, 0);
    }

    fn item(expires: Option<u32>) -> ItemSize {
        ItemSize { bytes: SIZE as i64, expires }
    }

    /// How many of `count` stores of 256 KB fit.
    fn store(headroom: &Headroom, count: usize, effect: ItemEffect, moment: DrawTime) -> usize {
        let fits = |_: &usize| {
            let draw = headroom.draw(SIZE, usize::MAX, moment, &mut SmallRng::seed_from_u64(0));
            let granted = draw == CreditGrant::Granted { spare: 0, sampled: true };
            if granted {
                headroom.settle(SIZE, SIZE as usize, effect, moment.unix_time);
            }
            granted
        };
        (0..count).take_while(fits).count()
    }

    fn new_item(expires: Option<u32>) -> ItemEffect {
        ItemEffect { after: item(expires), ..ItemEffect::default() }
    }

    fn away(seconds: u32) -> DrawTime {
        DrawTime { now: Instant::now(), unix_time: NOW + seconds, in_contact: false }
    }

    fn fill(headroom: &Headroom, count: usize) -> usize {
        store(headroom, count, new_item(None), DrawTime { in_contact: true, ..away(0) })
    }

    #[test]
    fn growth_counts_from_a_sweeps_beginning_or_else_from_the_report_before() {
        let headroom = with_quota(10 * MB);
        update(&headroom, 1, 1);
        assert_eq!((fill(&headroom, 3), headroom.wants_a_sweep()), (3, false));
        assert_eq!((fill(&headroom, 2), headroom.wants_a_sweep()), (2, true));
        update(&headroom, 2, 1);
        assert_eq!((fill(&headroom, 99), headroom.wants_a_sweep()), (3, false));
        update(&headroom, 2, 2);
        assert_eq!((fill(&headroom, 99), headroom.wants_a_sweep()), (5, true));
        update(&headroom, 3, 3);
        assert_eq!(fill(&headroom, 99), 3);
    }

    #[test]
    fn what_is_lent_of_a_quota_is_taken_back_rather_than_refuse_a_store() {
        let new = ItemEffect { after: item(None), ..ItemEffect::default() };
        let swept_at = DrawTime { now: Instant::now(), unix_time: NOW, in_contact: true };
        let lender = || {
            let headroom = with_quota(10 * MB);
            headroom.update(&swept(0, 1), 10 * MB, Some(6 * MB), None, 0);
            assert_eq!(store(&headroom, 99, new, swept_at), 8);
            headroom
        };
        let headroom = lender();
        assert!(headroom.take_back_lent() && !headroom.take_back_lent());
        assert_eq!(store(&headroom, 99, new, swept_at), 24);
        assert_eq!(store(&lender(), 99, new, DrawTime { in_contact: false, ..swept_at }), 24);
    }

    #[test]
    fn gateways_share_what_is_left_of_the_quota_and_the_overshoot() {
        let headroom = with_quota(100 * MB);
        let sweep = SweepUsage { gateways: 4, overshoot_percent: 10, ..swept(0, 1) };
        headroom.update(&sweep, 70 * MB, None, None, 0);
        assert_eq!(fill(&headroom, 99), 40);
    }

    #[test]
    fn a_console_that_has_yet_to_count_gives_no_new_headroom() {
        let headroom = with_quota(10 * MB);
        update(&headroom, 1, 1);
        assert_eq!(fill(&headroom, 99), 8);
        headroom.update(&SweepUsage { begun: 2, ..SweepUsage::default() }, 0, None, None, 0);
        assert_eq!(fill(&headroom, 99), 0);
    }

    #[test]
    fn through_a_day_without_sweeps_items_that_expire_give_their_headroom_back() {
        let (headroom, mut expiries) = (with_quota(10 * MB), Expiries::default());
        (1..=40).for_each(|n| expiries.add(NOW + 60 * n, SIZE as i64, NOW));
        headroom.update(&swept(0, 1), 10 * MB, None, Some(&expiries), 0);
        for time in (60..86_400).step_by(60) {
            let effect = new_item(Some(NOW + time + 2400));
            assert_eq!(store(&headroom, 1, effect, away(time)), 1, "after {time} s");
        }
        assert!((4..=9).contains(&store(&headroom, 99, new_item(None), away(86_400))));
        let last = headroom.draw(1, 1, away(86_400), &mut SmallRng::seed_from_u64(0));
        assert_eq!(last, CreditGrant::Exhausted);
    }

    #[test]
    fn an_item_that_is_overwritten_to_live_longer_keeps_its_headroom() {
        let headroom = with_quota(10 * MB);
        assert_eq!(store(&headroom, 40, new_item(Some(NOW + 10)), away(0)), 40);
        let for_good = ItemEffect { before: item(Some(NOW + 10)), after: item(None) };
        assert_eq!(store(&headroom, 40, for_good, away(5)), 40);
        assert_eq!(store(&headroom, 99, new_item(None), away(100)), 8);
    }
}
