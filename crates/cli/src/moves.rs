//! What commands say of a bucket whose keys are to move.

use memdeck_model::{copies::Copies, format};
use serde_json::Value;

use crate::print;

/// For the question before a change of copies.
pub(crate) const MAY_FLUSH: &str =
    "The keys are kept, unless a node or a gateway is too old to move them.";

/// A warning if `copies` of keys that take `bytes` do not fit a quota. `all` counts as one, its least.
pub(crate) fn over_quota(bytes: u64, copies: Copies, quota_mb: u64) -> Option<String> {
    let count: u8 = if copies == Copies::ON_EVERY_NODE { 1 } else { copies.code() };
    let needed: u64 = bytes.saturating_mul(count.into());
    (needed > quota_mb.saturating_mul(1 << 20)).then(|| {
        let (needed, quota) = (format::bytes(needed), format::megabytes(quota_mb));
        format!(
            "The keys need about {needed}, and the quota is {quota}. The rest would be evicted."
        )
    })
}

/// `answer` is to a change of cluster or of copies. A bucket that `had_operation` may need no new
/// one, as it has gone back to where its keys still are.
pub(crate) fn note_if_emptied(answer: &Value, had_operation: bool) {
    if answer["operation_id"].is_null() && !had_operation {
        let name: String = print::value(&answer["name"]);
        print::note(&format!("No keys of the bucket {name} were moved. It starts empty."));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_copy_counts_against_the_quota() {
        let fits = |bytes: u64, copies: Copies| over_quota(bytes, copies, 2).is_none();
        assert!(fits(1 << 20, Copies::TWO) && fits(2 << 20, Copies::ON_EVERY_NODE));
        assert!(!fits((1 << 20) + 1, Copies::TWO) && !fits(u64::MAX, Copies::TWO));
    }
}
