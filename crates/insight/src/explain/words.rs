//! The sentences of an explanation.

use chrono::DateTime;
use memdeck_model::{
    format,
    misses::{MissCause, NewMisses, OTHER_FAMILY},
};

use super::{evidence::BucketEvidence, fall::Fall};
use crate::sums::FamilySums;

/// A family is the subject of the sentence if it has this part of its cause.
const MOST: f64 = 0.7;

/// Whole percents, unless that would hide a difference near 100%.
fn percent(ratio: f64) -> String {
    if (0.98..0.9995).contains(&ratio) {
        format::percent(ratio).replace(".0%", "%")
    } else {
        format!("{:.0}%", ratio * 100.0)
    }
}

fn that(cause: MissCause) -> &'static str {
    match cause {
        MissCause::NeverStored => "that were never stored",
        MissCause::Expired => "that expired",
        MissCause::Deleted => "that were deleted",
        MissCause::Flushed => "that were flushed",
        MissCause::EvictedByQuota => "that were evicted to keep the quota",
        MissCause::EvictedByNode => "that full nodes evicted",
        MissCause::NodeLost => "that were lost with a node",
        MissCause::Refused => "whose stores were refused",
        MissCause::Unknown => "whose cause is unknown",
    }
}

pub(super) fn advice(cause: MissCause) -> &'static str {
    match cause {
        MissCause::NeverStored => {
            "See whether a release renamed these keys, or asks for things that do not exist. If so, store a marker for those."
        }
        MissCause::Expired => {
            "Give these keys a longer TTL, or vary it so that they do not expire together. Check the bucket's longest TTL too."
        }
        MissCause::Deleted => {
            "Find what deletes these keys. Storing the new value instead would spare the miss."
        }
        MissCause::Flushed => {
            "It recovers as the keys are stored again. If flushes are routine, delete by prefix instead."
        }
        MissCause::EvictedByQuota => {
            "Raise the quota, as far as Sizing shows a gain, or store less of what is never read."
        }
        MissCause::EvictedByNode => {
            "The nodes are full. Add memory, or lower the quotas so that they fit."
        }
        MissCause::NodeLost => {
            "It recovers as the keys are stored again. With two copies, losing a node loses no key."
        }
        MissCause::Refused => {
            "Store smaller values, or raise the limit that the bucket's Refused chart names."
        }
        MissCause::Unknown => {
            "Look at the events of that time. Causes are learned anew after a change of leader, and not through gateways of older versions."
        }
    }
}

/// "88% of the `what` are `product:*` keys that expired".
fn share_of(what: &str, (lead, of_cause): &(NewMisses, f64), names_bucket: bool) -> String {
    let bucket: String = if names_bucket { format!(" in {}", lead.bucket) } else { String::new() };
    let (family, that) = (&lead.family, that(lead.cause));
    match lead.share >= MOST * of_cause {
        _ if family == OTHER_FAMILY => {
            format!("{} of the {what} are keys {that}", percent(*of_cause))
        }
        true => format!("{} of the {what} are `{family}` keys{bucket} {that}", percent(lead.share)),
        false => format!(
            "{} of the {what} are keys {that}, `{family}`{bucket} most of all",
            percent(*of_cause)
        ),
    }
}

pub(super) fn no_fall(ratio: Option<f64>, usual: Option<(NewMisses, f64)>) -> String {
    let Some(ratio) = ratio else {
        return "There is nothing to explain: no gets through a gateway are on record for this time.".to_owned();
    };
    let usual: String =
        usual.map(|it| format!(" {}.", share_of("misses", &it, false))).unwrap_or_default();
    let ratio: String = percent(ratio);
    format!("Nothing stands out. The hit ratio was {ratio}, and did not fall in this time.{usual}")
}

pub(super) fn fall(
    fall: &Fall,
    lead: Option<(&(NewMisses, f64), &BucketEvidence)>,
    names_bucket: bool,
) -> String {
    let at = DateTime::from_timestamp(fall.during.start, 0).unwrap_or_default().format("%H:%M UTC");
    let head =
        format!("Down from {} to {} at {at}.", percent(fall.ratio_before), percent(fall.ratio));
    let Some((lead, bucket)) = lead else {
        return format!("{head} None of the new misses was sampled, so their cause is unknown.");
    };
    let detail: String =
        detail(&lead.0, bucket, fall).map(|it| format!(": {it}")).unwrap_or_default();
    format!("{head} {}{detail}.", share_of("new misses", lead, names_bucket))
}

/// What has changed about the family or its neighbours that bears on the cause.
fn detail(lead: &NewMisses, bucket: &BucketEvidence, fall: &Fall) -> Option<String> {
    let (now, earlier) = (bucket.lately.get(&lead.family)?, bucket.earlier.get(&lead.family));
    match lead.cause {
        MissCause::Expired => ttl_change(now, bucket.before.get(&lead.family), earlier),
        MissCause::NeverStored if earlier.is_none_or(|it| it.gets() == 0.0) => {
            Some("they were not asked for before".to_owned())
        }
        MissCause::NeverStored if now.stores == 0.0 => {
            Some("nothing stores them after a miss".to_owned())
        }
        MissCause::Refused => {
            let (then, now) = (earlier?.mean_value_bytes()?, now.mean_value_bytes()?);
            (now / 2 > then).then(|| {
                format!("their values grew from {} to {}", format::bytes(then), format::bytes(now))
            })
        }
        MissCause::EvictedByQuota | MissCause::EvictedByNode => largest_writer(bucket, fall),
        _ => None,
    }
}

fn ttl_change(
    now: &FamilySums,
    before: Option<&FamilySums>,
    earlier: Option<&FamilySums>,
) -> Option<String> {
    let latest: &FamilySums =
        [Some(now), before, earlier].into_iter().flatten().find(|it| it.stores_with_ttl > 0.0)?;
    let ttl: String = format::duration(latest.typical_ttl()?);
    Some(match earlier {
        Some(it) if it.max_ttl >= 2.0 * latest.max_ttl => {
            format!("their TTL fell from {} to {ttl}", format::duration(it.max_ttl as u64))
        }
        Some(it)
            if it.stores > 2.0 * it.stores_with_ttl
                && latest.stores < 1.1 * latest.stores_with_ttl =>
        {
            format!("they had no TTL, and now have {ttl}")
        }
        _ => format!("their TTL is {ttl}"),
    })
}

/// The family that has most of the bytes stored, if it did not have before.
fn largest_writer(bucket: &BucketEvidence, fall: &Fall) -> Option<String> {
    let (family, sums) =
        bucket.lately.iter().max_by(|a, b| a.1.bytes_stored.total_cmp(&b.1.bytes_stored))?;
    let rate =
        |bytes: f64, times: &std::ops::Range<i64>| bytes / (times.end - times.start).max(1) as f64;
    let then: f64 = rate(bucket.before.get(family).map_or(0.0, |it| it.bytes_stored), &fall.before);
    let now: f64 = rate(sums.bytes_stored, &(fall.before.end..fall.during.end));
    // A family that misses is stored again, which is an effect and no cause.
    let is_refill: bool = sums.stores < 1.5 * sums.misses && sums.hits > sums.misses / 10.0;
    (now > 2.0 * then && !is_refill && family != OTHER_FAMILY).then(|| {
        let (then, now) = (format::size(then), format::size(now));
        format!("stores of `{family}` rose from {then} to {now} a second")
    })
}
