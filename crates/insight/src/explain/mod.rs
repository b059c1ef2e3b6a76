//! Explains a fall of the hit ratio: when it was, and which misses are new.

mod evidence;
mod fall;
mod words;

use std::collections::BTreeMap;

use memdeck_model::{
    misses::{Explanation, MissCause, NewMisses},
    names::BucketId,
};

pub use self::{
    evidence::BucketEvidence,
    fall::{Fall, ReadStep, find_fall},
};
use crate::sums::{CAUSES, FamilySums};

const MAX_EVIDENCE: usize = 5;
/// Smaller parts of the new misses are noise.
const LEAST_SHARE: f64 = 0.03;

/// For a stretch in which the hit ratio did not fall. `steps` are those of the stretch.
pub fn explain_no_fall(
    steps: &[ReadStep],
    buckets: BTreeMap<BucketId, BucketEvidence>,
) -> Explanation {
    let (hits, misses) =
        steps.iter().fold((0.0, 0.0), |(hits, misses), it| (hits + it.hits, misses + it.misses));
    let ratio: Option<f64> = (hits + misses > 0.0).then(|| hits / (hits + misses));
    let buckets: Vec<BucketEvidence> =
        buckets.into_values().map(BucketEvidence::regrouped).collect();
    let usual: Vec<NewMisses> = new_misses(&buckets, 1.0, 1.0);
    Explanation { summary: words::no_fall(ratio, leading(&usual)), ratio, ..Explanation::default() }
}

pub fn explain_fall(fall: &Fall, buckets: BTreeMap<BucketId, BucketEvidence>) -> Explanation {
    let buckets: Vec<BucketEvidence> =
        buckets.into_values().map(BucketEvidence::regrouped).collect();
    let mut evidence: Vec<NewMisses> = new_misses(&buckets, fall.gets_before, fall.gets);
    let lead: Option<(NewMisses, f64)> = leading(&evidence);
    let cause: MissCause = lead.as_ref().map_or(MissCause::Unknown, |(it, _)| it.cause);
    let bucket =
        lead.as_ref().and_then(|(lead, _)| buckets.iter().find(|it| it.name == lead.bucket));
    let summary: String = words::fall(fall, lead.as_ref().zip(bucket), buckets.len() > 1);
    evidence.retain(|it| it.share >= LEAST_SHARE);
    evidence.truncate(MAX_EVIDENCE);
    Explanation {
        summary,
        cause: Some(cause),
        family: lead.as_ref().map(|(it, _)| it.family.clone()),
        bucket: lead.map(|(it, _)| it.bucket),
        advice: Some(words::advice(cause).to_owned()),
        fell_at: chrono::DateTime::from_timestamp(fall.during.start, 0),
        ratio_before: Some(fall.ratio_before),
        ratio: Some(fall.ratio),
        evidence,
        ..Explanation::default()
    }
}

/// By how much each kind of miss has grown as a part of all gets, the most first.
fn new_misses(buckets: &[BucketEvidence], gets_before: f64, gets: f64) -> Vec<NewMisses> {
    let mut grown: Vec<NewMisses> = Vec::new();
    for BucketEvidence { name, before, during, .. } in buckets {
        for (family, sums) in during {
            let earlier = before.get(family).map(FamilySums::misses_by_cause).unwrap_or_default();
            let now: [f64; CAUSES] = sums.misses_by_cause();
            let growth = net_of_learning(std::array::from_fn(|it| {
                now[it] / gets - earlier[it] / gets_before
            }));
            for (&cause, share) in MissCause::ALL.iter().zip(growth).filter(|it| it.1 > 0.0) {
                let (bucket, family) = (name.clone(), family.clone());
                grown.push(NewMisses { bucket, family, cause, share });
            }
        }
    }
    let all: f64 = grown.iter().map(|it| it.share).sum();
    grown.iter_mut().for_each(|it| it.share /= all);
    grown.sort_by(|a, b| b.share.total_cmp(&a.share));
    grown
}

/// Keys that were never stored count as unknown while they are being learned. Misses that have only
/// passed from the one name to the other are not new.
fn net_of_learning(mut growth: [f64; CAUSES]) -> [f64; CAUSES] {
    let [never, unknown] = [MissCause::NeverStored, MissCause::Unknown].map(|it| it as usize);
    if growth[never] * growth[unknown] < 0.0 {
        let grown: usize = if growth[never] > 0.0 { never } else { unknown };
        growth[grown] = growth[never] + growth[unknown];
    }
    growth
}

/// The largest part of the largest cause, and that whole cause's share.
fn leading(parts: &[NewMisses]) -> Option<(NewMisses, f64)> {
    let of = |cause: MissCause| parts.iter().filter(move |it| it.cause == cause);
    let causes =
        MissCause::ALL.iter().map(|&cause| (cause, of(cause).map(|it| it.share).sum::<f64>()));
    let (cause, share) = causes.max_by(|a, b| a.1.total_cmp(&b.1))?;
    Some((of(cause).next()?.clone(), share))
}

#[cfg(test)]
mod tests {
    use memdeck_model::key_samples::RequestKind;

    use super::*;
    use crate::families::ByFamily;

    fn sums(cause: MissCause, misses: f64, ttl: u32) -> FamilySums {
        let mut sums = FamilySums { misses, ..FamilySums::default() };
        sums.causes[cause as usize] = 1.0;
        sums.add_requests(RequestKind::Store, 10.0, 100, ttl);
        sums
    }

    #[test]
    fn misses_that_only_changed_their_name_are_not_new() {
        let mut growth = [0.0; CAUSES];
        [growth[0], growth[1], growth[8]] = [0.125, 0.0625, -0.125];
        assert_eq!(net_of_learning(growth)[..2], [0.0, 0.0625]);
    }

    #[test]
    fn it_names_what_is_new_and_not_what_is_largest() {
        let families = |expired, ttl, unstored| -> ByFamily<_> {
            let (product, search) =
                (sums(MissCause::Expired, expired, ttl), sums(MissCause::NeverStored, unstored, 0));
            [("product:*".into(), product), ("search:*".into(), search)].into()
        };
        let (earlier, before, during) =
            (families(10.0, 3600, 0.0), families(0.0, 30, 300.0), families(176.0, 30, 624.0));
        let (name, lately) = ("shop".into(), during.clone());
        let shop = BucketEvidence { name, patterns: Vec::new(), earlier, before, during, lately };
        let fall = Fall {
            before: 0..50_520,
            during: 50_520..50_580,
            ratio_before: 0.7,
            ratio: 0.6,
            gets_before: 1000.0,
            gets: 2000.0,
        };
        let found = explain_fall(&fall, [(BucketId(1), shop)].into());
        assert_eq!(
            found.summary,
            "Down from 70% to 60% at 14:02 UTC. 88% of the new misses are `product:*` keys that expired: their TTL fell from 1 h to 30 s."
        );
        assert_eq!(found.cause, Some(MissCause::Expired));
        assert_eq!(found.family.as_deref(), Some("product:*"));
        assert_eq!(explain_fall(&fall, BTreeMap::new()).cause, Some(MissCause::Unknown));
    }
}
