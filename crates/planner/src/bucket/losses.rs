//! What a copy of a bucket's keys has cost.

use memdeck_model::{MB, format, operations::BucketLoss, routing::BucketRoute};

use crate::{losses::Losses, operation::OperationRecord};

/// About what a node keeps for an item besides its value: a header of 59 bytes, and a stored key.
const ITEM_OVERHEAD: u64 = 84;

/// Keys are known to be lost if a node refused them. They may be if they were never listed, or if
/// the mirror's nodes evicted anything meanwhile, or if they are more than the quota of the
/// `bucket` that gets them. `evictions` is all that those nodes have evicted by now.
pub fn copy_losses(
    operation: &OperationRecord,
    bucket: &BucketRoute,
    evictions: Option<u64>,
) -> Losses {
    let copied = operation.progress.copied.unwrap_or_default();
    let checkpoint = operation.progress.checkpoint.clone().unwrap_or_default();
    let was_warmed: bool = operation.order.bucket.is_some_and(|it| it.warm_until.is_some());
    let mut losses = Losses::default();
    if copied.keys_skipped > 0 {
        let share: f64 = copied.keys_skipped as f64 / copied.keys_done.max(1) as f64;
        let loss =
            BucketLoss { bucket: bucket.name.clone(), keys: Some(copied.keys_skipped), share };
        losses.add(Losses::new(vec![loss], false, "A node had no room for them.".to_owned()));
    }
    let evicted = checkpoint.evictions.zip(evictions).and_then(|(then, now)| now.checked_sub(then));
    let bytes: u64 =
        copied.bytes_done.saturating_add(copied.keys_done.saturating_mul(ITEM_OVERHEAD));
    let doubts = [
        (bytes > bucket.quota_mb.saturating_mul(MB)).then(|| {
            let (size, name) = (format::bytes(bytes), &bucket.name);
            format!(
                "They take about {size}, more than the quota of {name}, so some will be evicted."
            )
        }),
        (was_warmed || !checkpoint.uncopied.is_empty()).then(|| {
            "A server could not list all its keys, so some that were not in use stayed behind."
                .to_owned()
        }),
        match evicted {
            _ if copied.keys_done == 0 => None,
            Some(0) => None,
            Some(items) => Some(format!(
                "The nodes were full, and evicted {} while the keys were copied to them.",
                format::counted(items, "item")
            )),
            None => Some("A node did not tell whether it evicted any of them.".to_owned()),
        },
    ];
    for cause in doubts.into_iter().flatten() {
        losses.add(Losses::new(Vec::new(), true, cause).or_unknown(true));
    }
    losses
}
