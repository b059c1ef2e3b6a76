//! Chooses which of a bucket's items on a node to evict, from a sample of bounded size.
//!
//! As in memcached's own segmented LRU, the least recently used go first, and items that have been
//! read are shielded from those that never were. The shield also makes up for memcached, which does
//! not note the time of every read.

use memdeck_protocol::admin::ListedItem;

/// The most of what is kept that is shielded.
const SHIELDED_SHARE: f64 = 0.6;
/// How much more than its share a rule may evict, as its sample is not exact.
const SLACK: f64 = 0.02;

/// Times have whole seconds. Within one, CAS values give the order of writing.
pub fn recency(item: &ListedItem) -> u64 {
    u64::from(item.last_access) << 32 | item.cas & 0xffff_ffff
}

/// Items at even distances in bytes. They come in the order of their hashes, which is random.
pub struct RecencySample {
    bytes: u64,
    stride: u64,
    /// Bytes since the last pick.
    passed: u64,
    /// Recency, and whether it has been read.
    picks: Vec<(u64, bool)>,
}

impl RecencySample {
    /// For items of `bytes` in all.
    pub fn new(bytes: u64, picks: usize) -> Self {
        let stride = bytes.div_ceil(picks as u64).max(1);
        Self { bytes, stride, passed: stride / 2, picks: Vec::new() }
    }

    pub fn offer(&mut self, item: &ListedItem) {
        self.passed += u64::from(item.size);
        let picked = (self.passed / self.stride) as usize;
        self.picks.extend(std::iter::repeat_n((recency(item), item.fetched), picked));
        self.passed %= self.stride;
    }

    /// The rule that keeps about the share `keep` of the bytes.
    pub fn into_rule(mut self, keep: f64) -> EvictionRule {
        self.picks.sort_unstable();
        let count = self.picks.len() as f64;
        let mut read = self.picks.iter().rev().filter(|(_, fetched)| *fetched);
        let first_out = read.nth((count * keep * SHIELDED_SHARE) as usize);
        let shield_from = first_out.map_or(0, |(recency, _)| recency.saturating_add(1));
        let budget = (self.bytes as f64 * (1.0 - keep + SLACK)).ceil() as u64;
        let mut rule = EvictionRule { shield_from, evict_up_to: u64::MAX, budget };
        let mut exposed =
            self.picks.iter().filter(|(recency, fetched)| !rule.shields(*recency, *fetched));
        rule.evict_up_to =
            exposed.nth((count * (1.0 - keep)) as usize).map_or(u64::MAX, |(recency, _)| *recency);
        rule
    }
}

pub struct EvictionRule {
    shield_from: u64,
    evict_up_to: u64,
    /// The bytes still to evict, which bounds the harm of ties and of an unlucky sample.
    budget: u64,
}

impl EvictionRule {
    fn shields(&self, recency: u64, fetched: bool) -> bool {
        fetched && recency >= self.shield_from
    }

    pub fn evicts(&mut self, item: &ListedItem) -> bool {
        let goes = self.budget > 0
            && recency(item) <= self.evict_up_to
            && !self.shields(recency(item), item.fetched);
        if goes {
            self.budget = self.budget.saturating_sub(item.size.into());
        }
        goes
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

    use super::*;

    fn survivors(count: u64, keep: f64, item: impl Fn(u64) -> ListedItem) -> Vec<ListedItem> {
        let mut items: Vec<ListedItem> = (0..count).map(item).collect();
        items.shuffle(&mut StdRng::seed_from_u64(1));
        let mut sample =
            RecencySample::new(items.iter().map(|item| u64::from(item.size)).sum(), 4096);
        items.iter().for_each(|item| sample.offer(item));
        assert!(sample.picks.len() <= 4097);
        let mut rule = sample.into_rule(keep);
        items.retain(|item| !rule.evicts(item));
        items
    }

    fn written(n: u64) -> ListedItem {
        let last_access = (n / 30_000) as u32;
        ListedItem { size: 100, last_access, cas: n + 1, ..ListedItem::default() }
    }

    #[test]
    fn the_oldest_go_and_about_the_wanted_share_stays() {
        let kept = survivors(100_000, 0.3, written);
        assert!((28_000..32_000).contains(&kept.len()), "{}", kept.len());
        assert!(kept.iter().filter(|item| item.cas > 72_000).count() == 28_000);
    }

    #[test]
    fn items_that_were_read_outlive_newer_ones_but_do_not_crowd_them_out() {
        let kept =
            |read| survivors(100_000, 0.3, |n| ListedItem { fetched: n < read, ..written(n) });
        assert_eq!(kept(10_000).iter().filter(|item| item.fetched).count(), 10_000);
        assert_eq!(kept(90_000).iter().filter(|item| !item.fetched).count(), 10_000);
    }

    #[test]
    fn ties_and_huge_items_evict_little_more_than_they_must() {
        assert_eq!(survivors(1000, 0.5, |_| written(0)).len(), 480);
        assert_eq!(survivors(4, 0.7, |n| ListedItem { size: 1 << 20, ..written(n) }).len(), 2);
    }
}
