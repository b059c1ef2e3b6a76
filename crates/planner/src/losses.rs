//! Keys that are lost: what to blame, adding them up, and wording them.

use std::collections::BTreeMap;

use memdeck_model::{
    format,
    names::{NodeId, OperationId},
    operations::BucketLoss,
};
use serde::{Deserialize, Serialize};

/// How many buckets and causes an operation keeps, and how many buckets a sentence names.
const MAX_BUCKETS: usize = 50;
const MAX_CAUSES: usize = 3;
const NAMED: usize = 5;

/// What a loss is put down to.
#[derive(Clone, Copy, Debug)]
pub enum Blame {
    Operation(OperationId),
    /// The loss shows on the operation that removes it, or else on the one in progress, if any.
    Node(NodeId),
}

/// Why a change of the slot maps may have lost keys. Comparing the maps tells whether it has.
#[derive(Clone, Debug)]
pub struct LossCause {
    pub blame: Blame,
    pub words: String,
    /// A node that has lost what it held, though it keeps its epochs.
    pub flushed: Option<NodeId>,
    /// The nodes whose keys have not been copied to the backfilling replicas.
    pub uncopied: Vec<NodeId>,
}

/// What one event cost, or all that an operation has. It is stored, so only add to it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Losses {
    /// The largest share first.
    pub buckets: Vec<BucketLoss>,
    /// How many more there are.
    more_buckets: usize,
    /// Of all of them, as far as their keys are known.
    keys: u64,
    pub estimated: bool,
    /// Whether keys may have been lost that nothing could count.
    unknown: bool,
    causes: Vec<String>,
}

impl Losses {
    pub fn new(buckets: Vec<BucketLoss>, estimated: bool, cause: String) -> Self {
        let keys = buckets.iter().filter_map(|loss| loss.keys).fold(0, u64::saturating_add);
        let estimated = estimated || buckets.iter().any(|loss| loss.keys.is_none());
        let mut losses = Self { buckets, keys, estimated, causes: vec![cause], ..Self::default() };
        losses.keep_largest();
        losses
    }

    pub fn or_unknown(self, unknown: bool) -> Self {
        Self { unknown, ..self }
    }

    fn keep_largest(&mut self) {
        self.buckets.sort_by(|a, b| {
            (b.keys.is_some().cmp(&a.keys.is_some()))
                .then(b.share.total_cmp(&a.share))
                .then(b.keys.cmp(&a.keys))
                .then(a.bucket.cmp(&b.bucket))
        });
        self.more_buckets += self.buckets.len().saturating_sub(MAX_BUCKETS);
        self.buckets.truncate(MAX_BUCKETS);
    }

    pub fn is_empty(&self) -> bool {
        self.buckets.is_empty() && !self.unknown
    }

    /// None if some are lost, or may be, and none could be counted.
    pub fn keys(&self) -> Option<u64> {
        (self.keys > 0 || self.is_empty()).then_some(self.keys)
    }

    pub fn add(&mut self, later: Self) {
        for loss in later.buckets {
            match self.buckets.iter_mut().find(|known| known.bucket == loss.bucket) {
                Some(known) => {
                    // The later share is of what the earlier loss left.
                    known.share += (1.0 - known.share) * loss.share;
                    known.keys =
                        known.keys.into_iter().chain(loss.keys).reduce(u64::saturating_add);
                }
                None => self.buckets.push(loss),
            }
        }
        self.keep_largest();
        self.more_buckets = self.more_buckets.max(later.more_buckets);
        self.keys = self.keys.saturating_add(later.keys);
        self.unknown |= later.unknown;
        self.estimated |= later.estimated || self.unknown;
        for cause in later.causes {
            if self.causes.len() < MAX_CAUSES && !self.causes.contains(&cause) {
                self.causes.push(cause);
            }
        }
    }

    /// The first sentence is an alert's title. None if nothing was lost.
    pub fn summary(&self) -> Option<String> {
        let causes = self.causes.join(" ");
        if self.buckets.is_empty() {
            let words = format!("Keys may have been lost, and could not be counted. {causes}");
            return self.unknown.then_some(words);
        }
        let amount = match (self.keys, self.estimated) {
            (0, _) => "An unknown number of keys was".to_owned(),
            (1, false) => "1 key was".to_owned(),
            (1, true) => "About 1 key was".to_owned(),
            (keys, false) => format!("{keys} keys were"),
            (keys, true) => format!("About {} keys were", format::count(keys)),
        };
        let part = |loss: &BucketLoss| {
            format!("{} of the bucket {}", format::percent(loss.share), loss.bucket)
        };
        let mut parts: Vec<String> = self.buckets.iter().take(NAMED).map(part).collect();
        let others = self.buckets.len() - parts.len() + self.more_buckets;
        if others > 0 {
            parts.push(format!("some of {}", format::plural(others, "more bucket")));
        }
        Some(format!("{amount} lost: {}. {causes}", parts.join(", ")))
    }
}

/// What a node has counted since it started. It is stored, so only add to it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DropCounters {
    pub incarnation: Option<String>,
    pub evicted: u64,
    pub refused: u64,
    pub deleted: u64,
}

/// Of the nodes that a move fills. None is a node that did not tell.
pub type ReceiverCounters = BTreeMap<NodeId, Option<DropCounters>>;

#[cfg(test)]
mod tests {
    use super::*;

    fn of(buckets: &[(&str, Option<u64>, f64)], estimated: bool) -> Losses {
        let loss = |&(bucket, keys, share): &(&str, Option<u64>, f64)| BucketLoss {
            bucket: bucket.to_owned(),
            keys,
            share,
        };
        Losses::new(buckets.iter().map(loss).collect(), estimated, "Why.".to_owned())
    }

    #[test]
    fn a_loss_is_worded_as_counted_estimated_or_unknown_and_is_never_zero() {
        assert_eq!((of(&[], true).keys(), of(&[], true).summary()), (Some(0), None));
        for (losses, keys, words) in [
            (of(&[("a", Some(1627), 0.25)], false), Some(1627), "1627 keys were lost: 25.0% of"),
            (of(&[("a", Some(1627), 0.25)], true), Some(1627), "About 1.63k keys were lost"),
            (of(&[("a", None, 0.5), ("b", Some(7), 0.5)], false), Some(7), "About 7 keys"),
            (of(&[("a", None, 0.5)], false), None, "An unknown number of keys was lost: 50.0%"),
            (Losses { unknown: true, ..of(&[], false) }, None, "Keys may have been lost"),
        ] {
            assert_eq!(losses.keys(), keys);
            assert!(losses.summary().unwrap().starts_with(words), "{:?}", losses.summary());
        }
    }

    #[test]
    fn losses_add_up_by_bucket_and_keep_their_total_beyond_the_buckets_listed() {
        let mut losses = of(&[("a", Some(50), 0.5)], false);
        losses.add(of(&[("a", Some(25), 0.5)], false));
        assert_eq!(losses, of(&[("a", Some(75), 0.75)], false));

        let names: Vec<String> = (0..80).map(|n| format!("b{n}")).collect();
        let many: Vec<_> = names.iter().map(|name| (name.as_str(), Some(2), 0.1)).collect();
        losses.add(of(&many, false));
        assert_eq!((losses.keys(), losses.buckets.len()), (Some(235), MAX_BUCKETS));
        assert_eq!(losses.buckets[0].bucket, "a");
    }
}
