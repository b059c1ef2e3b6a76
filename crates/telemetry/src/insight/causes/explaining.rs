//! Reads the history of some buckets' families, and has a stretch of it explained.

use std::{collections::BTreeMap, ops::Range};

use chrono::Utc;
use memdeck_insight::{
    explain::{BucketEvidence, Fall, ReadStep, explain_fall, explain_no_fall, find_fall},
    families::ByFamily,
    sums::{FamilySums, WHOLE_BUCKET},
};
use memdeck_model::{misses::Explanation, names::BucketId};
use memdeck_store::{
    Db, Result,
    families::{self, FamilyScope},
    history::tiers::{ceiling, time},
};

/// A stretch is cut into at most so many steps, and as many before it are looked at.
const STEPS: i64 = 40;
const LEAST_STEPS_BEFORE: i64 = 5;
/// How far back it looks for what a family used to be like.
const EARLIER_SECONDS: i64 = 6 * 3600;
/// Of many buckets, those with the most misses are looked into.
const MAX_BUCKETS: i64 = 20;

/// `times` are seconds of Unix time. It names no events.
pub async fn explain(db: &mut Db, scope: &FamilyScope, times: Range<i64>) -> Result<Explanation> {
    let now: i64 = Utc::now().timestamp();
    let (times, row) = families::stored_span(times, now);
    let length: i64 = times.end - times.start;
    let step: i64 = ceiling((length + STEPS - 1) / STEPS, row).max(1);
    let start: i64 = times.start - ceiling(length, step).max(LEAST_STEPS_BEFORE * step);
    let steps: Vec<ReadStep> = families::read_steps(db, scope, &(start..times.end), step).await?;
    let fall: Option<Fall> = find_fall(&steps, times.start);

    let during: &Range<i64> = fall.as_ref().map_or(&times, |fall| &fall.during);
    let names: Vec<(i64, String)> = families::most_missed(db, scope, during, MAX_BUCKETS).await?;
    let scope = FamilyScope { buckets: names.iter().map(|(id, _)| *id).collect(), ..scope.clone() };
    let mut patterns = families::patterns(db, Some(&scope.buckets)).await?;
    let mut periods: [BTreeMap<BucketId, ByFamily<FamilySums>>; 4] = Default::default();
    periods[0] = families::traffic(db, &scope, during).await?;
    if let Some(Fall { before, .. }) = &fall {
        periods[3] = families::traffic(db, &scope, &(before.end..during.end)).await?;
        periods[1] = families::traffic(db, &scope, before).await?;
        periods[2] =
            families::traffic(db, &scope, &(before.start - EARLIER_SECONDS..before.end)).await?;
    }
    let evidence = names.into_iter().map(|(id, name)| {
        let id = BucketId(id);
        let [during, before, earlier, lately] = periods.each_mut().map(|period| {
            let mut families: ByFamily<FamilySums> = period.remove(&id).unwrap_or_default();
            families.remove(WHOLE_BUCKET);
            families
        });
        let patterns: Vec<String> = patterns.remove(&id).unwrap_or_default();
        (id, BucketEvidence { name, patterns, earlier, before, during, lately })
    });
    let explanation: Explanation = match &fall {
        Some(fall) => explain_fall(fall, evidence.collect()),
        None => {
            let first: usize = steps.partition_point(|step| step.times.end <= times.start);
            explain_no_fall(&steps[first..], evidence.collect())
        }
    };
    Ok(Explanation { from: time(times.start), to: time(times.end), ..explanation })
}
